"""What the next pass is for, and when to stop. All of it is on scalars.

The run *seems converged* when a further step would gain next to nothing.

    START ─▶ STEP ─── it seems converged, and the Hessian is stable ───▶ success
              ▲ │
      a lower │ │ it seems converged, but the Hessian is not stable
        point │ ▼
             EXPLORE ─▶ REFINE ─▶ CONFIRM ─▶ success, with any unstable direction undetermined

If the confirming Hessian promises a clear gain, the steps begin again. If they do not make that
gain and it is promised a second time, the run fails.

With `tol` there is only `STEP`: the run succeeds once the gradient is small enough, and fails if it
seems converged before that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.scalars import counted, first_that_holds
from jaxcg._newton import constants
from jaxcg._newton.acceptance import Verdict
from jaxcg._newton.control import (
    CONFIRM,
    DONE,
    EXPLORE,
    REFINE,
    START,
    STEP,
    Control,
    Scales,
    scales_of,
    significant_change,
)
from jaxcg._run.limits import RUNNING, has_fallen_far, is_unbounded
from jaxcg._run.result import Status


class Outlook(NamedTuple):
    """What is known at the current point, once the trial has been accepted or rejected."""

    value: Array
    """The loss."""
    gradient_norm: Array
    """The norm of the projected gradient, which `tol` is compared with."""
    decrement: Array
    """The Newton decrement `½ gᵀH⁻¹g`, which is what an undamped step would gain.

    It is infinite while a direction has a slope and an unresolved curvature.
    """
    rounding_loss: Array
    """The change of loss that rounding the unknowns causes."""
    is_stable: Array
    """Whether every curvature is close to what the last step assumed."""
    is_unresolved: Array
    """Whether damping hides the curvature of some direction that is not singular."""
    has_negative_curvature: Array
    """Whether the lowest curvature is negative beyond rounding."""
    has_stable_negative_curvature: Array
    """Whether a negative curvature has come out much the same twice, and so is no noise."""


def decide(
    old: Control,
    verdict: Verdict,
    outlook: Outlook,
    tol: Array | None,
    has_bounds: bool,
    eps: float,
) -> tuple[Control, Array]:
    """Return the control for the next pass, and the status of the run."""
    # Damping would shrink this estimate, so the old one stands until there is a new Hessian.
    rounding_loss = jnp.where(verdict.renews_model, outlook.rounding_loss, old.rounding_loss)
    outlook = outlook._replace(rounding_loss=rounding_loss)
    if has_bounds:
        outlook = _with_decrement_within_bounds(outlook, old, verdict)
    new = _record_pass(old, verdict, outlook)
    scales = scales_of(new, outlook.value, eps)

    # Have the steps come to an end?
    new, has_no_step_left = _count_setbacks(new, verdict, outlook, scales, tol is None, eps)
    is_stepping = (old.phase == STEP) | verdict.moves
    seems_converged = is_stepping & has_no_step_left
    is_stuck = is_stepping & ~seems_converged & (new.setbacks >= constants.MOST_SETBACKS)
    is_precise = jnp.where(seems_converged, _is_precise(new, scales, eps), new.is_precise)
    new = new._replace(is_precise=is_precise)

    # Does a confirming pass send the run back to stepping?
    is_confirming, clear = old.phase == CONFIRM, _clear_gain(scales, may_neglect=True, eps=eps)
    least_promise = clear + constants.PROMISE_MARGIN * scales.scatter
    promises_gain = is_confirming & (outlook.decrement > least_promise)
    steps_again = promises_gain & (outlook.value < old.value_at_promise - clear)
    new = new._replace(value_at_promise=jnp.where(steps_again, outlook.value, old.value_at_promise))

    if tol is None:
        is_sound = new.is_precise & ~outlook.has_stable_negative_curvature & ~promises_gain
        succeeds = seems_converged & new.is_stable
        succeeds |= is_confirming & (new.is_stable | is_sound)
        fails = is_stuck | (is_confirming & ~steps_again)
    else:
        succeeds, fails = outlook.gradient_norm <= tol, is_stuck | seems_converged
    # A start that is not finite may be on a bound, so it gets one more try from inside.
    is_nonfinite_start = old.is_start & ~verdict.is_finite
    starts_over = is_nonfinite_start & has_bounds & ~old.has_left_bound
    status = first_that_holds(
        (starts_over, RUNNING),
        (is_nonfinite_start & ~jnp.isfinite(outlook.value), Status.NONFINITE_VALUE.value),
        (is_nonfinite_start, Status.NONFINITE_GRADIENT.value),
        (is_unbounded(new.first_value, outlook.value), Status.UNBOUNDED.value),
        (succeeds, Status.CONVERGED.value),
        (fails, _status_of_failure(new, outlook, scales)),
        otherwise=RUNNING,
    )

    new = _next_phase(new, verdict, outlook, scales, is_stepping | steps_again, seems_converged)
    phase = first_that_holds((status != RUNNING, DONE), (starts_over, START), otherwise=new.phase)
    is_minimum = (status == Status.CONVERGED.value) & (tol is None)
    has_left_bound = old.has_left_bound | starts_over
    return new._replace(phase=phase, is_minimum=is_minimum, has_left_bound=has_left_bound), status


def _with_decrement_within_bounds(outlook: Outlook, control: Control, verdict: Verdict) -> Outlook:
    """Limit the decrement to what a rejected, undamped step was expected to gain.

    Rounding can turn the gradient of an entry on its bound inward, so that the entry is not held.
    The decrement then counts a gain beyond the bound, whereas the step stops there.
    """
    was_undamped = (control.phase == STEP) & ~verdict.moves & outlook.is_stable
    least = jnp.minimum(outlook.decrement, verdict.expected_gain)
    return outlook._replace(decrement=jnp.where(was_undamped, least, outlook.decrement))


def _record_pass(old: Control, verdict: Verdict, outlook: Outlook) -> Control:
    """Return the control with the facts of this pass in it, before any decision."""
    is_start, is_rejected = old.is_start, (old.phase == STEP) & ~verdict.moves
    has_compared_hessians = ((old.phase == STEP) & verdict.moves) | (old.phase == CONFIRM)
    lacks_only_gradient = (
        is_rejected & ~verdict.is_finite & (verdict.gain >= 0) & (verdict.gain < jnp.inf)
    )
    return old._replace(
        first_value=jnp.where(
            is_start & verdict.is_finite,
            jnp.maximum(outlook.value, old.first_value),
            old.first_value,
        ),
        rounding_loss=outlook.rounding_loss,
        first_rounding_loss=jnp.where(is_start, outlook.rounding_loss, old.first_rounding_loss),
        damping=jnp.where(old.phase == STEP, verdict.damping, 1),
        is_stable=jnp.where(has_compared_hessians, outlook.is_stable, old.is_stable),
        has_confirmed=old.phase == CONFIRM,
        met_nonfinite_gradient=lacks_only_gradient | (old.met_nonfinite_gradient & ~verdict.moves),
    )


def _count_setbacks(
    control: Control,
    verdict: Verdict,
    outlook: Outlook,
    scales: Scales,
    may_neglect: bool,
    eps: float,
) -> tuple[Control, Array]:
    """Return the control with this pass's setback counted, and whether no useful step is left.

    `may_neglect` is false with `tol`, where only noise may end the steps, and not a small gain.
    """
    negligible = _negligible_gain(scales, may_neglect, eps)
    rounding = constants.ROUNDING_MARGIN * outlook.rounding_loss
    too_little = negligible + rounding + constants.SEEN_NOISE_MARGIN * verdict.noise_seen
    is_late = outlook.decrement <= too_little
    is_exact_fit = outlook.value >= 0
    is_exact_fit &= constants.EXACT_FIT_SHARE * outlook.value <= outlook.rounding_loss
    is_late |= is_exact_fit & (
        constants.EXACT_FIT_SHARE * outlook.decrement <= outlook.rounding_loss
    )
    clear = _clear_gain(scales, may_neglect, eps)
    is_milestone = (control.phase != STEP) | (outlook.value < control.milestone - clear)

    setbacks = counted(control.setbacks, verdict.is_setback)
    late_setbacks = counted(control.late_setbacks, verdict.is_setback & is_late)
    control = control._replace(
        milestone=jnp.where(is_milestone, outlook.value, control.milestone),
        setbacks=jnp.where(is_milestone, 0, setbacks),
        late_setbacks=jnp.where(is_milestone, 0, late_setbacks),
    )
    has_no_step_left = control.late_setbacks >= constants.MOST_LATE_SETBACKS
    if may_neglect:
        has_no_step_left |= verdict.is_setback & (outlook.decrement <= rounding)
        last_gain = constants.LAST_GAIN * eps * scales.size + scales.vanished
        has_no_step_left |= outlook.decrement <= last_gain
    return control, has_no_step_left


def _negligible_gain(scales: Scales, may_neglect: bool, eps: float) -> Array:
    """Return the gain that is not worth repeated setbacks."""
    is_double = eps <= jnp.finfo(jnp.float64).eps
    share = constants.NEGLIGIBLE_IN_DOUBLE if is_double else constants.NEGLIGIBLE_IN_SINGLE
    return (share if may_neglect else eps) * scales.size


def _clear_gain(scales: Scales, may_neglect: bool, eps: float) -> Array:
    """Return the least gain that counts as progress."""
    negligible = _negligible_gain(scales, may_neglect, eps)
    return constants.CLEAR_GAIN_FACTOR * negligible + scales.noise_of_gain


def _is_precise(control: Control, scales: Scales, eps: float) -> Array:
    """Return false if the run has gone on until rounding hides the slope, as down a funnel.

    An exact fit ends in rounding too. But there the rounding is tiny beside the decrease of the
    loss, or was nearly as large at the start.
    """
    most = constants.PRECISE_SHARE * scales.size + eps**0.5 * scales.decrease
    is_small = control.rounding_loss <= most
    least_at_start = constants.PRECISE_SHARE_AT_START * control.rounding_loss
    return is_small | (least_at_start <= control.first_rounding_loss)


def _status_of_failure(control: Control, outlook: Outlook, scales: Scales) -> Array:
    """Return the status that names the likeliest cause, should the run fail at this pass."""
    is_imprecise = (control.phase == CONFIRM) | (control.late_setbacks > 0)
    is_imprecise |= outlook.decrement <= constants.CONVINCING_SHARE * scales.decrease
    return first_that_holds(
        (has_fallen_far(control.first_value, outlook.value), Status.UNBOUNDED.value),
        (control.met_nonfinite_gradient, Status.NONFINITE_GRADIENT.value),
        (is_imprecise, Status.PRECISION_LIMIT.value),
        otherwise=Status.SEARCH_FAILED.value,
    )


def _next_phase(
    control: Control,
    verdict: Verdict,
    outlook: Outlook,
    scales: Scales,
    is_stepping: Array,
    seems_converged: Array,
) -> Control:
    """Return the control with the phase of the next pass, should the run go on.

    Exploring tries the two sides of the point in turn, and comes nearer until both are flat.
    """
    passes, is_flat = control.passes_in_phase + 1, verdict.is_flat
    explores = (control.phase == EXPLORE) & (passes < constants.MOST_EXPLORATIONS)
    explores &= ~(is_flat & control.was_flat)
    may_refine = (control.phase == EXPLORE) | (passes < constants.MOST_REFINEMENTS)
    refines = outlook.is_unresolved & may_refine
    phase = first_that_holds(
        (seems_converged, EXPLORE),
        (is_stepping, STEP),
        (explores, EXPLORE),
        (refines, REFINE),
        otherwise=CONFIRM,
    )

    # The basis has a curvature of about 1, so a distance in it is about the root of a change.
    change = significant_change(outlook.value, scales)
    at_saddle = jnp.maximum(change, constants.FIRST_GAIN_AT_SADDLE * jnp.abs(outlook.value))
    change = jnp.where(outlook.has_negative_curvature, at_saddle, change)
    first_distance = jnp.sqrt(jnp.where(change > 0, change, 1))
    return control._replace(
        phase=phase,
        passes_in_phase=jnp.where(seems_converged | (phase != control.phase), 0, passes),
        distance=jnp.where(seems_converged, first_distance, -verdict.shrinkage * control.distance),
        was_flat=is_flat & ~seems_converged,
    )
