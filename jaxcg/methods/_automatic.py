"""The first-order method that `auto` picks.

A larger quasi-Newton memory saves evaluations, until reading it costs more than they do. Below, `n`
is the number of real unknowns, and a *pair* is a secant pair: a step and its change of gradient.
"""

from typing import Any

import jax

from jaxcg.methods import _constants as constants
from jaxcg.methods._constants import FEWEST_PAIRS, MANY_PAIRS, USUAL_PAIRS
from jaxcg.methods._dense import DenseBFGS
from jaxcg.methods._lbfgs import LBFGS
from jaxcg.methods._li_chen_qu import MLS
from jaxcg.methods._self_scaled import SSBroyden
from jaxcg.methods._table import Method


def by_size(n: int) -> Method:
    """The method that suits the number of parameters.

    An optimizer's `init` sees no loss, so the choice goes by size alone:

    - Up to 200 parameters, it is L-BFGS that never forgets, kept as two matrices. A host with
      several devices skips this choice.
    - Up to 20,000, it is `lbfgs` with a memory of 20.
    - Beyond that it is `mls`, which keeps only a few vectors.
    """
    # This is the method of `jaxcg.auto()`, which takes over the docstring. The choice fixes the
    # layout of a checkpoint, so no part of it may change.
    if n <= constants.MOST_FOR_DENSE_BFGS and jax.device_count() == 1:
        return DenseBFGS()
    return LBFGS(MANY_PAIRS) if n <= constants.MOST_FOR_MANY_PAIRS else MLS()


def by_cost(n: int, cost: float, problems: int) -> Method:
    """Return the method for `minimize`, which weighs the objective's cost against the method's.

    `cost` is that of a value with its gradient, in units of reading one number. `problems` is the
    size of the batch under `vmap`, all of whose memories must fit at once.
    """
    # An n × n matrix takes the room of n/2 pairs.
    pairs_that_fit = constants.MOST_NUMBERS / (2 * n * problems)
    if n <= constants.MOST_FOR_DENSE_BFGS:
        if n <= max(pairs_that_fit, MANY_PAIRS):
            return DenseBFGS()
    elif n <= min(constants.MOST_FOR_SSBROYDEN, 2 * pairs_that_fit) and (
        cost >= constants.PASSES_PER_MATRIX * n * n
    ):
        return SSBroyden()
    if n <= constants.MOST_FOR_MANY_PAIRS:
        fitting = (pairs for pairs in (MANY_PAIRS, USUAL_PAIRS) if pairs <= pairs_that_fit)
        return LBFGS(next(fitting, FEWEST_PAIRS))
    cost_of_pair = n if n <= constants.MOST_FOR_CACHED_PAIRS else constants.PASSES_PER_PAIR * n
    most_pairs = min(cost / cost_of_pair, pairs_that_fit)
    affordable = (LBFGS(pairs) for pairs in (USUAL_PAIRS, FEWEST_PAIRS) if pairs <= most_pairs)
    return next(affordable, MLS())


def as_stored(contents: dict[str, Any]) -> Method:
    """Return the method that `auto` picked for a stored state, judging by the memory in it.

    The state may come from a release or a host that picks differently.
    """
    memory = contents["trail"].get("memory")
    if memory is None:
        return MLS()
    if "matrix" in memory:
        return SSBroyden()
    return LBFGS(len(memory["curvatures"])) if "curvatures" in memory else DenseBFGS()
