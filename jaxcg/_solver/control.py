"""The decisions of `minimize`, all on scalars: what each pass of the loop is for, and when to stop.

The last gradient of a run is always taken at the point that the run returns.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.direction import Mix, Order, land, steer
from jaxcg._iteration.line import Hunt, Reading, begin, judge, line_of
from jaxcg._iteration.state import Course
from jaxcg._solver import stopping
from jaxcg._solver.result import Iteration, Status
from jaxcg._solver.stopping import RUNNING, Counts, Limits, Progress
from jaxcg._xla import computed_once
from jaxcg.searches._protocol import ACCEPT, GIVE_UP, LEAP, Line

OPEN = 0  # Evaluate the start, and go on from there.
SEARCH = 1  # Evaluate the trial that the search asks for.
VERIFY = 2  # A leap seems to have converged: replace its estimates with the truth.
SETTLE = 3  # The search gave up: move to its lowest trial, if any, and start afresh.
CLOSE = 4  # The run is over: evaluate the point to return, and leave the state as it is.
DONE = 5


class Control(NamedTuple):
    course: Course
    progress: Progress
    counts: Counts
    task: Array
    status: Array
    hunt: Hunt
    is_new_line: Array
    """Whether `hunt` belongs to a line that has been left."""
    step: Array
    """Where along the direction the latest gradient is taken, from the current point."""
    report: Iteration


class Move(NamedTuple):
    """What is to happen to the vectors."""

    moved: Array
    step: Array
    retreat: Array
    mix: Mix


def first_control(
    algorithm: Algorithm, course: Course, progress: Progress, counts: Counts, is_finite: Array
) -> Control:
    zero = jnp.zeros_like(course.slope)
    return Control(
        course=course,
        progress=progress,
        counts=counts,
        task=jnp.int32(OPEN),
        status=jnp.where(is_finite, jnp.int32(RUNNING), Status.NONFINITE_START.value),
        hunt=begin(algorithm, line_of(algorithm, course, progress.first_value)),
        is_new_line=jnp.bool_(True),
        step=zero,
        report=Iteration(counts.nit, zero, zero, zero, counts.nfev, jnp.bool_(False)),
    )


def prepare(algorithm: Algorithm, control: Control, limits: Limits) -> tuple[Line, Hunt, Array]:
    """The line, its search, and how many values that may probe."""
    line = line_of(algorithm, control.course, control.progress.first_value)
    hunt = optax.tree.where(control.is_new_line, begin(algorithm, line), control.hunt)
    spare = stopping.spare_evaluations(limits, control.counts.nfev, control.course.estimated)
    # A callback stops a run by lowering its budget between two lines.
    goes_on = (control.task == SEARCH) & (control.counts.nit < limits.maxiter)
    return line, hunt, jnp.where(goes_on, spare, 0)


def aim(control: Control, hunt: Hunt, probes: Array, spare: Array) -> Control:
    """Where to take the gradient, now that the probes are in."""
    task = jnp.where(
        (control.task == SEARCH) & (hunt.cursor.action == GIVE_UP), SETTLE, control.task
    )
    task = jnp.where((control.task == SEARCH) & (probes >= spare), CLOSE, task)
    step = jnp.where(task == SEARCH, hunt.cursor.step, hunt.lowest_step)
    # A step that was accepted on its value has been counted already.
    is_counted = (task == SEARCH) & (hunt.cursor.action == ACCEPT)
    counts = control.counts._replace(
        nfev=control.counts.nfev + probes + jnp.where(is_counted, 0, 1),
        njev=control.counts.njev + 1,
    )
    hunt = hunt._replace(cursor=hunt.cursor.set(step=step))
    return control._replace(task=task, step=step, hunt=hunt, counts=counts)


def decide(
    algorithm: Algorithm, control: Control, line: Line, reading: Reading, limits: Limits
) -> tuple[Control, Move]:
    """What the gradient that `aim` asked for means."""
    course, progress, counts = control.course, control.progress, control.counts
    task, step, sums = control.task, control.step, reading.sums
    searching = task == SEARCH
    hunt = judge(algorithm, line, control.hunt, reading, progress.may_leap)

    is_end = stopping.is_small(limits, progress, sums.norm)
    is_end |= stopping.is_unbounded(progress, reading.value)
    is_end &= reading.is_finite & (reading.value <= line.value)
    accepted = searching & ((hunt.cursor.action == ACCEPT) | is_end)
    leapt = searching & ~accepted & (hunt.cursor.action == LEAP)
    leapt &= stopping.spare_evaluations(limits, counts.nfev, leapt) >= 0
    moved = accepted | leapt | ((task == SETTLE) & reading.is_finite & (step > 0))
    # A leap lands unseen. If it hit a hole or a wall, begin again without leaps.
    is_sound = reading.is_finite & (reading.value <= line.value + line.headroom)
    retreat = course.estimated & ~searching & (task != OPEN) & (step == 0) & ~is_sound
    is_first = (task == OPEN) & ~_is_same_objective(course, line, reading)
    afresh = is_first | (task == SETTLE)
    go = (moved | afresh | (task == VERIFY)) & reading.is_finite & ~retreat
    moved, leapt, go = map(computed_once, (moved, leapt, go))

    landing = land(hunt.cursor, leapt, step, reading.value)
    course, mix = steer(algorithm, course, sums, landing, Order(go, afresh, task == VERIFY))
    course = course._replace(
        objective_value=jnp.where(retreat, jnp.nan, course.objective_value),
        estimated=course.estimated & ~retreat,
    )
    # After a leap the norm is estimated, as the same multiple of the 2-norm as at the trial.
    value = landing.objective_value
    norm = sums.norm * jnp.where(leapt, jnp.sqrt(course.gradient_square / sums.gg), 1)
    progress = optax.tree.where(is_first, stopping.first_progress(value, norm), progress)
    progress = optax.tree.where(
        moved, stopping.after_move(progress, value, norm, line.noise), progress
    )
    progress = progress._replace(
        failed_searches=progress.failed_searches + jnp.where((task == SETTLE) & ~moved, 1, 0),
        may_leap=control.progress.may_leap & ~retreat,
    )
    # A restart counts when a step is taken along it.
    was_restart = (control.course.since_restart == 0) & (counts.nit > 0)
    counts = counts._replace(
        nit=counts.nit + jnp.where(moved, 1, 0),
        restarts=counts.restarts + jnp.where(moved & was_restart, 1, 0),
    )

    is_answer = (go & ~leapt) | (task == OPEN) | (task == CLOSE)
    status = stopping.status(limits, progress, counts, course, reading, is_answer, task == OPEN)
    status = jnp.where(control.status == Status.NONFINITE_START.value, control.status, status)
    status = computed_once(status)
    next_task = jnp.where(status == RUNNING, SEARCH, jnp.where(is_answer, DONE, CLOSE))
    next_task = jnp.where(leapt & stopping.is_small(limits, progress, norm), VERIFY, next_task)

    last_step = jnp.where(moved, landing.step, control.report.step)
    report = Iteration(counts.nit, value, norm, last_step, counts.nfev, leapt)
    action = jnp.where(searching, hunt.cursor.action, GIVE_UP)
    return Control(
        course=course,
        progress=progress,
        counts=counts,
        task=jnp.where(retreat, OPEN, next_task).astype(jnp.int32),
        status=status,
        hunt=hunt._replace(cursor=hunt.cursor.set(action=action)),
        is_new_line=go | retreat | (task == OPEN),
        step=jnp.where(moved, 0, step),
        report=optax.tree.where(moved | (is_answer & (step == 0)), report, control.report),
    ), Move(moved, landing.step, retreat, mix)


def _is_same_objective(course: Course, line: Line, reading: Reading) -> Array:
    """False for a new state, and for one that is resumed with other data."""
    leeway = jnp.where(course.estimated, 100 * course.value_error - line.guess * line.slope, 0)
    return jnp.abs(reading.value - line.value) <= line.noise + leeway
