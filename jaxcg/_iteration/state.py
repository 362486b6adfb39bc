"""What one iteration hands to the next. Saved states hold these fields by name."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.vectors import Vector
from jaxcg.methods._dense import DenseBFGS, Matrices
from jaxcg.methods._lbfgs import LBFGS, Pairs
from jaxcg.methods._table import QuasiNewton


class Course(NamedTuple):
    """The scalars that describe a point and the direction from it."""

    objective_value: Array
    slope: Array
    gradient_square: Array
    direction_square: Array
    theta: Array
    next_step: Array
    since_restart: Array
    bend: Array
    estimated: Array
    """Whether the value and gradient were interpolated by a leap, and not computed."""
    value_error: Array
    value_noise: Array
    earlier_values: list[Array] | None
    """Newest first, for a search that compares with more than the current value."""


class Trail(NamedTuple):
    """The vectors that go with a course."""

    gradient: Vector
    preconditioned: Vector | None
    direction: Vector
    memory: Pairs | Matrices | None


def blank_course(x: Vector, window: int) -> Course:
    """A course that knows nothing yet, as its NaN value says."""
    zero = jnp.zeros((), vectors.scalar_dtype(x))
    return Course(
        objective_value=zero + jnp.nan,
        slope=zero,
        gradient_square=zero,
        direction_square=zero,
        theta=zero,
        next_step=zero,
        since_restart=jnp.int32(0),
        bend=zero,
        estimated=jnp.bool_(False),
        value_error=zero,
        value_noise=zero,
        earlier_values=[zero] * (window - 1) or None,
    )


def blank_trail(x: Vector, quasi_newton: QuasiNewton | None, preconditioned: bool) -> Trail:
    zeros = vectors.zeros_like(x)
    trail = Trail(zeros, zeros if preconditioned else None, zeros, None)
    if isinstance(quasi_newton, LBFGS):
        return trail._replace(memory=Pairs.empty(zeros, quasi_newton.memory))
    if isinstance(quasi_newton, DenseBFGS):
        return trail._replace(memory=Matrices.empty(zeros))
    return trail
