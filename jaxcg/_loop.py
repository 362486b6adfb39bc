"""The loop of `minimize`: one gradient per pass, whatever that pass is for.

So the objective is compiled once, and under `vmap` no problem waits for another's line search.
The last gradient of a run is always taken at the point that the run returns.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _history as history
from jaxcg import _iteration as iteration
from jaxcg import _stopping as stopping
from jaxcg import _vectors as vectors
from jaxcg._direction import Order, turn
from jaxcg._iteration import Algorithm, Course, Landing, Lowest, Sample
from jaxcg._result import Iteration, Status
from jaxcg._state import State
from jaxcg._stopping import Limits
from jaxcg._vectors import Vector
from jaxcg.searches._protocol import ACCEPT, GIVE_UP, LEAP, Cursor

# What a pass is for.
OPEN = 0  # Evaluate the start, and go on from there.
SEARCH = 1  # Evaluate the trial that the search asks for.
VERIFY = 2  # A leap seems to have converged: replace its estimates with the truth.
SETTLE = 3  # The search gave up: move to its lowest trial, if any, and start afresh.
CLOSE = 4  # The run is over: evaluate the point to return, and leave the state as it is.
DONE = 5

_RUNNING = -1


class Point(NamedTuple):
    """A point with what the objective returned there."""

    value: Array
    aux: Any
    gradient: Vector
    x: Vector | None = None


class Run(NamedTuple):
    state: State
    task: Array
    status: Array
    cursor: Cursor
    lowest: Lowest
    last: Point
    """The latest evaluation."""
    offset: Array
    """How far that was from `state.x`, along the direction."""
    best: Point | None
    """Kept only for a search that may go uphill."""
    report: Iteration
    history: Iteration | None


class Pause(NamedTuple):
    """The counts at which to hand control back. A pause does not disturb the run."""

    nit: Any
    nfev: Any


def open_run(algorithm: Algorithm, state: State, rows: int) -> Run:
    line = iteration.line_of(algorithm, state.course, state.progress.first_value)
    zero = jnp.zeros_like(line.value)
    value, aux = jax.tree.map(jnp.zeros_like, algorithm.objective.value.output_types)
    last = Point(value, aux, state.course.gradient)
    return Run(
        state,
        jnp.int32(OPEN),
        jnp.int32(_RUNNING),
        *iteration.begin(algorithm, line),
        last=last,
        offset=zero,
        best=last._replace(x=state.x) if algorithm.search.window > 1 else None,
        report=Iteration(state.nit, zero, zero, zero, state.nfev, jnp.bool_(False)),
        history=history.blank(rows, zero.dtype) if rows else None,
    )


def advance(algorithm: Algorithm, run: Run, origin: Vector, limits: Limits, pause: Pause | None) -> Run:
    """Run to the end, or to the pause. `origin` is the point at which this call began."""

    def goes_on(run: Run) -> Array:
        if pause is None:
            return run.task != DONE
        is_due = (run.state.nit >= pause.nit) | (run.state.nfev >= pause.nfev)
        return (run.task != DONE) & ~(is_due & (run.task == SEARCH))

    return jax.lax.while_loop(goes_on, lambda run: _pass(algorithm, run, origin, limits), run)


def _pass(algorithm: Algorithm, run: Run, origin: Vector, limits: Limits) -> Run:
    state, course = run.state, run.state.course
    line = iteration.line_of(algorithm, course, state.progress.first_value)

    # Probe, which may change what this pass is for.
    spare = jnp.where(run.task == SEARCH, _spare_evaluations(state, limits), 0)
    start = run.cursor, run.lowest
    cursor, lowest, probes = iteration.probe(algorithm, state.x, course, line, start, spare)
    task = jnp.where((run.task == SEARCH) & (cursor.action == GIVE_UP), SETTLE, run.task)
    task = jnp.where((run.task == SEARCH) & (probes >= spare), CLOSE, task)
    searching = task == SEARCH

    # Take the gradient. A step that was accepted on its value has been counted already.
    step = jnp.where(searching, cursor.step, lowest.step)
    sample, value, aux = iteration.measure(algorithm, state.x, course, step)
    is_new = ~searching | (cursor.action != ACCEPT)
    state = state._replace(nfev=state.nfev + probes + is_new.astype(jnp.int32), njev=state.njev + 1)
    cursor, lowest = iteration.judge(
        algorithm, course, line, (cursor.set(step=step), lowest), sample, state.may_leap
    )

    # Decide where that leaves us.
    is_end = (sample.sums.norm <= stopping.tolerance(limits, state.progress)) & sample.is_finite
    is_end |= stopping.is_unbounded(state.progress, sample.value) & sample.is_finite
    accepted = searching & ((cursor.action == ACCEPT) | (is_end & (sample.value <= line.value)))
    leapt = searching & ~accepted & (cursor.action == LEAP)
    if limits.maxfev is not None:
        leapt &= limits.maxfev - state.nfev >= 2
    settled = (task == SETTLE) & sample.is_finite
    moved = accepted | leapt | (settled & (step > 0))
    # A leap lands unseen. If it hit a hole or a wall, begin again without leaps.
    is_sound = sample.is_finite & (sample.value <= line.value + line.headroom)
    retreat = course.estimated & ~searching & (task != OPEN) & (step == 0) & ~is_sound
    is_first = (task == OPEN) & ~_is_same_objective(course, line.noise, sample)
    order = Order(
        go=(moved | settled | is_first | (task == VERIFY)) & sample.is_finite,
        afresh=settled | is_first,
        straight_on=task == VERIFY,
    )

    landing = optax.tree.where(leapt, iteration.landing_of(cursor, step), _at(sample, step, cursor))
    x = vectors.where(moved, vectors.add_scaled(state.x, landing.step, course.direction), state.x)
    if algorithm.search.leaps:
        x = vectors.where(retreat, origin, x)
    course, restarted = turn(algorithm, x, course, sample, landing, order)
    # After a leap the norm is estimated, as the same multiple of the 2-norm as at the trial.
    norm = sample.sums.norm * jnp.where(leapt, jnp.sqrt(course.gradient_square / sample.sums.gg), 1)

    progress = state.progress
    progress = optax.tree.where(
        moved, stopping.after_move(progress, landing.value, norm, line.noise), progress
    )
    failed = (task == SETTLE) & ~moved
    progress = progress._replace(failed_searches=progress.failed_searches + failed.astype(jnp.int32))
    progress = optax.tree.where(is_first, stopping.first_progress(sample.value, norm), progress)
    state = state._replace(
        x=x,
        course=course._replace(
            objective_value=jnp.where(retreat, jnp.nan, course.objective_value),
            estimated=course.estimated & ~retreat,
        ),
        progress=progress,
        nit=state.nit + moved.astype(jnp.int32),
        restarts=state.restarts + (restarted & ~is_first).astype(jnp.int32),
        may_leap=state.may_leap & ~retreat,
    )

    # Choose the next pass.
    is_answer = (order.go & ~leapt) | (task == OPEN) | (task == CLOSE)
    status = _status(state, sample, limits, is_answer, task)
    seems_converged = leapt & (norm <= stopping.tolerance(limits, progress))
    ending = jnp.where(is_answer, DONE, CLOSE)
    next_task = jnp.where(seems_converged, VERIFY, jnp.where(status == _RUNNING, SEARCH, ending))
    line = iteration.line_of(algorithm, state.course, progress.first_value)
    cursor = cursor.set(action=jnp.where(searching, cursor.action, GIVE_UP))
    cursor, lowest = optax.tree.where(
        order.go | (task == OPEN) | retreat, iteration.begin(algorithm, line), (cursor, lowest)
    )

    last = Point(value, aux, sample.gradient)
    offset = jnp.where(moved, 0, step)
    best = run.best
    if best is not None:
        is_best = (task == OPEN) | (moved & (value <= best.value + line.noise.astype(value.dtype)))
        best = optax.tree.where(is_best, last._replace(x=x), best)
    report = Iteration(
        state.nit, landing.value, norm, jnp.where(moved, landing.step, run.report.step), state.nfev, leapt
    )
    report = optax.tree.where(moved | (is_answer & (step == 0)), report, run.report)
    return Run(
        state=state,
        task=jnp.where(retreat, OPEN, next_task).astype(jnp.int32),
        status=status,
        cursor=cursor,
        lowest=lowest,
        last=last,
        offset=offset,
        best=best,
        report=report,
        history=run.history and history.record(run.history, report),
    )


def _at(sample: Sample, step: Array, cursor: Cursor) -> Landing:
    zero = jnp.zeros_like(step)
    return Landing(step, sample.value, zero + 1, cursor.bend, zero, cursor.noise_seen)


def _spare_evaluations(state: State, limits: Limits) -> Array:
    """The budget left, less one to close with and, after a leap, one to retreat with."""
    if limits.maxfev is None:
        return jnp.int32(2**31 - 1)
    return limits.maxfev - state.nfev - 1 - state.course.estimated.astype(jnp.int32)


def _is_same_objective(course: Course, noise: Array, sample: Sample) -> Array:
    """False for a new state, and for one that is resumed with other data."""
    leeway = jnp.where(course.estimated, 100 * course.value_error - course.next_step * course.slope, 0)
    return jnp.abs(sample.value - course.objective_value) <= noise + leeway


def _status(state: State, sample: Sample, limits: Limits, is_answer: Array, task: Array) -> Array:
    """The first reason to stop that holds. `is_answer` says that the sample may be returned."""
    progress, norm, opening = state.progress, sample.sums.norm, task == OPEN
    converged = jnp.isfinite(sample.value) & (norm <= stopping.tolerance(limits, progress))
    is_sane = norm < jnp.finfo(norm.dtype).max ** 0.4
    is_audible = norm > jnp.finfo(norm.dtype).tiny ** 0.4
    is_indefinite = (sample.sums.gg < 0) | (is_sane & is_audible & ~(sample.sums.gg > 0))
    reasons: list[tuple[Any, Any]] = [
        (opening & ~jnp.isfinite(sample.value), Status.NONFINITE_VALUE.value),
        (is_answer & converged, Status.CONVERGED.value),
        (is_answer & is_indefinite, Status.BAD_PRECONDITIONER.value),
        (opening & ~sample.is_finite, Status.NONFINITE_GRADIENT.value),
        (stopping.is_unbounded(progress, state.course.objective_value), Status.UNBOUNDED.value),
        (stopping.has_stalled(progress, state.nit), stopping.name_stall(progress, sample.value, norm)),
        (state.nit >= limits.maxiter, Status.MAX_ITERATIONS.value),
        (_spare_evaluations(state, limits) <= 0, Status.MAX_EVALUATIONS.value),
    ]
    status = jnp.int32(_RUNNING)
    for holds, name in reversed(reasons):
        status = jnp.where(holds, jnp.asarray(name, jnp.int32), status)
    return status
