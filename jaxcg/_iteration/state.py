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
    slope: Array
    gradient_square: Array
    direction_square: Array
    theta: Array
    first_step: Array
    """Where the search along the direction begins."""
    since_restart: Array
    nonlinearity: Array
    """How far the last line was from a parabola, from 0 to 1."""
    estimated: Array
    """Whether the value and gradient were interpolated by a leap, and not computed."""
    value_error: Array
    value_noise: Array
    earlier_values: list[Array] | None
    """Newest first, for a search that compares with more than the current value."""


@stored_as("gradient preconditioned direction memory scale")
class DescentVectors(NamedTuple):
    gradient: Vector
    """With zeros where a bound holds the entry."""
    preconditioned: Vector | None
    """The gradient times the user's preconditioner, kept because that may be dear."""
    direction: Vector
    memory: Memory | None
    scale: Scale | None


def blank_scalars(x: Vector, window: int) -> DescentScalars:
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
    zeros = vectors.zeros_like(x)
    memory = None if quasi_newton is None else quasi_newton.empty_memory(zeros)
    scale = None if hierarchies is None else hierarchies.first_scale(x)
    return DescentVectors(zeros, zeros if preconditioned else None, zeros, memory, scale)
