"""The decisions of the first-order loop: what each pass is for, and what follows from it.

All are on scalars. A *pass* is one turn of the loop, and computes one gradient. Before that it may
make *probes*, which are trials at which only the value is computed. A *leap* is a step to the
minimum of a parabola that fits the line, where the gradient is interpolated and not computed.

The gradient that a run returns is always computed at the point that it returns. `_judge_trial` says
why a step is taken, and `status.status` why a run ends.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._first_order import constants
from jaxcg._first_order import progress as progresses
from jaxcg._first_order.progress import Progress, spare_evaluations
from jaxcg._first_order.status import status as first_reason
from jaxcg._first_order.stop.seam import Pass, Stop
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.direction import DirectionRequest, Recurrence, choose_direction
from jaxcg._iteration.line import (
    LineSearch,
    Step,
    TrialScalars,
    has_leapt,
    is_usable,
    line_of,
    report_gradient,
    start_search,
    step_taken,
)
from jaxcg._iteration.state import DescentScalars
from jaxcg._run.limits import RUNNING, SEEMS_CONVERGED, Counts, Limits, is_unbounded
from jaxcg._run.result import Iteration
from jaxcg._scale.learning import count_step
from jaxcg._scale.scale import Scale, weigh_sizes
from jaxcg.searches._protocol import ACCEPTED, FAILED, Line, Trial

# The phase of a pass says where it computes the gradient, and why.
START = 0  # The point at which the call begins.
SEARCH = 1  # The trial that the search asks for.
VERIFY = 2  # The point itself, after a leap that seems to have converged.
FALL_BACK = 3  # The search failed: move to its lowest trial, if any, and restart.
CLOSE = 4  # The run is over: evaluate the point to return, and leave the state as it is.
RESTART = 5  # A point that the stop has chosen, from which a new line begins.
DONE = 6  # No pass follows.


class Control(NamedTuple):
    """All the scalars that the loop carries from one pass to the next."""

    descent: DescentScalars
    """The scalars of the current point and the direction from it."""
    progress: Progress
    """The records from which a stall is told."""
    counts: Counts
    """The numbers of iterations, evaluations and restarts so far."""
    phase: Array
    """What the next pass is for: one of `START` to `DONE`."""
    status: Array
    """`RUNNING`, or the reason why the run ends."""
    is_new_line: Array
    """Whether the last search is over, so that the next pass starts another."""
    has_started_over: Array
    """Whether this call has already gone back to where it began."""
    trial_step: Array
    """The step from the current point to where the latest gradient was computed."""
    report: Iteration
    """The latest iteration, as a callback or the history shows it."""
    stop: Any
    """The stop's state."""


class Verdict(NamedTuple):
    """What the gradient of a pass has shown."""

    moves: Array
    """Whether a step is taken."""
    leaps: Array
    """Whether that step is a leap."""
    step: Step
    """The step to the trial, or to where the search leaps."""
    distance: Array
    """`step.size` if the point moves, else 0."""
    starts_over: Array
    """Whether to go back to where the call began, and there a little off any bound."""
    is_new_objective: Array
    """Whether the state is new, or belongs to another objective than the one just evaluated."""
    has_secant_pair: Array
    """Whether the step showed a curvature that the scale may learn from."""


def first_control(
    descent: DescentScalars, progress: Progress, counts: Counts, status: Array, stop: Any
) -> Control:
    zero, no = jnp.zeros_like(descent.slope), jnp.bool_(False)
    return Control(
        descent=descent,
        progress=progress,
        counts=counts,
        phase=jnp.int32(START),
        status=status,
        is_new_line=jnp.bool_(True),
        has_started_over=no,
        trial_step=zero,
        report=Iteration(counts.nit, zero, zero, zero, counts.nfev, no),
        stop=stop,
    )


def open_line(
    stop: Stop, algorithm: Algorithm, control: Control, search: LineSearch, limits: Limits
) -> tuple[Line, LineSearch, Array]:
    """Return the line, its search, and how many probes the budget allows."""
    # The stop may have gone higher than the start.
    ceiling = jnp.maximum(control.progress.first_value, control.progress.best_value)
    line = line_of(algorithm, control.descent, ceiling)
    line = line._replace(may_be_on_ridge=stop.may_be_on_ridge(control.stop))
    search = optax.tree.where(control.is_new_line, start_search(algorithm, line), search)
    spare = spare_evaluations(limits, control.counts.nfev, control.descent.estimated)
    # A callback stops a run by lowering its budget between two lines.
    goes_on = (control.phase == SEARCH) & _may_iterate(stop, control, limits)
    return line, search, jnp.where(goes_on, spare, 0)


def _may_iterate(stop: Stop, control: Control, limits: Limits) -> Array:
    return (control.counts.nit < limits.maxiter) | stop.is_checking(control.stop)


class Probed(NamedTuple):
    """A line after its probes."""

    line: Line
    """What is known at the start of the line."""
    search: LineSearch
    """The search, which has seen the probes."""
    probes: Array
    """How many probes this pass has made."""
    allowed: Array
    """How many the budget allowed. A pass that uses them all ends the run."""


def choose_trial(phase: Array, probed: Probed) -> tuple[Array, Array]:
    """Return the phase of the pass now that its probes are in, and the step for its gradient."""
    was_searching, search = phase == SEARCH, probed.search
    phase = jnp.where(was_searching & (search.state.action == FAILED), FALL_BACK, phase)
    phase = jnp.where(was_searching & (probed.probes >= probed.allowed), CLOSE, phase)
    return phase, jnp.where(phase == SEARCH, search.state.step, search.lowest_step)


def decide(
    stop: Stop,
    algorithm: Algorithm,
    control: Control,
    scale: Scale | None,
    probed: Probed,
    trial: TrialScalars,
    limits: Limits,
) -> tuple[Control, Scale | None, LineSearch, Verdict, Recurrence]:
    """Judge the gradient that `choose_trial` asked for, and plan the next pass.

    The verdict and the recurrence tell the loop how to move the point and form the next direction.
    """
    phase, step = choose_trial(control.phase, probed)
    line, search = probed.line, probed.search.set(step=step)
    # A step that was accepted on its value has been counted already.
    is_counted = (phase == SEARCH) & (search.state.action == ACCEPTED)
    nfev = control.counts.nfev + probed.probes + jnp.where(is_counted, 0, 1)
    counts = control.counts._replace(nfev=nfev, njev=control.counts.njev + 1)
    control = control._replace(phase=phase, trial_step=step, counts=counts)
    if scale is not None:
        scale, sums = weigh_sizes(scale, trial.sums, control.phase == START)
        trial = trial._replace(sums=sums)
    search, verdict = _judge_trial(stop, algorithm, control, scale, line, search, trial, limits)
    control, recurrence = _plan_next_pass(stop, algorithm, control, line, trial, verdict, limits)
    scale = scale and count_step(scale, verdict.has_secant_pair, recurrence.products)
    return control, scale, search, verdict, recurrence


def _judge_trial(
    stop: Stop,
    algorithm: Algorithm,
    control: Control,
    scale: Scale | None,
    line: Line,
    search: LineSearch,
    trial: TrialScalars,
    limits: Limits,
) -> tuple[LineSearch, Verdict]:
    """Show the search the trial, and decide whether a step is taken.

    One is taken if the search accepts it or leaps, if it ends the run, or as a fall-back.
    """
    phase, progress = control.phase, control.progress
    ends_run = stop.is_small(trial.sums.norm, limits)
    ends_run |= is_unbounded(progress.first_value, trial.value)
    ends_run &= is_usable(algorithm, line, search, trial)
    ends_run &= trial.value <= line.value + jnp.minimum(line.noise, line.headroom)
    search = report_gradient(algorithm, line, search, trial, progress.may_leap, scale)
    accepts = (phase == SEARCH) & ((search.state.action == ACCEPTED) | ends_run)
    leaps = (phase == SEARCH) & ~accepts & has_leapt(search)
    leaps &= spare_evaluations(limits, control.counts.nfev, leaps) >= 0
    falls_back = (phase == FALL_BACK) & trial.is_finite & (control.trial_step > 0)
    moves = accepts | leaps | falls_back

    step = step_taken(search.state, leaps, control.trial_step, trial.value)
    is_new_objective = (phase == START) & ~_is_same_objective(control, line, trial)
    has_secant_pair = (accepts | leaps) & (trial.sums.gd > line.slope)
    starts_over = _must_start_over(algorithm, control, line, trial, limits)
    distance = jnp.where(moves, step.size, 0)
    # A search that this pass has not served, or that is futile, counts as failed from here on.
    seen = Trial(control.trial_step, trial.value, trial.sums.gd)
    is_unchanged = _is_unchanged(control, line, trial)
    is_over = (phase != SEARCH) | stop.is_search_futile(line, search.state, seen, is_unchanged)
    search = search.set(action=jnp.where(is_over, FAILED, search.state.action))
    return search, Verdict(
        moves, leaps, step, distance, starts_over, is_new_objective, has_secant_pair
    )


def _plan_next_pass(
    stop: Stop,
    algorithm: Algorithm,
    control: Control,
    line: Line,
    trial: TrialScalars,
    verdict: Verdict,
    limits: Limits,
) -> tuple[Control, Recurrence]:
    """Choose the next direction, and say whether the run is over."""
    phase, step = control.phase, verdict.step
    request = _request(phase, verdict, trial)
    descent, recurrence = choose_direction(algorithm, control.descent, trial.sums, step, request)
    # After a leap the norm is estimated, as the same multiple of the 2-norm as at the trial.
    shrinkage = jnp.sqrt(descent.gradient_square / trial.sums.gg)
    norm = trial.sums.norm * jnp.where(verdict.leaps, shrinkage, 1)
    is_checking = stop.is_checking(control.stop) & ~verdict.is_new_objective
    is_new_line = request.is_wanted | verdict.starts_over | (phase == START)
    seen = Pass(
        progress=_progress(control, line, trial, verdict, norm),
        counts=_counts(control, verdict.moves & ~is_checking),
        line=line,
        trial=trial,
        trial_step=control.trial_step,
        value=step.value,
        norm=norm,
        products=recurrence.products,
        moves=verdict.moves,
        has_secant_pair=verdict.has_secant_pair,
        is_new_objective=verdict.is_new_objective | verdict.starts_over,
        # Only a point whose own gradient has been computed may be returned.
        has_true_gradient=(request.is_wanted & ~verdict.leaps)
        | (phase == START)
        | (phase == CLOSE),
        is_new_point=(is_new_line | (phase == RESTART)) & ~verdict.starts_over,
    )
    stop_state, finding = stop.observe(control.stop, seen, limits, algorithm.eps)
    new = control._replace(
        descent=descent._replace(estimated=descent.estimated & ~verdict.starts_over),
        progress=seen.progress,
        counts=seen.counts,
        stop=stop_state,
        is_new_line=is_new_line,
        has_started_over=control.has_started_over | verdict.starts_over,
        trial_step=jnp.where(verdict.moves, 0, control.trial_step),
    )

    is_start, may_iterate = phase == START, _may_iterate(stop, new, limits)
    status = first_reason(algorithm, seen, new.descent, finding, limits, is_start, may_iterate)
    # A run that was refused before it began keeps that status.
    status = jnp.where(is_start & (control.status != RUNNING), control.status, status)
    needs_gradient = verdict.leaps & stop.is_small(norm, limits)
    needs_gradient |= (status == SEEMS_CONVERGED) & ~seen.has_true_gradient & (phase != VERIFY)
    report = _report(new, verdict, norm, seen.has_true_gradient)
    return new._replace(
        status=jnp.where(verdict.starts_over, RUNNING, status),
        phase=_next_phase(status, verdict, seen.has_true_gradient, needs_gradient),
        report=optax.tree.where(is_checking, control.report, report),
    ), recurrence


def _is_unchanged(control: Control, line: Line, trial: TrialScalars) -> Array:
    """Return whether the trial has exactly the value and gradient of the line's start.

    That does not count for the first step of a run, which is a blind guess and may simply be too
    short.
    """
    is_informed = (control.counts.nit > 0) | (control.trial_step < line.first_step)
    return (trial.sums.yy == 0) & (trial.value == line.value) & is_informed


def _must_start_over(
    algorithm: Algorithm, control: Control, line: Line, trial: TrialScalars, limits: Limits
) -> Array:
    """Return whether the run must go back to where the call began.

    A leap ends at a point that was not evaluated, which may prove to be outside the domain or
    higher than the start. And a start on a bound may be singular, where one a little inside is not.
    """
    phase = control.phase
    sees_leap = line.estimated & (phase != SEARCH) & (phase != START) & (control.trial_step == 0)
    has_leapt_badly = sees_leap & ~(trial.is_finite & (trial.value <= line.value + line.headroom))
    if not algorithm.space.has_bounds:
        return has_leapt_badly
    is_singular = (phase == START) & ~trial.is_finite & ~control.has_started_over
    is_singular &= spare_evaluations(limits, control.counts.nfev, jnp.bool_(False)) >= 0
    return has_leapt_badly | (is_singular & (control.status == RUNNING))


def _is_same_objective(control: Control, line: Line, trial: TrialScalars) -> Array:
    """Return whether the first evaluation of a call agrees with what the state holds.

    It does not for a new state, nor for one that is resumed with other data. Where the point is
    zero, other data may give the same value, so the gradient is compared too.
    """
    leap_error = constants.LEAP_ERROR_MARGIN * control.descent.value_error
    leap_error -= line.first_step * line.slope
    leeway = line.noise + jnp.where(line.estimated, leap_error, 0)
    has_same_gradient = line.estimated | (trial.sums.yy <= control.descent.gradient_square)
    is_same = has_same_gradient & (jnp.abs(trial.value - line.value) <= leeway)
    return control.progress.has_started & is_same


def _request(phase: Array, verdict: Verdict, trial: TrialScalars) -> DirectionRequest:
    """Return what this pass asks of the next direction."""
    forgets = verdict.is_new_objective | (phase == FALL_BACK)
    restarts = (phase == RESTART) | (phase == FALL_BACK)
    has_no_step = (phase == VERIFY) | (phase == RESTART)
    is_wanted = (verdict.moves | forgets | has_no_step) & trial.is_finite & ~verdict.starts_over
    return DirectionRequest(is_wanted, forgets, has_no_step, verdict.has_secant_pair, restarts)


def _progress(
    control: Control, line: Line, trial: TrialScalars, verdict: Verdict, norm: Array
) -> Progress:
    """Return the progress after this pass."""
    old, value = control.progress, verdict.step.value
    highest = value + verdict.step.value_error  # A leap must not set a record that is not real.
    first = progresses.first_progress(old, value, norm)
    new = optax.tree.where(verdict.is_new_objective, first, old)
    moved = progresses.after_move(new, highest, norm, line.noise)
    new = optax.tree.where(verdict.moves, moved, new)
    restarted = progresses.after_restart(new, value, norm)
    new = optax.tree.where((control.phase == RESTART) & trial.is_finite, restarted, new)
    is_stuck = (control.phase == FALL_BACK) & ~verdict.moves
    lacks_gradient = (trial.value <= line.value) & ~trial.is_finite & jnp.isfinite(trial.value)
    has_escaped = (
        verdict.moves & (control.descent.since_restart > 0) & (value < old.best_value - line.noise)
    )
    return new._replace(
        failed_searches=new.failed_searches + jnp.where(is_stuck, 1, 0),
        may_leap=old.may_leap & ~(verdict.starts_over & (control.phase != START)),
        has_started=new.has_started & ~verdict.starts_over,
        met_nonfinite_gradient=(new.met_nonfinite_gradient & ~has_escaped)
        | (lacks_gradient & old.has_started),
    )


def _counts(control: Control, moves: Array) -> Counts:
    counts = control.counts
    # A restart counts when a step is taken along it.
    was_restart = (control.descent.since_restart == 0) & (counts.nit > 0)
    return counts._replace(
        nit=counts.nit + jnp.where(moves, 1, 0),
        restarts=counts.restarts + jnp.where(moves & was_restart, 1, 0),
    )


def _next_phase(
    status: Array, verdict: Verdict, has_true_gradient: Array, needs_gradient: Array
) -> Array:
    phase = jnp.where(status == RUNNING, SEARCH, jnp.where(has_true_gradient, DONE, CLOSE))
    phase = jnp.where(needs_gradient, VERIFY, phase)
    return jnp.where(verdict.starts_over, START, phase).astype(jnp.int32)


def _report(control: Control, verdict: Verdict, norm: Array, has_true_gradient: Array) -> Iteration:
    """Return the report after this pass. It stays as it was after a trial that was not taken."""
    old, counts = control.report, control.counts
    size = jnp.where(verdict.moves, verdict.step.size, old.step)
    new = Iteration(counts.nit, verdict.step.value, norm, size, counts.nfev, verdict.leaps)
    is_shown = verdict.moves | (has_true_gradient & (control.trial_step == 0))
    return optax.tree.where(is_shown, new, old)
