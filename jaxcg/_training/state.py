"""What one update is given, what it hands to the next, and what it reports."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector
from jaxcg._iteration.line import Step
from jaxcg._iteration.state import DescentScalars, DescentVectors, blank_scalars


class StepInfo(NamedTuple):
    """What the last update did."""

    step: Array
    """The multiple of the direction that was taken. On changing batches, the learning rate."""
    nfev: Array
    """Points at which `value_fn` was evaluated."""
    njev: Array
    """Those at which it was differentiated too."""
    restarts: Array
    """How often, in all updates so far, the method fell back to the negative gradient."""
    failed: Array
    """Whether no step was found that lowers the loss, or the batch was not finite."""
    objective_changed: Array
    """Whether the loss is taken to be changing, as it does with a new batch at every update."""


@stored_as("", squares="travel", share="updates")
class Stay(NamedTuple):
    """What the method has done on the present loss."""

    travel: Vector
    """The sum of its steps. There is room for real leaves only, so a complex one has zeros."""
    updates: Array


@stored_as(
    "expected_value first_value has_started",
    course="scalars",
    trail="vectors",
    landing="last_step",
    averages="stay",
    is_lost="must_forget",
)
class Carried(NamedTuple):
    """The method's state. On changing batches its arrays hold the minibatch rule's instead."""

    scalars: DescentScalars
    vectors: DescentVectors
    last_step: Step
    stay: Stay
    expected_value: Array
    """The loss at the new parameters, if the objective stays the same."""
    first_value: Array
    has_started: Array
    must_forget: Array
    """Whether the last line says nothing of use about the next."""


class Given(NamedTuple):
    """What the caller passed, and what the state had cached."""

    updates: Vector
    gradient: Vector | None
    value: Array | None
    cached_value: Array
    cached_gradient: Vector


class Outcome(NamedTuple):
    updates: Vector
    carried: Carried
    info: StepInfo
    value: Array
    """As optax has it, infinite unless it and `gradient` were computed at the new parameters."""
    gradient: Vector
    """The last that the search computed. After a leap, the next update interpolates from it."""


def map_vectors(function: Callable[[Vector], Vector], carried: Carried) -> Carried:
    descent = carried.vectors
    memory, scale = descent.memory, descent.scale
    descent = DescentVectors(
        gradient=function(descent.gradient),
        preconditioned=descent.preconditioned and function(descent.preconditioned),
        direction=function(descent.direction),
        memory=memory and memory.map_vectors(function),
        scale=scale
        and scale._replace(units=function(scale.units), weights=function(scale.weights)),
    )
    stay = carried.stay._replace(travel=function(carried.stay.travel))
    return carried._replace(vectors=descent, stay=stay)


def first_carried(x: Vector, descent: DescentVectors, window: int) -> Carried:
    zero = jnp.zeros((), vectors.scalar_dtype(x))
    return Carried(
        scalars=blank_scalars(x, window),
        vectors=descent,
        last_step=Step(zero, zero, zero + 1, zero, zero, zero),
        stay=Stay([jnp.abs(leaf) for leaf in vectors.zeros_like(x)], zero),
        expected_value=zero,
        first_value=zero,
        has_started=jnp.bool_(False),
        must_forget=jnp.bool_(True),
    )
