"""The tuned constants that all solvers share."""

# ---- An objective that is unbounded below ----

# No model has a value below this.
LOWEST_VALUE = -1e30
# One that starts near such a value must also fall to this many times its first value.
LOWEST_MULTIPLE = 1e6
# No model falls by this many times the size of its first value, and then stalls.
FAR_FALL = 1e15

# ---- Running the loop in pieces, between which the host looks ----

# With a progress bar, a piece takes about this long, so that the bar moves.
SECONDS_PER_PIECE = 0.25
# Without one, only Ctrl-C has to get through. Pieces are then longer, since each allocates its
# scratch memory anew, which can cost a large solve a twentieth of a second.
SECONDS_WITHOUT_BAR = 1.0
# The first piece has this many evaluations, since no time has been measured yet.
FIRST_PIECE = 2
# Several processes must agree on each pause and cannot go by their clocks, so their pieces have
# this many evaluations.
FIXED_PIECE = 50
# No piece has more evaluations than this, however fast the last one seemed.
LONGEST_PIECE = 1e6
# A piece counts as having taken at least this long, in case the clock has not moved.
LEAST_SECONDS = 1e-6

# ---- Printing a result ----

# An array of up to this many entries is shown whole, as the parameters of a small fit should be.
MOST_SHOWN = 16
