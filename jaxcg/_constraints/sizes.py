"""How large the unknowns, the rows and the loss are, so that nothing depends on their units.

A row's size is what it changes by when the unknowns change by their own size. It is found from
differences, which need no Jacobian and also see a row that has no slope.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector
from jaxcg._constraints.merit import violations
from jaxcg._constraints.staging import Constraints
from jaxcg._iteration.space import Space
from jaxcg._problem.box import Box
from jaxcg._problem.objective import Objective

# Differences go along so many random directions, and move each unknown by this share of its size.
_DIRECTIONS, _STEP = 8, 1e-3
# The mean square of the numbers of `vectors.random_like`.
_MEAN_SQUARE = 0.37
# An unknown that passes through zero keeps a share of the largest size that it has had: the first
# for the penalties, and the second for the tolerance.
_KEPT_FOR_PENALTIES, _KEPT_FOR_TOLERANCE = 0.1, 1e-3
# One that never leaves zero is taken to have had this share of its first unit.
_LEAST_OF_FIRST_UNIT = 1e-4


class Point(NamedTuple):
    """A point with its rows, and what is needed to evaluate others around it."""

    x: Vector
    rows: Vector
    constraints: Constraints
    space: Space

    @property
    def violations(self) -> Vector:
        return violations(self.constraints.limits, self.rows)


@stored_as("first_units largest")
class Extents(NamedTuple):
    """For each real unknown."""

    first_units: Vector
    """Its magnitude at the start, or a guess if that is zero."""
    largest: Vector
    """Its largest magnitude at the end of a round."""


@stored_as("spans loss")
class Sizes(NamedTuple):
    spans: Vector
    """For each row, the range over which it may vary."""
    loss: Array
    """What the loss changes by when the unknowns change by their own size."""


def first_extents(point: Point) -> Extents:
    magnitudes = _magnitudes(point.x)
    return Extents(_with_guesses(point, magnitudes), magnitudes)


def extended(extents: Extents, x: Vector) -> Extents:
    return extents._replace(largest=list(map(jnp.maximum, extents.largest, _magnitudes(x))))


def measure(
    point: Point, extents: Extents, loss: Objective, roughness: float
) -> tuple[Sizes, Vector]:
    """Also the penalties with which a violation of a whole span pulls as hard as the loss does.

    This evaluates the loss once.
    """
    pairs = zip(_magnitudes(point.x), extents.largest, strict=True)
    units = _with_guesses(
        point, [jnp.maximum(now, _KEPT_FOR_PENALTIES * most) for now, most in pairs]
    )
    size = _size_of_loss(point, loss, units, roughness)
    root_of_count = math.sqrt(vectors.real_size(units))
    spans, penalties = [], []
    gaps = distances(point.constraints.limits, point.rows)
    for slope, radial, gap in zip(*_changes_of_rows(point, units), gaps, strict=True):
        span = jnp.maximum(jnp.maximum(slope, radial), _finite(gap))
        span = jnp.where(span > 0, span, 1)
        spans.append(span)
        # With a smaller slope, the unknowns could not cover the span even if all moved together.
        penalties.append(size / jnp.maximum(slope, span / root_of_count) / span)
    return Sizes(spans, size), penalties


def sizes_of_terms(point: Point, extents: Extents) -> Vector:
    """For each row, the size of the terms that make it up, which its violation is compared with.

    Too large a size would pass an infeasible point. So neither a guess nor an excursion far beyond
    the start enters it in full.
    """

    def unit(now: Array, first: Array, largest: Array) -> Array:
        earlier = jnp.clip(largest, _LEAST_OF_FIRST_UNIT * first, first)
        return jnp.maximum(now, _KEPT_FOR_TOLERANCE * earlier)

    units = list(map(unit, _magnitudes(point.x), *extents))
    leaves = zip(*_changes_of_rows(point, units), point.rows, strict=True)
    return [jnp.maximum(jnp.maximum(a, b), _finite(jnp.abs(row))) for a, b, row in leaves]


def largest_share(values: Vector, sizes: Vector) -> Array:
    shares = [jnp.where(v == 0, 0, v / size) for v, size in zip(values, sizes, strict=True)]
    return vectors.norm(shares, jnp.inf)


def distances(limits: Box, rows: Vector) -> Vector:
    """To the nearer limit, which is infinite for a row that has none."""

    def to_side(side: Array, row: Array) -> Array:
        return jnp.where(jnp.abs(side) < jnp.finfo(side.dtype).max, jnp.abs(row - side), jnp.inf)

    leaves = zip(*limits.sides(rows), rows, strict=True)
    return [jnp.minimum(to_side(low, row), to_side(high, row)) for low, high, row in leaves]


def _magnitudes(x: Vector) -> Vector:
    return list(map(jnp.abs, vectors.to_real(x)))


def _with_guesses(point: Point, magnitudes: Vector) -> Vector:
    """A zero borrows the geometric mean of the others, as far as its bounds leave room."""
    logs = vectors.total([jnp.log(jnp.where(leaf > 0, leaf, 1)) for leaf in magnitudes])
    count = vectors.total([(leaf > 0).astype(leaf.dtype) for leaf in magnitudes])
    guess = jnp.exp(logs / jnp.maximum(count, 1))
    guesses = [guess] * len(magnitudes)
    if point.space.has_bounds:  # In halves, since the width of an open box would overflow.
        sides = zip(*map(vectors.to_real, point.space.sides(point.x)), strict=True)
        guesses = [2 * jnp.minimum(high / 2 - low / 2, guess / 2) for low, high in sides]
    return [own + (own == 0) * other for own, other in zip(magnitudes, guesses, strict=True)]


def _size_of_loss(point: Point, loss: Objective, units: Vector, roughness: float) -> Array:
    """The gradient is taken a little way off, since a start is often the loss's own minimum."""
    assert loss.with_gradient is not None
    moves = zip(units, _random_move(units, jnp.int32(0)), strict=True)
    nearby = _moved(point, [(1 - roughness) * even + roughness * rough for even, rough in moves])
    value, _, gradient = loss.with_gradient(nearby)
    slopes = list(map(_finite, vectors.multiply(units, vectors.to_real(gradient))))
    # Their squares could overflow.
    steepest = vectors.norm(slopes, jnp.inf)
    shares = vectors.scale(1 / jnp.where(steepest > 0, steepest, 1), slopes)
    size = steepest * vectors.norm(shares, 2)
    for stand_in in (_finite(jnp.abs(value)).astype(size.dtype), 1):
        size = jnp.where(size > 0, size, stand_in)
    return size


def _changes_of_rows(point: Point, units: Vector) -> tuple[Vector, Vector]:
    """When the unknowns move by their units at random, and when they all shrink in proportion.

    The last turn of one loop serves for the second, so that the constraints are compiled once.
    """

    def add_direction(carry: tuple[Array, Vector, Vector]) -> tuple[Array, Vector, Vector]:
        index, norms, _ = carry
        is_last, inward = index == _DIRECTIONS, vectors.negative(vectors.to_real(point.x))
        nearby = _moved(point, vectors.where(is_last, inward, _random_move(units, index)))
        differences = vectors.subtract(point.constraints.values(nearby), point.rows)
        changes = [_finite(jnp.abs(leaf) / _step(point)) for leaf in differences]
        norms = vectors.where(is_last, norms, list(map(jnp.hypot, norms, changes)))
        return index + 1, norms, changes

    zeros = list(map(_finite, vectors.zeros_like(point.rows)))
    start = shards.vary((jnp.int32(0), zeros, zeros), shards.varying_axes((point.rows, units)))
    _, norms, radial = shards.while_loop(lambda turn: turn[0] <= _DIRECTIONS, add_direction, start)
    return [norm / math.sqrt(_DIRECTIONS * _MEAN_SQUARE) for norm in norms], radial


def _random_move(units: Vector, seed: Array) -> Vector:
    return vectors.multiply(units, vectors.random_like(units, seed))


def _step(point: Point) -> float:
    return max(_STEP, math.sqrt(point.constraints.eps))


def _moved(point: Point, move: Vector) -> Vector:
    """A short way along `move`. An entry that a bound would stop goes the other way."""
    move = vectors.from_parts([_step(point) * leaf for leaf in move], point.x)
    ahead, behind = vectors.add(point.x, move), vectors.subtract(point.x, move)
    if not point.space.has_bounds:
        return ahead
    leaves = zip(ahead, point.space.clip(ahead), behind, strict=True)
    return point.space.clip([jnp.where(a == clipped, a, b) for a, clipped, b in leaves])


def _finite(leaf: Array) -> Array:
    return jnp.where(jnp.isfinite(leaf), leaf, 0)
