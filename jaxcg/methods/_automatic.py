"""What `auto` picks. Memory saves evaluations, until the passes over it cost more than they do."""

from typing import Any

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
# The memories of a whole batch hold this many numbers at most: 400 MB in float64.
_MOST_NUMBERS = 50_000_000


def by_size(n: int) -> Method:
    """For the optax form, whose `init` sees no objective. Checkpoints have fixed this choice, in
    which a host with several devices keeps no matrix."""
    if n <= _FEW and jax.device_count() == 1:
        return DenseBFGS()
    return LBFGS(_MANY_PAIRS) if n <= _MODERATE else MLS()


def by_cost(n: int, cost: float, problems: int) -> Method:
    """`cost` is that of a value with its gradient, in passes over one number."""
    room = _MOST_NUMBERS / (2 * n * problems)  # In pairs, of which two matrices take n.
    if n <= min(_FEW, max(room, _MANY_PAIRS)):
        return DenseBFGS()
    if _FEW < n <= min(_MOST_FOR_MATRIX, 2 * room) and cost >= _MATRIX_PASSES * n * n:
        return SSBroyden()
    if n <= _MODERATE:
        return LBFGS(next((m for m in (_MANY_PAIRS, _USUAL_PAIRS) if m <= room), _FEWEST_PAIRS))
    pairs = min(cost / (n if n <= _MOST_FOR_CACHE else _PASSES_PER_PAIR * n), room)
    return next((LBFGS(m) for m in (_USUAL_PAIRS, _FEWEST_PAIRS) if m <= pairs), MLS())


def as_stored(contents: dict[str, Any]) -> Method:
    """What `auto` picked for a stored state, which this release might not pick now."""
    memory = contents["trail"].get("memory")
    if memory is None:
        return MLS()
    if "matrix" in memory:
        return SSBroyden()
    return LBFGS(len(memory["curvatures"])) if "curvatures" in memory else DenseBFGS()
