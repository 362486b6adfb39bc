"""When to stop, and what to call it. A new stopping rule is one more row in `status`.

docs/stopping.md gives the rules in words.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.scalars import first_that_holds
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import LARGEST_COUNT
from jaxcg._first_order import rest
from jaxcg._first_order.rest import Pace
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.line import TrialScalars
from jaxcg._iteration.state import DescentScalars
from jaxcg._run.limits import AT_REST, RUNNING, Counts, Limits, has_fallen_far, is_unbounded
from jaxcg._run.result import Status

# How far the check of a candidate has come.
UNCHECKED, LOWER, SHORT_NUDGE, LONG_NUDGE, RETURNING = range(5)

# A loss that has fallen far is unbounded if it comes within a tenth of the exponent of overflow.
_OVERFLOW_EXPONENT = 0.9
# A norm within this power of the number range can be squared, with room for a preconditioner.
_SQUARABLE_EXPONENT = 0.4
# A stall is a failed search along `−g` too, or so many idle iterations and a quarter of the run: a
# gradient's norm can stand still for long in a long run that is going well.
_MOST_FAILED_SEARCHES, _PATIENCE, _PATIENCE_DIVISOR = 2, 30, 4
# Within this factor of `tol` rounding may decide, and more tries are cheap beside a failure.
_NEARLY, _PATIENCE_IF_NEARLY = 10, 300
# A gradient that has fallen this far was the right one, so what stalls the run is precision.
_CONVINCING_FALL = 1e-3


@stored_as(
    "first_value first_norm best_value best_norm idle_iterations failed_searches may_leap "
    "has_started bounds_checksum first_size pace stage",
    met_nan_gradient="met_nonfinite_gradient",
)
class Progress(NamedTuple):
    """What the stopping rules remember."""

    first_value: Array
    first_norm: Array
    best_value: Array
    best_norm: Array
    idle_iterations: Array
    """Since the value or the gradient's norm was last lowered."""
    failed_searches: Array
    may_leap: Array
    has_started: Array
    met_nonfinite_gradient: Array
    """Whether a trial no higher than its start had a gradient that is not finite."""
    bounds_checksum: Array
    first_size: Array
    """The largest entry of the start."""
    pace: Pace
    stage: Array

    @property
    def is_away(self) -> Array:
        """Whether the candidate is the best point, and steps are no iterations."""
        return self.stage >= SHORT_NUDGE


def blank_progress(zero: Array) -> Progress:
    none, no, pace = jnp.int32(0), jnp.bool_(False), rest.first_pace(zero)
    return Progress(zero, zero, zero, zero, none, none, ~no, no, no, none, zero, pace, none)


def first_progress(old: Progress, value: Array, norm: Array) -> Progress:
    """At the first gradient of a new objective."""
    return blank_progress(jnp.zeros_like(value))._replace(
        first_value=value,
        first_norm=norm,
        best_value=value,
        best_norm=norm,
        has_started=jnp.isfinite(value),
        bounds_checksum=old.bounds_checksum,
        first_size=old.first_size,
    )


def after_move(progress: Progress, value: Array, norm: Array, noise: Array) -> Progress:
    is_lower = value < progress.best_value - noise
    improved = is_lower | (norm < progress.best_norm)
    return progress._replace(
        best_value=jnp.where(is_lower, value, progress.best_value),
        best_norm=jnp.minimum(norm, progress.best_norm),
        idle_iterations=jnp.where(improved, 0, progress.idle_iterations + 1),
        failed_searches=jnp.int32(0),
    )


def is_small(limits: Limits, norm: Array) -> Array:
    """Without `tol`, no size of gradient but zero means anything by itself."""
    return norm <= (0 if limits.tol is None else limits.tol)


def name_stall(progress: Progress, norm: Array) -> Array:
    has_fallen = norm < _CONVINCING_FALL * progress.first_norm
    name = jnp.where(has_fallen, Status.PRECISION_LIMIT.value, Status.SEARCH_FAILED.value)
    return jnp.where(progress.met_nonfinite_gradient, Status.NONFINITE_GRADIENT.value, name)


def spare_evaluations(limits: Limits, nfev: Array, estimated: Array) -> Array:
    """The budget left, less one to close with and, after a leap, one to return to the start."""
    if limits.maxfev is None:
        return jnp.int32(LARGEST_COUNT)
    return limits.maxfev - nfev - jnp.where(estimated, 2, 1)


def has_iterations(progress: Progress, counts: Counts, limits: Limits) -> Array:
    return (counts.nit < limits.maxiter) | progress.is_away


class Situation(NamedTuple):
    """Where a run stands at the end of a pass."""

    progress: Progress
    counts: Counts
    descent: DescentScalars
    trial: TrialScalars
    is_at_hand: Array
    """Whether the trial is the point that would be returned."""
    is_start: Array


def status(situation: Situation, limits: Limits, algorithm: Algorithm) -> Array:
    """The first reason to stop that holds. Without `tol`, coming to rest leaves it to `review`."""
    progress, counts, descent, trial, is_at_hand, is_start = situation
    value, norm, gg = trial.value, trial.sums.norm, trial.sums.gg
    is_stalled, name_of_stall = _stall(situation, limits, algorithm.eps)
    is_preconditioned = algorithm.space.preconditioner is not None
    converged = jnp.isfinite(value) & ~jnp.isnan(gg) & is_small(limits, norm)
    if limits.tol is None:
        converged |= has_vanished(progress, value, norm, algorithm.eps)
    reasons: list[tuple[Array, Any]] = [
        (is_start & ~jnp.isfinite(value), Status.NONFINITE_VALUE.value),
        (is_at_hand & converged, AT_REST if limits.tol is None else Status.CONVERGED.value),
        (
            is_at_hand & is_preconditioned & _is_indefinite(gg, norm),
            Status.BAD_PRECONDITIONER.value,
        ),
        (is_start & ~trial.is_finite, Status.NONFINITE_GRADIENT.value),
        (is_unbounded(progress.first_value, descent.value), Status.UNBOUNDED.value),
        (_has_run_away(situation, is_stalled), Status.UNBOUNDED.value),
        (is_stalled, name_of_stall),
        (~has_iterations(progress, counts, limits), Status.MAX_ITERATIONS.value),
        (
            spare_evaluations(limits, counts.nfev, descent.estimated) <= 0,
            Status.MAX_EVALUATIONS.value,
        ),
    ]
    return first_that_holds(*reasons, otherwise=RUNNING)


def _stall(situation: Situation, limits: Limits, eps: float) -> tuple[Array, Any]:
    """Whether the run has come to rest, and what that means."""
    progress, counts, _, trial, *_ = situation
    if limits.tol is None:
        is_idle = rest.is_at_rest(progress.pace, progress.idle_iterations, counts.nit, eps)
        is_near = rest.is_near(progress.pace, eps) | progress.is_away
        is_stuck = progress.failed_searches >= jnp.where(is_near, 1, _MOST_FAILED_SEARCHES)
        return is_stuck | (is_idle & ~progress.is_away), AT_REST
    is_stalled = progress.failed_searches >= _MOST_FAILED_SEARCHES
    patience = jnp.where(progress.best_norm < _NEARLY * limits.tol, _PATIENCE_IF_NEARLY, _PATIENCE)
    is_stalled |= progress.idle_iterations > patience + counts.nit // _PATIENCE_DIVISOR
    return is_stalled, name_stall(progress, trial.sums.norm)


def has_vanished(progress: Progress, value: Array, norm: Array, eps: float) -> Array:
    """The end of a loss that falls towards zero for ever, as on classes that a plane separates: its
    gradient can no longer be squared, and it is nothing beside what it was."""
    is_tiny = norm < float(jnp.finfo(norm.dtype).tiny) ** _SQUARABLE_EXPONENT
    return is_tiny & (jnp.abs(value) <= eps**2 * progress.first_value)


def _is_indefinite(gg: Array, norm: Array) -> Array:
    numbers = jnp.finfo(norm.dtype)
    least, most = (float(end) ** _SQUARABLE_EXPONENT for end in (numbers.tiny, numbers.max))
    return (gg < 0) | ((norm > least) & (norm < most) & ~(gg > 0))


def _has_run_away(situation: Situation, is_stalled: Array) -> Array:
    progress, _, descent, trial, *_ = situation
    fell_far = has_fallen_far(progress.first_value, trial.value)
    largest_square = jnp.maximum(descent.direction_square, descent.gradient_square)
    overflows = largest_square > float(jnp.finfo(largest_square.dtype).max) ** _OVERFLOW_EXPONENT
    is_level = trial.sums.norm < _CONVINCING_FALL * progress.first_norm
    return fell_far & (overflows | (is_stalled & ~is_level))
