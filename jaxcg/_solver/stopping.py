"""When to stop, and what to call it. docs/stopping.md gives the rules in words."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._iteration.line import TrialScalars
from jaxcg._iteration.state import DescentScalars
from jaxcg._solver.result import Status

RUNNING = -1


class Limits(NamedTuple):
    """`maxiter` and `maxfev` are totals, which include what a resumed state had used."""

    tol: Array | None
    maxiter: Array
    maxfev: Array | None


class Counts(NamedTuple):
    nit: Array
    nfev: Array
    njev: Array
    restarts: Array


class Progress(NamedTuple):
    """What the stopping rules remember."""

    first_value: Array
    first_norm: Array
    best_value: Array
    best_norm: Array
    idle_iterations: Array
    failed_searches: Array
    may_leap: Array
    has_started: Array


def first_progress(value: Array, norm: Array) -> Progress:
    none, yes = jnp.int32(0), jnp.bool_(True)
    return Progress(value, norm, value, norm, none, none, yes, jnp.isfinite(value))


def after_move(progress: Progress, value: Array, norm: Array, noise: Array) -> Progress:
    is_lower = value < progress.best_value - noise
    improved = is_lower | (norm < progress.best_norm)
    return progress._replace(
        best_value=jnp.where(is_lower, value, progress.best_value),
        best_norm=jnp.minimum(norm, progress.best_norm),
        idle_iterations=jnp.where(improved, 0, progress.idle_iterations + 1),
        failed_searches=jnp.int32(0),
    )


def is_small(limits: Limits, progress: Progress, norm: Array) -> Array:
    if limits.tol is not None:
        return norm <= limits.tol
    # Relative, for an objective that is scaled down. Absolute, for a start that is far out.
    return norm <= jnp.minimum(1e-6, 1e-8 * progress.first_norm)


def is_unbounded(progress: Progress, value: Array) -> Array:
    return value < jnp.minimum(-1e30, 1e6 * progress.first_value)


def spare_evaluations(limits: Limits, nfev: Array, estimated: Array) -> Array:
    """The budget left, less one to close with and, after a leap, one to retreat with."""
    if limits.maxfev is None:
        return jnp.int32(2**31 - 1)
    return limits.maxfev - nfev - jnp.where(estimated, 2, 1)


def status(
    limits: Limits,
    progress: Progress,
    counts: Counts,
    descent: DescentScalars,
    trial: TrialScalars,
    is_answer: Array,
    is_start: Array,
) -> Array:
    """The first reason to stop that holds. `is_answer` says that the trial may be returned."""
    value, norm, gg = trial.value, trial.sums.norm, trial.sums.gg
    numbers = jnp.finfo(norm.dtype)
    can_be_squared = (norm < float(numbers.max) ** 0.4) & (norm > float(numbers.tiny) ** 0.4)
    # A gradient's norm can stand still for long in a long run that is going well.
    stalled = (progress.failed_searches >= 2) | (progress.idle_iterations > 30 + counts.nit // 4)
    fell_far = value < -1e15 * jnp.maximum(1, jnp.abs(progress.first_value))
    largest_square = jnp.maximum(descent.direction_square, descent.gradient_square)
    overflows = largest_square > float(numbers.max) ** 0.9
    converged = jnp.isfinite(value) & ~jnp.isnan(gg) & is_small(limits, progress, norm)
    reasons: list[tuple[Any, Status]] = [
        (is_start & ~jnp.isfinite(value), Status.NONFINITE_VALUE),
        (is_answer & converged, Status.CONVERGED),
        (is_answer & ((gg < 0) | (can_be_squared & ~(gg > 0))), Status.BAD_PRECONDITIONER),
        (is_start & ~trial.is_finite, Status.NONFINITE_GRADIENT),
        (is_unbounded(progress, descent.value), Status.UNBOUNDED),
        (stalled & (norm < 1e-3 * progress.first_norm), Status.PRECISION_LIMIT),
        ((stalled | overflows) & fell_far, Status.UNBOUNDED),
        (stalled, Status.SEARCH_FAILED),
        (counts.nit >= limits.maxiter, Status.MAX_ITERATIONS),
        (spare_evaluations(limits, counts.nfev, descent.estimated) <= 0, Status.MAX_EVALUATIONS),
    ]
    first = jnp.int32(RUNNING)
    for holds, name in reversed(reasons):
        first = jnp.where(holds, name.value, first)
    return first
