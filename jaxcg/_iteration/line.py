"""Searching along a direction: the link between the scalar searches and the objective.

- A *trial* is a point of the line at which the objective is evaluated. A *probe* is one at which
  only the value is computed.
- A *leap* is a step to the minimum of a parabola that fits the line, where the gradient is
  interpolated and not computed.
- A *breakpoint* is the step at which an entry meets a bound. Past the first, the path is *bent*.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Sums, Vector
from jaxcg._iteration import constants, runaway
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


class LineSearch(NamedTuple):
    """A search in progress, and the step to fall back on should it fail."""

    state: SearchState
    """The state of the scalar search."""
    lowest_step: Array
    """The step of the lowest trial. It is 0, the start itself, if none was clearly lower."""
    lowest_value: Array
    """The value that a trial must get below in order to become the lowest."""
    is_guarded: Array
    """Whether trials that seem to have run away are refused."""

    def set(self, **fields: Any) -> "LineSearch":
        """Return the search with these fields of its `state` replaced."""
        return self._replace(state=self.state.set(**fields))


class TrialScalars(NamedTuple):
    """All that decisions need to know of a point where the gradient was computed."""

    value: Array
    """The value, in the dtype of the solver's scalars."""
    sums: Sums
    """The inner products of the gradient with the vectors of the line."""

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.sums.gg + self.sums.gd)


class TrialVectors(NamedTuple):
    """The vectors of a point where the gradient was computed."""

    gradient: Vector
    """The gradient as the objective returned it."""
    free_gradient: Vector
    """The gradient with zeros where a bound holds the entry."""
    preconditioned: Vector | None
    """The free gradient times the user's preconditioner, or None without one."""


@stored_as(
    "ratio value_error noise_seen", step="size", objective_value="value", bend="nonlinearity"
)
class Step(NamedTuple):
    """How a search ended."""

    size: Array
    """The step, as a multiple of the direction."""
    value: Array
    """The value where it ends. After a leap it is an estimate."""
    ratio: Array
    """`size` over the step of the last trial: 1 unless the search leapt."""
    nonlinearity: Array
    """How far the line was from a parabola, from 0 to 1."""
    value_error: Array
    """How far `value` may be off: 0 unless the search leapt."""
    noise_seen: Array
    """The noise that the search has seen in the values."""


def line_of(algorithm: Algorithm, descent: DescentScalars, ceiling: Array) -> Line:
    """Return what a search knows of the line before its first trial.

    No search may take the value above `ceiling`, beyond rounding.
    """
    value = descent.value
    rounding = algorithm.eps**constants.ROUNDING_EXPONENT * jnp.abs(value)
    noise = rounding + descent.value_noise
    return Line(
        value=value,
        slope=descent.slope,
        direction_square=descent.direction_square,
        first_step=descent.first_step,
        trusts_first_step=algorithm.scales_direction & (descent.since_restart > 0),
        noise=noise,
        slack=jnp.maximum(noise, constants.VALUE_SLACK * jnp.abs(value)) + descent.value_error,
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
    """Compute the value and gradient at `step` along the direction.

    Returns the trial's scalars, its vectors, and the value and aux data as the objective gave them.
    """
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
    """Take the inner products of the gradient at `point` with the vectors of the line.

    Given the line's `start`, they also tell how bounds have bent the way there.
    """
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
    """Return all the reductions at a new gradient `g`, taken in one pass over memory.

    `pg` is `g` times the user's preconditioner. Products are taken from `y` itself, not from `g·g`
    and `g·p`, whose difference cancels in float32.
    """
    space, y = algorithm.space, vectors.subtract(g, descent.gradient)
    if pg is None or descent.preconditioned is None:
        pg, py = (space.precondition(point, v, descent.scale) for v in (g, y))
        factors = {} if descent.scale is None else {"plain_gg": (g, g)}
    else:
        py = vectors.subtract(pg, descent.preconditioned)
        factors = {"gy": (g, py)}
    d = space.moving(point, descent.direction)
    factors |= {"gd": (g, d), "gg": (g, pg), "yg": (y, pg), "yy": (y, py)}
    largest = {}
    if algorithm.measures_point:
        largest = {"largest_x": vectors.widen(point)}
        factors["xy"] = list(map(jnp.abs, largest["largest_x"])), list(map(jnp.abs, y))
    if space.has_bounds and start is not None:
        factors["released"] = space.released(start, descent.gradient, g), g
        largest["inverse_breakpoint"] = space.inverse_breakpoints(start, descent.direction)
    return vectors.sums(factors, largest, space.projected_gradient(point, g), algorithm.norm)


def is_usable(algorithm: Algorithm, line: Line, search: LineSearch, trial: TrialScalars) -> Array:
    """Return whether the trial is within the domain and has not run away.

    The search takes any other trial for one that is too long.
    """
    if not algorithm.guards_steps:
        return trial.is_finite
    step = search.state.step
    has_run_away = runaway.has_run_away(line, Trial(step, trial.value, trial.sums.gd))
    # On a path that bounds have bent, the slopes say less.
    if trial.sums.inverse_breakpoint is not None:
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
    # If the guard has refused a trial on a straight line, the search begins again without it.
    is_misled = trial.is_finite & ~can_use
    is_misled &= runaway.is_straight(line, seen._replace(slope=trial.sums.gd))
    unguarded = start_search(algorithm, line)._replace(is_guarded=jnp.bool_(False))
    return optax.tree.where(is_misled, unguarded, _with_lowest(search, value, state))


def _leap_risk(
    algorithm: Algorithm, line: Line, seen: Trial, trial: TrialScalars, may_leap: Array
) -> LeapRisk:
    """Return whether the search may leap from this trial, and how a leap would magnify errors.

    It may not if the interpolated gradient would cancel, or if an entry meets or leaves a bound on
    the way.
    """
    sums = trial.sums
    ratio = line.slope / (line.slope - seen.slope)
    square = interpolated_square(sums, ratio)
    may_leap &= square > constants.LEAP_CANCELLATION * algorithm.eps * sums.gg
    if sums.inverse_breakpoint is not None:
        meets_no_bound = jnp.maximum(ratio, 1) * seen.step * sums.inverse_breakpoint < 1
        may_leap &= meets_no_bound & (sums.released == 0)
    amplification = jnp.abs(ratio * (1 - ratio)) * jnp.sqrt(sums.yy / square)
    return LeapRisk(may_leap, amplification)


def _accept_on_bent_path(
    line: Line, state: SearchState, seen: Trial, inverse_breakpoint: Array
) -> SearchState:
    """Accept a trial past the first breakpoint on looser terms than the search's own.

    The slope jumps at each bound, and may never be flat. So a decrease that would suffice at the
    first breakpoint is enough, unless the slope is still steep.
    """
    decreases = seen.value <= line.value + constants.BENT_DELTA * line.slope / inverse_breakpoint
    is_no_higher = seen.value <= line.value + jnp.minimum(line.slack, line.headroom)
    decreases |= is_no_higher & (seen.slope <= -line.slope)
    accept = (seen.step * inverse_breakpoint >= 1) & decreases
    accept &= seen.slope >= constants.BENT_SIGMA * line.slope
    return state.set(
        action=jnp.where(accept, ACCEPTED, state.action),
        step=jnp.where(accept, seen.step, state.step),
    )


def step_taken(state: SearchState, leapt: Array, trial_step: Array, trial_value: Array) -> Step:
    """Return the step to the last trial, or to where the search leapt from there."""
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
    """Return `‖g‖²` at `ratio` times the trial's step, if the gradient changes linearly."""
    beyond = ratio - 1
    return sums.gg + jnp.where(beyond == 0, 0, beyond * (sums.yg + sums.gy + beyond * sums.yy))


def _report_value(
    algorithm: Algorithm, line: Line, search: LineSearch, value: Array, count: Array
) -> tuple[LineSearch, Array]:
    value = jnp.where(jnp.isfinite(value), value, jnp.nan)
    state = algorithm.search.after_value(line, search.state, value)
    return _with_lowest(search, value, state), count + 1


def _with_lowest(search: LineSearch, value: Array, state: SearchState) -> LineSearch:
    """Return the search in its new `state`, with the trial as its lowest if `value` is that."""
    step = search.state.step
    # A step that turns out to have no finite gradient is withdrawn.
    withdrawn = jnp.isnan(value) & (step == search.lowest_step)
    kept = jnp.where(withdrawn, 0, search.lowest_step), search.lowest_value
    step, value = optax.tree.where(value < search.lowest_value, (step, value), kept)
    return search._replace(state=state, lowest_step=step, lowest_value=value)
