"""The learned scale: a diagonal that stands in for the inverse Hessian. `learning.py` finds it.

A leaf with coarse levels has one on each of them too, and `multilevel.py` puts those together.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Sums, Vector
from jaxcg._tracing.one_kernel import in_one_kernel

# The power that puts the coarse levels to use.
ALL_LEVELS = 3
# The sizes of the start serve as units if they shrink the gradient's square twentyfold, which
# unrelated sizes leave as it is. The first trial then changes an unknown by a tenth at most.
_CLEAR_GAIN, _FIRST_CHANGE = 20.0, 0.1
# Units are kept in float32, and their squares must fit the working precision.
# The largest leaves room for a factor as well. They begin at 1 or below, so the least leaves none.
_LEAST, _WIDEST = {32: 1e-18, 64: 1e-30}, {32: 1e12, 64: 1e30}


@stored_as("units weights gradient is_used is_pinned")
class Levels(NamedTuple):
    """The coarse levels of one leaf."""

    units: Vector
    weights: Vector
    gradient: Vector
    """Restricted, which spares the next change of gradient a restriction of its own."""
    is_used: Array
    """On the finest level, whether the loss is known to depend on the entry."""
    is_pinned: Array | None = None
    """Whether a large weight holds it in place. None where no survey looks for that."""


@stored_as(
    "units weights power factor level gains pairs steps next_pair coarse lag tried has_pins "
    "awake_for"
)
class Scale(NamedTuple):
    """The diagonal `factor · units^power`. The parts of a complex entry have a unit each."""

    units: Vector
    weights: Vector
    """How much evidence each unit rests on."""
    power: Array
    """0, 1, 2, or `ALL_LEVELS`, which is 2 on the coarse levels as well."""
    factor: Array
    """Keeps the method's products continuous when the power changes."""
    level: Array
    """What the units must be multiplied by for their squares to be inverse curvatures."""
    gains: list[Array]
    """Of each other power over 0."""
    pairs: Array
    steps: Array
    next_pair: Array
    """The count of steps at which a pair is next learned from."""
    coarse: list[Levels | None] | None = None
    """For each leaf, if any has coarse levels."""
    lag: Array | None = None
    """The gradient's square, over what a good pace would have made it."""
    tried: Array | None = None
    """Pairs since the coarse levels went on trial."""
    has_pins: Array | None = None
    """Whether any cell is pinned. The units then stay in use, though pairs may not show why."""
    awake_for: Array | None = None
    """A mesh's levels cost nearly as much as a gradient, so they *sleep* while a run keeps a good
    pace. This counts the gradients in a row that they have seen. Other levels never sleep."""

    def diagonal(self, like: Vector) -> Vector:
        """For real leaves, in their precision."""
        units = vectors.cast_like(self.units, like)
        scaled = vectors.scale(self.factor, [jnp.where(self.power > 0, u, 1) for u in units])
        return vectors.multiply(scaled, [jnp.where(self.power > 1, u, 1) for u in units])

    def times(self, vector: Vector) -> Vector:
        parts = vectors.parts(vector)
        return vectors.from_parts(vectors.multiply(self.diagonal(parts), parts), vector)

    def unpinned(self, parts: Vector) -> Vector:
        """Real leaves, with zeros in the pinned cells."""
        return list(map(unpinned, self.coarse, parts)) if self.coarse else parts

    def coarse_times(self, restricted: Vector) -> Vector:
        units = vectors.cast_like(self.of_levels("units"), restricted)
        factor = jnp.where(self.power == ALL_LEVELS, self.factor, 0)
        return vectors.multiply(vectors.multiply(vectors.scale(factor, units), units), restricted)

    def with_cells(self, is_used: Vector, units: Vector) -> "Scale":
        """With what `survey` has found. A cell is pinned if its unit is below 1."""
        coarse = [
            levels and levels._replace(is_used=used, is_pinned=unit < 1)
            for levels, used, unit in zip(self.coarse or [], is_used, units, strict=True)
        ]
        has_pins = functools.reduce(jnp.logical_or, (jnp.any(unit < 1) for unit in units))
        new = self._replace(coarse=coarse, has_pins=has_pins)
        # These units take the place of the start's sizes.
        pinned = new._replace(units=list(map(as_unit, units)), power=jnp.int32(2))
        ones = [jnp.ones_like(unit) for unit in self.of_levels("units")]
        return optax.tree.where(has_pins, pinned.with_levels(units=ones), new)

    def ready_for_survey(self) -> "Scale":
        """With room for what that finds, which the optax form's state has only for a mesh."""
        coarse = [
            levels and levels._replace(is_pinned=jnp.zeros_like(levels.is_used))
            for levels in self.coarse or []
        ]
        return self._replace(coarse=coarse, has_pins=jnp.bool_(False)) if coarse else self

    def scalars(self) -> "Scale":
        return self._replace(units=[], weights=[], coarse=None)

    def with_scalars(self, other: "Scale") -> "Scale":
        return other._replace(units=self.units, weights=self.weights, coarse=self.coarse)

    def of_levels(self, field: str) -> Vector:
        """That field's arrays, for all leaves in turn."""
        return [array for levels in self.coarse or [] if levels for array in getattr(levels, field)]

    def with_levels(self, **fields: Vector) -> "Scale":
        """The inverse of `of_levels`."""
        arrays = {name: iter(vector) for name, vector in fields.items()}

        def changed(levels: Any) -> Levels:
            count = len(levels.units)
            return levels._replace(**{k: [*itertools.islice(v, count)] for k, v in arrays.items()})

        return self._replace(coarse=self.coarse and [own and changed(own) for own in self.coarse])


def unpinned(levels: Levels | None, leaf: Array) -> Array:
    if levels is None or levels.is_pinned is None:
        return leaf
    return jnp.where(levels.is_pinned, 0, leaf)


def first_scale(x: Vector, coarse_types: Sequence[list[Any]] = ()) -> Scale:
    """It has the sizes of `x` on trial, until `weigh_sizes` has seen a gradient."""
    sizes = [jnp.abs(part) for part in vectors.parts(vectors.widen(x))]

    def of_square(square: Array) -> tuple[Array, Array]:
        usual = jnp.sqrt(jnp.where((square > 0) & (square < jnp.inf), square, n) / n)
        return 1 / usual, (_FIRST_CHANGE * usual) ** 2

    n = float(vectors.real_size(x))
    inverse, factor = in_one_kernel(of_square, vectors.dot(sizes, sizes))
    units = [jnp.where(u > 0, as_unit(u), 1) for u in vectors.scale(inverse, sizes)]
    zero, none, weights = jnp.zeros_like(factor), jnp.int32(0), [0 * unit for unit in units]
    scale = Scale(units, weights, none + 2, factor, zero + 1, [zero, zero], none, none, none)
    if not any(coarse_types):
        return scale
    leaves = zip(units, coarse_types, strict=True)
    coarse = [_first_levels(unit, types) if types else None for unit, types in leaves]
    return scale._replace(coarse=coarse, gains=[zero] * ALL_LEVELS, lag=zero + 1, tried=none)


def _first_levels(unit: Array, types: list[Any]) -> Levels:
    """With the least unit, so that no coarse cell moves a small unknown too far."""
    least = jnp.min(unit)
    units = [jnp.broadcast_to(least, kind.shape) for kind in types]
    zeros = vectors.zeros_like(units)
    return Levels(units, zeros, vectors.cast_like(zeros, types), unit > 0)


def sizes_are_units(scale: Scale, gg: Array, plain_gg: Array) -> Array:
    """Whether the start's small entries have the large slopes, as they do where the unknowns are in
    different units. `gg` is the first gradient's square in that scale."""
    return (gg > 0) & (gg / scale.factor * _CLEAR_GAIN < plain_gg)


def weigh_sizes(scale: Scale, sums: Sums, is_start: Array) -> tuple[Scale, Sums]:
    """At the first gradient: keep the start's sizes as units, or drop them."""
    assert sums.plain_gg is not None
    is_clear = sizes_are_units(scale, sums.gg, sums.plain_gg) | (sums.norm == 0)
    if scale.has_pins is not None:
        is_clear |= scale.has_pins
    plain = scale._replace(power=jnp.int32(0), factor=jnp.ones_like(scale.factor))
    is_rejected = is_start & (scale.steps == 0) & (scale.power > 0) & ~is_clear
    return optax.tree.where(is_rejected, (plain, sums._replace(gg=sums.plain_gg)), (scale, sums))


def as_unit(unit: Array) -> Array:
    bits = jnp.finfo(unit.dtype).bits
    return jnp.clip(unit, _LEAST[bits], _WIDEST[bits]).astype(jnp.float32)


def limited_factor(new: Array, old: Array) -> Array:
    """Continuity fixes each factor by the last, and would let it wander off into overflow."""
    widest = _WIDEST[jnp.finfo(new.dtype).bits]
    return jnp.clip(new, jnp.minimum(old, 1 / widest), jnp.maximum(old, widest))


def scalars_for_growth(old: Scale, largest: Array, grows: Array) -> Scale:
    """Goes with `with_larger_units`, whose factors are at most `largest`."""
    gain = 2 * jnp.log(largest)
    gains = [old.gains[0] + gain / 2, *(other + gain for other in old.gains[1:])]
    new = old._replace(power=jnp.where(old.power == 0, 2, old.power), gains=gains)
    return optax.tree.where(grows, new, old)


def with_larger_units(old: Scale, growth: Vector, grows: Array, least: Array) -> Vector:
    """The units whose diagonal is `growth²` times as large, wherever `growth` exceeds `least`."""

    def grown(unit: Array, by: Array) -> Array:
        by = jnp.where(by > least.astype(by.dtype), by, 1)
        wide = unit.astype(by.dtype) * by * jnp.where(old.power == 1, by, 1)
        return jnp.where(grows, as_unit(jnp.where(old.power == 0, by, wide)), unit)

    return list(map(grown, old.units, growth))
