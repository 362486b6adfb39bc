"""The state from which a solve goes on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.state import DescentScalars, DescentVectors, blank_scalars, blank_vectors
from jaxcg._iteration.vectors import Vector
from jaxcg._solver.stopping import Counts, Progress, first_progress


class Best(NamedTuple):
    """The lowest point so far. Only a search that may go uphill needs one."""

    x: Vector
    value: Array
    gradient: Vector
    aux_leaves: list[Array] | None


class State(NamedTuple):
    x: Vector
    vectors: DescentVectors
    scalars: DescentScalars
    progress: Progress
    counts: Counts
    best: Best | None


def first_state(algorithm: Algorithm, x: Vector) -> State:
    scalars = blank_scalars(x, algorithm.search.window)
    descent = blank_vectors(x, algorithm.quasi_newton, algorithm.space.preconditioner is not None)
    progress = first_progress(scalars.value, scalars.value)._replace(has_started=jnp.bool_(False))
    counts = Counts(*[jnp.int32(0)] * len(Counts._fields))
    value, aux = algorithm.objective.blank()
    best = Best(x, value, descent.gradient, jax.tree.leaves(aux) or None)
    goes_uphill = algorithm.search.window > 1
    return State(x, descent, scalars, progress, counts, best if goes_uphill else None)
