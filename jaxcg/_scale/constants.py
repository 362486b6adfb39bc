"""The tuned constants of the learned scale. `scale.py` and `learning.py` define the terms."""

# The sizes of the start as units

# They are kept if they shrink the gradient's square by this factor. Sizes that have nothing to do
# with the units leave that square about as it is.
START_SIZES_GAIN = 20.0
# With them, the first trial step changes an unknown by at most this share of its size.
FIRST_RELATIVE_CHANGE = 0.1

# The range of a unit, by the bits of the working precision

# Units are kept in float32, and their squares must fit the working precision. The largest leaves
# room for the scale's common factor as well.
LARGEST_UNIT = {32: 1e12, 64: 1e30}
# Units begin at 1 or below, so the smallest leaves no such room.
SMALLEST_UNIT = {32: 1e-18, 64: 1e-30}

# Learning from a secant pair

# The k-th pair keeps k/(k + FORGETTING) of the earlier ones' weight. Early pairs are soon
# forgotten and later ones slowly, so the diagonal settles.
FORGETTING = 6
# An entry that a pair barely touches, below this share of the mean square, learns nothing from it.
# That limits what one pair can change, so that an unknown on a plateau is not sent far away.
SQUARE_FLOOR = 1e-6
# Successive pairs say much the same. After k steps, the next is taken k/PAIR_SPACING steps later.
PAIR_SPACING = 20
# While the units are not in use, pairs are taken more rarely still.
PAIR_SPACING_IF_UNUSED = 4
# With fewer unknowns, computing a pair that is not due costs less than a branch around it.
FEWEST_UNKNOWNS_TO_SKIP = 200

# Choosing the power of the units. A gain is a logarithm.

# Gains are averaged over about five pairs, so that no single pair decides.
GAIN_WEIGHT = 0.2
# The units come into use when they lower the mismatch by 40%.
GAIN_TO_START = 0.5
# They stay until they lower it by less than 15%. The gap keeps them from switching on and off.
GAIN_TO_CONTINUE = 0.15

# Using the coarse levels

# Levels slow down an easy problem. So they wait while the gradient's square shrinks by this factor
# with each step, a rate of convergence that would end a run in about forty steps.
GOOD_RATE = 0.5
# A run can get only so far ahead of that rate, or a fast start would long delay the levels.
LEAST_SLOWNESS = 1e-5
# A run that is behind it records at most this. Any value above 1 has the same effect.
MOST_SLOWNESS = 2.0
# On a mesh a run begins ahead, so that one or two slow steps at the start cost no transfers.
FIRST_SLOWNESS_ON_MESH = 0.25
# Levels also wait while they gain this much less than the diagonal, as where the units vary within
# a grid.
HOPELESS_GAIN_DEFICIT = 6.0
# Once the run is slow, levels are used for so many pairs whatever their gain, to learn their units.
EVALUATION_PAIRS = 12
# The first few of those pairs say little about the gain, and are left out of its average.
EARLY_EVALUATION_PAIRS = 4
# After that, levels stay until their gain is this much below the best diagonal's. The mismatch
# understates what they save, so a small deficit is no reason to drop them.
GAIN_DEFICIT_TO_DROP_LEVELS = 0.4

# A grid's pyramid

# The small levels are all reached by one dense matrix for each axis, in place of a stencil for each
# level. Its cost grows with the side, so the first small level has no longer side than this.
SMALL_LEVEL_SIDE = 128
# That level also has at most so many cells,
SMALL_LEVEL_CELLS = 1024
# or else at most this share of the finest level's, beside which its products cost little.
SMALL_LEVEL_SHARE = 1 / 200

# Finding a mesh

# A leaf with fewer entries gains too little by a mesh's levels to pay for compiling them.
FEWEST_ENTRIES_FOR_MESH = 1000
# An axis is taken to hold nodes if it is so many times as long as a node has components.
NODES_PER_COMPONENT = 8
# A cell is narrow if its node numbers differ by no more than this, as in a signal's stencil.
BAND_WIDTH = 32
# Cells lie along a band if this share of them are narrow, so that a few exceptions do not count.
BANDED_SHARE = 0.99
# So many meshes are cached, and as many programs' readings. Each mesh holds its transfers.
CACHED_MESHES = 8

# Deciding whether levels will pay on a graph

# A hub is in so many times as many cells as the mean node. It would make all of them neighbours.
HUB_RATIO = 20
# Levels would not pay if a smaller share of the nodes is in any cell.
LEAST_LINKED_SHARE = 0.1
# Degrees and shared neighbours are measured at so many nodes, since all would take too long.
SAMPLED_NODES = 32
# Breadth-first walks start at so many nodes, and the majority decides.
WALKS = 5
# A walk has crossed the graph when it has reached half of the nodes, or so many, to limit its cost.
ENOUGH_NODES = 20_000
# A wide graph takes this many times as long to cross as a random one with the same degree.
WIDE_GRAPH_RATIO = 1.8
# A chain does not branch at all, so its random counterpart would never be crossed. With this floor
# on the branching, about thirty steps make any graph wide.
LEAST_BRANCHING = 1.6
# Two unknowns belong to one node if they share more than this much of their neighbours.
SHARED_NEIGHBOURS = 0.8
# A node is taken to have at most so many unknowns. One with more is not recognised.
MOST_COMPONENTS = 6

# Building a mesh's levels

# The share of a node's interpolation weight that goes to its neighbours' aggregates.
SMOOTHING = 2 / 3
# Listing each two nodes of a cell is faster than a sparse product, up to so many nodes in a cell.
# Wider cells repeat most of their edges.
WIDEST_CELL_TO_LIST = 4
