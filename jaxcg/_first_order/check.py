"""The default stop, on scalars: whether the point at which the solver came to rest is a minimum.

That *candidate* is nudged, and the solver runs on. If it comes back, the candidate was a minimum.
If it goes lower, it was not. The nudge also gives each entry of the gradient a size of its own to
be compared with, so that no unit can hide one.

An entry's *peak* is the largest that its gradient has been since the candidate. The *work* of a
displacement is `Σ |displacement| · peak`, which has the unit of the loss and no other.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base.scalars import counted, first_that_holds
from jaxcg._first_order import rest, stopping
from jaxcg._first_order.control import DONE, VERIFY, Control
from jaxcg._first_order.state import Check
from jaxcg._first_order.stopping import (
    LONG_NUDGE,
    LOWER,
    RETURNING,
    SHORT_NUDGE,
    UNCHECKED,
)
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.line import line_of
from jaxcg._iteration.scale import Scale, scalars_for_growth
from jaxcg._run.limits import AT_REST, RUNNING, Limits
from jaxcg._run.result import Status
from jaxcg.searches._protocol import Line

# Each slope must fall to this share of its peak, and the height to the square of that.
FALL = 1 / 30
# Within this share of one unknown's part of the nudge, the solver is back without more ado.
_BACK = 3e-3
# The long nudge is ten short ones. On a parabola it does a hundred times the work, and at a kink
# or in noise ten times.
_STRETCH, _SMOOTH = 10.0, 50.0
# One whose work is off by this factor is made again. A correction is a thousandfold at most.
_MISJUDGED, _MOST_CORRECTION, _MOST_CORRECTIONS = 30.0, 1e3, 6
# A nudge that must change the loss by this share of its size and decrease says nothing local.
_MOST_WORK = 0.3
# The nudge outweighs the noise that searches have seen, up to this share of the size.
_MOST_WORK_FOR_NOISE = 0.1
# One falling direction has 1/n of the work, so that is followed down to this share of it.
_DEPTH = 1e-3
# The way back ends when a quarter of it has gained nothing, or after so many steps or a third of
# the run's.
_IDLE_SHARE, _MOST_STEPS, _STEPS_SHARE = 1 / 4, 200, 1 / 3
# A unit that is too small by this factor hides its unknown from the solver.
_FAR_OFF, _MOST_GROWTHS = 30.0, 3
# Noise calls for a larger nudge. Each round that settles nothing allows ten times the work.
_ENLARGEMENT, _MOST_ENLARGEMENT, _MOST_FAILURES = 10.0, 100.0, 5
# Rounds that end a little lower could follow a kink for ever.
_MOST_ROUNDS = 60
# So many times the nudge's work below the candidate, the solver has left it behind. That, or
# this share of the value, is a gain after which the rounds count anew.
_CLEARLY, _GAIN = 100.0, 2e-4


class Comparison(NamedTuple):
    """Of the present point with the candidate."""

    steepest: Array
    """The largest entry of the gradient, each as a share of its peak."""
    growth: Array
    """The largest factor by which a unit is too small."""
    height: Array
    """By the trapezoid rule, which still holds where values differ only by rounding."""
    work: Array
    free_work: Array
    """Of the entries whose move rounding did not dictate."""
    slope_work: Array
    """What the candidate's own gradient would do."""
    distance: Array
    peak_square: Array
    """In the learned units."""


class Plan(NamedTuple):
    """What is to be done to the vectors."""

    is_new: Array
    """The present point becomes the candidate."""
    nudges: Array
    multiple: Array
    """Of the short nudge."""
    drops_unused: Array
    least_growth: Array
    """Units grow that are too small by this factor. It is infinite as a rule."""


class _Situation(NamedTuple):
    algorithm: Algorithm
    control: Control
    stage: Array
    """Negative if nothing is to be done now."""
    seen: Comparison
    value: Array
    """At the last evaluation, which after a leap is not the present point."""
    line: Line
    has_vanished: Array


class _Nudge(NamedTuple):
    """What follows the evaluation at a nudged point."""

    is_redone: Array
    is_stretched: Array
    is_final: Array
    has_failed: Array


class _Return(NamedTuple):
    """What the way back has shown."""

    is_lower: Array
    is_over: Array
    is_minimum: Array
    is_better: Array
    """Whether the present point is a better answer than the candidate."""
    is_record: Array
    """A new lowest height. It shows a slow descent that values are too coarse for."""
    grows: Array


def decide(
    algorithm: Algorithm,
    control: Control,
    check: Check,
    scale: Scale | None,
    seen: Comparison,
    value: Array,
    limits: Limits,
) -> tuple[Control, Check, Scale | None, Plan]:
    assert control.wants_review is not None
    progress, counts, report = control.progress, control.counts, control.report
    value = value.astype(seen.work.dtype)
    has_budget = stopping.spare_evaluations(limits, counts.nfev, control.descent.estimated) > 0
    stage = jnp.where(control.wants_review & has_budget, progress.stage, -1)
    has_vanished = stopping.has_vanished(progress, report.fun, report.gradient_norm, algorithm.eps)
    line = line_of(algorithm, control.descent, progress.first_value)
    now = _Situation(algorithm, control, stage, seen, value, line, has_vanished)
    check, nudge = _after_nudge(now, check)
    check, back = _after_step(now, check, nudge.is_final, can_grow=scale is not None)

    has_room = counts.nit < limits.maxiter
    moves = (back.is_lower | back.is_better) & has_room
    is_lower = (stage == LOWER) | (back.is_lower & has_room)
    fall = check.value - line.value - line.noise
    is_clear = is_lower & (fall > _CLEARLY * check.work)
    is_new = (control.status == AT_REST) & (is_lower | (stage == UNCHECKED))
    is_new &= ~back.grows & ~(back.is_record & (progress.idle_iterations > 0))
    repeats = is_new | nudge.has_failed | (back.is_over & ~back.is_minimum & ~back.grows)
    has_gained = (seen.height < -_CLEARLY * check.work) | (fall > _GAIN * jnp.abs(line.value))
    has_gained = is_clear | (is_lower & has_gained)
    rounds = jnp.where(has_gained | (stage == UNCHECKED), 0, counted(check.rounds, repeats))
    failures = jnp.where(is_new, 0, counted(check.failures, repeats))
    gives_up = repeats & ((rounds >= _MOST_ROUNDS) | (failures >= _MOST_FAILURES))
    starts = repeats & ~gives_up
    check = check._replace(rounds=rounds, failures=failures)
    check = optax.tree.where(starts, _next_round(now, check, is_new), check)

    nudges = starts | nudge.is_redone | nudge.is_stretched
    next_stage = first_that_holds(
        (nudge.is_stretched, LONG_NUDGE),
        (nudges, SHORT_NUDGE),
        (is_clear, UNCHECKED),
        (moves, LOWER),
        (nudge.is_final, RETURNING),
        otherwise=progress.stage,
    )
    status = first_that_holds(
        (back.is_minimum, Status.CONVERGED.value),
        (gives_up, stopping.name_stall(progress, report.gradient_norm)),
        (back.is_lower & ~has_room, Status.MAX_ITERATIONS.value),
        (control.status != AT_REST, control.status),
        (~has_budget, Status.MAX_EVALUATIONS.value),
        otherwise=jnp.int32(RUNNING),
    )
    restarts = nudges | back.grows
    ends = (status != RUNNING) & (status != control.status)
    control = _with_step(control, moves)
    control = _going_on(now, control, check, restarts, nudge.is_final, moves | back.is_record)
    control = control._replace(
        progress=control.progress._replace(stage=next_stage),
        status=status,
        phase=first_that_holds(
            (ends, DONE), (restarts & (status == RUNNING), VERIFY), otherwise=control.phase
        ),
        wants_review=jnp.bool_(False),
    )
    # The long nudge goes the other way, unless the short one went downhill.
    multiple = jnp.where(nudge.is_stretched, jnp.where(seen.height < 0, _STRETCH, -_STRETCH), 1.0)
    least = jnp.where(back.grows, _least_growth(now, back.is_lower), jnp.inf)
    plan = Plan(
        is_new, nudges, multiple.astype(value.dtype), nudge.is_final, least.astype(value.dtype)
    )
    return control, check, scale and scalars_for_growth(scale, seen.growth, back.grows), plan


def _next_round(now: _Situation, old: Check, is_new: Array) -> Check:
    algorithm, progress = now.algorithm, now.control.progress
    pace, eps = progress.pace, algorithm.eps
    size = rest.size_of_loss(now.value, progress.first_value, eps)
    size = jnp.where((pace.size > 0) & ~now.has_vanished, pace.size, size)
    work = rest.shares(eps).nudge * size
    if not algorithm.search.sees_through_noise:
        work = jnp.maximum(work, now.line.noise / FALL**2)
    # A loss of no size gives no hint. From too small a nudge the solver soon gets away.
    least = jnp.where(is_new, jnp.where(work > 0, work, eps * eps), old.least_work)
    if algorithm.may_be_noisy:
        noisy = jnp.minimum(now.control.descent.value_noise / FALL**2, _MOST_WORK_FOR_NOISE * size)
        least = jnp.maximum(jnp.maximum(least, noisy), jnp.where(old.rounds > 0, old.least_work, 0))
    enlargement = jnp.minimum(_ENLARGEMENT ** old.failures.astype(work.dtype), _MOST_ENLARGEMENT)
    work = least * enlargement / _STRETCH**2
    inverse_curvature = jnp.where(pace.inverse_curvature > 0, pace.inverse_curvature, 1)
    return old._replace(
        value=jnp.where(is_new, now.value, old.value),
        least_work=least,
        work=work,
        length=jnp.sqrt(work / float(algorithm.n)) * jnp.sqrt(inverse_curvature),
        attempts=jnp.int32(0),
    )


def _after_nudge(now: _Situation, old: Check) -> tuple[Check, _Nudge]:
    """Correct the short nudge until it does the wanted work. The long one then shows smoothness."""
    seen, descent, is_short = now.seen, now.control.descent, now.stage == SHORT_NUDGE
    # The solver has refused a point where the value or the gradient is not finite.
    is_finite = descent.direction_square >= 0
    is_weak = (seen.work < old.work / _MISJUDGED) & (seen.distance > 0)
    factor = jnp.where(seen.free_work > old.work * _MISJUDGED, old.work / seen.free_work, 1)
    factor = jnp.minimum(
        jnp.sqrt(jnp.where(is_weak, old.work / seen.work, factor)), _MOST_CORRECTION
    )
    factor = jnp.where(is_finite, jnp.where(is_short, factor, 1), 1 / _MOST_CORRECTION)
    is_nudged = is_short | (now.stage == LONG_NUDGE)
    is_redone = is_nudged & (factor != 1) & (old.attempts < _MOST_CORRECTIONS)
    is_stretched, is_final = (is_nudged & ~is_redone & is_finite & s for s in (is_short, ~is_short))

    size = jnp.abs(old.value) + jnp.maximum(now.control.progress.first_value - old.value, 0)
    is_exact_fit = (old.value >= 0) & (old.value <= FALL**2 * seen.work)
    # The short nudge must outweigh the candidate's slope, and the long one the short.
    is_smooth = (seen.slope_work <= _STRETCH / 2 * old.work) & (seen.work >= _SMOOTH * old.work)
    is_smooth &= (seen.work <= _MOST_WORK * size) | is_exact_fit
    # After a run-away, mere roundings of the point exceed the start and outweigh the value.
    start = float(now.algorithm.n) * now.control.progress.first_size
    of_exact_fit = jnp.where(old.value < 0, 0, _MISJUDGED * old.least_work)
    is_coarse = seen.work > jnp.maximum(of_exact_fit, jnp.abs(old.value))
    is_smooth &= ~(is_coarse & (start > 0) & (seen.distance > start))
    is_smooth |= (seen.slope_work == 0) | now.has_vanished
    none = jnp.int32(0)
    final = old._replace(
        work=seen.work,
        is_smooth=is_smooth,
        lowest=seen.height,
        steps=none,
        idle_steps=none,
        attempts=none,
    )
    new = old._replace(
        work=jnp.where(is_stretched, seen.work, old.work),
        length=jnp.where(is_redone, factor, 1) * old.length,
        attempts=counted(old.attempts, is_redone),
    )
    nudge = _Nudge(is_redone, is_stretched, is_final, is_nudged & ~is_redone & ~is_finite)
    return optax.tree.where(is_final, final, new), nudge


def _after_step(
    now: _Situation, old: Check, is_first: Array, can_grow: bool
) -> tuple[Check, _Return]:
    seen, control, n = now.seen, now.control, float(now.algorithm.n)
    descent, nit = control.descent, control.counts.nit.astype(seen.work.dtype)
    is_returning = (now.stage == RETURNING) | is_first
    level, fall = FALL**2 * old.work, old.value - descent.value - descent.value_error
    # A wrong gradient looks like noise, and must not lead above the start.
    is_no_higher = (fall >= -now.line.noise) & (descent.value <= control.progress.first_value)
    is_lower = ((seen.height < -level) & is_no_higher) | (fall > old.work + now.line.noise)
    # Once the loss has vanished, a lower point is only further out.
    is_lower &= is_returning & ~now.has_vanished

    is_record = seen.height < old.lowest - _DEPTH / n * old.work
    is_record &= is_returning | (now.stage == LOWER)
    steps = counted(old.steps, is_returning)
    idle_steps = jnp.where(is_record, 0, counted(old.idle_steps, is_returning))
    is_over = (control.status == AT_REST) | rest.lasts(idle_steps, _IDLE_SHARE, steps)
    is_over |= steps.astype(nit.dtype) > jnp.maximum(_MOST_STEPS, _STEPS_SHARE * nit)
    is_over &= is_returning & ~is_lower

    has_fallen = seen.steepest <= FALL
    is_back = is_returning & ~is_lower & (seen.work <= _BACK * old.work / n)
    grows = (is_over | is_lower) & (seen.growth > _least_growth(now, is_lower))
    grows &= can_grow & (old.attempts < _MOST_GROWTHS)
    is_level = is_over & (jnp.abs(seen.height) <= level)
    is_minimum = old.is_smooth & has_fallen & (is_back | is_level)
    is_better = is_minimum & (seen.height < 0) & is_no_higher
    is_better &= ~descent.estimated & ~now.has_vanished
    new = old._replace(
        slope=jnp.sqrt(seen.peak_square / n),
        lowest=jnp.where(is_record, seen.height, old.lowest),
        steps=jnp.where(grows, 0, steps),
        idle_steps=jnp.where(grows, 0, idle_steps),
        attempts=counted(old.attempts, grows),
    )
    return new, _Return(is_lower, is_over, is_minimum, is_better, is_record, grows)


def _least_growth(now: _Situation, is_early: Array) -> Array:
    """Before the others have fallen, one entry in n is that small by chance."""
    return _FAR_OFF * jnp.where(is_early, jnp.asarray(now.algorithm.n**0.5, now.value.dtype), 1)


def _with_step(control: Control, moves: Array) -> Control:
    """The way from the candidate to the present point counts as one iteration."""
    assert control.norm is not None
    descent, nit = control.descent, counted(control.counts.nit, moves)
    here = control.report._replace(
        nit=nit, fun=descent.value, gradient_norm=control.norm, estimated=descent.estimated
    )
    report = optax.tree.where(moves, here, control.report)._replace(nfev=control.counts.nfev)
    return control._replace(counts=control.counts._replace(nit=nit), report=report)


def _going_on(
    now: _Situation,
    control: Control,
    check: Check,
    restarts: Array,
    is_final: Array,
    has_gained: Array,
) -> Control:
    """Forget the rest. A direction of no length makes the next gradient start a new line."""
    assert control.norm is not None
    progress, descent, afresh = control.progress, control.descent, restarts | is_final
    guess = check.work / jnp.where(is_final, descent.gradient_square, now.seen.peak_square)
    is_guessed = is_final | ((now.algorithm.grids is not None) & (now.stage > UNCHECKED))
    is_guessed &= (descent.since_restart == 0) & (guess > 0) & (guess < jnp.inf)
    descent = descent._replace(
        direction_square=jnp.where(restarts, -1, descent.direction_square),
        estimated=descent.estimated & ~restarts,
        first_step=jnp.where(is_guessed, guess, descent.first_step),
    )
    progress = progress._replace(
        best_value=jnp.where(afresh, now.value, progress.best_value),
        best_norm=jnp.where(afresh, control.norm, progress.best_norm),
        idle_iterations=jnp.where(afresh | has_gained, 0, progress.idle_iterations),
        failed_searches=jnp.where(afresh, 0, progress.failed_searches),
    )
    return control._replace(descent=descent, progress=progress)
