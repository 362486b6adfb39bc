"""Learning the unit of each unknown from the steps `s` and the changes of gradient `y`.

Entry by entry, the unit is `(Σs²/Σy²)^¼`: the one in which an unknown's steps and its changes of
gradient are of one size. Its square estimates the diagonal of the inverse Hessian.

Before a pair is learned from, it tests what was learned so far. A diagonal `D` that maps `y` to a
multiple of `s` makes `(s·D⁻¹s)(y·Dy)` least. So the units are used in full, by half or not at all,
whichever has kept that product lowest.

On coarse levels, `s` is each level's detail of the step, and `y` is `Qᵀy`.

The diagonal changes a little at a time, with no restart. Conjugate gradients bear that well,
whereas each restart throws their work away.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.vectors import Vector
from jaxcg._scale.multilevel import Hierarchies
from jaxcg._scale.scale import ALL_LEVELS, Scale, as_unit, limited_factor
from jaxcg._tracing.one_kernel import in_one_kernel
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
_GOOD_PACE, _MOST_AHEAD = 0.5, 1e-5
# Nor while they gain so much less than the diagonal, as where the units vary within a grid.
_HOPELESS = 6.0
# The earliest pairs of the trial say little about their gain. After it they stay until they
# clearly raise the product, which understates what they gain.
_PAIRS_ON_TRIAL, _EARLY_PAIRS, _LOSS_TO_LEAVE = 12, 4, 0.4
# Successive pairs say much the same. After k steps, the next pair is taken k/20 steps later, or
# k/4 while the units are not in use.
_SPACING, _SPACING_ASIDE = 20, 4
# With fewer unknowns, a pair that is not due costs less than the branch around it.
_LEAST_TO_SKIP = 200


class _Weights(NamedTuple):
    """What multiplies the old evidence, the squares of `s` and `y`, their floors, and all units."""

    old: Array
    s: Array
    y: Array
    s_floor: Array
    y_floor: Array
    units: Array


def count_step(scale: Scale, has_secant_pair: Array, p: Products) -> Scale:
    """Comes before `learn`."""
    if scale.lag is not None:
        is_fair = scale.gains[2] > scale.gains[1] - _HOPELESS
        is_fair = (scale.power == 0) | (is_fair & (scale.pairs > 1))
        if scale.awake_for is not None:
            is_fair &= scale.awake_for > 0  # Levels that have just woken have no pair to go by.
        lag = scale.lag * (p.gg / p.pp / _GOOD_PACE)
        lag = jnp.clip(lag, _MOST_AHEAD, jnp.where(is_fair, 2.0, 1.0))
        scale = scale._replace(lag=jnp.where(has_secant_pair & (scale.lag <= 1), lag, scale.lag))
    if scale.awake_for is not None:
        awake_for = jnp.where(jnp.asarray(scale.lag) >= 1, scale.awake_for + 1, 0)
        scale = scale._replace(awake_for=awake_for)
    return scale._replace(steps=scale.steps + has_secant_pair.astype(jnp.int32))


def learn(
    hierarchies: Hierarchies,
    old: Scale,
    has_secant_pair: Array,
    step: Array,
    pair: Callable[[], tuple[Vector, Vector, Vector]],
) -> Scale:
    """`pair` gives the direction, the change of gradient over `step`, and that change restricted.
    It is not computed unless a pair is due."""
    is_due = has_secant_pair & (old.steps >= old.next_pair)

    def from_pair() -> Scale:
        d, y, coarse_y = map(vectors.parts, pair())
        # Sizes that `weigh_sizes` has rejected must leave no trace.
        is_blank = (old.pairs == 0) & (old.power == 0)
        units = [jnp.where(is_blank, 1, unit) for unit in [*old.units, *old.of_levels("units")]]
        terms, fine, y = list(map(_moments, units, d, y)), len(d), [*y, *coarse_y]
        if old.coarse:
            finest, details = hierarchies.details(old, d)
            # Until the levels are tried, the diagonal answers for the whole step.
            d = [*vectors.where(jnp.asarray(old.lag) > 1, finest, d), *details]
        # The moments of all levels together are those of one more power.
        on_levels = [moments[-2:] for moments in map(_moments, units, d, y)] if old.coarse else []
        sums = vectors.reduce(map(list.__add__, terms, on_levels or [[]] * fine), step.dtype)
        if old.coarse:
            sums[-2:] = vectors.add(sums[-2:], vectors.reduce(on_levels[fine:], step.dtype))
        weigh = functools.partial(_weigh_pair, n=vectors.real_size(d[:fine]))
        new, factors = in_one_kernel(weigh, old.scalars(), sums[::2], sums[1::2], step, is_due)
        weights = [*old.weights, *old.of_levels("weights")]
        leaves = [_with_pair(*leaf, factors) for leaf in zip(units, weights, d, y, strict=True)]
        units, weights = map(list, zip(*leaves, strict=True))
        new = new._replace(units=units[:fine], weights=weights[:fine], coarse=old.coarse)
        return new.with_levels(units=units[fine:], weights=weights[fine:])

    if sum(unit.size for unit in old.units) < _LEAST_TO_SKIP:
        return from_pair()
    return shards.switch(is_due, [lambda: old, from_pair], old)


def _moments(unit: Array, d: Array, y: Array) -> list[Array]:
    """`d·D⁻¹d` and `y·Dy`, for each power in turn. In physical units a plain square may leave the
    range of float32, so the others are not formed from it."""
    unit = unit.astype(d.dtype)
    scaled_d, scaled_y = d / unit, y * unit
    return [d * d, y * y, d * scaled_d, y * scaled_y, scaled_d * scaled_d, scaled_y * scaled_y]


def _weigh_pair(
    old: Scale, dd: list[Array], yy: list[Array], step: Array, is_due: Array, n: int
) -> tuple[Scale, _Weights]:
    # A plain square that has overflowed only says that the units gain much.
    yy = [jnp.minimum(yy[0], jnp.finfo(step.dtype).max), *yy[1:]]
    log_dd, log_yy = ([jnp.log(moment) for moment in moments] for moments in (dd, yy))
    gains = [log_dd[0] - log_dd[k] + (log_yy[0] - log_yy[k]) for k in range(1, len(dd))]
    new = _choose_power(old, gains, yy)

    pairs = old.pairs.astype(step.dtype) + 1
    retained = pairs / (pairs + _FORGETTING)
    inverse_curvature = step * (jnp.sqrt(dd[-1]) / jnp.sqrt(yy[-1]))
    level = jnp.where(old.pairs == 0, jnp.sqrt(inverse_curvature), old.level)
    # A pair of another curvature than expected changes all units alike. The level takes that up.
    ratio, usual = inverse_curvature / level / level, retained * pairs / (_FORGETTING + 1)
    growth = jnp.sqrt(jnp.sqrt((usual + ratio) / (usual + 1 / ratio)))
    # So it does whatever the units have drifted from one, which would end in overflow.
    drift = jnp.exp((log_dd[0] - log_dd[2] + (log_yy[2] - log_yy[0])) / 4)
    factor = new.factor * jnp.where(new.power > 0, drift, 1) * jnp.where(new.power > 1, drift, 1)
    factor = limited_factor(factor, old.factor)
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
    if old.has_pins is not None:
        power, helps = jnp.where(old.has_pins, 2, power), helps | old.has_pins
        best = jnp.where(old.has_pins, full, best)
    if old.lag is not None and old.tried is not None:
        tried = old.tried + (old.lag > 1).astype(jnp.int32)
        gains.append(averaged(ALL_LEVELS, tried - _EARLY_PAIRS))
        least = jnp.where(old.power == ALL_LEVELS, -_LOSS_TO_LEAVE, _GAIN_TO_STAY)
        uses_levels = (tried <= _PAIRS_ON_TRIAL) | (gains[2] > jnp.maximum(best, 0) + least)
        uses_levels &= tried > 0
        power, helps = jnp.where(uses_levels, ALL_LEVELS, power), helps | uses_levels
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
    return [as_unit(unit * k.units * jnp.sqrt(change)), weight]
