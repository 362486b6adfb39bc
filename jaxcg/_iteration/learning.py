"""Between two lines: let the step that was taken teach the scale, and take the products anew."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.line import inner_products
from jaxcg._iteration.scale import Lesson, Moments, Scale, apply_lesson, measure, plan_lesson
from jaxcg._iteration.state import DescentVectors
from jaxcg._iteration.vectors import Sums, Vector
from jaxcg._xla import only_if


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

    def learn(carry: tuple[Scale, Sums]) -> tuple[Scale, Sums]:
        old, sums = carry
        s, y, seen_y = _pair(algorithm, x, descent, gradient, occasion.is_start)
        scalars = old._replace(units=[], weights=[])
        lesson = algorithm.on_scalars(_plan, scalars, measure(old, s, seen_y), occasion)
        new = apply_lesson(old, lesson, s, y)
        again = inner_products(algorithm, x, descent._replace(scale=new), gradient, None)
        return new, again._replace(gd=sums.gd, norm=sums.norm)

    scale = descent.scale._replace(steps=descent.scale.steps + occasion.has_pair.astype(jnp.int32))
    is_due = occasion.is_start | (occasion.has_pair & (scale.steps >= scale.next_pair))
    scale, sums = only_if(is_due, learn, (scale, sums))
    return descent._replace(scale=scale), sums


def _plan(algorithm: Algorithm, old: Scale, moments: Moments, occasion: Occasion) -> Lesson:
    return plan_lesson(old, moments, occasion.trial_step, occasion.is_start, algorithm.n)


def _pair(
    algorithm: Algorithm, x: Vector, descent: DescentVectors, gradient: Vector, is_start: Array
) -> tuple[Vector, Vector, Vector]:
    """The direction and the change of gradient, or at a start the point and its gradient. Then the
    second once more, without the entries that say nothing because the first is zero."""
    moving = algorithm.space.moving(x, descent.direction)
    s = vectors.parts(vectors.where(is_start, vectors.widen(x), moving))
    change = vectors.subtract(gradient, descent.gradient)
    y = vectors.parts(vectors.where(is_start, gradient, change))
    seen = [jnp.where(u == 0, 0, v) for u, v in zip(s, y, strict=True)]
    return s, vectors.where(is_start, y, seen), seen
