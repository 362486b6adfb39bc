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
    is_alike: Vector
    """For each entry, whether it resists both moves alike. False until both have been made."""
    curvature: Vector
    """Each entry's change of gradient over its move, or zero if it has not moved. The move is the
    even one where `is_alike`, and else the rough one."""


def survey(
    algorithm: Algorithm, x: Vector, scale: Scale, size: Array, is_wanted: Array
) -> tuple[Scale, Array]:
    """Return the scale with its unused and pinned cells marked, and the gradients spent.

    `size` is the largest magnitude in `x`. Unless `is_wanted`, nothing is evaluated.
    """
    evaluate, wide = algorithm.objective.with_gradient, vectors.widen(x)
    assert evaluate is not None and algorithm.hierarchies is not None
    length = constants.SURVEY_MOVE * jnp.where(size > 0, size, 1)
    rough = _rough_move(vectors.parts(wide), algorithm.hierarchies)

    def look(old: _Seen) -> _Seen:
        is_start, is_rough = old.gradients == _START, old.gradients == _ROUGH
        # The even move is formed here, entry by entry, so that XLA does not store it.
        direction = [jnp.where(is_rough | (leaf == 0), leaf, 1) for leaf in rough]
        step = jnp.where(is_start, 0, length)
        point = algorithm.space.point(x, step, vectors.from_parts(direction, wide))
        gradient = vectors.parts(evaluate(point)[2])
        moves = vectors.parts(vectors.subtract(vectors.widen(point), wide))
        first_gradient = vectors.where(is_start, gradient, old.first_gradient)
        latest = list(map(_ratio, vectors.subtract(gradient, first_gradient), moves))
        is_alike = list(map(_is_alike, old.curvature, latest))
        leaves = zip(is_alike, latest, old.curvature, strict=True)
        return _Seen(
            gradients=old.gradients + 1,
            first_gradient=first_gradient,
            # At the start itself, the gradient of a whole flat region may be zero.
            is_used=vectors.where(is_rough, [leaf != 0 for leaf in gradient], old.is_used),
            is_alike=is_alike,
            curvature=[jnp.where(is_rough | alike, new, kept) for alike, new, kept in leaves],
        )

    def goes_on(seen: _Seen) -> Array:
        may_have_pins = functools.reduce(jnp.logical_or, map(_has_contrast, seen.curvature))
        # Where the units vary, one length of move is far too long for some cells.
        g = seen.first_gradient
        scaled = vectors.multiply(scale.diagonal(g), g)
        may_have_pins &= ~sizes_are_units(scale, vectors.dot(g, scaled), vectors.dot(g, g))
        return is_wanted & (seen.gradients < jnp.where(may_have_pins, MOST_GRADIENTS, _EVEN))

    zeros = vectors.parts(vectors.zeros_like(x))
    everywhere, nowhere = [leaf == 0 for leaf in zeros], [leaf != 0 for leaf in zeros]
    blank = _Seen(jnp.int32(0), zeros, is_used=everywhere, is_alike=nowhere, curvature=zeros)
    seen = shards.while_loop(goes_on, look, blank)
    units = list(map(_unit_if_pinned, seen.curvature, seen.is_alike))
    return scale.with_cells(seen.is_used, units), seen.gradients


def _rough_move(x: Vector, hierarchies: Hierarchies) -> Vector:
    """Return the rough move. It has random heights, so that no stencil's symmetry can cancel it."""
    leaves = zip(hierarchies.of_leaves, vectors.random_like(x, jnp.int32(0)), strict=True)
    return [own.rough_signs(random) * (1 + jnp.abs(random)) / 2 for own, random in leaves]


def _ratio(change: Array, move: Array) -> Array:
    return jnp.where(move != 0, change / jnp.where(move != 0, move, 1), 0)


def _has_contrast(rough: Array) -> Array:
    """Return whether some cells are so much stiffer than others that the even move is worth it."""
    is_curved = rough > 0
    usual = _geometric_mean(rough, is_curved)
    lower = _geometric_mean(rough, is_curved & (rough <= usual))
    return jnp.max(rough) > constants.PINNED_CONTRAST * lower


def _is_alike(rough: Array, even: Array) -> Array:
    return jnp.abs(rough - even) < constants.PINNED_LIKENESS * even


def _unit_if_pinned(curvature: Array, is_alike: Array) -> Array:
    """Return each cell's unit relative to that of an ordinary cell, so 1 unless it is pinned."""
    usual = _geometric_mean(curvature, ~is_alike & (curvature > 0))
    is_pinned = is_alike & (curvature > constants.PINNED_CONTRAST * usual) & (usual > 0)
    return jnp.sqrt(jnp.where(is_pinned, _ratio(usual / constants.ROUGHNESS, curvature), 1))


def _geometric_mean(values: Array, counts: Array) -> Array:
    """Return the geometric mean of the `values` where `counts` holds, or zero if it never does."""
    total = jnp.sum(jnp.log(jnp.where(counts, values, 1)))
    count = jnp.sum(counts, dtype=values.dtype)
    return jnp.where(count > 0, jnp.exp(_ratio(total, count)), 0)
