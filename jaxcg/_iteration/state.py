"""What one iteration hands to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector
from jaxcg._scale.multilevel import Hierarchies
from jaxcg._scale.scale import Scale
from jaxcg.methods._quasi_newton import Memory, QuasiNewton


@stored_as(
    "slope gradient_square direction_square theta since_restart estimated value_error value_noise "
    "earlier_values",
    objective_value="value",
    next_step="first_step",
    bend="nonlinearity",
)
class DescentScalars(NamedTuple):
    """The scalars that describe a point and the direction from it."""

    value: Array
    """The value at the point."""
    slope: Array
    """`g·d`, the derivative along the direction."""
    gradient_square: Array
    """`g·Pg`, where `P` is the preconditioner or the learned scale, if there is one."""
    direction_square: Array
    """The square of the direction's length, in the variables in which `P` is the identity."""
    theta: Array
    """θ, the weight of `−g` in the direction."""
    first_step: Array
    """The step at which the search along the direction begins."""
    since_restart: Array
    """How many steps have been taken since the direction was last `−g`."""
    nonlinearity: Array
    """How far the last line was from a parabola, from 0 to 1."""
    estimated: Array
    """Whether the value and gradient were interpolated by a leap, and not computed."""
    value_error: Array
    """How far the value may be off after a leap, and otherwise 0."""
    value_noise: Array
    """The noise that recent searches have seen in the values."""
    earlier_values: list[Array] | None
    """The values before this one, newest first. None unless the search compares with them."""


@stored_as("gradient preconditioned direction memory scale")
class DescentVectors(NamedTuple):
    """The vectors of a point and the direction from it, and what has been learned on the way."""

    gradient: Vector
    """The gradient, with zeros where a bound holds the entry."""
    preconditioned: Vector | None
    """The gradient times the user's preconditioner, or None without one. It is kept because that
    product may be expensive."""
    direction: Vector
    """The direction of the current line."""
    memory: Memory | None
    """The quasi-Newton method's memory, or None for a rule."""
    scale: Scale | None
    """The learned scale, or None if none is learned."""


def blank_scalars(x: Vector, window: int) -> DescentScalars:
    """Return the scalars before any evaluation, for a search that compares `window` values."""
    zero = jnp.zeros((), vectors.scalar_dtype(x))
    return DescentScalars(
        value=zero,
        slope=zero,
        gradient_square=zero,
        direction_square=zero,
        theta=zero,
        first_step=zero,
        since_restart=jnp.int32(0),
        nonlinearity=zero,
        estimated=jnp.bool_(False),
        value_error=zero,
        value_noise=zero,
        earlier_values=[zero] * (window - 1) or None,
    )


def blank_vectors(
    x: Vector,
    quasi_newton: QuasiNewton | None,
    preconditioned: bool,
    hierarchies: Hierarchies | None,
) -> DescentVectors:
    """Return the vectors before any evaluation."""
    zeros = vectors.zeros_like(x)
    memory = None if quasi_newton is None else quasi_newton.empty_memory(zeros)
    scale = None if hierarchies is None else hierarchies.first_scale(x)
    return DescentVectors(zeros, zeros if preconditioned else None, zeros, memory, scale)
