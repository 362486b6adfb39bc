"""The two ways in which Newton's method gets its Hessians: exactly, or by differences.

Neither forms the Hessian `H` itself. Each gives its product with the model's basis `B`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._iteration.space import Space
from jaxcg._newton.control import START, Control, scales_of, significant_change
from jaxcg._newton.trial import Point, flat
from jaxcg._tracing.staging import Staged

# A function that takes a basis `B` and returns `H·B`.
Products = Callable[[Array], Array]


class Hessians(Protocol):
    """A way to evaluate a point together with its Hessian."""

    def at(
        self, x: Vector, with_gradient: Staged, space: Space, control: Control, eps: float
    ) -> tuple[Point, Products]:
        """Return `x` evaluated, and the function that multiplies a basis by the Hessian there."""

    def points(self, n: int) -> int:
        """Return how many evaluations a point with its Hessian counts as, for `n` unknowns."""


@dataclass(frozen=True)
class Exact:
    """Hessians by automatic differentiation of the gradient."""

    at_once: bool
    """Whether to take all columns at once, which is faster but needs a gradient's memory each."""

    def at(
        self, x: Vector, with_gradient: Staged, space: Space, control: Control, eps: float
    ) -> tuple[Point, Products]:
        def gradient_and_value(x: Vector) -> tuple[Vector, Array]:
            value, _, gradient = with_gradient(x)
            return gradient, value

        gradient, gradient_change, value = jax.linearize(gradient_and_value, x, has_aux=True)
        unflatten = vectors.join(x)[1]

        def product(direction: Array) -> Array:
            return flat(gradient_change(unflatten(direction)))

        def products(basis: Array) -> Array:
            return (jax.vmap(product)(basis.T) if self.at_once else jax.lax.map(product, basis.T)).T

        return Point(x, value, gradient), products

    def points(self, n: int) -> int:
        return 1


@dataclass(frozen=True)
class ByDifferences:
    """Hessians from differences of the gradient, where JAX has no second derivatives to trust.

    The columns of the first basis are as long as the unknowns are large. Those of later ones have a
    curvature of about 1. So the same multiple of each column changes the loss by the same small
    amount, however flat the loss is in that direction.
    """

    def at(
        self, x: Vector, with_gradient: Staged, space: Space, control: Control, eps: float
    ) -> tuple[Point, Products]:
        value, _, gradient = with_gradient(x)
        start, unflatten = vectors.join(x)
        loss = value.astype(start.dtype)
        change = significant_change(loss, scales_of(control, loss, eps))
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
    """Return the share of `move` that fits within the bounds, which is at most 1 in magnitude.

    It is negative if there is more room in the opposite direction.
    """
    if not space.has_bounds:
        return jnp.ones((), move.dtype)
    lower, upper = (flat(side) - flat(x) for side in space.sides(x))

    def share(way: Array) -> Array:
        clipped = jnp.clip(way, lower, upper)
        return jnp.min(jnp.where(clipped == way, 1, clipped / jnp.where(way == 0, 1, way)))

    ahead, behind = share(move), share(-move)
    return jnp.where(ahead >= behind, ahead, -behind)
