"""Learning the unit of each unknown from the steps `s` and the changes of gradient `y`.

Entry by entry, the unit is `(Σs²/Σy²)^¼`: the one in which an unknown's steps and its changes of
gradient are of one size. Its square estimates the diagonal of the inverse Hessian.

Before a pair is learned from, it tests what was learned so far. A diagonal `D` that maps `y` to a
multiple of `s` makes `(s·D⁻¹s)(y·Dy)` least. So the units are used in full, by half or not at all,
whichever has kept that product lowest.

The diagonal changes a little at a time, with no restart. Conjugate gradients bear that well,
whereas each restart throws their work away.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.vectors import Vector

# The k-th pair leaves k/(k + 3) of the earlier ones, so memory grows and the diagonal settles.
_FORGETTING = 3
# An entry that a pair barely touches, below this share of the mean square, learns nothing from it.
_FLOOR = 1e-12
# Gains are averaged over about ten pairs. They are logarithms: the units come into use when they
# lower the product by 40%, and stay until they lower it by less than 15%.
_GAIN_WEIGHT, _GAIN_TO_START, _GAIN_TO_STAY = 0.1, 0.5, 0.15
# Successive pairs say much the same. After k steps, the next pair is taken k/20 steps later, or
# k/4 while the units are not in use.
_SPACING, _SPACING_ASIDE = 20, 4
# The sizes of the start serve as units if they lower the product twentyfold. Unrelated random
# sizes lower it 2.5 times.
_GAIN_OF_MAGNITUDES = 3.0
# A gradient entry that is below this share of the usual effect is taken to be small by chance.
_LEAST_EFFECT = 1e-3
# The first trial then changes each unknown by this fraction of itself.
_FIRST_CHANGE = 0.1
# Products that have used up this share of the exponent range are raised half way back to one.
_UNDERFLOW_EXPONENT = 0.7
# Units are kept in float32, and their squares must fit the working precision.
_WIDEST = {32: 1e9, 64: 1e30}


class Scale(NamedTuple):
    """The diagonal `factor · units^power`. The parts of a complex entry have a unit each."""

    units: Vector
    weights: Vector
    """How much evidence each unit rests on."""
    power: Array
    """0, 1 or 2."""
    factor: Array
    """Keeps the method's products continuous when the power changes."""
    level: Array
    """What the units must be multiplied by for their squares to be inverse curvatures."""
    gains: list[Array]
    """Of the powers 1 and 2 over 0."""
    pairs: Array
    steps: Array
    next_pair: Array
    """The count of steps at which a pair is next learned from."""

    def diagonal(self, like: Vector) -> Vector:
        """For real leaves, in their precision."""
        units = vectors.cast_like(self.units, like)
        powers = [jnp.where(self.power > 0, u, 1) * jnp.where(self.power > 1, u, 1) for u in units]
        return vectors.scale(self.factor, powers)

    def times(self, vector: Vector) -> Vector:
        parts = vectors.parts(vector)
        return vectors.from_parts(vectors.multiply(self.diagonal(parts), parts), vector)


class Moments(NamedTuple):
    """`s·D⁻¹s` and `y·Dy` for each power, and `Σ|s y|`."""

    s: list[Array]
    y: list[Array]
    overlap: Array


def first_scale(x: Vector) -> Scale:
    zeros = [part.astype(jnp.float32) for part in vectors.parts(vectors.zeros_like(x))]
    zero, none = jnp.zeros((), vectors.scalar_dtype(x)), jnp.int32(0)
    ones = [leaf + 1 for leaf in zeros]
    return Scale(ones, zeros, none, zero + 1, zero + 1, [zero, zero], none, none, none)


class Lesson(NamedTuple):
    """The scalars of one update of the scale."""

    after: Scale
    """Without its vectors."""
    from_pair: Array
    from_magnitudes: Array
    retained: Array
    s_size: Array
    y_size: Array
    s_weight: Array
    y_weight: Array
    growth: Array
    effect: Array


def measure(scale: Scale, s: Vector, y: Vector) -> Moments:
    def terms(unit: Array, s: Array, y: Array) -> list[Array]:
        unit = unit.astype(s.dtype)
        by_s, by_y = s / unit, y * unit
        return [s * s, s * by_s, by_s * by_s, y * y, y * by_y, by_y * by_y, jnp.abs(s * y)]

    sums = vectors.reduce(map(terms, scale.units, s, y), scale.factor.dtype)
    return Moments(sums[:3], sums[3:6], sums[6])


def products_in(scale: Scale, g: Vector, y: Vector) -> list[Array]:
    """`g·Dg`, `y·Dg` and `y·Dy`."""
    g, y = vectors.parts(g), vectors.parts(y)
    terms = (
        [g * (d * g), y * (d * g), y * (d * y)]
        for d, g, y in zip(scale.diagonal(g), g, y, strict=True)
    )
    return vectors.reduce(terms, scale.factor.dtype)


def plan_lesson(
    old: Scale, moments: Moments, has_pair: Array, is_start: Array, step: Array, n: int
) -> Lesson:
    """`moments` are those of a direction and its `y`, or at a start of the point and gradient."""
    s, y, overlap = moments
    products = [jnp.log(a) + jnp.log(b) for a, b in zip(s, y, strict=True)]
    is_sound = jnp.isfinite(sum(products))
    paired, ratio, growth = _after_pair(old, moments, products, step)

    gain = _of_power(products, old.power) - 2 * jnp.log(overlap)
    guessed = old._replace(
        power=jnp.int32(2),
        factor=_FIRST_CHANGE**2 * overlap * (jnp.sqrt(s[0]) / jnp.sqrt(y[0])),
        gains=[gain / 2, gain],
        pairs=jnp.int32(0),
        next_pair=old.steps,
    )
    from_pair = is_sound & has_pair
    from_magnitudes = is_sound & is_start & (overlap > 0) & (gain > _GAIN_OF_MAGNITUDES)
    after = optax.tree.where(from_magnitudes, guessed, optax.tree.where(from_pair, paired, old))
    return Lesson(
        after=after,
        from_pair=from_pair,
        from_magnitudes=from_magnitudes,
        retained=_retained(old),
        s_size=jnp.sqrt(jnp.where(is_start, s[0], s[2] / n)),
        y_size=jnp.sqrt(jnp.where(is_start, y[0], y[2] / n)),
        s_weight=ratio,
        y_weight=1 / ratio,
        growth=growth,
        effect=overlap / n,
    )


def _retained(old: Scale) -> Array:
    pairs = old.pairs.astype(old.factor.dtype) + 1
    return pairs / (pairs + _FORGETTING)


def _of_power(choices: list[Array], power: Array) -> Array:
    return jnp.where(power == 0, choices[0], jnp.where(power == 1, choices[1], choices[2]))


def _after_pair(
    old: Scale, moments: Moments, products: list[Array], step: Array
) -> tuple[Scale, Array, Array]:
    """The new scalars, the pair's inverse curvature over the expected one, and the common factor
    by which that would change all units."""
    pairs = old.pairs.astype(step.dtype)
    weight = jnp.maximum(_GAIN_WEIGHT, 1 / (pairs + 1))
    half, full = (
        gain + weight * (products[0] - product - gain)
        for gain, product in zip(old.gains, products[1:], strict=True)
    )
    helps = jnp.maximum(half, full) > jnp.where(old.power > 0, _GAIN_TO_STAY, _GAIN_TO_START)
    power = jnp.where(helps, jnp.where(full > half, 2, 1), 0).astype(jnp.int32)

    inverse_curvature = step * (jnp.sqrt(moments.s[2]) / jnp.sqrt(moments.y[2]))
    level = jnp.where(old.pairs == 0, jnp.sqrt(inverse_curvature), old.level)
    ratio = inverse_curvature / level / level
    usual_weight = (pairs + 1) / (_FORGETTING + 1) * _retained(old)
    growth = jnp.sqrt(jnp.sqrt((usual_weight + ratio) / (usual_weight + 1 / ratio)))
    square = old.factor * _of_power(moments.y, old.power)
    tiny = float(jnp.finfo(square.dtype).tiny)
    nears_underflow = helps & (square < tiny**_UNDERFLOW_EXPONENT)
    square = jnp.where(nears_underflow, tiny ** (_UNDERFLOW_EXPONENT / 2), square)
    new = old._replace(
        power=power,
        factor=square / _of_power(moments.y, power),
        level=level * growth,
        gains=[half, full],
        pairs=old.pairs + 1,
        next_pair=old.steps + old.steps // jnp.where(helps, _SPACING, _SPACING_ASIDE),
    )
    return new, ratio, growth


def apply_lesson(
    old: Scale, lesson: Lesson, s: Vector, y: Vector, reads_magnitudes: bool = False
) -> Scale:
    def of_leaf(stored_unit: Array, stored_weight: Array, s: Array, y: Array) -> tuple[Array, ...]:
        unit, weight = stored_unit.astype(s.dtype), stored_weight.astype(s.dtype)
        k = Lesson(*lesson[:3], *(scalar.astype(s.dtype) for scalar in lesson[3:]))
        a = k.retained * weight + k.s_weight * (jnp.square(s / (unit * k.s_size)) + _FLOOR)
        b = k.retained * weight + k.y_weight * (jnp.square(y * unit / k.y_size) + _FLOOR)
        change = jnp.sqrt(a / b)
        new, new_weight = jnp.sqrt(change) * (unit / k.growth), b * change
        if reads_magnitudes:
            new = jnp.where(k.from_magnitudes, jnp.sqrt(_squared_magnitude(s, y, k)), new)
            new_weight = jnp.where(k.from_magnitudes, 1, new_weight)
        widest = _WIDEST[jnp.finfo(s.dtype).bits]
        is_changed = (k.from_pair | k.from_magnitudes) & ~jnp.isnan(new)
        unit = jnp.where(is_changed, jnp.clip(new, 1 / widest, widest), unit)
        weight = jnp.where(is_changed, new_weight, weight)
        return unit.astype(jnp.float32), weight.astype(jnp.float32)

    units, weights = zip(*map(of_leaf, old.units, old.weights, s, y), strict=True)
    return lesson.after._replace(units=list(units), weights=list(weights))


def _squared_magnitude(x: Array, g: Array, lesson: Lesson) -> Array:
    """`|x/g|`, which has the units of an inverse curvature. An unknown that starts at zero is given
    the size at which it would have the usual effect `|x g|`, within reason."""
    guess = jnp.minimum(lesson.effect / jnp.abs(g), jnp.maximum(lesson.s_size, 1))
    size = jnp.where(x == 0, guess, jnp.abs(x))
    slope = jnp.abs(g) + _LEAST_EFFECT * lesson.effect / size
    return (size / lesson.s_size) / (slope / lesson.y_size)


def with_larger_units(old: Scale, growth: Vector) -> Scale:
    """The scale whose diagonal is `growth²` times as large, for unknowns that it has neglected."""
    is_aside, widest = old.power == 0, _WIDEST[jnp.finfo(old.factor.dtype).bits]
    growth = vectors.cast_like(growth, old.units)
    largest = vectors.norm(growth, jnp.inf).astype(old.factor.dtype)
    gain = 2 * jnp.log(largest)
    helps = gain > _GAIN_OF_MAGNITUDES

    def grown(unit: Array, by: Array) -> Array:
        new = jnp.where(is_aside, by, unit * by * jnp.where(old.power == 1, by, 1))
        return jnp.where(helps, jnp.minimum(new, widest), unit)

    return old._replace(
        units=list(map(grown, old.units, growth)),
        power=jnp.where(helps & is_aside, 2, old.power),
        gains=[
            jnp.where(helps, g + share * gain, g)
            for g, share in zip(old.gains, (0.5, 1), strict=True)
        ],
        pairs=jnp.where(helps & is_aside, 0, old.pairs),
    )
