"""The tuned constants of the searches.

Those that a paper gives stay with its search, and `MAX_TRIALS` is part of `_protocol`, which also
defines a probe and a leap.
"""

# ---- Choosing a step from values alone ----

# A parabola through one value is trusted within this factor of that value's step.
PARABOLA_TRUST = 10.0
# No extrapolation goes further than this factor.
MOST_EXTRAPOLATION = 1e3
# This many strides of `PARABOLA_TRUST` cover the usual bad guess. After them the scale must be far
# off, and the strides are of `MOST_EXTRAPOLATION`.
SHORT_STRIDES = 4
# Two estimates of a minimum that differ by less than this fraction are of the same minimum.
AGREEMENT = 0.5
# A first probe that gains this many times what the slope predicts may have jumped over a nearer
# minimum.
SUSPECT_GAIN = 10.0
# The next probe is then shorter by this factor, to look for that minimum.
SUSPECT_RETREAT = 100.0
# A change of this many times the noise leaves an interpolation good to a few percent.
SIGNAL_TO_NOISE = 30
# A line gets steeper, as it does on leaving a ridge, once its slope is this many times the first.
STEEPENING = 2

# ---- Narrowing a bracket ----

# This many first interpolations are usually right, and may come close to an end of the bracket.
BOLD_TRIALS = 2
# They keep only this fraction of its width from the ends.
BOLD_MARGIN = 1e-3
# Later ones keep this fraction, so that a closed bracket is sure to shrink.
SAFE_MARGIN = 0.1
# Later extrapolations go at least this factor further, so that an open bracket is sure to grow.
SAFE_GROWTH = 2
# From before the point of inflection of a cosine, this factor stays short of the next ridge.
RIDGE_GROWTH = 4
# Ends that agree to this share of the digits have nothing but rounding between them.
COLLAPSE_EXPONENT = 0.75

# ---- `Backtracking`, `Armijo` and `Nonmonotone` ----

# The first probe is at this multiple of the guess, so that steps can grow as well as shrink.
FIRST_PROBE_GROWTH = 2
# A predicted decrease of this many roundings of the value gives a parabola three good digits.
CLEAR_DECREASE = 1e3
# Rounding can hide a decrease of fewer roundings than this.
HIDDEN_DECREASE = 10
# A decrease of fewer roundings than this cannot change the value at all.
FUTILE_DECREASE = 1 / 16
# Where the value is zero nothing is futile, so this ends the search before the step underflows.
SHORTEST_STEP = 1e-30
# Where rounding alone rejected a step, one that differs by this factor may pass.
RETRY_FACTOR = 0.8
# A probe this near to the parabola's minimum, relatively, is not worth another.
NEAR = 0.01
# A method that scales its own direction needs no exact step, so for its first trial this is near.
NEAR_FOR_TRUSTED_STEP = 1.0
# The usual safeguards of an interpolated step: it lies between these fractions of the rejected one.
SHORTEST_FRACTION, LONGEST_FRACTION = 0.1, 0.5

# ---- `CubicWolfe` ----

# A first trial whose slope is under this fraction of the first is where an interpolation would put
# it, and so needs none.
EXACT_SLOPE = 1e-3

# ---- `Wolfe`: accepting a step ----

# This many probes can cross the range of float32 in strides of `MOST_EXTRAPOLATION`.
MAX_PROBES = 12
# This replaces `sigma` for a method that scales its own direction, which needs no exact step.
SIGMA_FOR_TRUSTED_STEP = 0.7
# After this many rejected slopes, any Wolfe step is better than one more trial.
REJECTIONS_BEFORE_SETTLING = 5
# This is the `sigma` that the search then settles for.
SIGMA_WHEN_SETTLING = 0.9
# A search that drags on for this many slopes from an interpolated point doubts that point first.
SLOPES_FROM_ESTIMATE = 6
# As in CG_DESCENT, a rule restarts after this many steps for each unknown.
CYCLES_TO_RESTART = 6

# ---- `Wolfe`: leaping ----

# A leap keeps the directions conjugate only on a line that is a parabola to three digits.
NONLINEARITY_TO_LEAP = 1e-3
# It also needs an interpolated gradient that is good to two.
LEAP_GRADIENT_ERROR = 1e-2
# The probe is skipped only with a digit to spare, since a leap that fails costs a gradient.
NONLINEARITY_TO_SKIP_PROBE = 1e-4
# A leap beyond the trial magnifies its rounding, so it goes at most this many times as far. Going
# back, however far, does not.
LONGEST_LEAP = 100

# ---- `Wolfe`: noticing noise in the objective ----

# A rise may be noise if it is this many times what the slope could cause.
UNEXPLAINED_RISE = 10
# It is noise if the slopes at both its ends differ by less than this fraction.
LIKE_SLOPES = 0.5
# After this many rejected slopes the bracket is too narrow to hold a hill, so the slopes need not
# be alike.
REJECTIONS_BEFORE_JUMP = 5
# The noise is then taken to be up to this many times as large as the rise that was seen.
NOISE_MARGIN = 4
