"""The tuned constants of Newton's method. docs/newton.md explains the rules that use them.

A *rounding* of a quantity is the machine epsilon times that quantity. `control` defines
the *size*, *noise* and *scatter* of the loss, and its *significant change*.
"""

# --- The scales of the loss ---

# A loss that falls towards zero for ever counts as zero below this, if it is also negligible beside
# its first value. No real loss works at this size, and float32 still has room for its derivatives.
VANISHED = 1e-30
# A significant change of the loss is so many times its noise, so that rounding cannot fake it.
SIGNAL_TO_NOISE = 1e4
# It also includes this share of the loss, since the noise is only a lower bound.
LEAST_SIGNIFICANT_SHARE = 1e-6
# A gain is lost in rounding below so many times the change that rounding the unknowns causes.
ROUNDING_MARGIN = 4

# --- The model ---

# The first step assumes that changing an unknown by its own size changes the loss by at least this
# share. With less, the step could go very far along an unknown whose curvature is small by chance.
FIRST_CURVATURE_SHARE = 0.03
# No entry of a projected Hessian may exceed this, so that its small eigenvalues keep their digits.
LARGEST_PROJECTED_ENTRY = 2.0
# An eigenvalue below so many roundings of the largest is known only to be small.
EIGENVALUE_ROUNDINGS = 30
# A direction is singular if the terms of its curvature cancel to within so many roundings.
SINGULAR_ROUNDINGS = 8
# A curvature below so many roundings of its terms would turn noise in the slope into a long step.
WEAK_ROUNDINGS = 100
# A curvature is stable if it is within this share of the last one. A wider margin would let a run
# succeed unchecked where the curvature is dying away, and a narrower one costs more checks.
STABLE_CURVATURE_CHANGE = 0.25
# A negative curvature is real, and not noise, if it is within this share of the last one.
STABLE_NEGATIVE_CURVATURE_CHANGE = 0.1

# --- Accepting a step ---

# A step must make this share of the predicted gain. A larger share rejects useful steps.
LEAST_GAIN_RATIO = 0.05
# The gains by values and by slopes may differ by this share of the predicted gain. A wider margin
# lets a step jump over a wall or onto a plateau.
MOST_DISAGREEMENT = 0.5
# Slopes overrule values if the model has predicted the new gradient to within this relative error.
# A full step down an exponential has an error of 0.37, and must pass.
MOST_GRADIENT_ERROR = 0.5
# The model must have predicted the curvature this well too. The same step has an error of 0.63.
MOST_CURVATURE_ERROR = 0.75
# The value may then rise by so many times its uncertainty. More would let a wrong gradient climb.
RISE_MARGIN = 4
# The two gains differ by noise if they differ by so many times what the slopes could cause.
UNEXPLAINED_FACTOR = 10
# A difference of more than this share of the loss is taken for a real jump, and not for noise.
MOST_NOISE_SHARE = 0.01

# --- Damping ---
# Each is the least curvature that the next step assumes, as a multiple of what the last assumed.
# Smaller values let steps grow faster, at the risk of more rejections.

# The model was exact if its relative errors in the gradient and in the curvature are below this.
EXACT_MODEL_ERROR = 1e-4
# After an exact model, the next step may assume far less curvature.
DAMPING_IF_EXACT = 0.01
# So it may after a step that was lost in rounding, since only a longer one can show anything.
DAMPING_IF_TOO_SHORT = 0.01
# Each row has a share of the predicted gain, and the damping after a step that made more than that.
DAMPING_BY_GAIN_RATIO = ((0.25, 0.5), (0.75, 0.1))
# An accepted step that made less than all those shares is poor, and the next is shorter.
DAMPING_IF_POOR = 2.0
# A rejected step is tried again so many times shorter.
DAMPING_IF_REJECTED = 4.0

# --- Curvature jumps ---

# A curvature that changes by this share along a step may have jumped.
CURVATURE_JUMP = 0.25
# If the curvature has grown so many times, the step has met a wall.
WALL_FACTOR = 10
# The next trial is then at least so many times shorter, so that rejections cannot go on for ever.
LEAST_CUT_AT_WALL = 1.5
# It aims so deep into the wall that the value rises by about this share of its noise. That puts the
# wall into the next Hessian, at a cost that cannot be seen.
DEPTH_IN_WALL = 0.1

# --- The end of the steps ---

# The run seems converged if a step would gain less than this share of a rounding of the loss's
# size. It is far below 1 since slopes can still improve the point where values show no gain.
LAST_GAIN = 1e-3
# A gain is negligible below this share of the loss's size in float64. Without such a share, a run
# would crawl for ever along a valley that leads to infinity.
NEGLIGIBLE_IN_DOUBLE = 1e-7
# This is the same share in a coarser dtype, where the first would be less than a rounding.
NEGLIGIBLE_IN_SINGLE = 1e-5
# A predicted gain is also negligible below so many times the noise that the last step has shown.
SEEN_NOISE_MARGIN = 10
# A fit counts as exact if rounding the unknowns changes the loss by this share of itself or more.
# Most of what is left of such a loss is rounding.
EXACT_FIT_SHARE = 0.01
# The run seems converged after so many setbacks with a negligible gain left. One may be bad luck.
MOST_LATE_SETBACKS = 3
# A gain is clear if it is so many negligible ones. Smaller gains must not keep a stuck run going.
CLEAR_GAIN_FACTOR = 100
# A run is stuck after so many setbacks without a clear gain. Each rejection shortens the step
# fourfold, so they span eighteen digits.
MOST_SETBACKS = 30

# --- Exploring, refining and confirming ---

# So many trials may explore around a point, each as near as the last or nearer.
MOST_EXPLORATIONS = 24
# Along a negative curvature, exploring begins about where this share of the loss would be gained.
# The steps from there leave a saddle sooner than they would from close by.
FIRST_GAIN_AT_SADDLE = 0.01
# A direction with neither slope nor any curvature is explored so many times as far, since a fourth
# or higher power shows only at a distance. That is about the size of its unknowns, or more.
FURTHER_IF_NO_CURVATURE = 1000
# Exploring has no predicted gain, so its two gains must agree to this share of the one by values.
MOST_DISAGREEMENT_IF_EXPLORING = 0.25
# Exploring takes notice of a gain or a disagreement above this share of a significant change.
LEAST_EXPLORED_SHARE = 0.01
# A trial is too far away if it changes the value by so many significant changes for each unknown.
MOST_EXPLORED_CHANGES = 4
# The distance is then multiplied by no less than this, so as not to skip a dip that lies between.
LEAST_SHRINKAGE = 0.03
# It is multiplied by no more than this, so that the trials suffice to get near.
MOST_SHRINKAGE = 0.5
# So many Hessians may refine a model. Each resolves nearly all the digits of the precision.
MOST_REFINEMENTS = 3
# Refining and confirming assume so many times the resolvable curvature along a singular direction.
# Its measured curvature, which is noise, then stays near zero.
SINGULAR_MARGIN = 100
# The confirming pass perturbs each unknown by up to so many roundings. A curvature that is only
# rounding error then comes out differently.
PERTURBATION_ROUNDINGS = 32
# A gain that the confirming Hessian promises must exceed a clear one by so many times the scatter.
PROMISE_MARGIN = 10
# A point is precise if rounding the unknowns changes the loss by at most this share of its size.
PRECISE_SHARE = 0.01
# It is precise too if that change was already this share of its present value at the start.
PRECISE_SHARE_AT_START = 0.01

# --- Failing and resuming ---

# If the gain that is left is below this share of the gain that was made, the gradient must be
# right. A failure is then blamed on the precision.
CONVINCING_SHARE = 1e-3
# Another compilation may round a value differently, by up to so many times its scatter. A larger
# difference on resuming means that the data have changed.
SAME_VALUE_MARGIN = 100

# --- The review ---

# A value refutes a success if it is lower by this share of a significant change. With less, the
# errors of the differences could overturn a success that is sound.
REFUTING_SHARE = 0.1
# If Newton's method has found it to be a minimum, so many times the noise is enough.
REFUTING_NOISE_MARGIN = 30
# It must also be lower by the decrease since the start, times the machine epsilon to this power.
# The loss of an exact fit is nearly zero, and can always be lowered by a large share of itself.
REFUTING_POWER_OF_EPS = 1.5
