"""What `auto` picks. Memory saves evaluations, until the passes over it cost more than they do."""

import jax

from jaxcg.methods._dense import DenseBFGS
from jaxcg.methods._lbfgs import LBFGS
from jaxcg.methods._li_chen_qu import MLS
from jaxcg.methods._self_scaled import SSBroyden
from jaxcg.methods._table import Method

# Up to here two matrices stay in the cache, and take less time than the pairs that they replace.
_FEW = 200
# Up to here twenty pairs take about as long as a cheap objective and the loop's decisions.
_MODERATE, _MANY_PAIRS = 20_000, 20
# A matrix is worth keeping while it takes at most 72 MB in float64, and an evaluation costs at
# least this many passes over it.
_MOST_FOR_MATRIX, _MATRIX_PASSES = 3000, 4
# Each pair costs four passes over a vector, or one while ten pairs stay in the cache. All
# together may cost what the objective does.
_PASSES_PER_PAIR, _MOST_FOR_CACHE = 4, 100_000
_USUAL_PAIRS, _FEWEST_PAIRS = 10, 5
# The pairs hold this many numbers at most: 400 MB in float64.
_MOST_NUMBERS = 50_000_000


def by_size(n: int) -> Method:
    """For the optax form, whose `init` sees no objective."""
    if n <= _FEW and _may_gather():
        return DenseBFGS()
    return LBFGS(_MANY_PAIRS) if n <= _MODERATE else MLS()


def by_cost(n: int, cost: float) -> Method:
    """`cost` is that of a value with its gradient, in passes over one number."""
    if _FEW < n <= _MOST_FOR_MATRIX and cost >= _MATRIX_PASSES * n * n and _may_gather():
        return SSBroyden()
    if n <= _MODERATE:
        return by_size(n)
    passes = 1 if n <= _MOST_FOR_CACHE else _PASSES_PER_PAIR
    affordable = min(cost / (passes * n), _MOST_NUMBERS / (2 * n))
    if affordable < _FEWEST_PAIRS:
        return MLS()
    return LBFGS(_USUAL_PAIRS if affordable >= _USUAL_PAIRS else _FEWEST_PAIRS)


def _may_gather() -> bool:
    """A matrix would gather the parameters, if they are spread over devices."""
    return jax.device_count() == 1
