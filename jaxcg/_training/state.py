"""What one update hands to the next, and what it reports."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.line import Step
from jaxcg._iteration.state import DescentScalars, DescentVectors, blank_scalars
from jaxcg._iteration.vectors import Vector
from jaxcg._training.minibatch import Averages, first_averages


class StepInfo(NamedTuple):
    """What the last update did."""

    step: Array
    """The multiple of the direction that was taken."""
    nfev: Array
    """Points at which `value_fn` was evaluated."""
    njev: Array
    """Those at which it was differentiated too."""
    restarts: Array
    """How often, in all updates so far, the method fell back to the negative gradient."""
    failed: Array
    """Whether the search found no acceptable step. The update is then zero, or lowers the loss."""
    objective_changed: Array
    """Whether the loss was not the one that the update before had left, as with a new batch."""


class Carried(NamedTuple):
    scalars: DescentScalars
    vectors: DescentVectors
    last_step: Step
    averages: Averages
    expected_value: Array
    """The loss at the new parameters, if the objective stays the same."""
    first_value: Array
    has_started: Array
    must_forget: Array
    """Whether the last line says nothing of use about the next."""


def first_carried(x: Vector, descent: DescentVectors, window: int) -> Carried:
    zero = jnp.zeros((), vectors.scalar_dtype(x))
    return Carried(
        scalars=blank_scalars(x, window),
        vectors=descent,
        last_step=Step(zero, zero, zero + 1, zero, zero, zero),
        averages=first_averages(x),
        expected_value=zero,
        first_value=zero,
        has_started=jnp.bool_(False),
        must_forget=jnp.bool_(True),
    )
