"""Why a run ends: the stop's two reasons, among those that hold for every stop."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._base.scalars import first_that_holds
from jaxcg._first_order import constants
from jaxcg._first_order.progress import spare_evaluations
from jaxcg._first_order.stop.seam import Finding, Pass
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.state import DescentScalars
from jaxcg._run.limits import RUNNING, Limits, has_fallen_far, is_unbounded
from jaxcg._run.result import Status


def status(
    algorithm: Algorithm,
    seen: Pass,
    descent: DescentScalars,
    finding: Finding,
    limits: Limits,
    is_start: Array,
    may_iterate: Array,
) -> Array:
    """Return the status of the first reason to end that holds, or else `RUNNING`."""
    trial, gg = seen.trial, seen.trial.sums.gg
    is_sound = seen.has_true_gradient & jnp.isfinite(trial.value) & ~jnp.isnan(gg)
    is_reached = is_sound & finding.is_reached
    is_indefinite = seen.has_true_gradient & _is_indefinite(gg, trial.sums.norm)
    is_indefinite &= algorithm.space.preconditioner is not None
    spare = spare_evaluations(limits, seen.counts.nfev, descent.estimated)
    reasons: list[tuple[Array, Any]] = [
        (is_start & ~jnp.isfinite(trial.value), Status.NONFINITE_VALUE.value),
        (is_reached, finding.status_if_reached),
        (is_indefinite, Status.BAD_PRECONDITIONER.value),
        (is_start & ~trial.is_finite, Status.NONFINITE_GRADIENT.value),
        (is_unbounded(seen.progress.first_value, descent.value), Status.UNBOUNDED.value),
        (_has_run_away(seen, descent, finding.is_stalled), Status.UNBOUNDED.value),
        (finding.is_stalled, finding.status_if_stalled),
        (~may_iterate, Status.MAX_ITERATIONS.value),
        (spare <= 0, Status.MAX_EVALUATIONS.value),
    ]
    return first_that_holds(*reasons, otherwise=RUNNING)


def _is_indefinite(gg: Array, norm: Array) -> Array:
    """Return whether `gg = g·Pg` shows that the preconditioner is not positive definite.

    A zero or NaN does so only if the gradient's norm can be squared.
    """
    numbers = jnp.finfo(norm.dtype)
    least, most = (
        float(end) ** constants.SQUARABLE_EXPONENT for end in (numbers.tiny, numbers.max)
    )
    return (gg < 0) | ((norm > least) & (norm < most) & ~(gg > 0))


def _has_run_away(seen: Pass, descent: DescentScalars, is_stalled: Array) -> Array:
    """Return whether the value has fallen far, and the run nears overflow or stalls on a slope."""
    progress, trial = seen.progress, seen.trial
    fell_far = has_fallen_far(progress.first_value, trial.value)
    largest_square = jnp.maximum(descent.direction_square, descent.gradient_square)
    largest_number = float(jnp.finfo(largest_square.dtype).max)
    overflows = largest_square > largest_number**constants.OVERFLOW_EXPONENT
    is_flat = trial.sums.norm < constants.CONVINCING_FALL * progress.first_norm
    return fell_far & (overflows | (is_stalled & ~is_flat))
