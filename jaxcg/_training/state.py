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
    """What an optimizer's last update did. This is `state.info`, and each field is a scalar."""

    step: Array
    """The step length: the multiple of the search direction that was added to the parameters. On
    minibatches it is the learning rate. It is zero if the update took no step along a direction."""
    nfev: Array
    """At how many points this update evaluated `value_fn`. Your own calls are not counted."""
    njev: Array
    """At how many of those points it computed the gradient too."""
    restarts: Array
    """How often, in all updates so far, the method dropped its earlier directions and began again
    from the negative gradient."""
    failed: Array
    """Whether the update made no progress. On a fixed loss, no step was found that lowers it, which
    is also how a solved problem ends. On minibatches, no learning rate was found, or the steps have
    stopped lowering the loss of their own batches. It is also true if the update was skipped, as
    for a loss or gradient that is not finite."""
    objective_changed: Array
    """Whether the optimizer takes the loss to be changing between updates, as it does with a new
    batch each time. The minibatch rule then takes the place of the method."""


@stored_as("", squares="travel", share="updates")
class SinceLossChanged(NamedTuple):
    """What the method has done since the loss last changed, so that it can be undone."""

    travel: Vector
    """The sum of its steps. The stored layout has room for real leaves only, so a complex one has
    zeros."""
    updates: Array
    """The number of its updates, as a float."""


@stored_as(
    "expected_value first_value has_started",
    course="scalars",
    trail="vectors",
    landing="last_step",
    averages="since_loss_changed",
    is_lost="must_forget",
)
class Carried(NamedTuple):
    """The method's state between two updates.

    On changing batches its arrays hold the minibatch rule's state instead: see `formats.py`.
    """

    scalars: DescentScalars
    """The iteration's scalars at the start of the last line, such as the value and slope."""
    vectors: DescentVectors
    """The last gradient and direction, and any quasi-Newton memory and learned scale."""
    last_step: Step
    """How the last line search ended."""
    since_loss_changed: SinceLossChanged
    """What the method has done on the present loss."""
    expected_value: Array
    """The loss at the new parameters, if the objective stays the same."""
    first_value: Array
    """The present loss where the method began on it. No search may end above that."""
    has_started: Array
    """Whether the method has made an update on the present loss."""
    must_forget: Array
    """Whether the next direction must ignore the last line, as after a failed search."""


class Given(NamedTuple):
    """What the caller passed, and what the state had cached."""

    updates: Vector
    """The first argument of `update`: the gradient, as earlier members of a chain have left it."""
    gradient: Vector | None
    """The true gradient, if the caller passed one apart from `updates`."""
    value: Array | None
    """The loss at the parameters, if the caller passed it."""
    cached_value: Array
    """The `value` of the last update's `Outcome`."""
    cached_gradient: Vector
    """The `gradient` of the last update's `Outcome`."""


class Outcome(NamedTuple):
    """What one update returns."""

    updates: Vector
    """What is to be added to the parameters."""
    carried: Carried
    """The state for the next update."""
    info: StepInfo
    """The report for the user."""
    value: Array
    """The loss at the new parameters, if it and `gradient` were computed there. Otherwise it is
    infinite, which is how `optax.value_and_grad_from_state` knows to compute them."""
    gradient: Vector
    """The last gradient that the search computed. After a leap, the next update interpolates from
    it."""


def map_vectors(function: Callable[[Vector], Vector], carried: Carried) -> Carried:
    """Apply `function` to each vector that is laid out as the parameters are."""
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
    since_loss_changed = carried.since_loss_changed._replace(
        travel=function(carried.since_loss_changed.travel)
    )
    return carried._replace(vectors=descent, since_loss_changed=since_loss_changed)


def first_carried(x: Vector, descent: DescentVectors, window: int) -> Carried:
    """Return the state before the first update. The search compares with `window` values."""
    zero = jnp.zeros((), vectors.scalar_dtype(x))
    return Carried(
        scalars=blank_scalars(x, window),
        vectors=descent,
        last_step=Step(zero, zero, zero + 1, zero, zero, zero),
        since_loss_changed=SinceLossChanged(
            [jnp.abs(leaf) for leaf in vectors.zeros_like(x)], zero
        ),
        expected_value=zero,
        first_value=zero,
        has_started=jnp.bool_(False),
        must_forget=jnp.bool_(True),
    )
