"""The tuned constants of the optax form. The module that each heading names defines the terms."""

# The running averages of the minibatch rule (`minibatch.py`)

# The momentum and the average of the points span the last 1/SPANS_PER_RUN of the run.
SPANS_PER_RUN = 3
# The mean of the gradient's squares spans a hundred batches,
SQUARE_WEIGHT = 0.01
# or a fifth of the run if that is longer, so that it does not forget rare batches.
SQUARE_SPANS_PER_RUN = 5
# The mean slopes span 25 batches. Fewer would make them noisier, and more would make them late.
SLOPE_WEIGHT = 0.04

# Clipping the gradient (`minibatch.py`)

# A gradient's norm is clipped to this many times the recent maximum. One wild batch then does
# little harm, while rare ones that recur raise the maximum and come to count in full.
CLIPPING_RATIO = 2
# A gradient below this share of the maximum says nothing of other batches, and does not lower it.
NEGLIGIBLE_GRADIENT = 1e-3

# The step of the minibatch rule (`minibatch.py`)

# The rate rises linearly over so many updates, while the running averages have seen few batches.
WARM_UP_UPDATES = 15
# The largest `a`. A larger share of one batch's own best step would leave more noise in `x`.
PLAIN_SHARE = 0.45
# `a` begins to fall once the persistence is below this threshold,
SETTLING_PERSISTENCE = 0.4
# and falls with this power of it. With a lower power the noise would die down more slowly.
SETTLING_POWER = 3
# The first `b`, from which it adapts.
FIRST_MOMENTUM_SHARE = 1.35
# The least `b`. It changes by factors, so from far below it would take long to recover.
LEAST_MOMENTUM_SHARE = 0.27
# The largest `b`, which ends its growth during a long stretch of progress.
MOST_MOMENTUM_SHARE = 8.0
# The logarithm of `b` changes by at most this much over one span of the average.
MOMENTUM_ADAPTATION = 1.5
# Plain steps alone cause an excess of `1 − persistence`. With momentum it may be this times that.
ALLOWED_EXCESS = 2.0
# The base rate is divided by this after its steps have left the loss's domain.
RETREAT_DIVISOR = 2

# When the rate is searched for (`minibatch.py`)

# A typical batch gets a rate search during so many first updates, while the rate is least known.
EARLY_UPDATES = 30
# After that, one in so many does. A search costs at least two values of the loss.
SEARCH_PERIOD = 16
# A search at update t has the weight 2/(t + SEARCH_WEIGHT_DELAY), so early ones count for more.
SEARCH_WEIGHT_DELAY = 3
# It never has less than this, so that the base rate can follow a loss that changes.
LEAST_SEARCH_WEIGHT = 0.1
# Training has failed while this share of the recent searches has found no lower value. At a balance
# with weight decay from earlier in a chain, half do.
MOST_FRUITLESS_SHARE = 0.85

# The first rate search (`rate_search.py`)

# It starts short, so that it finds the nearest minimum.
FIRST_RATE = 1e-4
# It gives up after so many trials, as on a batch without a gradient. The next batch tries again.
MOST_TRIALS = 40
# Rounding can mimic a minimum. So the search ends by trying these multiples of its step.
LONGER_STEPS = tuple(4.0**k for k in range(1, 7))
# It begins again at the longest of them that gains this share of what the gradient predicts.
SHARE_OF_PREDICTED_FALL = 0.5

# Judging a step by its values (`profile.py`)

# The base rate goes this share of the way to a batch's minimum. Any further, and a loss that
# flattens out without rising again would hardly seem overshot.
SHARE_OF_WAY = 2 / 3
# An error in the logarithm of the step that is below this is as good as none.
ACCEPTED_LOG_ERROR = 0.3
# One verdict raises the logarithm of the step by at most this.
MOST_LOG_RISE = 1.0
# It may lower it by more, so that a step that is too long is put right faster.
MOST_LOG_FALL = 2.0
# A line with no minimum to aim for is followed while it departs this little from its model.
MOST_DEPARTURE = 1 / 32
# The slope that the values show is in doubt if it misses the gradient's by this share.
MOST_SLOPE_MISMATCH = 0.25
# A change of value counts if it is so many times the rounding, be that the dtype's or a hidden one.
CLEAR_OF_ROUNDING = 10.0
# A step that changes nothing is too short if it should gain less than this share of the loss.
SHORT_STEP_FALL = 1e-3

# Telling a fixed loss from batches (`regime.py`)

# Two compilations of one loss agree to this share of the digits, however their sums cancel,
AGREEING_DIGITS = 0.6
# or else to this fraction of the last decrease.
AGREEMENT_IN_DECREASE = 1e-3
# A constant in the loss adds only so many roundings of its own size.
ROUNDINGS = 32
# One compilation gives the same gradient twice, but for the order of its sums. This is how far the
# squares may differ, relatively.
SAME_GRADIENT = 1e-5
# The minibatch rule predicts the next value once in so many updates, since that costs a value.
PREDICTION_PERIOD = 16
# So many predictions in a row must come true before it pauses, since a pause wastes an update.
PATIENCE = 8
# So many must where equal values have misled before.
LONG_PATIENCE = 128
# A loss that lasted for fewer updates than this may have been a batch that came up again.
BRIEF_LOSS_UPDATES = 16
