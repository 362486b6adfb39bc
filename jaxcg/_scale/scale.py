"""The state of the learned scale, a diagonal that stands in for the inverse Hessian.

Each unknown has a *unit*: its natural size, relative to the others. The diagonal is a common factor
times a power of the units. `learning.py` finds the units, and chooses the power, from *secant
pairs*: a step and the change of gradient over it.

A leaf with coarse levels has units on each of them too, and `multilevel.py` puts those together. A
cell of such a leaf is *pinned* if a large weight in the loss holds it to a value. The *survey* of
`_iteration/survey.py` finds those cells before the solve.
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
from jaxcg._scale import constants
from jaxcg._tracing.one_kernel import in_one_kernel

# The value of `Scale.power` that stands for a power of 2 on the coarse levels as well.
ALL_LEVELS = 3


@stored_as("units weights gradient is_used is_pinned")
class Levels(NamedTuple):
    """What the scale holds for the coarse levels of one leaf."""

    units: Vector
    """The unit of each coarse cell, in the layout of the leaf's hierarchy."""
    weights: Vector
    """How much evidence each of those units is based on."""
    gradient: Vector
    """The last gradient, restricted to the levels. With it, a change of gradient needs no
    restriction of its own."""
    is_used: Array
    """For each entry of the finest level, whether the loss is known to depend on it."""
    is_pinned: Array | None = None
    """For each entry of the finest level, whether it is pinned. None where no survey is made."""


@stored_as(
    "units weights power factor gains pairs steps next_pair coarse has_pins",
    level="unit_multiplier",
    lag="slowness",
    tried="pairs_since_slow",
    awake_for="gradients_restricted",
)
class Scale(NamedTuple):
    """The diagonal `factor · units^power`, and what is needed to go on learning it.

    The two parts of a complex entry have a unit each. The fields from `coarse` on are None unless
    some leaf has coarse levels.
    """

    units: Vector
    """The unit of each unknown, in float32."""
    weights: Vector
    """How much evidence each unit is based on. The more there is, the less a new pair changes
    it."""
    power: Array
    """0 ignores the units, 1 uses them by half and 2 in full. `ALL_LEVELS` is 2 with the coarse
    levels added: see `uses_levels`."""
    factor: Array
    """A common factor, which keeps the method's inner products continuous when the power
    changes."""
    unit_multiplier: Array
    """What the units must be multiplied by for their squares to be inverse curvatures."""
    gains: list[Array]
    """At index `k − 1`, how much better power `k` has fitted the recent pairs than power 0, as the
    mean logarithm of a ratio."""
    pairs: Array
    """How many secant pairs have been learned from."""
    steps: Array
    """How many steps have given a secant pair, whether or not it was learned from."""
    next_pair: Array
    """The value of `steps` at which a pair is next learned from."""
    coarse: list[Levels | None] | None = None
    """The coarse levels of each leaf, with None for a leaf that has none."""
    slowness: Array | None = None
    """The gradient's square, over what a good rate of convergence would have made it. Once above 1
    it no longer changes: see `is_slow`."""
    pairs_since_slow: Array | None = None
    """How many pairs have been learned from since the run became slow."""
    has_pins: Array | None = None
    """Whether any cell is pinned. The units then stay in use, though the pairs may not show why.
    None where no survey is made."""
    gradients_restricted: Array | None = None
    """How many gradients in a row have been restricted to a mesh's levels. Its transfers cost
    nearly as much as a gradient, so they are skipped while the run is ahead of a good rate. None
    without a mesh, since a pyramid's transfers always run."""

    @property
    def uses_levels(self) -> Array:
        """Whether the coarse levels are part of the preconditioner at present."""
        return self.power == ALL_LEVELS

    @property
    def is_slow(self) -> Array:
        """Whether the run has fallen behind a good rate, so that coarse levels are worth trying."""
        assert self.slowness is not None
        return self.slowness > 1

    def diagonal(self, like: Vector) -> Vector:
        """Return the finest level's diagonal, in the precision of the real leaves `like`."""
        units = vectors.cast_like(self.units, like)
        scaled = vectors.scale(self.factor, [jnp.where(self.power > 0, u, 1) for u in units])
        return vectors.multiply(scaled, [jnp.where(self.power > 1, u, 1) for u in units])

    def times(self, vector: Vector) -> Vector:
        """Return `vector` times the finest level's diagonal."""
        parts = vectors.parts(vector)
        return vectors.from_parts(vectors.multiply(self.diagonal(parts), parts), vector)

    def unpinned(self, parts: Vector) -> Vector:
        """Return the real leaves `parts` with zeros in the pinned cells."""
        return list(map(unpinned, self.coarse, parts)) if self.coarse else parts

    def coarse_times(self, restricted: Vector) -> Vector:
        """Return a restricted vector times the coarse diagonals, or zeros if those are unused."""
        units = vectors.cast_like(self.of_levels("units"), restricted)
        factor = jnp.where(self.uses_levels, self.factor, 0)
        return vectors.multiply(vectors.multiply(vectors.scale(factor, units), units), restricted)

    def with_cells(self, is_used: Vector, units: Vector) -> "Scale":
        """Return the scale with the survey's findings. A cell is pinned if its unit is below 1."""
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
        """Return the scale with the fields that a survey fills.

        They are optional because the optax form's stored state has them only for a mesh.
        """
        coarse = [
            levels and levels._replace(is_pinned=jnp.zeros_like(levels.is_used))
            for levels in self.coarse or []
        ]
        return self._replace(coarse=coarse, has_pins=jnp.bool_(False)) if coarse else self

    def scalars(self) -> "Scale":
        """Return the scale without its vectors, for code that works on scalars alone."""
        return self._replace(units=[], weights=[], coarse=None)

    def with_scalars(self, other: "Scale") -> "Scale":
        """Return this scale's vectors with the scalars of `other`."""
        return other._replace(units=self.units, weights=self.weights, coarse=self.coarse)

    def of_levels(self, field: str) -> Vector:
        """Return the arrays in that field of `Levels`, for all leaves in turn."""
        return [array for levels in self.coarse or [] if levels for array in getattr(levels, field)]

    def with_levels(self, **fields: Vector) -> "Scale":
        """Return the scale with fields of `Levels` replaced, each given as by `of_levels`."""
        arrays = {name: iter(vector) for name, vector in fields.items()}

        def changed(levels: Any) -> Levels:
            count = len(levels.units)
            return levels._replace(**{k: [*itertools.islice(v, count)] for k, v in arrays.items()})

        return self._replace(coarse=self.coarse and [own and changed(own) for own in self.coarse])


def unpinned(levels: Levels | None, leaf: Array) -> Array:
    """Return one real leaf with zeros in its pinned cells."""
    if levels is None or levels.is_pinned is None:
        return leaf
    return jnp.where(levels.is_pinned, 0, leaf)


def first_scale(x: Vector, coarse_types: Sequence[list[Any]] = ()) -> Scale:
    """Return the scale at the start `x`, whose units are the sizes of its entries.

    That is a guess, which `weigh_sizes` keeps or drops at the first gradient. `coarse_types` has
    the shapes and dtypes of each leaf's coarse levels.
    """
    sizes = [jnp.abs(part) for part in vectors.parts(vectors.widen(x))]

    def from_square(square: Array) -> tuple[Array, Array]:
        typical = jnp.sqrt(jnp.where((square > 0) & (square < jnp.inf), square, n) / n)
        return 1 / typical, (constants.FIRST_RELATIVE_CHANGE * typical) ** 2

    n = float(vectors.real_size(x))
    inverse_size, factor = in_one_kernel(from_square, vectors.dot(sizes, sizes))
    units = [jnp.where(u > 0, as_unit(u), 1) for u in vectors.scale(inverse_size, sizes)]
    zero, zero_count = jnp.zeros_like(factor), jnp.int32(0)
    scale = Scale(
        units=units,
        weights=[0 * unit for unit in units],
        power=zero_count + 2,
        factor=factor,
        unit_multiplier=zero + 1,
        gains=[zero, zero],
        pairs=zero_count,
        steps=zero_count,
        next_pair=zero_count,
    )
    if not any(coarse_types):
        return scale
    leaves = zip(units, coarse_types, strict=True)
    coarse = [_first_levels(unit, types) if types else None for unit, types in leaves]
    return scale._replace(
        coarse=coarse, gains=[zero] * ALL_LEVELS, slowness=zero + 1, pairs_since_slow=zero_count
    )


def _first_levels(unit: Array, types: list[Any]) -> Levels:
    """Return levels with the leaf's least unit, so that none moves a small unknown too far."""
    least = jnp.min(unit)
    units = [jnp.broadcast_to(least, kind.shape) for kind in types]
    zeros = vectors.zeros_like(units)
    return Levels(units, zeros, vectors.cast_like(zeros, types), unit > 0)


def sizes_are_units(scale: Scale, gg: Array, plain_gg: Array) -> Array:
    """Return whether the start's small entries have the large slopes.

    They do where the unknowns are in different units. `gg` is the first gradient's square in the
    scale, and `plain_gg` its square without it.
    """
    return (gg > 0) & (gg / scale.factor * constants.START_SIZES_GAIN < plain_gg)


def weigh_sizes(scale: Scale, sums: Sums, is_start: Array) -> tuple[Scale, Sums]:
    """Keep the start's sizes as units or drop them, if this is the first gradient.

    Returns the scale, and the sums with the gradient's square in that scale.
    """
    assert sums.plain_gg is not None
    is_kept = sizes_are_units(scale, sums.gg, sums.plain_gg) | (sums.norm == 0)
    if scale.has_pins is not None:
        is_kept |= scale.has_pins
    plain = scale._replace(power=jnp.int32(0), factor=jnp.ones_like(scale.factor))
    is_rejected = is_start & (scale.steps == 0) & (scale.power > 0) & ~is_kept
    return optax.tree.where(is_rejected, (plain, sums._replace(gg=sums.plain_gg)), (scale, sums))


def as_unit(unit: Array) -> Array:
    """Return the array in float32, clipped to the range that a unit may have."""
    bits = jnp.finfo(unit.dtype).bits
    smallest, largest = constants.SMALLEST_UNIT[bits], constants.LARGEST_UNIT[bits]
    return jnp.clip(unit, smallest, largest).astype(jnp.float32)


def limited_factor(new: Array, old: Array) -> Array:
    """Return the common factor `new`, but no further out of range than `old` was.

    Continuity fixes each factor by the last, and would let it wander off into overflow.
    """
    largest = constants.LARGEST_UNIT[jnp.finfo(new.dtype).bits]
    return jnp.clip(new, jnp.minimum(old, 1 / largest), jnp.maximum(old, largest))


def scalars_for_growth(old: Scale, largest: Array, grows: Array) -> Scale:
    """Return the scalars that go with `with_larger_units`, whose growth is at most `largest`.

    The units come into use, and their gains rise so that the next pairs do not drop them at once.
    Nothing changes unless `grows` is true.
    """
    gain = 2 * jnp.log(largest)
    gains = [old.gains[0] + gain / 2, *(other + gain for other in old.gains[1:])]
    new = old._replace(power=jnp.where(old.power == 0, 2, old.power), gains=gains)
    return optax.tree.where(grows, new, old)


def with_larger_units(old: Scale, growth: Vector, grows: Array, least: Array) -> Vector:
    """Return units whose diagonal is `growth²` times as large, wherever `growth` exceeds `least`.

    Nothing changes unless `grows` is true.
    """

    def grown(unit: Array, by: Array) -> Array:
        by = jnp.where(by > least.astype(by.dtype), by, 1)
        wide = unit.astype(by.dtype) * by * jnp.where(old.power == 1, by, 1)
        return jnp.where(grows, as_unit(jnp.where(old.power == 0, by, wide)), unit)

    return list(map(grown, old.units, growth))
