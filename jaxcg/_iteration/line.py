"""Searching along a direction: the link between the scalar searches and the objective."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.state import Course, Trail
from jaxcg._iteration.vectors import Sums, Vector
from jaxcg._xla import computed_once
from jaxcg.searches._protocol import PROBE, Cursor, Line, Trial


class Hunt(NamedTuple):
    """A search in progress."""

    cursor: Cursor
    lowest_step: Array
    """The step to fall back on: that of the lowest trial, or 0 if none was clearly lower."""
    lowest_value: Array


class Reading(NamedTuple):
    """The scalars of a true evaluation."""

    value: Array
    sums: Sums

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.sums.gg + self.sums.gd)


class Sample(NamedTuple):
    reading: Reading
    gradient: Vector
    preconditioned: Vector


def line_of(algorithm: Algorithm, course: Course, ceiling: Array) -> Line:
    """No search may take the value above `ceiling`, beyond rounding."""
    value = course.objective_value
    rounding = algorithm.unit**0.75 * jnp.abs(value)
    noise = rounding + course.value_noise
    return Line(
        value=value,
        slope=course.slope,
        length_square=course.direction_square,
        guess=course.next_step,
        scaled=algorithm.scales_direction & (course.since_restart > 0),
        noise=noise,
        slack=jnp.maximum(noise, 1e-8 * jnp.abs(value)) + course.value_error,
        headroom=ceiling - value + rounding,
        bend=course.bend,
        estimated=course.estimated,
        recent_worst=functools.reduce(jnp.maximum, course.earlier_values or [], value),
    )


def begin(algorithm: Algorithm, line: Line) -> Hunt:
    return Hunt(algorithm.search.start(line), jnp.zeros_like(line.value), line.value - line.noise)


def value_at(algorithm: Algorithm, x: Vector, direction: Vector, step: Array) -> Array:
    return algorithm.objective.value(vectors.add_scaled(x, step, direction))[0].astype(step.dtype)


def probe(
    algorithm: Algorithm, x: Vector, direction: Vector, line: Line, hunt: Hunt, limit: Array
) -> tuple[Hunt, Array]:
    """Compute values for as long as the search asks for them, `limit` at most, and count them.

    Only scalars change here, so a probe writes no vector.
    """

    def is_wanted(carry: tuple[Hunt, Array]) -> Array:
        return (carry[0].cursor.action == PROBE) & (carry[1] < limit)

    def once(carry: tuple[Hunt, Array]) -> tuple[Hunt, Array]:
        hunt, count = carry
        value = value_at(algorithm, x, direction, hunt.cursor.step)
        return algorithm.on_scalars(_after_probe, line, hunt, value, count)

    carry = hunt, jnp.int32(0)
    return jax.lax.while_loop(is_wanted, once, carry) if algorithm.search.uses_probes else carry


def _after_probe(
    algorithm: Algorithm, line: Line, hunt: Hunt, value: Array, count: Array
) -> tuple[Hunt, Array]:
    value = jnp.where(jnp.isfinite(value), value, jnp.nan)
    return _advanced(hunt, value, algorithm.search.after_value(line, hunt.cursor, value)), count + 1


def compare(
    algorithm: Algorithm, x: Vector, trail: Trail, value: Array, gradient: Vector
) -> Sample:
    preconditioned = algorithm.precondition(x, gradient)
    previous = trail.preconditioned or trail.gradient
    sums = vectors.sums(
        gradient, preconditioned, trail.gradient, previous, trail.direction, algorithm.norm
    )
    return Sample(Reading(value.astype(sums.gg.dtype), sums), gradient, preconditioned)


def measure(
    algorithm: Algorithm, x: Vector, trail: Trail, step: Array
) -> tuple[Sample, Array, Any]:
    """The sample at `step`, and the value and aux data as the objective returned them."""
    assert algorithm.objective.with_gradient is not None
    point = vectors.add_scaled(x, step, trail.direction)
    value, aux, gradient = algorithm.objective.with_gradient(point)
    return compare(algorithm, point, trail, value, gradient), value, aux


def judge(
    algorithm: Algorithm, line: Line, hunt: Hunt, reading: Reading, may_leap: Array | bool = True
) -> Hunt:
    """Show the search the value and slope that it asked for."""
    sums = reading.sums
    value, slope = (jnp.where(reading.is_finite, v, jnp.nan) for v in (reading.value, sums.gd))
    ratio = line.slope / (line.slope - slope)
    landed = gradient_square(sums, ratio)
    leverage = jnp.abs(ratio * (1 - ratio)) * jnp.sqrt(sums.yy / landed)
    # `landed` is a difference, and means nothing once it has cancelled to rounding.
    leverage = jnp.where(may_leap & (landed > 1e3 * algorithm.unit * sums.gg), leverage, jnp.inf)
    trial = Trial(hunt.cursor.step, value, slope)
    return _advanced(hunt, value, algorithm.search.after_slope(line, hunt.cursor, trial, leverage))


def gradient_square(sums: Sums, ratio: Array) -> Array:
    """`‖g‖²` where the gradient, continued in a straight line, has come `ratio` of the way."""
    beyond = ratio - 1
    return sums.gg + jnp.where(beyond == 0, 0, beyond * (sums.yg + sums.gy + beyond * sums.yy))


def _advanced(hunt: Hunt, value: Array, cursor: Cursor) -> Hunt:
    step = hunt.cursor.step
    cursor = cursor.set(action=computed_once(cursor.action), step=computed_once(cursor.step))
    # A step that turns out to have no finite gradient is withdrawn.
    withdrawn = jnp.isnan(value) & (step == hunt.lowest_step)
    kept = jnp.where(withdrawn, 0, hunt.lowest_step), hunt.lowest_value
    return Hunt(cursor, *optax.tree.where(value < hunt.lowest_value, (step, value), kept))
