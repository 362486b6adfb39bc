"""The tuned constants of the options, the bounds and the packing of leaves."""

# Options

# The budget of iterations if none is given. It ends a solve that would otherwise never stop, and a
# smaller one would cut short a slow solve that is still converging.
DEFAULT_MAXITER = 100_000
# No budget is larger than half of int32's range, so that a resumed count can be added to it.
LARGEST_BUDGET = 2**30
# With `history=True`, at most this many iterations are kept. The rows are allocated before the
# solve, so more would cost memory however short it is.
DEFAULT_HISTORY_ROWS = 4096

# Bounds

# A start on a bound where the objective is singular moves in by this share of the room it has.
# More would stray from the user's start, and less would stay close to the singularity.
INSET = 0.01

# Packing

# A leaf with more entries is never joined. It is worth kernels of its own, and may be worth
# splitting over devices.
MOST_JOINED_ENTRIES = 2**14
# A leaf with fewer entries is not treated as a grid by default. Its levels would save less time
# than they take to compile.
LEAST_FOR_GRID = 2**12
# Leaves between those two sizes stay apart, since they may be grids, if there are at most this
# many. Each one that stays apart lengthens the program.
MOST_POSSIBLE_GRIDS = 4
# Where the compiler places the leaves, it may have split small ones over devices, and joining would
# gather them. They stay apart if there are at most this many, for the same cost in length.
MOST_LEAVES_OF_UNKNOWN_PLACE = 16
