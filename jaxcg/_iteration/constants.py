"""The tuned constants of one iteration, under the names of the modules that use them."""

# --- The line ---

# A sum of many terms keeps about three quarters of its digits, so a value is taken to be rounded
# to this power of the machine epsilon.
ROUNDING_EXPONENT = 0.75
# Where the slopes vouch for a step, its value may rise by this fraction: Hager and Zhang's ε.
VALUE_SLACK = 1e-8
# An interpolated `‖g‖²` that cancels to fewer roundings than this has no digits to go by, so the
# search may not leap there.
LEAP_CANCELLATION = 1e3
# The constant of sufficient decrease on a path that bounds have bent. It is the loosest usual one.
BENT_DELTA = 1e-4
# The constant of Wolfe's curvature condition on such a path. It too is the loosest usual one.
BENT_SIGMA = 0.9

# --- The direction ---

# A sum of a few terms that cancel to within so many roundings has a sign that is chance.
SIGN_CANCELLATION = 16
# Noise that a search has seen fades by this factor with each line, and so lasts for about ten.
NOISE_DECAY = 0.9

# --- The guards against a runaway ---

# A step must gain this share of what the trapezoid rule makes of the slopes at its ends. It is
# under a half, which is what a step to the minimum of a fourth power gains.
LEAST_SHARE_OF_GAIN = 0.4
# A line is straight while its slope changes by less than this share.
STRAIGHT_SLOPE_CHANGE = 0.2
# The learned scale's units are guesses for so many steps.
EARLY_STEPS = 8
# Until then a step may be at most so many times its first trial, unless the line is a parabola.
MOST_EARLY_EXTRAPOLATION = 3.0
# The line counts as a parabola if the trapezoid rule misses the gain by under this share of it.
PARABOLA_MISFIT = 1e-3
# It may miss by so many times the noise as well, which says nothing of the line's shape.
MISFIT_NOISE_MARGIN = 10
# Where the gradient has grown, a first trial is at most so many times as long as the last step.
MOST_LENGTHENING = 10.0
# After a restart, a first trial is predicted to gain at most the whole value, or so many times the
# last prediction if that is more.
MOST_PREDICTED_GAIN = 1e3

# --- The survey ---

# The moves are this share of the start's largest entry, which rounding does not swallow.
SURVEY_MOVE = 1e-3
# A pinned cell resists the rough and the even move alike, to within this share.
PINNED_LIKENESS = 0.3
# It resists them so many times as much as other cells resist the rough move.
PINNED_CONTRAST = 4.0
# Against neighbours that move the other way, a cell shows about twice its own curvature.
ROUGHNESS = 2
