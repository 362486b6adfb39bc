"""The two ways in which Newton's method gets its Hessians."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._iteration.space import Space
from jaxcg._newton.acceptance import signal
from jaxcg._newton.control import START, Control, scales_of
from jaxcg._newton.trial import Point, flat
from jaxcg._tracing.staging import Staged

# From a basis `B` to `H·B`.
Products = Callable[[Array], Array]


class Hessians(Protocol):
    def at(
        self, x: Vector, with_gradient: Staged, space: Space, control: Control, eps: float
    ) -> tuple[Point, Products]:
        """The evaluated point, and what multiplies a basis by the Hessian there."""

    def points(self, n: int) -> int:
        """How many evaluations that takes for `n` unknowns."""


@dataclass(frozen=True)
class Exact:
    """By automatic differentiation."""

    at_once: bool
    """All columns at once are faster, but take the memory of as many gradients."""

    def at(
        self, x: Vector, with_gradient: Staged, space: Space, control: Control, eps: float
    ) -> tuple[Point, Products]:
        def gradient_and_value(x: Vector) -> tuple[Vector, Array]:
            value, _, gradient = with_gradient(x)
            return gradient, value

        gradient, change, value = jax.linearize(gradient_and_value, x, has_aux=True)
        unflatten = vectors.join(x)[1]

        def product(direction: Array) -> Array:
            return flat(change(unflatten(direction)))

        def products(basis: Array) -> Array:
            return (jax.vmap(product)(basis.T) if self.at_once else jax.lax.map(product, basis.T)).T

        return Point(x, value, gradient), products

    def points(self, n: int) -> int:
        return 1


@dataclass(frozen=True)
class ByDifferences:
    """From differences of the gradient, where JAX has no second derivatives to trust.

    The first basis has the sizes of the unknowns. Later ones have a curvature of about 1, so one
    length changes the loss by the same small amount along each column, however flat that is.
    """

    def at(
        self, x: Vector, with_gradient: Staged, space: Space, control: Control, eps: float
    ) -> tuple[Point, Products]:
        value, _, gradient = with_gradient(x)
        start, unflatten = vectors.join(x)
        loss = value.astype(start.dtype)
        change = signal(loss, scales_of(control, loss, eps))
        length = jnp.sqrt(jnp.where((control.phase == START) | ~(change > 0), eps**0.5, change))

        def product(direction: Array) -> Array:
            move = length * direction
            move = jnp.where(jnp.isfinite(move), move, 0)
            share = _share_within_bounds(space, x, move)
            nearby = space.clip(unflatten(start + share * move))
            difference = flat(with_gradient(nearby)[2]) - flat(gradient)
            return difference / (length * jnp.where(share == 0, 1, share))

        # The columns go one at a time, since a callback may have no rule for `vmap`.
        return Point(x, value, gradient), lambda basis: jax.lax.map(product, basis.T).T

    def points(self, n: int) -> int:
        return 1 + n


def _share_within_bounds(space: Space, x: Vector, move: Array) -> Array:
    """Up to 1, or down to −1 if there is more room the other way."""
    if not space.has_bounds:
        return jnp.ones((), move.dtype)
    lower, upper = (flat(side) - flat(x) for side in space.sides(x))

    def share(way: Array) -> Array:
        left = jnp.clip(way, lower, upper)
        return jnp.min(jnp.where(left == way, 1, left / jnp.where(way == 0, 1, way)))

    ahead, behind = share(move), share(-move)
    return jnp.where(ahead >= behind, ahead, -behind)
