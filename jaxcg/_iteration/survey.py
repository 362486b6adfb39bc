"""The survey, which finds before a solve the cells that coarse levels must leave alone.

Those are the cells that the loss ignores, and those that a large weight *pins* to a value. A coarse
correction that reached a pinned cell would cost more there than it gains anywhere else.

The gradient at the start is compared with those after two small moves. A *rough* move takes
neighbours opposite ways, and shows each cell's curvature. An *even* move takes all cells the same
way, so that only what ties a cell to a fixed value resists it. A pinned cell resists both alike,
and far more than other cells resist the first. A cell of stiff material resists only the first.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.vectors import Vector
from jaxcg._iteration import constants
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._scale.multilevel import Hierarchies
from jaxcg._scale.scale import Scale, sizes_are_units

# The survey's gradients, in the order in which it computes them.
_START, _ROUGH, _EVEN = range(3)
MOST_GRADIENTS = _EVEN + 1


class _Seen(NamedTuple):
    """What the survey has measured so far."""

    gradients: Array
    """How many gradients it has computed."""
    first_gradient: Vector
    """The gradient at the start."""
    is_used: Vector
    """For each entry, whether the loss depends on it."""
    rough: Vector
    """Each entry's change of gradient over its rough move, or zero if it has not moved."""
    even: Vector
    """The same for the even move. It is zero if that was not made."""


def survey(
    algorithm: Algorithm, x: Vector, scale: Scale, size: Array, is_wanted: Array
) -> tuple[Scale, Array]:
    """Return the scale with its unused and pinned cells marked, and the gradients spent.

    `size` is the largest magnitude in `x`. Unless `is_wanted`, nothing is evaluated.
    """
    evaluate, wide = algorithm.objective.with_gradient, vectors.widen(x)
    assert evaluate is not None and algorithm.hierarchies is not None
    length = constants.SURVEY_MOVE * jnp.where(size > 0, size, 1)
    rough, even = _moves(vectors.parts(wide), algorithm.hierarchies)

    def look(old: _Seen) -> _Seen:
        is_start, is_rough = old.gradients == _START, old.gradients == _ROUGH
        direction = vectors.from_parts(vectors.where(is_rough, rough, even), wide)
        point = algorithm.space.point(x, jnp.where(is_start, 0, length), direction)
        gradient = vectors.parts(evaluate(point)[2])
        moves = vectors.parts(vectors.subtract(vectors.widen(point), wide))
        curvature = list(map(_ratio, vectors.subtract(gradient, old.first_gradient), moves))
        return _Seen(
            gradients=old.gradients + 1,
            first_gradient=vectors.where(is_start, gradient, old.first_gradient),
            # At the start itself, the gradient of a whole flat region may be zero.
            is_used=vectors.where(is_rough, [leaf != 0 for leaf in gradient], old.is_used),
            rough=vectors.where(is_rough, curvature, old.rough),
            even=vectors.where(old.gradients == _EVEN, curvature, old.even),
        )

    def goes_on(seen: _Seen) -> Array:
        may_have_pins = functools.reduce(jnp.logical_or, map(_has_contrast, seen.rough))
        # Where the units vary, one length of move is far too long for some cells.
        g = seen.first_gradient
        scaled = vectors.multiply(scale.diagonal(g), g)
        may_have_pins &= ~sizes_are_units(scale, vectors.dot(g, scaled), vectors.dot(g, g))
        return is_wanted & (seen.gradients < jnp.where(may_have_pins, MOST_GRADIENTS, _EVEN))

    zeros = vectors.parts(vectors.zeros_like(x))
    blank = _Seen(jnp.int32(0), zeros, [leaf == 0 for leaf in zeros], zeros, zeros)
    seen = shards.while_loop(goes_on, look, blank)
    units = list(map(_unit_if_pinned, seen.rough, seen.even))
    return scale.with_cells(seen.is_used, units), seen.gradients


def _moves(x: Vector, hierarchies: Hierarchies) -> tuple[Vector, Vector]:
    """Return the rough and the even move.

    The rough one has random heights, so that no stencil's symmetry can cancel it.
    """
    rough, even = [], []
    leaves = zip(hierarchies.of_leaves, vectors.random_like(x, jnp.int32(0)), strict=True)
    for hierarchy, random in leaves:
        rough.append(hierarchy.rough_signs(random) * (1 + jnp.abs(random)) / 2)
        even.append(jnp.abs(jnp.sign(rough[-1])))
    return rough, even


def _ratio(change: Array, move: Array) -> Array:
    return jnp.where(move != 0, change / jnp.where(move != 0, move, 1), 0)


def _has_contrast(rough: Array) -> Array:
    """Return whether some cells are so much stiffer than others that the even move is worth it."""
    is_curved = rough > 0
    usual = _geometric_mean(rough, is_curved)
    lower = _geometric_mean(rough, is_curved & (rough <= usual))
    return jnp.max(rough) > constants.PINNED_CONTRAST * lower


def _unit_if_pinned(rough: Array, even: Array) -> Array:
    """Return each cell's unit relative to that of an ordinary cell, so 1 unless it is pinned."""
    is_alike = jnp.abs(rough - even) < constants.PINNED_LIKENESS * even
    usual = _geometric_mean(rough, ~is_alike & (rough > 0))
    is_pinned = is_alike & (even > constants.PINNED_CONTRAST * usual) & (usual > 0)
    return jnp.sqrt(jnp.where(is_pinned, _ratio(usual / constants.ROUGHNESS, even), 1))


def _geometric_mean(values: Array, counts: Array) -> Array:
    """Return the geometric mean of the `values` where `counts` holds, or zero if it never does."""
    total = jnp.sum(jnp.log(jnp.where(counts, values, 1)))
    count = jnp.sum(counts, dtype=values.dtype)
    return jnp.where(count > 0, jnp.exp(_ratio(total, count)), 0)
