"""Learning the unit of each unknown from the steps `s` and the changes of gradient `y`.

Entry by entry, the unit is `(Σs²/Σy²)^¼`: the one in which an unknown's steps and its changes of
gradient are of one size. Its square estimates the diagonal of the inverse Hessian.

Before a pair is learned from, it tests what was learned so far. A diagonal `D` that maps `y` to a
multiple of `s` makes `(s·D⁻¹s)(y·Dy)` least. So the units are used in full, by half or not at all,
whichever has kept that product lowest.

On a grid, a diagonal is learned on every level of a pyramid, and their sum `Σ Q D Qᵀ` is Bramble,
Pasciak and Xu's preconditioner. There `s` is each level's detail of the step, and `y` is `Qᵀy`.

The diagonal changes a little at a time, with no restart. Conjugate gradients bear that well,
whereas each restart throws their work away.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Sums, Vector
from jaxcg._base.xla import in_one_kernel
from jaxcg._iteration.pyramid import Pyramid
from jaxcg._problem.grids import Axes
from jaxcg.methods._rule import Products

# The k-th pair leaves k/(k + 6) of the earlier ones, so memory grows and the diagonal settles.
_FORGETTING = 6
# An entry that a pair barely touches, below this share of the mean square, learns nothing from it.
# That limits what one pair can change, so that an unknown on a plateau is not sent far away.
_FLOOR = 1e-6
# Gains are averaged over about five pairs. They are logarithms: the units come into use when they
# lower the product by 40%, and stay until they lower it by less than 15%.
_GAIN_WEIGHT, _GAIN_TO_START, _GAIN_TO_STAY = 0.2, 0.5, 0.15
# Coarse levels go on trial once a run falls behind a pace that would end it in forty steps, since
# they slow down an easy problem. It can get only so far ahead.
_ALL_LEVELS, _GOOD_PACE, _MOST_AHEAD = 3, 0.5, 1e-5
# Nor while they gain so much less than the diagonal, as where the units vary within a grid.
_HOPELESS = 6.0
# The earliest pairs of the trial say little about their gain. After it they stay until they
# clearly raise the product, which understates what they gain.
_PAIRS_ON_TRIAL, _EARLY_PAIRS, _LOSS_TO_LEAVE = 12, 4, 0.4
# Successive pairs say much the same. After k steps, the next pair is taken k/20 steps later, or
# k/4 while the units are not in use.
_SPACING, _SPACING_ASIDE = 20, 4
# The sizes of the start serve as units if they shrink the gradient's square twentyfold, which
# unrelated sizes leave as it is. The first trial then changes an unknown by a tenth at most.
_CLEAR_GAIN, _FIRST_CHANGE = 20.0, 0.1
# With fewer unknowns, a pair that is not due costs less than the branch around it.
_LEAST_TO_SKIP = 200
# Units are kept in float32, and their squares must fit the working precision.
_WIDEST = {32: 1e12, 64: 1e30}


@stored_as("units weights gradient is_used")
class Levels(NamedTuple):
    """The coarse levels of one leaf."""

    units: Vector
    weights: Vector
    gradient: Vector
    """Restricted, which spares the next change of gradient a restriction of its own."""
    is_used: Array
    """On the finest level, whether the loss is known to depend on the entry."""


@stored_as("units weights power factor level gains pairs steps next_pair coarse lag tried")
class Scale(NamedTuple):
    """The diagonal `factor · units^power`. The parts of a complex entry have a unit each."""

    units: Vector
    weights: Vector
    """How much evidence each unit rests on."""
    power: Array
    """0, 1, 2, or `_ALL_LEVELS`, which is 2 on the coarse levels as well."""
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
    """For each leaf, if any is a grid."""
    lag: Array | None = None
    """The gradient's square, over what a good pace would have made it."""
    tried: Array | None = None
    """Pairs since the coarse levels went on trial."""

    def diagonal(self, like: Vector) -> Vector:
        """For real leaves, in their precision."""
        units = vectors.cast_like(self.units, like)
        scaled = vectors.scale(self.factor, [jnp.where(self.power > 0, u, 1) for u in units])
        return vectors.multiply(scaled, [jnp.where(self.power > 1, u, 1) for u in units])

    def times(self, vector: Vector) -> Vector:
        parts = vectors.parts(vector)
        return vectors.from_parts(vectors.multiply(self.diagonal(parts), parts), vector)

    def restricted(self, vector: Vector) -> Vector:
        """`Qᵀ vector`, with two arrays for each grid."""
        parts = vectors.parts(vector)
        return [v for index, grid in self._pyramids().items() for v in grid.restrict(parts[index])]

    def at_gradient(self, gradient: Vector) -> tuple["Scale", Vector, Vector]:
        """The scale that has seen it, the gradient restricted, and how that has changed."""
        new = self.restricted(gradient)
        change = vectors.subtract(new, _flat(self.coarse, "gradient"))
        return self._with_coarse(gradient=new), new, change

    def coarse_times(self, restricted: Vector) -> Vector:
        units = vectors.cast_like(_flat(self.coarse, "units"), restricted)
        factor = jnp.where(self.power == _ALL_LEVELS, self.factor, 0)
        return vectors.multiply(vectors.multiply(vectors.scale(factor, units), units), restricted)

    def add_prolonged(self, vector: Vector, coarse: Vector) -> Vector:
        parts = vectors.parts(vector)
        for k, (index, grid) in enumerate(self._pyramids().items()):
            leaf, levels = parts[index], _grids(self.coarse)[k]
            added = grid.prolong(coarse[2 * k : 2 * k + 2], leaf)
            parts[index] = leaf + jnp.where(levels.is_used | (leaf != 0), added, 0)
        return vectors.from_parts(parts, vector)

    def with_used(self, gradient: Vector) -> "Scale":
        """From the gradient at a random point. Levels then leave alone what the loss ignores."""
        pairs = zip(self.coarse or [], vectors.parts(gradient), strict=True)
        return self._replace(coarse=[own and own._replace(is_used=g != 0) for own, g in pairs])

    def on_all_levels(self, vector: Vector) -> Vector:
        return self.add_prolonged(self.times(vector), self.coarse_times(self.restricted(vector)))

    def local_means(self, parts: Vector) -> Vector:
        """Of each grid. Other leaves stay as they are."""
        grids = self._pyramids()
        return [v - grids[k].details(v)[0] if k in grids else v for k, v in enumerate(parts)]

    def scalars(self) -> "Scale":
        return self._replace(units=[], weights=[], coarse=None)

    def with_scalars(self, other: "Scale") -> "Scale":
        return other._replace(units=self.units, weights=self.weights, coarse=self.coarse)

    def _with_coarse(self, **fields: Vector) -> "Scale":
        changed = (
            levels._replace(**{name: v[2 * k : 2 * k + 2] for name, v in fields.items()})  # type: ignore[arg-type]
            for k, levels in enumerate(_grids(self.coarse))
        )
        return self._replace(coarse=self.coarse and [own and next(changed) for own in self.coarse])

    def _pyramids(self) -> dict[int, Pyramid]:
        return {
            index: Pyramid(unit.shape, halved_axes(unit, levels.units[0]))
            for index, (unit, levels) in enumerate(zip(self.units, self.coarse or [], strict=False))
            if levels
        }


def halved_axes(fine: Array, coarse: Array) -> Axes:
    return tuple(axis for axis in range(-fine.ndim, 0) if fine.shape[axis] != coarse.shape[axis])


def _grids(coarse: list[Levels | None] | None) -> list[Levels]:
    return list(filter(None, coarse or []))


def _flat(coarse: list[Levels | None] | None, field: str) -> Vector:
    return [array for levels in _grids(coarse) for array in getattr(levels, field)]


class _Weights(NamedTuple):
    """What multiplies the old evidence, the squares of `s` and `y`, their floors, and all units."""

    old: Array
    s: Array
    y: Array
    s_floor: Array
    y_floor: Array
    units: Array


def plain_scale(x: Vector, grids: Sequence[Axes] = ()) -> Scale:
    """The identity, for a run that is under way."""
    scale = first_scale(vectors.zeros_like(x), grids)
    return scale._replace(power=jnp.int32(0), factor=jnp.ones_like(scale.factor))


def first_scale(x: Vector, grids: Sequence[Axes]) -> Scale:
    """It has the sizes of `x` on trial, until `weigh_sizes` has seen a gradient."""
    sizes = [jnp.abs(part) for part in vectors.parts(vectors.widen(x))]

    def of_square(square: Array) -> tuple[Array, Array]:
        usual = jnp.sqrt(jnp.where((square > 0) & (square < jnp.inf), square, n) / n)
        return 1 / usual, (_FIRST_CHANGE * usual) ** 2

    n = float(vectors.real_size(x))
    inverse, factor = in_one_kernel(of_square, vectors.dot(sizes, sizes))
    units = [jnp.where(u > 0, _stored(u), 1) for u in vectors.scale(inverse, sizes)]
    zero, none, weights = jnp.zeros_like(factor), jnp.int32(0), [0 * unit for unit in units]
    scale = Scale(units, weights, none + 2, factor, zero + 1, [zero, zero], none, none, none)
    if not any(grids):
        return scale
    parts = zip(vectors.parts(vectors.widen(x)), units, grids, strict=True)
    coarse = [_first_levels(*leaf) if leaf[2] else None for leaf in parts]
    return scale._replace(coarse=coarse, gains=[zero] * _ALL_LEVELS, lag=zero + 1, tried=none)


def _first_levels(leaf: Array, unit: Array, axes: Axes) -> Levels:
    """With the least unit, so that no coarse cell moves a small unknown too far."""
    blank, least = jax.eval_shape(Pyramid(leaf.shape, axes).restrict, leaf), jnp.min(unit)
    units = [jnp.broadcast_to(least, kind.shape) for kind in blank]
    zeros = vectors.zeros_like(units)
    return Levels(units, zeros, vectors.cast_like(zeros, blank), unit > 0)


def weigh_sizes(scale: Scale, sums: Sums, is_start: Array) -> tuple[Scale, Sums]:
    """At the first gradient: keep the start's sizes as units if its small entries have the large
    slopes, as they do where the unknowns are in different units."""
    assert sums.plain_gg is not None
    is_clear = (sums.gg > 0) & (sums.gg / scale.factor * _CLEAR_GAIN < sums.plain_gg)
    is_clear |= sums.norm == 0
    plain = scale._replace(power=jnp.int32(0), factor=jnp.ones_like(scale.factor))
    is_rejected = is_start & (scale.steps == 0) & (scale.power > 0) & ~is_clear
    return optax.tree.where(is_rejected, (plain, sums._replace(gg=sums.plain_gg)), (scale, sums))


def count_step(scale: Scale, has_pair: Array, p: Products) -> Scale:
    """Comes before `learn`."""
    if scale.lag is not None:
        is_fair = scale.gains[2] > scale.gains[1] - _HOPELESS
        is_fair = (scale.power == 0) | (is_fair & (scale.pairs > 1))
        lag = scale.lag * (p.gg / p.pp / _GOOD_PACE)
        lag = jnp.clip(lag, _MOST_AHEAD, jnp.where(is_fair, 2.0, 1.0))
        scale = scale._replace(lag=jnp.where(has_pair & (scale.lag <= 1), lag, scale.lag))
    return scale._replace(steps=scale.steps + has_pair.astype(jnp.int32))


def learn(
    old: Scale, has_pair: Array, step: Array, pair: Callable[[], tuple[Vector, Vector, Vector]]
) -> Scale:
    """`pair` gives the direction, the change of gradient over `step`, and that change restricted.
    It is not computed unless a pair is due."""
    is_due = has_pair & (old.steps >= old.next_pair)

    def from_pair() -> Scale:
        d, y, coarse_y = map(vectors.parts, pair())
        # Sizes that `weigh_sizes` has rejected must leave no trace.
        is_blank = (old.pairs == 0) & (old.power == 0)
        units = [jnp.where(is_blank, 1, unit) for unit in [*old.units, *_flat(old.coarse, "units")]]
        terms, fine, y = list(map(_moments, units, d, y)), len(d), [*y, *coarse_y]
        for index, grid in old._pyramids().items():
            finest, details = grid.details(d[index])
            # Until the levels are tried, the diagonal answers for the whole step.
            d[index] = jnp.where(jnp.asarray(old.lag) > 1, finest, d[index])
            d += details
        # The moments of all levels together are those of one more power.
        on_levels = [moments[-2:] for moments in map(_moments, units, d, y)] if old.coarse else []
        sums = vectors.reduce(map(list.__add__, terms, on_levels or [[]] * fine), step.dtype)
        if old.coarse:
            sums[-2:] = vectors.add(sums[-2:], vectors.reduce(on_levels[fine:], step.dtype))
        weigh = functools.partial(_weigh_pair, n=vectors.real_size(d[:fine]))
        new, factors = in_one_kernel(weigh, old.scalars(), sums[::2], sums[1::2], step, is_due)
        weights = [*old.weights, *_flat(old.coarse, "weights")]
        leaves = [_with_pair(*leaf, factors) for leaf in zip(units, weights, d, y, strict=True)]
        units, weights = map(list, zip(*leaves, strict=True))
        new = new._replace(units=units[:fine], weights=weights[:fine], coarse=old.coarse)
        return new._with_coarse(units=units[fine:], weights=weights[fine:])

    if sum(unit.size for unit in old.units) < _LEAST_TO_SKIP:
        return from_pair()
    return shards.switch(is_due, [lambda: old, from_pair], old)


def _moments(unit: Array, d: Array, y: Array) -> list[Array]:
    """`d·D⁻¹d` and `y·Dy`, for each power in turn."""
    unit, dd, yy = unit.astype(d.dtype), d * d, y * y
    inverse = 1 / unit
    return [dd, yy, dd * inverse, yy * unit, dd * inverse * inverse, yy * unit * unit]


def _weigh_pair(
    old: Scale, dd: list[Array], yy: list[Array], step: Array, is_due: Array, n: int
) -> tuple[Scale, _Weights]:
    gains = [jnp.log(dd[0] / dd[power] * (yy[0] / yy[power])) for power in range(1, len(dd))]
    new = _choose_power(old, gains, yy)

    pairs = old.pairs.astype(step.dtype) + 1
    retained = pairs / (pairs + _FORGETTING)
    inverse_curvature = step * (jnp.sqrt(dd[-1]) / jnp.sqrt(yy[-1]))
    level = jnp.where(old.pairs == 0, jnp.sqrt(inverse_curvature), old.level)
    # A pair of another curvature than expected changes all units alike. The level takes that up.
    ratio, usual = inverse_curvature / level / level, retained * pairs / (_FORGETTING + 1)
    growth = jnp.sqrt(jnp.sqrt((usual + ratio) / (usual + 1 / ratio)))
    # So it does whatever the units have drifted from one, which would end in overflow.
    drift = jnp.sqrt(jnp.sqrt(dd[0] / dd[2]) * jnp.sqrt(yy[2] / yy[0]))
    factor = new.factor * jnp.where(new.power > 0, drift, 1) * jnp.where(new.power > 1, drift, 1)
    new = new._replace(level=level * growth * drift, factor=factor, pairs=old.pairs + 1)
    s, y = jnp.sqrt(n * ratio) / jnp.sqrt(dd[-1]), jnp.sqrt(n / ratio) / jnp.sqrt(yy[-1])
    weights = _Weights(retained, s, y, _FLOOR * ratio, _FLOOR / ratio, 1 / (growth * drift))
    is_sound = is_due & jnp.isfinite(sum(gains) + sum(weights))
    return optax.tree.where(is_sound, (new, weights), (old, _Weights(1, 0, 0, 0, 0, 1)))  # type: ignore[arg-type]


def _choose_power(old: Scale, latest: list[Array], yy: list[Array]) -> Scale:
    def averaged(power: int, count: Array) -> Array:
        gain, weight = old.gains[power - 1], 1 / jnp.maximum(count, 1).astype(old.factor.dtype)
        return gain + jnp.maximum(_GAIN_WEIGHT, weight) * (latest[power - 1] - gain)

    # The first pair replaces the start's sizes, so what it says of them is beside the point.
    half, full = gains = [jnp.where(old.pairs > 0, averaged(k, old.pairs), 0) for k in (1, 2)]
    best = jnp.maximum(half, full)
    helps = best > jnp.where(old.power > 0, _GAIN_TO_STAY, _GAIN_TO_START)
    power = jnp.where(old.pairs == 0, old.power, jnp.where(helps, jnp.where(full > half, 2, 1), 0))
    if old.lag is not None and old.tried is not None:
        tried = old.tried + (old.lag > 1).astype(jnp.int32)
        gains.append(averaged(_ALL_LEVELS, tried - _EARLY_PAIRS))
        least = jnp.where(old.power == _ALL_LEVELS, -_LOSS_TO_LEAVE, _GAIN_TO_STAY)
        uses_levels = (tried <= _PAIRS_ON_TRIAL) | (gains[2] > jnp.maximum(best, 0) + least)
        uses_levels &= tried > 0
        power, helps = jnp.where(uses_levels, _ALL_LEVELS, power), helps | uses_levels
        old = old._replace(tried=tried)
    return old._replace(
        power=power,
        factor=old.factor * (jax.lax.select_n(old.power, *yy) / jax.lax.select_n(power, *yy)),
        gains=gains,
        next_pair=old.steps + old.steps // jnp.where(helps, _SPACING, _SPACING_ASIDE),
    )


def _with_pair(unit: Array, weight: Array, d: Array, y: Array, factors: _Weights) -> Vector:
    k = _Weights(*(scalar.astype(d.dtype) for scalar in factors))
    unit, kept = unit.astype(d.dtype), k.old * weight.astype(d.dtype)
    a = kept + jnp.square(k.s * d / unit) + k.s_floor
    b = kept + jnp.square(k.y * y * unit) + k.y_floor
    is_learned = k.s > 0
    change = jnp.where(is_learned, jnp.sqrt(a / b), 1)
    weight = jnp.where(is_learned, (b * change).astype(weight.dtype), weight)
    return [_stored(unit * k.units * jnp.sqrt(change)), weight]


def _stored(unit: Array) -> Array:
    widest = _WIDEST[jnp.finfo(unit.dtype).bits]
    return jnp.clip(unit, 1 / widest, widest).astype(jnp.float32)


def scalars_for_growth(old: Scale, largest: Array, grows: Array) -> Scale:
    """Goes with `with_larger_units`, whose factors are at most `largest`."""
    gain = 2 * jnp.log(largest)
    gains = [old.gains[0] + gain / 2, *(other + gain for other in old.gains[1:])]
    new = old._replace(power=jnp.where(old.power == 0, 2, old.power), gains=gains)
    return optax.tree.where(grows, new, old)


def with_larger_units(old: Scale, growth: Vector, least: Array) -> Vector:
    """The units whose diagonal is `growth²` times as large, wherever `growth` exceeds `least`."""

    def grown(unit: Array, by: Array) -> Array:
        by = jnp.where(by > least.astype(by.dtype), by, 1)
        wide = unit.astype(by.dtype) * by * jnp.where(old.power == 1, by, 1)
        return jnp.where(least < jnp.inf, _stored(jnp.where(old.power == 0, by, wide)), unit)

    return list(map(grown, old.units, growth))
