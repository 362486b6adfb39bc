"""How each of the `Facts` that the table of transitions reads is worked out.

`stages.py` and `records.py` define the terms. The solver *is back* once no entry of its gradient is
steep.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._first_order.stop import constants
from jaxcg._first_order.stop.records import Check, Comparison, Solve
from jaxcg._first_order.stop.stages import Facts


def facts_of(check: Check, seen: Comparison, solve: Solve, n: int) -> Facts:
    """Return the facts at the current point, for a problem of `n` real unknowns."""
    # The gradient of a loss that has vanished cannot be judged, and need not be.
    stationary = (check.is_smooth & (seen.steep_always <= 1)) | solve.has_vanished
    is_back = (seen.steep_now <= 1) | solve.has_vanished
    lower = _is_lower(check, seen, solve, stationary)
    hidden = seen.growth > least_growth(seen, lower, n)
    may_be_short = stationary & _short_return_suffices(check, seen, solve, n)
    is_first_attempt = check.attempts == 1
    has_attempts_left = check.attempts < constants.MOST_ATTEMPTS
    is_small = check.wanted_change < constants.TOO_SMALL_FOR_SADDLES * solve.usual_change
    return Facts(
        seems_converged=solve.seems_converged,
        outside_domain=~solve.is_finite,
        wrong_length=is_too_weak(check, seen) | _is_too_strong(check, seen),
        may_resize=check.resizes < constants.MOST_RESIZES,
        lower=lower,
        better=is_back & _is_better(check, seen, solve),
        may_iterate=solve.may_iterate,
        stationary=stationary,
        hidden=hidden,
        confirmed=stationary & ~hidden & (is_back | may_be_short),
        too_small_for_saddles=is_first_attempt & is_small,
        returned=_has_returned(check, solve, may_be_short, is_back, n),
        may_retry=(check.retries < constants.MOST_RETRIES) & has_attempts_left,
        may_begin=has_attempts_left,
    )


def least_growth(seen: Comparison, is_lower: Array, n: int) -> Array:
    """Return the factor by which a unit must be too small in order to hide its unknown.

    A lower point may come after only a few steps, when one entry in n seems √n times further off by
    chance.
    """
    return constants.HIDING_FACTOR * jnp.where(is_lower, n**0.5, 1).astype(seen.growth.dtype)


def is_too_weak(check: Check, seen: Comparison) -> Array:
    """Return whether the small perturbation should be longer.

    One that the bounds have stopped altogether cannot be made stronger.
    """
    least = check.wanted_change / constants.STRETCH**2 / constants.TOO_WEAK
    return (seen.unpinned_change < least) & (seen.distance > 0)


def _is_too_strong(check: Check, seen: Comparison) -> Array:
    return seen.free_change > check.wanted_change / constants.STRETCH**2 * constants.TOO_STRONG


def is_smooth(check: Check, seen: Comparison, solve: Solve) -> Array:
    """Return whether the two perturbations fit a parabola with its minimum near the candidate.

    `seen` is at the full perturbation, while `check` still has the loss change of the small one.
    """
    small, full = check.loss_change, seen.loss_change
    is_parabola = full >= constants.SMOOTH_RATIO * small
    outweighs_slope = small >= constants.OUTWEIGHS_SLOPE * seen.change_by_slope / constants.STRETCH
    # A gradient of exactly zero is stationary, whatever lies around it.
    is_flat = seen.change_by_slope == 0
    return (is_parabola & outweighs_slope & _is_local(check, seen, solve)) | is_flat


def _is_local(check: Check, seen: Comparison, solve: Solve) -> Array:
    """Return whether the perturbation is small enough to describe the loss near the candidate.

    It is not where the solver has run on until rounding the unknowns matters more than the loss.
    Nor is it where rounding errors have made the candidate's value, as in a singular linear solve.
    The value then rises by far more than the gradients account for.
    """
    value, loss_change = check.value, seen.unpinned_change
    size = jnp.abs(value) + jnp.maximum(solve.first_value - value, 0)
    is_exact_fit = (value >= 0) & (value <= constants.EXACT_FIT_SHARE * loss_change)
    is_far_out = (seen.distance > solve.first_size) & (solve.first_size > 0)
    is_far_out &= loss_change > jnp.abs(value)
    is_far_out &= (value < 0) | (loss_change > constants.FAR_OUT_RATIO * check.wanted_change)
    unexplained_rise = solve.value - value - seen.loss_change
    is_small = jnp.maximum(loss_change, unexplained_rise) <= constants.MOST_LOCAL_CHANGE * size
    return (is_small | is_exact_fit) & ~is_far_out


def _is_lower(check: Check, seen: Comparison, solve: Solve, stationary: Array) -> Array:
    """Return whether the point is clearly lower than the candidate.

    Either the values show that, or the height does and the values do not deny it.
    """
    fall = check.value - solve.value - solve.value_error
    # Stiff unknowns may have forced a large loss change, which must not hide a slope in the others.
    loss_change = jnp.where(
        stationary, check.loss_change, jnp.minimum(check.loss_change, check.wanted_change)
    )
    by_height = seen.height < -constants.NEGLIGIBLE_SHARE * loss_change
    by_height &= _is_no_higher(check, solve)
    return by_height | (fall > loss_change + solve.noise)


def _is_better(check: Check, seen: Comparison, solve: Solve) -> Array:
    """Return whether the point is a slightly better answer than the candidate.

    The height decides, unless the candidate lies on a local maximum of the noise.
    """
    is_below = (seen.height < 0) | (check.value - solve.value > seen.loss_change + solve.rounding)
    return is_below & _is_no_higher(check, solve) & ~solve.is_estimated & ~solve.has_vanished


def _is_no_higher(check: Check, solve: Solve) -> Array:
    """Return whether the value is above neither the candidate's, beyond noise, nor the start's.

    A wrong gradient looks like noise, and must not lead above the start.
    """
    most = jnp.minimum(check.value + solve.noise - solve.value_error, solve.first_value)
    return solve.value <= most


def _short_return_suffices(check: Check, seen: Comparison, solve: Solve, n: int) -> Array:
    """Return whether the problem is large, and nothing hints at a way down."""
    is_in_doubt = (check.height <= 0) | (seen.rising > 0)
    is_well_known = ~is_in_doubt & (solve.nit >= constants.LEAST_ITERATIONS_FOR_SHORT)
    return is_well_known & (n > constants.FEW_UNKNOWNS)


def _has_returned(check: Check, solve: Solve, may_be_short: Array, is_back: Array, n: int) -> Array:
    """Return whether the return is over: the solver is stuck, is idle, or has had its steps."""
    counts = check.steps, check.idle_steps, solve.nit
    steps, idle_steps, nit = (count.astype(check.height.dtype) for count in counts)
    least = constants.STEPS_IF_SHORT if n > constants.MEDIUM_UNKNOWNS else constants.STEPS_IF_MEDIUM
    short = jnp.maximum(least, constants.SHARE_IF_SHORT * nit)
    thorough = jnp.maximum(constants.STEPS_IF_THOROUGH, constants.SHARE_IF_THOROUGH * nit)
    extra_patience = jnp.where(is_back, 0, jnp.floor(constants.IDLE_SHARE_IF_STEEP * steps))
    patience = constants.MOST_IDLE_STEPS + extra_patience
    has_had_steps = steps >= jnp.where(may_be_short, short, thorough)
    return solve.seems_converged | (idle_steps >= patience) | has_had_steps
