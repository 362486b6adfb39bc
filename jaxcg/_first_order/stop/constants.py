"""The tuned constants of the stops. `convergence.py` and `stages.py` define the terms."""

from typing import NamedTuple

# --- With `tol` ---

# A run has stalled after so many idle iterations, plus a share of its length.
PATIENCE_WITH_TOL = 30
# That share is one over this. A gradient's norm can stand still for long in a long run that is
# going well.
PATIENCE_DIVISOR = 4
# Within this factor of `tol`, rounding may decide whether the next gradient meets it.
NEAR_TOL_FACTOR = 10
# A run that is so near gets this patience, since more tries are cheap beside a failure.
PATIENCE_NEAR_TOL = 300

# --- Thresholds that depend on the precision ---


class Thresholds(NamedTuple):
    """The thresholds of the stops without `tol`, for one precision."""

    last_step: float
    """A decrease below this share of the loss's size is not worth one more step."""
    perturbation: float
    """The share of the loss's size by which the perturbation of a check should change the loss."""
    of_decrease: float
    """The share of the decrease so far that counts towards the loss's size. Without it, a fit to
    exact data would have no size, since it ends at zero."""
    idle: float
    """A run has stalled if this share of it has lowered neither the value nor the gradient. With
    many digits, slopes lead on long after values have become rounding."""


IN_FLOAT64 = Thresholds(last_step=3e-15, perturbation=1e-6, of_decrease=1e-6, idle=1 / 2)
IN_LOWER_PRECISION = Thresholds(last_step=1e-10, perturbation=1e-4, of_decrease=1e-2, idle=1 / 8)

# --- When a run seems converged ---

# Iterations are quiet while together they gain less than this share of the loss's size.
QUIET_DECREASE = 1e-9
# A run seems converged once this share of its iterations have been quiet in a row.
QUIET_SHARE_OF_RUN = 1 / 3
# However short the run, so many iterations must have gained nothing.
LEAST_PATIENCE = 5
# If the last quiet iteration gains under this share of their mean, convergence is fast. More digits
# are then cheap, so the run goes on.
FAST_CONVERGENCE = 0.03
# It does so only while the quiet iterations gain more than this share of the loss's size.
QUIET_DECREASE_IF_FAST = 1e-13
# With conjugate gradients one small gain happens by chance, unless the unknowns or the iterations
# are at most so many.
MOST_FOR_FAST_CONJUGATE_GRADIENTS = 40
# A point that tends to zero has no size, so this share of the start's size stands in for it.
SHARE_OF_START = 1e-3

# --- When a search is given up ---

# Slopes alone find a step in fewer trials than this, unless they are rounding too.
TRIALS_IN_ROUNDING = 7
# In noise, a search with so many trials is closing in on a jump, and would never end well.
TRIALS_IN_NOISE = 10

# --- The check as a whole ---

# Up to so many unknowns, the check can afford to be strict with each.
FEW_UNKNOWNS = 200
# A height below this share of the loss change is no difference. Noise must stay below it too.
NEGLIGIBLE_SHARE = 1e-3

# --- The size of a perturbation ---

# The full perturbation is so many times as long as the small one.
STRETCH = 10.0
# A perturbation outweighs the noise that searches have seen, up to this share of the value.
MOST_CHANGE_FOR_NOISE = 0.1
# The small perturbation moves an unknown by at least so many roundings, so that it does move.
LEAST_MOVE_IN_ROUNDINGS = 12
# In half precision that would be a long way, so the least move is at most this share of an unknown.
LONGEST_LEAST_MOVE = 0.025
# An unknown that tends to zero has no rounding, so its least move is no less than this share of
# its way from the start.
LEAST_MOVE_AS_SHARE_OF_WAY = 1e-10
# Only a move of over so many least moves is taken to shrink with the perturbation's length.
FREE_MOVE = 2
# A small perturbation whose loss change is too low by this factor is made again. A weak one leaves
# entries steep, which costs a long return.
TOO_WEAK = 10.0
# One whose loss change is too high by this factor is made again too. A strong one would make any
# gradient look small.
TOO_STRONG = 30.0
# It is made again so many times at most in one attempt, since each time costs a gradient.
MOST_RESIZES = 6
# A resize lengthens it by this factor at most. The loss change that sets the factor may be zero.
MOST_LENGTHENING = 1e3
# A perturbation that leaves the domain shows no better length, and is shortened by this factor.
SHORTENING_OUTSIDE_DOMAIN = 1e3
# A perturbation with under this share of the usual loss change may not show a way down.
TOO_SMALL_FOR_SADDLES = 0.1

# --- Whether the candidate is stationary ---

# An entry of the gradient is small if it is under this share of its response.
SHARE_OF_RESPONSE = 1 / 30
# Beyond `FEW_UNKNOWNS` that share grows with √n, up to this. Each unknown has only 1/n of the loss
# change, and some hardly respond by chance.
MOST_SHARE_OF_RESPONSE = 1 / 2
# The loss is smooth if the full perturbation changes it so many times as much as the small one.
# On a parabola the ratio is a hundred, and at a kink or in noise it is ten.
SMOOTH_RATIO = 50.0
# The small perturbation must outweigh the candidate's own slope by this factor. The full one could
# do that by crossing a kink.
OUTWEIGHS_SLOPE = 2.0
# A perturbation that changes the loss by this share of its value and decrease says nothing local.
MOST_LOCAL_CHANGE = 0.3
# An exact fit is exempt from that. Its value is under this share of the loss change.
EXACT_FIT_SHARE = 1e-3
# Far from the start, a loss change of so many times the wanted one is a sign that the unknowns have
# run away, until their rounding outweighs the loss.
FAR_OUT_RATIO = 30.0

# --- The length of the return ---

# A short return gets this share of the iterations so far, so that it adds little to their cost.
SHARE_IF_SHORT = 1 / 8
# It gets so many steps at least.
STEPS_IF_SHORT = 8
# Among up to so many unknowns, it can afford to look for a single way down.
MEDIUM_UNKNOWNS = 10_000
# For that it gets so many steps at least.
STEPS_IF_MEDIUM = 40
# A thorough return gets this share of the iterations so far. With less it misses more ways down.
SHARE_IF_THOROUGH = 1 / 3
# It gets so many steps at least.
STEPS_IF_THOROUGH = 200
# A run of fewer iterations than this says too little of the loss for a short return.
LEAST_ITERATIONS_FOR_SHORT = 8
# A step of the return is idle if it gains under this share of one unknown's part of the loss
# change. It is small, since conjugate gradients enter a flat valley with tiny gains.
IDLE_GAIN_IF_FEW = 1e-6
# Beyond `FEW_UNKNOWNS`, following such gains is too expensive.
IDLE_GAIN_IF_MANY = 1e-3
# A return ends after so many idle steps in a row.
MOST_IDLE_STEPS = 5
# While an entry is still steep, it may be idle for this share of its steps longer.
IDLE_SHARE_IF_STEEP = 1 / 4

# --- Further attempts ---

# A retry assumes noise, and asks for so many times the last loss change in order to outweigh it.
ENLARGEMENT = 10.0
# It asks for at least the usual loss change, and at most so many times that, to stay local.
MOST_ENLARGEMENT = 100.0
# After so many enlargements at one candidate, the run ends without success.
MOST_RETRIES = 4
# It does so after so many attempts without a clear gain too, which could follow a kink for ever.
MOST_ATTEMPTS = 20
# A candidate that is lower than the last by this share of the loss gets all its attempts anew.
CLEAR_GAIN = 2e-4
# A learned unit that is too small by this factor hides its unknown from the solver.
HIDING_FACTOR = 30.0
# A unit grows by at most this factor at once, since the gradient that sets it may be noise.
MOST_GROWTH = 1e8
