"""Learning each unknown's unit from *secant pairs*: a step `s` and its change of gradient `y`.

Entry by entry, the unit is `(Σs²/Σy²)^¼`: the one in which an unknown's steps and its changes of
gradient are of one size. Its square estimates the diagonal of the inverse Hessian.

Before a pair is learned from, it tests what was learned so far. The *mismatch* of a diagonal `D` is
`(s·D⁻¹s)(y·Dy)`, which is least if `D` maps `y` to a multiple of `s`. The *gain* of `D` is the
logarithm of the identity's mismatch over its own. The units are used in full, by half or not at
all, whichever has had the highest gain.

On a coarse level, `s` is that level's detail of the step, and `y` is `Qᵀy`: see `hierarchy.py`.

The diagonal changes a little at a time, with no restart. Conjugate gradients bear that well,
whereas each restart throws away the direction that they have built up.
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
from jaxcg._scale import constants
from jaxcg._scale.multilevel import Hierarchies
from jaxcg._scale.scale import ALL_LEVELS, Scale, as_unit, limited_factor
from jaxcg._tracing.one_kernel import in_one_kernel
from jaxcg.methods._rule import Products


class _Coefficients(NamedTuple):
    """The scalars with which `_with_pair` adds a secant pair to each entry's unit."""

    retained: Array
    """The share of the earlier pairs' weight that is kept."""
    s: Array
    """What multiplies the direction before it is squared. Zero if the pair is ignored."""
    y: Array
    """What multiplies the change of gradient before it is squared."""
    s_floor: Array
    """What is added to each square of the step."""
    y_floor: Array
    """What is added to each square of the change of gradient."""
    units: Array
    """What multiplies all units, to keep them near 1."""

    @property
    def is_learned(self) -> Array:
        """Whether the pair counts at all."""
        return self.s > 0


_IGNORED_PAIR = _Coefficients(retained=1, s=0, y=0, s_floor=0, y_floor=0, units=1)  # type: ignore[arg-type]


def count_step(scale: Scale, has_secant_pair: Array, p: Products) -> Scale:
    """Count a step, and follow the run's rate of convergence. Call this before `learn`."""
    if scale.slowness is not None:
        # A run that is not ready for the levels is held at a slowness of 1, just short of slow.
        has_chance = scale.gains[2] > scale.gains[1] - constants.HOPELESS_GAIN_DEFICIT
        is_ready = (scale.power == 0) | (has_chance & (scale.pairs > 1))
        if scale.gradients_restricted is not None:
            # Levels whose transfers were skipped have no earlier gradient to form a pair with.
            is_ready &= scale.gradients_restricted > 0
        slowness = scale.slowness * (p.gg / p.pp / constants.GOOD_RATE)
        most = jnp.where(is_ready, constants.MOST_SLOWNESS, 1.0)
        slowness = jnp.clip(slowness, constants.LEAST_SLOWNESS, most)
        is_updated = has_secant_pair & (scale.slowness <= 1)
        scale = scale._replace(slowness=jnp.where(is_updated, slowness, scale.slowness))
    if scale.gradients_restricted is not None:
        needs_transfers = jnp.asarray(scale.slowness) >= 1
        count = jnp.where(needs_transfers, scale.gradients_restricted + 1, 0)
        scale = scale._replace(gradients_restricted=count)
    return scale._replace(steps=scale.steps + has_secant_pair.astype(jnp.int32))


def learn(
    hierarchies: Hierarchies,
    old: Scale,
    has_secant_pair: Array,
    step: Array,
    pair: Callable[[], tuple[Vector, Vector, Vector]],
) -> Scale:
    """Return the scale after it has learned from the last step, if a secant pair is due.

    `pair` returns the direction, the change of gradient over `step` times it, and that change
    restricted to the coarse levels. It is a function so that a pair that is not due costs nothing.
    """
    is_due = has_secant_pair & (old.steps >= old.next_pair)

    def from_pair() -> Scale:
        d, y, coarse_y = map(vectors.parts, pair())
        # Sizes that `weigh_sizes` has rejected must leave no trace.
        is_blank = (old.pairs == 0) & (old.power == 0)
        # In the lists below, the first `fine` arrays are the leaves, and the coarse levels follow.
        fine = len(d)
        units = [jnp.where(is_blank, 1, unit) for unit in [*old.units, *old.of_levels("units")]]
        terms = list(map(_moments, units, d, y))
        y = [*y, *coarse_y]
        if old.coarse:
            finest, details = hierarchies.details(old, d)
            # Until the levels are tried, the finest one learns from the whole step.
            d = [*vectors.where(old.is_slow, finest, d), *details]
        # The moments of all levels together are those of one more power, `ALL_LEVELS`.
        on_levels = [moments[-2:] for moments in map(_moments, units, d, y)] if old.coarse else []
        sums = vectors.reduce(map(list.__add__, terms, on_levels or [[]] * fine), step.dtype)
        if old.coarse:
            sums[-2:] = vectors.add(sums[-2:], vectors.reduce(on_levels[fine:], step.dtype))

        weigh = functools.partial(_weigh_pair, n=vectors.real_size(d[:fine]))
        dd, yy = sums[::2], sums[1::2]
        new, coefficients = in_one_kernel(weigh, old.scalars(), dd, yy, step, is_due)

        weights = [*old.weights, *old.of_levels("weights")]
        arrays = zip(units, weights, d, y, strict=True)
        learned = [_with_pair(*own, coefficients) for own in arrays]
        units, weights = map(list, zip(*learned, strict=True))
        new = new._replace(units=units[:fine], weights=weights[:fine], coarse=old.coarse)
        return new.with_levels(units=units[fine:], weights=weights[fine:])

    if sum(unit.size for unit in old.units) < constants.FEWEST_UNKNOWNS_TO_SKIP:
        return from_pair()
    return shards.switch(is_due, [lambda: old, from_pair], old)


def _moments(unit: Array, d: Array, y: Array) -> list[Array]:
    """Return the terms of `d·D⁻¹d` and `y·Dy`, for the powers 0, 1 and 2 in turn.

    In physical units a plain square may leave the range of float32, so the others are not formed
    from it.
    """
    unit = unit.astype(d.dtype)
    scaled_d, scaled_y = d / unit, y * unit
    return [d * d, y * y, d * scaled_d, y * scaled_y, scaled_d * scaled_d, scaled_y * scaled_y]


def _weigh_pair(
    old: Scale, dd: list[Array], yy: list[Array], step: Array, is_due: Array, n: int
) -> tuple[Scale, _Coefficients]:
    """Return the scale's new scalars, and the coefficients that update its `n` units.

    `dd` and `yy` hold the sums of `_moments`, indexed by power. A pair that is not due, or that
    gives a number that is not finite, changes nothing.
    """
    # A plain square that has overflowed only says that the units gain much.
    yy = [jnp.minimum(yy[0], jnp.finfo(step.dtype).max), *yy[1:]]
    log_dd, log_yy = ([jnp.log(moment) for moment in moments] for moments in (dd, yy))
    gains = [log_dd[0] - log_dd[k] + (log_yy[0] - log_yy[k]) for k in range(1, len(dd))]
    new = _choose_power(old, gains, yy)

    pairs = old.pairs.astype(step.dtype) + 1
    retained = pairs / (pairs + constants.FORGETTING)
    inverse_curvature = step * (jnp.sqrt(dd[-1]) / jnp.sqrt(yy[-1]))
    multiplier = jnp.where(old.pairs == 0, jnp.sqrt(inverse_curvature), old.unit_multiplier)
    # A pair of another curvature than expected would change all units alike, by `growth`. That
    # goes into the multiplier instead.
    ratio = inverse_curvature / multiplier / multiplier
    usual_weight = retained * pairs / (constants.FORGETTING + 1)
    growth = jnp.sqrt(jnp.sqrt((usual_weight + ratio) / (usual_weight + 1 / ratio)))
    # So does the common drift of the units away from 1, which would end in overflow. The common
    # factor makes up for it, so that the diagonal stays the same.
    drift = jnp.exp((log_dd[0] - log_dd[2] + (log_yy[2] - log_yy[0])) / 4)
    factor = new.factor * jnp.where(new.power > 0, drift, 1) * jnp.where(new.power > 1, drift, 1)
    factor = limited_factor(factor, old.factor)
    multiplier = multiplier * growth * drift
    new = new._replace(unit_multiplier=multiplier, factor=factor, pairs=old.pairs + 1)

    # These give the step a mean square of `ratio`, and the change of gradient its inverse, so that
    # a long step counts no more than a short one.
    coefficients = _Coefficients(
        retained=retained,
        s=jnp.sqrt(n * ratio) / jnp.sqrt(dd[-1]),
        y=jnp.sqrt(n / ratio) / jnp.sqrt(yy[-1]),
        s_floor=constants.SQUARE_FLOOR * ratio,
        y_floor=constants.SQUARE_FLOOR / ratio,
        units=1 / (growth * drift),
    )
    is_usable = is_due & jnp.isfinite(sum(gains) + sum(coefficients))
    return optax.tree.where(is_usable, (new, coefficients), (old, _IGNORED_PAIR))


def _choose_power(old: Scale, latest: list[Array], yy: list[Array]) -> Scale:
    """Average in the `latest` gains, choose the power, and plan the next pair.

    `yy` holds `y·Dy` for each power. The common factor changes so that this product does not.
    """

    def averaged(power: int, count: Array) -> Array:
        gain, weight = old.gains[power - 1], 1 / jnp.maximum(count, 1).astype(old.factor.dtype)
        return gain + jnp.maximum(constants.GAIN_WEIGHT, weight) * (latest[power - 1] - gain)

    # The first pair replaces the start's sizes, so what it says of them is beside the point.
    half, full = gains = [jnp.where(old.pairs > 0, averaged(k, old.pairs), 0) for k in (1, 2)]
    best = jnp.maximum(half, full)
    helps = best > jnp.where(old.power > 0, constants.GAIN_TO_CONTINUE, constants.GAIN_TO_START)
    power = jnp.where(old.pairs == 0, old.power, jnp.where(helps, jnp.where(full > half, 2, 1), 0))
    if old.has_pins is not None:
        power, helps = jnp.where(old.has_pins, 2, power), helps | old.has_pins
        best = jnp.where(old.has_pins, full, best)
    if old.pairs_since_slow is not None:
        count = old.pairs_since_slow + old.is_slow.astype(jnp.int32)
        gains.append(averaged(ALL_LEVELS, count - constants.EARLY_EVALUATION_PAIRS))
        margin = jnp.where(
            old.uses_levels, -constants.GAIN_DEFICIT_TO_DROP_LEVELS, constants.GAIN_TO_CONTINUE
        )
        is_being_evaluated = count <= constants.EVALUATION_PAIRS
        uses_levels = is_being_evaluated | (gains[2] > jnp.maximum(best, 0) + margin)
        uses_levels &= count > 0
        power, helps = jnp.where(uses_levels, ALL_LEVELS, power), helps | uses_levels
        old = old._replace(pairs_since_slow=count)
    factor = old.factor * (jax.lax.select_n(old.power, *yy) / jax.lax.select_n(power, *yy))
    spacing = jnp.where(helps, constants.PAIR_SPACING, constants.PAIR_SPACING_IF_UNUSED)
    next_pair = old.steps + old.steps // spacing
    return old._replace(power=power, factor=factor, gains=gains, next_pair=next_pair)


def _with_pair(
    unit: Array, weight: Array, d: Array, y: Array, coefficients: _Coefficients
) -> Vector:
    """Return one array's units and weights, after one more secant pair.

    Measured in the present unit, an entry's `Σs²` and `Σy²` are equal. So one number, its weight,
    holds them both.
    """
    k = _Coefficients(*(scalar.astype(d.dtype) for scalar in coefficients))
    unit, kept = unit.astype(d.dtype), k.retained * weight.astype(d.dtype)
    s_squares = kept + jnp.square(k.s * d / unit) + k.s_floor
    y_squares = kept + jnp.square(k.y * y * unit) + k.y_floor
    is_learned = k.is_learned
    change = jnp.where(is_learned, jnp.sqrt(s_squares / y_squares), 1)
    weight = jnp.where(is_learned, (y_squares * change).astype(weight.dtype), weight)
    return [as_unit(unit * k.units * jnp.sqrt(change)), weight]
