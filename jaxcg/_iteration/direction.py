"""From the end of one line to the start of the next: `steer` on scalars, then `turn` on vectors."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.line import Sample, gradient_square
from jaxcg._iteration.state import Course, Trail
from jaxcg._iteration.vectors import Sums, Vector
from jaxcg._xla import computed_once
from jaxcg.methods._rule import Products
from jaxcg.searches._protocol import Cursor


class Landing(NamedTuple):
    """How a search ended."""

    step: Array
    objective_value: Array
    ratio: Array
    """`step` over the step of the last trial: 1 unless the search leapt."""
    bend: Array
    value_error: Array
    noise_seen: Array


class Order(NamedTuple):
    """What the driver asks of a turn."""

    go: Array
    """If false, the course stays as it is."""
    afresh: Array
    """Forget the past: go along `−g`, with a step of unit length."""
    straight_on: Array
    """The point is the same and only its gradient is new, so keep the direction."""


class Mix(NamedTuple):
    """The scalars with which `turn` combines the vectors."""

    order: Order
    beyond: Array
    """How far past the last trial the gradient is continued, as a multiple of `y`."""
    products: Products
    theta: Array
    beta: Array
    gamma: Array | None


def land(cursor: Cursor, leapt: Array, trial_step: Array, trial_value: Array) -> Landing:
    return Landing(
        step=jnp.where(leapt, cursor.step, trial_step),
        objective_value=jnp.where(leapt, cursor.value, trial_value),
        ratio=jnp.where(leapt, cursor.step / trial_step, 1),
        bend=jnp.fmin(cursor.bend, 1),
        value_error=jnp.where(leapt, cursor.value_error, 0),
        noise_seen=cursor.noise_seen,
    )


def unit_step(gg: Array) -> Array:
    """The first guess along `−g`. Like all else here, a change of variables leaves it the same."""
    return 1 / jnp.sqrt(jnp.where(gg > 0, gg, 1))


def steer(
    algorithm: Algorithm, course: Course, sums: Sums, landing: Landing, order: Order
) -> tuple[Course, Mix]:
    """The course along `−θg + βd + γy`, or along `−g` if that is not finite or does not descend.

    Its slope and length follow from the products, so they cost no pass over memory.
    """
    p = _products(algorithm, course, sums, landing)
    zero = jnp.zeros_like(p.gg)
    if algorithm.rule is None:  # `turn` improves on this from its memory.
        beta, theta, third, restart = zero, zero + 1, None, jnp.bool_(True)
    else:
        beta, theta, third, restart = algorithm.rule(p)
        if not algorithm.scales_direction:
            restart |= algorithm.search.wants_restart(p)
        restart &= ~order.straight_on
    gamma = zero if third is None else third
    theta, beta, gamma = optax.tree.where(order.straight_on, (0, 1, 0), (theta, beta, gamma))

    slope = beta * p.gd - theta * p.gg
    parts = theta * (theta * p.gg) + beta * (beta * p.dd)
    square = parts - 2 * beta * (theta * p.gd)
    if third is not None:
        gy = landing.ratio * (sums.gy + (landing.ratio - 1) * sums.yy)
        slope += gamma * gy
        square += gamma * (gamma * p.yy + 2 * (beta * p.dy - theta * gy))
    # Terms that cancel leave rounding, whose sign is chance.
    rounding = 16 * jnp.finfo(slope.dtype).eps
    descends = (slope < -rounding * jnp.abs(theta * p.gg)) & (square > rounding * parts)
    restart = computed_once(restart | order.afresh | ~(descends & jnp.isfinite(slope)))
    theta, beta, gamma, slope, square = optax.tree.where(
        restart, (1, 0, 0, -p.gg, p.gg), (theta, beta, gamma, slope, square)
    )

    unchanged = order.straight_on & ~restart
    guess = jnp.where(unchanged, course.next_step, landing.step * jnp.abs(course.theta / theta))
    is_lost = order.afresh | ~((guess > 0) & (guess < jnp.inf))
    if algorithm.scales_direction:
        guess, is_lost = zero + 1, restart
    earlier = course.earlier_values and [
        jnp.where(order.afresh, landing.objective_value, value)
        for value in [course.objective_value, *course.earlier_values[:-1]]
    ]
    new = Course(
        objective_value=landing.objective_value,
        slope=slope,
        gradient_square=p.gg,
        direction_square=square,
        theta=jnp.where(unchanged, course.theta, theta),
        next_step=jnp.where(is_lost, unit_step(p.gg), guess),
        since_restart=jnp.where(restart, 0, p.since_restart),
        bend=jnp.where(order.afresh, 1, landing.bend),
        estimated=landing.ratio != 1,
        value_error=landing.value_error,
        value_noise=jnp.maximum(0.9 * course.value_noise, landing.noise_seen),
        earlier_values=earlier,
    )
    mix = Mix(order, landing.ratio - 1, p, theta, beta, None if third is None else gamma)
    return optax.tree.where(order.go, new, course), mix


def turn(
    algorithm: Algorithm, x: Vector, course: Course, trail: Trail, sample: Sample, mix: Mix
) -> tuple[Course, Trail]:
    """The vectors for the course that `steer` chose at `x`."""

    def landed(new: Vector, old: Vector) -> Vector:
        if algorithm.search.leaps:
            # Were this the `y` of the inner products, XLA would store it for both to read.
            new = vectors.add_scaled(new, -mix.beyond, vectors.subtract(old, new))
        return vectors.where(mix.order.go, new, old)

    gradient = landed(sample.gradient, trail.gradient)
    preconditioned = trail.preconditioned and landed(sample.preconditioned, trail.preconditioned)
    after = trail._replace(gradient=gradient, preconditioned=preconditioned)
    if trail.memory is not None:
        return _from_memory(algorithm, x, course, after, trail.gradient, mix)

    g = preconditioned or gradient
    direction = vectors.add_scaled(vectors.scale(-mix.theta, g), mix.beta, trail.direction)
    if mix.gamma is not None:
        y = vectors.subtract(g, trail.preconditioned or trail.gradient)
        direction = vectors.add_scaled(direction, mix.gamma, y)
    return course, after._replace(direction=vectors.where(mix.order.go, direction, trail.direction))


def _products(algorithm: Algorithm, course: Course, sums: Sums, landing: Landing) -> Products:
    """The products at the landing. After a leap they follow from those at the trial."""
    ratio = landing.ratio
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
        n=jnp.int32(min(algorithm.n, 2**31 - 1)),
    )


def _from_memory(
    algorithm: Algorithm, x: Vector, course: Course, trail: Trail, previous: Vector, mix: Mix
) -> tuple[Course, Trail]:
    assert trail.memory is not None
    order, p, g = mix.order, mix.products, trail.gradient
    s, y = vectors.scale(p.step, trail.direction), vectors.subtract(g, previous)
    is_new = order.go & ~order.afresh & ~order.straight_on
    sy = p.step * p.dy
    is_new &= (sy > 0) & (p.yy > 0) & jnp.isfinite(1 / sy)  # BFGS needs positive curvature.
    memory = trail.memory.remember(s, y, sy, p.yy, is_new)
    direction = memory.direction(g, lambda vector: algorithm.precondition(x, vector))
    course, taken = _adopt(course, mix, vectors.dot(g, direction), memory.scale > 0)
    steepest = vectors.scale(-jnp.ones_like(p.gg), trail.preconditioned or g)
    direction = vectors.where(taken, direction, vectors.where(order.go, steepest, trail.direction))
    return course, trail._replace(direction=direction, memory=memory.forget(order.go & ~taken))


def _adopt(course: Course, mix: Mix, slope: Array, knows: Array) -> tuple[Course, Array]:
    taken = knows & mix.order.go & ~mix.order.afresh & (slope < 0) & jnp.isfinite(slope)
    taken = computed_once(taken)
    better = course._replace(
        slope=slope,
        # The part along the gradient: the whole would need the preconditioner's inverse.
        direction_square=slope * (slope / course.gradient_square),
        next_step=jnp.ones_like(slope),
        since_restart=mix.products.since_restart,
    )
    return optax.tree.where(taken, better, course), taken
