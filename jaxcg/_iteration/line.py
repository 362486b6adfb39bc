"""Searching along a direction: the link between the scalar searches and the objective."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Sums, Vector
from jaxcg._iteration import runaway
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.state import DescentScalars, DescentVectors
from jaxcg._scale.scale import Scale
from jaxcg.searches._protocol import (
    ACCEPTED,
    LEAPT,
    NEEDS_VALUE,
    LeapRisk,
    Line,
    SearchState,
    Trial,
)

# A sum of many terms keeps about three quarters of its digits.
_ROUNDING_EXPONENT = 0.75
# Where the slopes vouch for a step, its value may rise by this fraction: Hager and Zhang's ε.
_VALUE_SLACK = 1e-8
# A difference that is left with fewer than this many roundings has no digits to go by.
_CANCELLATION = 1e3
# The loosest of the usual Wolfe constants, for a path that bounds have bent.
_BENT_DELTA, _BENT_SIGMA = 1e-4, 0.9


class LineSearch(NamedTuple):
    """A search in progress, and the step to fall back on should it fail."""

    state: SearchState
    lowest_step: Array
    """That of the lowest trial, or 0 if none was clearly lower than the start."""
    lowest_value: Array
    is_guarded: Array
    """Whether trials that seem to have run away are refused."""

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
    free_gradient: Vector
    preconditioned: Vector | None
    """By the user's preconditioner."""


@stored_as(
    "ratio value_error noise_seen", step="size", objective_value="value", bend="nonlinearity"
)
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
    return LineSearch(state, jnp.zeros_like(line.value), line.value - line.noise, jnp.bool_(True))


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
    return shards.while_loop(is_wanted, probe, carry) if algorithm.search.uses_probes else carry


def evaluate(
    algorithm: Algorithm, x: Vector, descent: DescentVectors, step: Array
) -> tuple[TrialScalars, TrialVectors, tuple[Array, Any]]:
    """The trial at `step`, and the value and aux data as the objective returned them."""
    assert algorithm.objective.with_gradient is not None
    point = algorithm.space.point(x, step, descent.direction)
    value, aux, gradient = algorithm.objective.with_gradient(point)
    return *compare(algorithm, point, descent, value, gradient, x), (value, aux)


def compare(
    algorithm: Algorithm,
    point: Vector,
    descent: DescentVectors,
    value: Array,
    gradient: Vector,
    start: Vector | None = None,
) -> tuple[TrialScalars, TrialVectors]:
    """Take the inner products of the gradient at `point` with the vectors of the line. With its
    `start`, they also tell how bounds have bent the way there."""
    free = algorithm.space.free_gradient(point, gradient)
    preconditioned = descent.preconditioned and algorithm.space.precondition(point, free)
    sums = _inner_products(algorithm, point, descent, free, preconditioned, start)
    trial = TrialScalars(value.astype(sums.gg.dtype), sums)
    return trial, TrialVectors(gradient, free, preconditioned)


def _inner_products(
    algorithm: Algorithm,
    point: Vector,
    descent: DescentVectors,
    g: Vector,
    pg: Vector | None,
    start: Vector | None,
) -> Sums:
    """`pg` is `g` times the user's preconditioner. Products are taken from `y` itself, not from
    `g·g` and `g·p`, whose difference cancels in float32."""
    space, y = algorithm.space, vectors.subtract(g, descent.gradient)
    if pg is None or descent.preconditioned is None:
        pg, py = (space.precondition(point, v, descent.scale) for v in (g, y))
        pairs = {} if descent.scale is None else {"plain_gg": (g, g)}
    else:
        py = vectors.subtract(pg, descent.preconditioned)
        pairs = {"gy": (g, py)}
    d = space.moving(point, descent.direction)
    pairs |= {"gd": (g, d), "gg": (g, pg), "yg": (y, pg), "yy": (y, py)}
    largest = {}
    if algorithm.measures_point:
        largest = {"largest_x": vectors.widen(point)}
        pairs["xy"] = list(map(jnp.abs, largest["largest_x"])), list(map(jnp.abs, y))
    if space.has_bounds and start is not None:
        pairs["released"] = space.released(start, descent.gradient, g), g
        largest["inverse_breakpoint"] = space.inverse_breakpoints(start, descent.direction)
    return vectors.sums(pairs, largest, space.projected_gradient(point, g), algorithm.norm)


def is_usable(algorithm: Algorithm, line: Line, search: LineSearch, trial: TrialScalars) -> Array:
    """False outside the domain, and for a step that has run away. Both count as too long."""
    if not algorithm.guards_steps:
        return trial.is_finite
    step = search.state.step
    has_run_away = runaway.has_run_away(line, Trial(step, trial.value, trial.sums.gd))
    if (
        trial.sums.inverse_breakpoint is not None
    ):  # On a path that bounds have bent, the slopes say less.
        has_run_away &= step * trial.sums.inverse_breakpoint < 1
    return trial.is_finite & ~(has_run_away & search.is_guarded)


def report_gradient(
    algorithm: Algorithm,
    line: Line,
    search: LineSearch,
    trial: TrialScalars,
    may_leap: Array,
    scale: Scale | None = None,
) -> LineSearch:
    """Show the search the value and slope that it asked for."""
    can_use = is_usable(algorithm, line, search, trial)
    value, slope = (jnp.where(can_use, v, jnp.nan) for v in (trial.value, trial.sums.gd))
    seen = Trial(search.state.step, value, slope)
    risk = _leap_risk(algorithm, line, seen, trial, may_leap)
    state = algorithm.search.after_slope(line, search.state, seen, risk)
    if scale is not None and algorithm.guards_steps and algorithm.search.uses_slopes:
        state = runaway.held_back(line, scale, search.state, state, seen)
    if trial.sums.inverse_breakpoint is not None:
        state = _accept_on_bent_path(line, state, seen, trial.sums.inverse_breakpoint)
    is_misled = trial.is_finite & ~can_use
    is_misled &= runaway.is_straight(line, seen._replace(slope=trial.sums.gd))
    unguarded = start_search(algorithm, line)._replace(is_guarded=jnp.bool_(False))
    return optax.tree.where(is_misled, unguarded, _with_lowest(search, value, state))


def _leap_risk(
    algorithm: Algorithm, line: Line, seen: Trial, trial: TrialScalars, may_leap: Array
) -> LeapRisk:
    sums = trial.sums
    ratio = line.slope / (line.slope - seen.slope)
    square = interpolated_square(sums, ratio)
    may_leap &= square > _CANCELLATION * algorithm.eps * sums.gg
    if sums.inverse_breakpoint is not None:
        may_leap &= (jnp.maximum(ratio, 1) * seen.step * sums.inverse_breakpoint < 1) & (
            sums.released == 0
        )
    amplification = jnp.abs(ratio * (1 - ratio)) * jnp.sqrt(sums.yy / square)
    return LeapRisk(may_leap, amplification)


def _accept_on_bent_path(
    line: Line, state: SearchState, seen: Trial, inverse_breakpoint: Array
) -> SearchState:
    """The slope jumps at each bound, and may never be flat. So past the first, a decrease
    that would suffice there is enough, unless the slope is still steep."""
    decreases = seen.value <= line.value + _BENT_DELTA * line.slope / inverse_breakpoint
    is_level = seen.value <= line.value + jnp.minimum(line.slack, line.headroom)
    decreases |= is_level & (seen.slope <= -line.slope)
    accept = (seen.step * inverse_breakpoint >= 1) & decreases
    accept &= seen.slope >= _BENT_SIGMA * line.slope
    return state.set(
        action=jnp.where(accept, ACCEPTED, state.action),
        step=jnp.where(accept, seen.step, state.step),
    )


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
    step, value = optax.tree.where(value < search.lowest_value, (step, value), kept)
    return search._replace(state=state, lowest_step=step, lowest_value=value)
