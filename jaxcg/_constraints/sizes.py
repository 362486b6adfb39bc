"""How large the unknowns, the rows and the loss are, so that nothing depends on their units.

An unknown's *unit* is its magnitude, or a stand-in where that is near zero. The size of a row or of
the loss is what it changes by when the unknowns change by their units. A row's size is found from
differences, which need no Jacobian and also see a row that has no slope.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector
from jaxcg._constraints import constants
from jaxcg._constraints.merit import violations
from jaxcg._constraints.staging import Constraints
from jaxcg._iteration.space import Space
from jaxcg._problem.box import Box
from jaxcg._problem.objective import Objective

# The mean square of the numbers of `vectors.random_like`, which are uniform in size from 0.1 to 1.
_MEAN_SQUARE = 0.37


class Point(NamedTuple):
    """A point with its rows, and what is needed to evaluate others around it."""

    x: Vector
    """The unknowns."""
    rows: Vector
    """The values of the constraints at `x`."""
    constraints: Constraints
    """The function that gave the rows, and their limits."""
    space: Space
    """The space of the unknowns, whose bounds a nearby point must keep to."""

    @property
    def violations(self) -> Vector:
        return violations(self.constraints.limits, self.rows)


@stored_as("first_units largest")
class Extents(NamedTuple):
    """How large each real unknown has been, which stands in for its size when it is near zero."""

    first_units: Vector
    """Each unknown's magnitude at the start, or a guess if that is zero."""
    largest: Vector
    """Each unknown's largest magnitude, at the start or at the end of any round."""


@stored_as("spans loss")
class Sizes(NamedTuple):
    """The result of a measurement, from which the penalties are set."""

    spans: Vector
    """Each row's size, or its distance from the nearer limit if that is more."""
    loss: Array
    """What the loss changes by when the unknowns change by their units."""


def first_extents(point: Point) -> Extents:
    magnitudes = _magnitudes(point.x)
    return Extents(_with_guesses(point, magnitudes), magnitudes)


def extended(extents: Extents, x: Vector) -> Extents:
    """Return the extents with the point `x` taken into account."""
    return extents._replace(largest=list(map(jnp.maximum, extents.largest, _magnitudes(x))))


def measure(
    point: Point, extents: Extents, loss: Objective, roughness: float
) -> tuple[Sizes, Vector]:
    """Return the sizes at `point`, and the penalties that balance the loss there.

    With those, a violation of a whole span pulls on the unknowns as hard as the loss does. This
    evaluates the loss once.
    """
    magnitudes = zip(_magnitudes(point.x), extents.largest, strict=True)
    units = _with_guesses(
        point, [jnp.maximum(now, constants.KEPT_FOR_PENALTIES * most) for now, most in magnitudes]
    )
    size = _size_of_loss(point, loss, units, roughness)
    root_of_count = math.sqrt(vectors.real_size(units))
    spans, penalties = [], []
    gaps = distances(point.constraints.limits, point.rows)
    for slope, radial, gap in zip(*_changes_of_rows(point, units), gaps, strict=True):
        span = jnp.maximum(jnp.maximum(slope, radial), _finite_or_zero(gap))
        span = jnp.where(span > 0, span, 1)
        spans.append(span)
        # With a smaller slope, the unknowns could not cover the span even if all moved together.
        penalties.append(size / jnp.maximum(slope, span / root_of_count) / span)
    return Sizes(spans, size), penalties


def sizes_of_terms(point: Point, extents: Extents) -> Vector:
    """Return the size of the terms that make up each row, which its tolerance is a share of.

    Too large a size would pass an infeasible point. So neither a guess nor an excursion far beyond
    the start enters it in full.
    """

    def unit(now: Array, first: Array, largest: Array) -> Array:
        earlier = jnp.clip(largest, constants.LEAST_SHARE_OF_FIRST_UNIT * first, first)
        return jnp.maximum(now, constants.KEPT_FOR_TOLERANCE * earlier)

    units = list(map(unit, _magnitudes(point.x), *extents))
    leaves = zip(*_changes_of_rows(point, units), point.rows, strict=True)
    return [jnp.maximum(jnp.maximum(a, b), _finite_or_zero(jnp.abs(row))) for a, b, row in leaves]


def largest_share(values: Vector, sizes: Vector) -> Array:
    """Return the largest `|value| / size` of any row, where a zero value counts as zero."""
    shares = [jnp.where(v == 0, 0, v / size) for v, size in zip(values, sizes, strict=True)]
    return vectors.norm(shares, jnp.inf)


def distances(limits: Box, rows: Vector) -> Vector:
    """Return each row's distance from its nearer limit, which is infinite if it has no limit."""

    def to_side(side: Array, row: Array) -> Array:
        return jnp.where(jnp.abs(side) < jnp.finfo(side.dtype).max, jnp.abs(row - side), jnp.inf)

    leaves = zip(*limits.sides(rows), rows, strict=True)
    return [jnp.minimum(to_side(low, row), to_side(high, row)) for low, high, row in leaves]


def _magnitudes(x: Vector) -> Vector:
    return list(map(jnp.abs, vectors.to_real(x)))


def _with_guesses(point: Point, magnitudes: Vector) -> Vector:
    """Return the magnitudes, with a guess in place of each zero.

    The guess is the geometric mean of the others, or the width of the bounds if that is less.
    """
    logs = vectors.total([jnp.log(jnp.where(leaf > 0, leaf, 1)) for leaf in magnitudes])
    count = vectors.total([(leaf > 0).astype(leaf.dtype) for leaf in magnitudes])
    guess = jnp.exp(logs / jnp.maximum(count, 1))
    guesses = [guess] * len(magnitudes)
    if point.space.has_bounds:
        # The width is taken in halves, since that of an open box would overflow.
        sides = zip(*map(vectors.to_real, point.space.sides(point.x)), strict=True)
        guesses = [2 * jnp.minimum(high / 2 - low / 2, guess / 2) for low, high in sides]
    return [own + (own == 0) * other for own, other in zip(magnitudes, guesses, strict=True)]


def _size_of_loss(point: Point, loss: Objective, units: Vector, roughness: float) -> Array:
    """Return the norm of the gradient in the units, or failing that the loss's magnitude, or 1.

    The gradient is taken a little way off, since a start is often the loss's own minimum.
    """
    assert loss.with_gradient is not None
    moves = zip(units, _random_move(units, jnp.int32(0)), strict=True)
    nearby = _moved(point, [(1 - roughness) * even + roughness * rough for even, rough in moves])
    value, _, gradient = loss.with_gradient(nearby)
    slopes = list(map(_finite_or_zero, vectors.multiply(units, vectors.to_real(gradient))))
    # The slopes are scaled for the norm, since their squares could overflow.
    steepest = vectors.norm(slopes, jnp.inf)
    shares = vectors.scale(1 / jnp.where(steepest > 0, steepest, 1), slopes)
    size = steepest * vectors.norm(shares, 2)
    for stand_in in (_finite_or_zero(jnp.abs(value)).astype(size.dtype), 1):
        size = jnp.where(size > 0, size, stand_in)
    return size


def _changes_of_rows(point: Point, units: Vector) -> tuple[Vector, Vector]:
    """Return two rates of change for each row: a random one and a radial one.

    The first is typical of moves of the unknowns by their units, with random signs. The second is
    for all unknowns shrinking in proportion. It is taken by the last turn of the same loop, so that
    the constraints are compiled once.
    """

    def add_direction(carry: tuple[Array, Vector, Vector]) -> tuple[Array, Vector, Vector]:
        index, norms, _ = carry
        is_last, inward = index == constants.DIRECTIONS, vectors.negative(vectors.to_real(point.x))
        nearby = _moved(point, vectors.where(is_last, inward, _random_move(units, index)))
        differences = vectors.subtract(point.constraints.values(nearby), point.rows)
        changes = [_finite_or_zero(jnp.abs(leaf) / _step(point)) for leaf in differences]
        norms = vectors.where(is_last, norms, list(map(jnp.hypot, norms, changes)))
        return index + 1, norms, changes

    zeros = list(map(_finite_or_zero, vectors.zeros_like(point.rows)))
    start = shards.vary((jnp.int32(0), zeros, zeros), shards.varying_axes((point.rows, units)))
    _, norms, radial = shards.while_loop(
        lambda turn: turn[0] <= constants.DIRECTIONS, add_direction, start
    )
    return [norm / math.sqrt(constants.DIRECTIONS * _MEAN_SQUARE) for norm in norms], radial


def _random_move(units: Vector, seed: Array) -> Vector:
    return vectors.multiply(units, vectors.random_like(units, seed))


def _step(point: Point) -> float:
    """Return the share of a move that a difference takes."""
    return max(constants.DIFFERENCE_STEP, math.sqrt(point.constraints.eps))


def _moved(point: Point, move: Vector) -> Vector:
    """Return a point a short way along `move`. An entry that a bound stops goes the other way."""
    move = vectors.from_parts([_step(point) * leaf for leaf in move], point.x)
    ahead, behind = vectors.add(point.x, move), vectors.subtract(point.x, move)
    if not point.space.has_bounds:
        return ahead
    leaves = zip(ahead, point.space.clip(ahead), behind, strict=True)
    return point.space.clip([jnp.where(a == clipped, a, b) for a, clipped, b in leaves])


def _finite_or_zero(leaf: Array) -> Array:
    return jnp.where(jnp.isfinite(leaf), leaf, 0)
