"""From the end of one line to the start of the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._iteration import Algorithm, Course, Landing, Sample, gradient_square
from jaxcg._vectors import Vector
from jaxcg.methods import _lbfgs as lbfgs
from jaxcg.methods._rule import Products


class Order(NamedTuple):
    """What the driver asks of a turn."""

    go: Array
    """If false, the course stays as it is."""
    afresh: Array
    """Forget the past: go along `−g`, with a step of unit length."""
    straight_on: Array
    """The point is the same and only its gradient is new, so keep the direction."""


class _Heading(NamedTuple):
    direction: Vector
    slope: Array
    square: Array
    theta: Array
    restarted: Array
    pairs: lbfgs.Pairs | None = None


def turn(
    algorithm: Algorithm, x: Vector, course: Course, sample: Sample, landing: Landing, order: Order
) -> tuple[Course, Array]:
    """The course from `x`, where the last search landed, and whether it is a restart."""
    products = _products(course, sample, landing)

    def landed(new: Vector, old: Vector) -> Vector:
        if algorithm.search.leaps:
            new = vectors.add_scaled(new, landing.ratio - 1, vectors.subtract(new, old))
        return vectors.where(order.go, new, old)

    gradient = landed(sample.gradient, course.gradient)
    preconditioned = course.preconditioned and landed(sample.preconditioned, course.preconditioned)
    if course.pairs is None:
        slope_of_change = landing.ratio * (sample.sums.gy + (landing.ratio - 1) * sample.sums.yy)
        heading = _by_rule(
            algorithm, course, preconditioned or gradient, products, slope_of_change, order
        )
    else:
        heading = _by_memory(algorithm, x, course, gradient, preconditioned, products, order)

    unit_step = 1 / jnp.sqrt(products.gg)
    if algorithm.scales_direction:
        guess = jnp.where(heading.restarted, unit_step, 1)
    else:
        guess = landing.step * jnp.abs(course.theta / heading.theta)
        guess = jnp.where(order.straight_on, course.next_step, guess)
        guess = jnp.where(order.afresh | ~((guess > 0) & (guess < jnp.inf)), unit_step, guess)
    since_restart = jnp.where(order.straight_on, course.since_restart, products.since_restart)
    scalars = {
        "objective_value": landing.value,
        "slope": heading.slope,
        "gradient_square": products.gg,
        "direction_square": heading.square,
        "theta": heading.theta,
        "next_step": guess,
        "since_restart": jnp.where(heading.restarted, 0, since_restart),
        "bend": jnp.where(order.afresh, jnp.inf, landing.bend),
        "estimated": landing.ratio != 1,
        "value_error": landing.value_error,
        "value_noise": jnp.maximum(0.9 * course.value_noise, landing.noise_seen),
    }
    if course.recent_values is not None:
        older = jnp.where(order.afresh, -jnp.inf, course.recent_values[:-1])
        scalars["recent_values"] = jnp.concatenate([landing.value[None], older])
    return course._replace(
        gradient=gradient,
        preconditioned=preconditioned,
        direction=vectors.where(order.go, heading.direction, course.direction),
        pairs=heading.pairs,
        **{name: jnp.where(order.go, new, getattr(course, name)) for name, new in scalars.items()},
    ), order.go & heading.restarted


def _products(course: Course, sample: Sample, landing: Landing) -> Products:
    """The products at the landing. After a leap they follow from those at the trial."""
    sums, ratio = sample.sums, landing.ratio
    gg = gradient_square(sums, ratio)
    gy = ratio * (sums.yg + (ratio - 1) * sums.yy)
    dy = sums.gd - course.slope
    return Products(
        gg=gg,
        gp=gg - gy,
        gd=sums.gd + (ratio - 1) * dy,
        gy=gy,
        pp=course.gradient_square,
        pd=course.slope,
        dd=course.direction_square,
        dy=ratio * dy,
        yy=ratio * ratio * sums.yy,
        step=landing.step,
        theta=course.theta,
        since_restart=course.since_restart + 1,
        n=jnp.int32(min(vectors.real_size(course.gradient), 2**31 - 1)),
    )


def _by_rule(
    algorithm: Algorithm, course: Course, g: Vector, p: Products, gy: Array, order: Order
) -> _Heading:
    """`−θg + βd + γy`, or `−g` if that is not finite or does not descend.

    Its slope and length follow from the products, so they cost no pass over memory.
    """
    assert algorithm.rule is not None
    asked = algorithm.rule(p)
    theta = jnp.where(order.straight_on, 0, asked.theta)
    beta = jnp.where(order.straight_on, 1, asked.beta)
    gamma = 0 if asked.gamma is None else jnp.where(order.straight_on, 0, asked.gamma)

    slope = beta * p.gd - theta * p.gg + gamma * gy
    parts = theta * (theta * p.gg) + beta * (beta * p.dd) + gamma * (gamma * p.yy)
    square = parts + 2 * (beta * (gamma * p.dy - theta * p.gd) - theta * (gamma * gy))
    # Terms that cancel leave rounding, whose sign is chance.
    rounding = 16 * jnp.finfo(slope.dtype).eps
    descends = (slope < -rounding * jnp.abs(theta * p.gg)) & (square > rounding * parts)
    wanted = asked.restart
    if not algorithm.scales_direction:
        wanted |= algorithm.search.wants_restart(p)
    restart = order.afresh | (wanted & ~order.straight_on) | ~(descends & jnp.isfinite(slope))

    y = vectors.subtract(g, course.preconditioned or course.gradient)
    direction = vectors.scale(-jnp.where(restart, 1, theta), g)
    direction = vectors.add_scaled(direction, jnp.where(restart, 0, beta), course.direction)
    if asked.gamma is not None:
        direction = vectors.add_scaled(direction, jnp.where(restart, 0, gamma), y)
    return _Heading(
        direction=direction,
        slope=jnp.where(restart, -p.gg, slope),
        square=jnp.where(restart, p.gg, square),
        theta=jnp.where(restart, 1, jnp.where(order.straight_on, course.theta, theta)),
        restarted=restart,
    )


def _by_memory(
    algorithm: Algorithm,
    x: Vector,
    course: Course,
    g: Vector,
    preconditioned: Vector | None,
    p: Products,
    order: Order,
) -> _Heading:
    assert course.pairs is not None
    s, y = vectors.scale(p.step, course.direction), vectors.subtract(g, course.gradient)
    is_new = order.go & ~order.afresh & ~order.straight_on
    pairs = lbfgs.remember(course.pairs, s, y, p.step * p.dy, p.yy, is_new)
    direction = lbfgs.direction(pairs, g, lambda vector: algorithm.precondition(x, vector))
    slope = vectors.dot(g, direction)
    restart = order.afresh | ~((slope < 0) & jnp.isfinite(slope))
    slope = jnp.where(restart, -p.gg, slope)
    steepest = vectors.scale(-jnp.ones_like(slope), preconditioned or g)
    return _Heading(
        direction=vectors.where(restart, steepest, direction),
        slope=slope,
        # The part along the gradient: the whole would need the preconditioner's inverse.
        square=slope * (slope / p.gg),
        theta=jnp.ones_like(slope),
        restarted=restart,
        pairs=lbfgs.forget(pairs, order.go & restart),
    )
