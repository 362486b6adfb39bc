"""Searching along a direction: the link between the scalar searches and the objective."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.state import DescentScalars, DescentVectors
from jaxcg._iteration.vectors import Sums, Vector
from jaxcg.searches._protocol import LEAPT, NEEDS_VALUE, LeapRisk, Line, SearchState, Trial

# A sum of many terms keeps about three quarters of its digits.
_ROUNDING_EXPONENT = 0.75
# Where the slopes vouch for a step, its value may rise by this fraction: Hager and Zhang's ε.
_VALUE_SLACK = 1e-8
# A difference that is left with fewer than this many roundings has no digits to go by.
_CANCELLATION = 1e3


class LineSearch(NamedTuple):
    """A search in progress, and the step to fall back on should it fail."""

    state: SearchState
    lowest_step: Array
    """That of the lowest trial, or 0 if none was clearly lower than the start."""
    lowest_value: Array

    def set(self, **fields: Any) -> "LineSearch":
        return self._replace(state=self.state.set(**fields))


class TrialScalars(NamedTuple):
    """All that decisions need to know of a point where the gradient was computed."""

    value: Array
    sums: Sums

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.sums.gg + self.sums.gd)


class TrialVectors(NamedTuple):
    gradient: Vector
    preconditioned: Vector


class Step(NamedTuple):
    """How a search ended."""

    size: Array
    value: Array
    ratio: Array
    """`size` over the step of the last trial: 1 unless the search leapt."""
    nonlinearity: Array
    value_error: Array
    noise_seen: Array


def line_of(algorithm: Algorithm, descent: DescentScalars, ceiling: Array) -> Line:
    """No search may take the value above `ceiling`, beyond rounding."""
    value = descent.value
    rounding = algorithm.eps**_ROUNDING_EXPONENT * jnp.abs(value)
    noise = rounding + descent.value_noise
    return Line(
        value=value,
        slope=descent.slope,
        direction_square=descent.direction_square,
        first_step=descent.first_step,
        trusts_first_step=algorithm.scales_direction & (descent.since_restart > 0),
        noise=noise,
        slack=jnp.maximum(noise, _VALUE_SLACK * jnp.abs(value)) + descent.value_error,
        headroom=ceiling - value + rounding,
        nonlinearity=descent.nonlinearity,
        estimated=descent.estimated,
        highest_recent_value=functools.reduce(jnp.maximum, descent.earlier_values or [], value),
    )


def start_search(algorithm: Algorithm, line: Line) -> LineSearch:
    state = algorithm.search.start(line)
    return LineSearch(state, jnp.zeros_like(line.value), line.value - line.noise)


def value_at(algorithm: Algorithm, x: Vector, direction: Vector, step: Array) -> Array:
    point = algorithm.space.point(x, step, direction)
    return algorithm.objective.value(point)[0].astype(step.dtype)


def run_probes(
    algorithm: Algorithm, x: Vector, direction: Vector, line: Line, search: LineSearch, limit: Array
) -> tuple[LineSearch, Array]:
    """Compute values for as long as the search asks for them, `limit` at most, and count them.

    Only scalars change here, so a probe writes no vector.
    """

    def is_wanted(carry: tuple[LineSearch, Array]) -> Array:
        return (carry[0].state.action == NEEDS_VALUE) & (carry[1] < limit)

    def probe(carry: tuple[LineSearch, Array]) -> tuple[LineSearch, Array]:
        search, count = carry
        value = value_at(algorithm, x, direction, search.state.step)
        return algorithm.on_scalars(_report_value, line, search, value, count)

    carry = search, jnp.int32(0)
    return jax.lax.while_loop(is_wanted, probe, carry) if algorithm.search.uses_probes else carry


def evaluate(
    algorithm: Algorithm, x: Vector, descent: DescentVectors, step: Array
) -> tuple[TrialScalars, TrialVectors, tuple[Array, Any]]:
    """The trial at `step`, and the value and aux data as the objective returned them."""
    assert algorithm.objective.with_gradient is not None
    point = algorithm.space.point(x, step, descent.direction)
    value, aux, gradient = algorithm.objective.with_gradient(point)
    return *compare(algorithm, point, descent, value, gradient), (value, aux)


def compare(
    algorithm: Algorithm, point: Vector, descent: DescentVectors, value: Array, gradient: Vector
) -> tuple[TrialScalars, TrialVectors]:
    """Take the inner products of the gradient at `point` with the vectors of the line."""
    preconditioned = algorithm.space.precondition(point, gradient)
    previous = descent.preconditioned or descent.gradient
    sums = vectors.sums(
        gradient, preconditioned, descent.gradient, previous, descent.direction, algorithm.norm
    )
    return TrialScalars(value.astype(sums.gg.dtype), sums), TrialVectors(gradient, preconditioned)


def report_gradient(
    algorithm: Algorithm, line: Line, search: LineSearch, trial: TrialScalars, may_leap: Array
) -> LineSearch:
    """Show the search the value and slope that it asked for."""
    sums = trial.sums
    value, slope = (jnp.where(trial.is_finite, v, jnp.nan) for v in (trial.value, sums.gd))
    ratio = line.slope / (line.slope - slope)
    square = interpolated_square(sums, ratio)
    risk = LeapRisk(
        is_allowed=may_leap & (square > _CANCELLATION * algorithm.eps * sums.gg),
        amplification=jnp.abs(ratio * (1 - ratio)) * jnp.sqrt(sums.yy / square),
    )
    seen = Trial(search.state.step, value, slope)
    return _with_lowest(search, value, algorithm.search.after_slope(line, search.state, seen, risk))


def step_taken(state: SearchState, leapt: Array, trial_step: Array, trial_value: Array) -> Step:
    """The step to the last trial, or to where the search leapt from there."""
    return Step(
        size=jnp.where(leapt, state.step, trial_step),
        value=jnp.where(leapt, state.value, trial_value),
        ratio=jnp.where(leapt, state.step / trial_step, 1),
        nonlinearity=state.nonlinearity,
        value_error=jnp.where(leapt, state.value_error, 0),
        noise_seen=state.noise_seen,
    )


def has_leapt(search: LineSearch) -> Array:
    return search.state.action == LEAPT


def interpolated_square(sums: Sums, ratio: Array) -> Array:
    """`‖g‖²` where the gradient, continued in a straight line, has come `ratio` of the way."""
    beyond = ratio - 1
    return sums.gg + jnp.where(beyond == 0, 0, beyond * (sums.yg + sums.gy + beyond * sums.yy))


def _report_value(
    algorithm: Algorithm, line: Line, search: LineSearch, value: Array, count: Array
) -> tuple[LineSearch, Array]:
    value = jnp.where(jnp.isfinite(value), value, jnp.nan)
    state = algorithm.search.after_value(line, search.state, value)
    return _with_lowest(search, value, state), count + 1


def _with_lowest(search: LineSearch, value: Array, state: SearchState) -> LineSearch:
    step = search.state.step
    # A step that turns out to have no finite gradient is withdrawn.
    withdrawn = jnp.isnan(value) & (step == search.lowest_step)
    kept = jnp.where(withdrawn, 0, search.lowest_step), search.lowest_value
    return LineSearch(state, *optax.tree.where(value < search.lowest_value, (step, value), kept))
