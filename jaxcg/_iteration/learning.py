"""Between two lines: let the step that was taken teach the scale, and take the products anew."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.scale import (
    Lesson,
    Moments,
    Scale,
    apply_lesson,
    measure,
    plan_lesson,
    products_in,
)
from jaxcg._iteration.state import DescentVectors
from jaxcg._iteration.vectors import Sums, Vector
from jaxcg._xla import skipped_unless

# A start has a size for each unknown where a person has chosen them. Larger ones are zeros, data or
# random numbers, and not worth one more vector in each lesson.
_MOST_FOR_MAGNITUDES = 10_000


class Occasion(NamedTuple):
    has_pair: Array
    """Whether a step was taken, and showed positive curvature."""
    is_start: Array
    """Whether the point's own magnitudes should be considered as units."""
    trial_step: Array


def learn_scale(
    algorithm: Algorithm,
    x: Vector,
    descent: DescentVectors,
    gradient: Vector,
    sums: Sums,
    occasion: Occasion,
) -> tuple[DescentVectors, Sums]:
    """`gradient` is the free gradient at the trial that `sums` belong to, and `x` is where the
    step ends."""
    if descent.scale is None:
        return descent, sums

    scale = descent.scale._replace(steps=descent.scale.steps + occasion.has_pair.astype(jnp.int32))
    occasion = occasion._replace(
        has_pair=occasion.has_pair & (scale.steps >= scale.next_pair),
        is_start=occasion.is_start & _reads_magnitudes(algorithm),
    )

    def learn(carry: tuple[Scale, Sums]) -> tuple[Scale, Sums]:
        old, sums = carry
        s, y, seen_y = _pair(algorithm, x, descent, gradient, occasion.is_start)
        scalars = old._replace(units=[], weights=[])
        lesson = algorithm.on_scalars(_plan, scalars, measure(old, s, seen_y), occasion)
        new = apply_lesson(old, lesson, s, y, _reads_magnitudes(algorithm))
        change = vectors.subtract(gradient, descent.gradient)
        gg, yg, yy = products_in(new, gradient, change)
        return new, sums._replace(gg=gg, yg=yg, gy=yg, yy=yy)

    scale, sums = skipped_unless(occasion.has_pair | occasion.is_start, learn, (scale, sums))
    return descent._replace(scale=scale), sums


def _reads_magnitudes(algorithm: Algorithm) -> bool:
    return algorithm.n <= _MOST_FOR_MAGNITUDES


def _plan(algorithm: Algorithm, old: Scale, moments: Moments, occasion: Occasion) -> Lesson:
    return plan_lesson(old, moments, *occasion, algorithm.n)


def _pair(
    algorithm: Algorithm, x: Vector, descent: DescentVectors, gradient: Vector, is_start: Array
) -> tuple[Vector, Vector, Vector]:
    """The direction and the change of gradient, or at a start the point and its gradient. Then the
    second once more, without the entries that say nothing because the first is zero."""
    s, y = (
        algorithm.space.moving(x, descent.direction),
        vectors.subtract(gradient, descent.gradient),
    )
    if _reads_magnitudes(algorithm):
        s, y = vectors.where(is_start, vectors.widen(x), s), vectors.where(is_start, gradient, y)
    s, y = vectors.parts(s), vectors.parts(y)
    seen = [jnp.where(u == 0, 0, v) for u, v in zip(s, y, strict=True)]
    return s, vectors.where(is_start, y, seen) if _reads_magnitudes(algorithm) else seen, seen
