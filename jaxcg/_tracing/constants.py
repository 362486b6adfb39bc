"""The tuned constants of the cache of programs and of the readers of jaxprs."""

# The cache

# Each cache keeps this many programs, which is enough to alternate between a dozen objectives.
# More would hold on to more memory.
CACHED_PROGRAMS = 32

# Grids and meshes

# An axis of at most this length holds components, such as colours, and not points in space.
MOST_COMPONENTS = 8
# Padding or trimming for a stencil changes an axis by at most this many entries. Slices that lie
# further apart are taken for separate parts of the array.
WIDEST_MARGIN = 32
# Nor does it change an axis by more than this share of its length, which matters for a short one.
WIDEST_MARGIN_SHARE = 0.25
# More entries than this meet only in sums over terms and in dense products, which are not cells.
WIDEST_CELL = 64
# The search for cells builds no array of more than this many times the size of the leaf. No mesh
# needs one, and an objective that compares all pairs of nodes would exhaust the memory.
LARGEST_ARRAY_PER_UNKNOWN = 512
# It follows at most this many operations that take indices. Each may add a table of cells, and
# unrolled time steps would add the same cells again and again.
MOST_INDEXINGS = 64

# The cost of an objective, in units of the time to stream one number through the processor. A cost
# that is too high makes `auto` spend too much on each iteration in order to save evaluations.

# Per entry, for plain arithmetic. It is fused, so most of it never goes to memory.
ARITHMETIC_COST = 0.25
# Per multiplication and addition in a matrix product, a convolution or a factorisation.
MULTIPLY_ADD_COST = 0.15
# Per entry, for a division, a square root or a reduction.
DIVISION_COST = 1.0
# Per entry, for an exponential, a logarithm and their like.
EXPONENTIAL_COST = 4.0
# Per entry, for a gather, a scatter or a cumulative sum.
INDEXING_COST = 4.0
# Per entry, for a trigonometric function, a power, a gamma function or a sort.
SLOW_FUNCTION_COST = 15.0
# Per turn of a loop, which takes this long even on scalars.
LOOP_TURN_COST = 500
# Per call to the host, which as a rule runs a simulation.
HOST_CALL_COST = 1e6
# Per entry of the largest array that such a call takes or returns.
HOST_ENTRY_COST = 50
# A loop of unknown length is as a rule an iterative solver, and counts as this many turns.
ASSUMED_LOOP_TURNS = 50
# A dimension that `jax.export` leaves open counts as this long.
ASSUMED_DIMENSION = 1000
