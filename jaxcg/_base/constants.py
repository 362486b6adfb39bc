"""The tuned constants of the checks, the vectors and the workarounds for XLA."""

# Checks

# A known name is suggested for an unknown one if `difflib` rates them at least this alike. A lower
# value suggests unrelated names, and a higher one misses spellings such as "L-BFGS-B".
LEAST_SIMILARITY = 0.5

# Random vectors

# The entries of a random vector lie between this size and one, so that none is all but zero.
SMALLEST_RANDOM_ENTRY = 0.1
# Seeds are spread this far apart. Near each other, they would give the same numbers, shifted.
SEED_STEP = 1_000_003

# Workarounds for XLA

# On a CPU, sums are taken row by row. A shorter row leaves too many partial sums to add up.
SHORTEST_ROW = 16
# A longer row loses accuracy in float32.
LONGEST_ROW = 1024
# Offsets are hidden from XLA if at least this many pieces repeat the size of another. Fewer take
# less time to compile apart than the hiding does.
LEAST_REPEATS = 8
