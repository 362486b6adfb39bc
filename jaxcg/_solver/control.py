"""The decisions of `minimize`, all on scalars: what each pass of the loop is for, and what follows.

The last gradient of a run is always taken at the point that the run returns.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.direction import Recurrence, Request, choose_direction
from jaxcg._iteration.line import (
    LineSearch,
    Step,
    TrialScalars,
    has_leapt,
    line_of,
    report_gradient,
    start_search,
    step_taken,
)
from jaxcg._iteration.state import DescentScalars
from jaxcg._solver import stopping
from jaxcg._solver.result import Iteration, Status
from jaxcg._solver.stopping import RUNNING, Counts, Limits, Progress
from jaxcg.searches._protocol import ACCEPTED, FAILED, Line

# What the gradient of a pass is for.
START = 0  # The point at which the call begins.
SEARCH = 1  # The trial that the search asks for.
VERIFY = 2  # A leap seems to have converged: replace its estimates with the truth.
FALL_BACK = 3  # The search failed: move to its lowest trial, if any, and restart.
CLOSE = 4  # The run is over: evaluate the point to return, and leave the state as it is.
DONE = 5

# A leap's bound on its error is rough, so a resumed value may miss it by this factor.
_LEAP_ERROR_MARGIN = 100


class Control(NamedTuple):
    descent: DescentScalars
    progress: Progress
    counts: Counts
    phase: Array
    status: Array
    is_new_line: Array
    """Whether the last search is over, so that the next pass starts another."""
    trial_step: Array
    """Where along the direction the latest gradient is taken, from the current point."""
    report: Iteration


class Move(NamedTuple):
    """What is to happen to the vectors."""

    moves: Array
    step: Array
    returns_to_start: Array
    recurrence: Recurrence


class _Verdict(NamedTuple):
    """What a gradient has shown."""

    moves: Array
    leaps: Array
    """Implies `moves`."""
    returns_to_start: Array
    is_new_objective: Array


def first_control(
    descent: DescentScalars, progress: Progress, counts: Counts, is_finite: Array
) -> Control:
    zero = jnp.zeros_like(descent.slope)
    return Control(
        descent=descent,
        progress=progress,
        counts=counts,
        phase=jnp.int32(START),
        status=jnp.where(is_finite, jnp.int32(RUNNING), Status.NONFINITE_START.value),
        is_new_line=jnp.bool_(True),
        trial_step=zero,
        report=Iteration(counts.nit, zero, zero, zero, counts.nfev, jnp.bool_(False)),
    )


def open_line(
    algorithm: Algorithm, control: Control, search: LineSearch, limits: Limits
) -> tuple[Line, LineSearch, Array]:
    """The line, its search, and how many probes the budget allows."""
    line = line_of(algorithm, control.descent, control.progress.first_value)
    search = optax.tree.where(control.is_new_line, start_search(algorithm, line), search)
    spare = stopping.spare_evaluations(limits, control.counts.nfev, control.descent.estimated)
    # A callback stops a run by lowering its budget between two lines.
    goes_on = (control.phase == SEARCH) & (control.counts.nit < limits.maxiter)
    return line, search, jnp.where(goes_on, spare, 0)


def choose_trial(
    control: Control, search: LineSearch, probes: Array, allowed: Array
) -> tuple[Control, LineSearch]:
    """Where to take the gradient, now that the probes are in."""
    was_searching, action = control.phase == SEARCH, search.state.action
    phase = jnp.where(was_searching & (action == FAILED), FALL_BACK, control.phase)
    phase = jnp.where(was_searching & (probes >= allowed), CLOSE, phase)
    step = jnp.where(phase == SEARCH, search.state.step, search.lowest_step)
    # A step that was accepted on its value has been counted already.
    is_counted = (phase == SEARCH) & (action == ACCEPTED)
    counts = control.counts._replace(
        nfev=control.counts.nfev + probes + jnp.where(is_counted, 0, 1),
        njev=control.counts.njev + 1,
    )
    return control._replace(phase=phase, trial_step=step, counts=counts), search.set(step=step)


def decide(
    algorithm: Algorithm,
    control: Control,
    line: Line,
    search: LineSearch,
    trial: TrialScalars,
    limits: Limits,
) -> tuple[Control, LineSearch, Move]:
    """Take the step or not, choose the next direction, and say whether the run is over."""
    search = report_gradient(algorithm, line, search, trial, control.progress.may_leap)
    verdict = _judge(control, line, search, trial, limits)
    request = _request(control.phase, verdict, trial)
    step = step_taken(search.state, verdict.leaps, control.trial_step, trial.value)
    descent, recurrence = choose_direction(algorithm, control.descent, trial.sums, step, request)
    descent = descent._replace(estimated=descent.estimated & ~verdict.returns_to_start)

    # After a leap the norm is estimated, as the same multiple of the 2-norm as at the trial.
    shrinkage = jnp.sqrt(descent.gradient_square / trial.sums.gg)
    norm = trial.sums.norm * jnp.where(verdict.leaps, shrinkage, 1)
    new = control._replace(
        descent=descent,
        progress=_progress(control, verdict, step.value, norm, line.noise),
        counts=_counts(control, verdict.moves),
        is_new_line=request.is_wanted | verdict.returns_to_start | (control.phase == START),
        trial_step=jnp.where(verdict.moves, 0, control.trial_step),
    )
    # Only a point whose own gradient is at hand may be returned.
    is_at_hand = request.is_wanted & ~verdict.leaps
    is_at_hand |= (control.phase == START) | (control.phase == CLOSE)
    status = _status(new, trial, limits, is_at_hand)
    seems_converged = verdict.leaps & stopping.is_small(limits, new.progress, norm)
    new = new._replace(
        status=status,
        phase=_next_phase(status, verdict, is_at_hand, seems_converged),
        report=_report(new, verdict, step, norm, is_at_hand),
    )
    search = search.set(action=jnp.where(control.phase == SEARCH, search.state.action, FAILED))
    return new, search, Move(verdict.moves, step.size, verdict.returns_to_start, recurrence)


def _judge(
    control: Control, line: Line, search: LineSearch, trial: TrialScalars, limits: Limits
) -> _Verdict:
    """A step is taken if the search accepts it or leaps, if it ends the run, or as a fall-back."""
    phase, progress = control.phase, control.progress
    ends_run = stopping.is_small(limits, progress, trial.sums.norm)
    ends_run |= stopping.is_unbounded(progress, trial.value)
    ends_run &= trial.is_finite & (trial.value <= line.value)
    accepts = (phase == SEARCH) & ((search.state.action == ACCEPTED) | ends_run)
    leaps = (phase == SEARCH) & ~accepts & has_leapt(search)
    leaps &= stopping.spare_evaluations(limits, control.counts.nfev, leaps) >= 0
    falls_back = (phase == FALL_BACK) & trial.is_finite & (control.trial_step > 0)

    # A leap ends unseen. If that was in a hole or a wall, begin again without leaps.
    sees_leap = line.estimated & (phase != SEARCH) & (phase != START) & (control.trial_step == 0)
    is_sound = trial.is_finite & (trial.value <= line.value + line.headroom)
    is_new_objective = (phase == START) & ~_is_same_objective(control, line, trial.value)
    return _Verdict(accepts | leaps | falls_back, leaps, sees_leap & ~is_sound, is_new_objective)


def _is_same_objective(control: Control, line: Line, value: Array) -> Array:
    """False for a new state, and for one that is resumed with other data."""
    leap_error = _LEAP_ERROR_MARGIN * control.descent.value_error - line.first_step * line.slope
    leeway = line.noise + jnp.where(line.estimated, leap_error, 0)
    return control.progress.has_started & (jnp.abs(value - line.value) <= leeway)


def _request(phase: Array, verdict: _Verdict, trial: TrialScalars) -> Request:
    forgets = verdict.is_new_objective | (phase == FALL_BACK)
    is_wanted = verdict.moves | forgets | (phase == VERIFY)
    is_wanted &= trial.is_finite & ~verdict.returns_to_start
    return Request(is_wanted, forgets, keeps_direction=phase == VERIFY)


def _progress(
    control: Control, verdict: _Verdict, value: Array, norm: Array, noise: Array
) -> Progress:
    old = control.progress
    new = optax.tree.where(verdict.is_new_objective, stopping.first_progress(value, norm), old)
    new = optax.tree.where(verdict.moves, stopping.after_move(new, value, norm, noise), new)
    is_stuck = (control.phase == FALL_BACK) & ~verdict.moves
    return new._replace(
        failed_searches=new.failed_searches + jnp.where(is_stuck, 1, 0),
        may_leap=old.may_leap & ~verdict.returns_to_start,
        has_started=new.has_started & ~verdict.returns_to_start,
    )


def _counts(control: Control, moves: Array) -> Counts:
    counts = control.counts
    # A restart counts when a step is taken along it.
    was_restart = (control.descent.since_restart == 0) & (counts.nit > 0)
    return counts._replace(
        nit=counts.nit + jnp.where(moves, 1, 0),
        restarts=counts.restarts + jnp.where(moves & was_restart, 1, 0),
    )


def _status(control: Control, trial: TrialScalars, limits: Limits, is_at_hand: Array) -> Array:
    is_start = control.phase == START
    situation = limits, control.progress, control.counts, control.descent, trial
    status = stopping.status(*situation, is_at_hand, is_start)
    return jnp.where(control.status == Status.NONFINITE_START.value, control.status, status)


def _next_phase(
    status: Array, verdict: _Verdict, is_at_hand: Array, seems_converged: Array
) -> Array:
    phase = jnp.where(status == RUNNING, SEARCH, jnp.where(is_at_hand, DONE, CLOSE))
    phase = jnp.where(seems_converged, VERIFY, phase)
    return jnp.where(verdict.returns_to_start, START, phase).astype(jnp.int32)


def _report(
    control: Control, verdict: _Verdict, step: Step, norm: Array, is_at_hand: Array
) -> Iteration:
    old, counts = control.report, control.counts
    size = jnp.where(verdict.moves, step.size, old.step)
    new = Iteration(counts.nit, step.value, norm, size, counts.nfev, verdict.leaps)
    return optax.tree.where(verdict.moves | (is_at_hand & (control.trial_step == 0)), new, old)
