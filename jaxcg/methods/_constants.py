"""The tuned constants of the methods. Those that a paper gives stay in the file of its method."""

# ---- What `auto` picks ----

# Up to this many unknowns, the two matrices of dense BFGS stay in the cache, and take less time
# than the secant pairs that they replace.
MOST_FOR_DENSE_BFGS = 200

# Up to this many unknowns, the matrix of `ssbroyden` takes at most 72 MB in float64.
MOST_FOR_SSBROYDEN = 3000
# That matrix is worth keeping if an evaluation costs at least this many passes over its memory.
PASSES_PER_MATRIX = 4

# Up to this many unknowns, `MANY_PAIRS` take about as long as a cheap objective and the loop's
# decisions.
MOST_FOR_MANY_PAIRS = 20_000
# The memories of L-BFGS to choose from. More pairs save evaluations, but make each step slower.
MANY_PAIRS, USUAL_PAIRS, FEWEST_PAIRS = 20, 10, 5

# Each pair costs this many passes over a vector. All together may cost what the objective does.
PASSES_PER_PAIR = 4
# Up to this many unknowns, ten pairs stay in the cache, and each costs as little as one such pass.
MOST_FOR_CACHED_PAIRS = 100_000

# The memories of a whole batch hold this many numbers at most: 400 MB in float64.
MOST_NUMBERS = 50_000_000

# ---- Safeguards of rules ----

# Dai and Liao's t is a curvature. Beyond this many times the step's own, `y·y/(s·y)`, it holds the
# direction on the old line, and the run crawls as if it were at a minimum.
DL_MOST_CURVATURES = 100

# Without positive curvature, the θ of `bb` has no scale. Steps that grow by this factor soon find
# one.
BB_GROWTH = 10
# The θ of `bb` is kept within this range, which float32 can hold.
BB_THETA_RANGE = 1e-30, 1e30

# ---- Self-scaled methods ----

# With this many unknowns the matrix takes 800 MB in float64, and reading it takes longer than most
# objectives do.
MOST_UNKNOWNS = 10_000

# Below this many roundings, `a = bh − 1` counts as zero. `Hy` is then parallel to `s`, and every θ
# gives the same matrix.
ROUNDINGS_OF_ZERO = 100
