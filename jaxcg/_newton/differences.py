"""Hessian-vector products from differences of the gradient, where JAX has none to trust."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._iteration.space import Space
from jaxcg._newton.acceptance import signal
from jaxcg._newton.control import START, Control, scales_of
from jaxcg._newton.trial import Point, flat
from jaxcg._problem.box import Box
from jaxcg._problem.staging import Staged


def linearise_by_differences(
    with_gradient: Staged, space: Space, x: Vector, control: Control, eps: float
) -> tuple[Point, Callable[[Array], Array]]:
    """The evaluated point, and the product of the Hessian there with a column of the basis.

    The first basis has the sizes of the unknowns. Later ones have a curvature of about 1, so one
    length changes the loss by the same small amount along each column, however flat that is.
    """
    value, _, gradient = with_gradient(x)
    start, unflatten = vectors.join(x)
    loss = value.astype(start.dtype)
    change = signal(loss, scales_of(control, loss, eps))
    length = jnp.sqrt(jnp.where((control.phase == START) | ~(change > 0), eps**0.5, change))

    def product(direction: Array) -> Array:
        move = length * direction
        move = jnp.where(jnp.isfinite(move), move, 0)
        share = _share_within_bounds(space.box, x, move)
        nearby = space.clip(unflatten(start + share * move))
        difference = flat(with_gradient(nearby)[2]) - flat(gradient)
        return difference / (length * jnp.where(share == 0, 1, share))

    return Point(x, value, gradient), product


def _share_within_bounds(box: Box | None, x: Vector, move: Array) -> Array:
    """Up to 1, or down to −1 if there is more room the other way."""
    if box is None:
        return jnp.ones((), move.dtype)
    lower, upper = (flat(side) - flat(x) for side in box.sides(x))

    def share(way: Array) -> Array:
        left = jnp.clip(way, lower, upper)
        return jnp.min(jnp.where(left == way, 1, left / jnp.where(way == 0, 1, way)))

    ahead, behind = share(move), share(-move)
    return jnp.where(ahead >= behind, ahead, -behind)
