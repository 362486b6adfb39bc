"""What the next pass is for and when to stop, all on scalars.

START ─▶ STEP ─── no step is left, and the Hessian is stable ───────────────▶ success
          ▲ │
    lower │ ▼ no step is left, but it is not
         EXPLORE ─▶ REFINE ─▶ CONFIRM ─▶ success, with any unstable direction undetermined

If the confirming Hessian promises a clear gain, the steps begin again. If they do not make that
gain and it is promised a second time, the run fails.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.scalars import counted, first_that_holds
from jaxcg._newton.acceptance import MOST_NOISE, ROUNDING_MARGIN, Verdict, signal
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
)
from jaxcg._run.limits import RUNNING, has_fallen_far, is_unbounded
from jaxcg._run.result import Status

# No step is left if it would gain less than this share of a rounding of the loss.
_LAST_GAIN = 1e-3
# Nor after so many setbacks while it would gain less than a negligible share of the loss, or than
# a few times the noise. That share ends a crawl along a valley that leads to infinity.
_MOST_LATE_SETBACKS, _NOISE_MARGIN = 3, 10
_NEGLIGIBLE_IN_DOUBLE, _NEGLIGIBLE_IN_SINGLE = 1e-7, 1e-5
# A run is stuck after so many setbacks without a clear gain, of so many negligible ones. Each
# rejection shortens the step fourfold, so they span eighteen digits.
_MOST_SETBACKS, _CLEAR_GAIN = 30, 100
# So many trials may explore a point, each nearer than the last. Few Hessians refine it, since each
# resolves nearly all the digits of the precision.
_MOST_EXPLORATIONS, _MOST_REFINEMENTS = 24, 3
# Along a negative curvature, exploring begins where this share of the loss would be gained.
_SHARE_IF_SADDLE = 0.01
# If all but this share of the possible gain was made, the gradient is right and precision is short.
_CONVINCING_SHARE = 1e-3


class Outlook(NamedTuple):
    """What the model at the current point says."""

    value: Array
    gradient_norm: Array
    decrement: Array
    """What an undamped step would gain. It is infinite while a slope's curvature is unresolved."""
    rounding_loss: Array
    is_stable: Array
    is_unresolved: Array
    has_negative_curvature: Array
    has_stable_negative_curvature: Array


def decide(
    old: Control,
    verdict: Verdict,
    outlook: Outlook,
    tol: Array | None,
    has_bounds: bool,
    eps: float,
) -> tuple[Control, Array]:
    """The control for the next pass, and the status."""
    # Damping shrinks this estimate, so it stands until there is a new Hessian.
    rounding_loss = jnp.where(verdict.renews_model, outlook.rounding_loss, old.rounding_loss)
    outlook = outlook._replace(rounding_loss=rounding_loss)
    if has_bounds:
        outlook = _within_bounds(outlook, old, verdict)
    new = _remember(old, verdict, outlook)
    scales = scales_of(new, outlook.value, eps)
    new, is_at_rest = _count_setbacks(new, verdict, outlook, scales, tol is None, eps)
    is_stepping = (old.phase == STEP) | verdict.moves
    rests = is_stepping & is_at_rest
    is_stuck = is_stepping & ~rests & (new.setbacks >= _MOST_SETBACKS)
    new = new._replace(is_precise=jnp.where(rests, _is_precise(new, scales, eps), new.is_precise))

    is_confirming, clear = old.phase == CONFIRM, _clear_gain(scales, True, eps)
    promises_gain = is_confirming & (outlook.decrement > clear + _NOISE_MARGIN * scales.scatter)
    steps_again = promises_gain & (outlook.value < old.doubted_value - clear)
    new = new._replace(doubted_value=jnp.where(steps_again, outlook.value, old.doubted_value))

    if tol is None:
        is_sound = new.is_precise & ~outlook.has_stable_negative_curvature & ~promises_gain
        succeeds = (rests & new.is_stable) | (is_confirming & (new.is_stable | is_sound))
        fails = is_stuck | (is_confirming & ~steps_again)
    else:
        succeeds, fails = outlook.gradient_norm <= tol, is_stuck | rests
    is_singular = old.is_start & ~verdict.is_finite
    starts_over = is_singular & has_bounds & ~old.has_left_bound
    status = first_that_holds(
        (starts_over, RUNNING),
        (is_singular & ~jnp.isfinite(outlook.value), Status.NONFINITE_VALUE.value),
        (is_singular, Status.NONFINITE_GRADIENT.value),
        (is_unbounded(new.first_value, outlook.value), Status.UNBOUNDED.value),
        (succeeds, Status.CONVERGED.value),
        (fails, _name_failure(new, outlook, scales)),
        otherwise=RUNNING,
    )

    new = _next_phase(new, verdict, outlook, scales, is_stepping | steps_again, rests)
    phase = first_that_holds((status != RUNNING, DONE), (starts_over, START), otherwise=new.phase)
    is_minimum = (status == Status.CONVERGED.value) & (tol is None)
    has_left_bound = old.has_left_bound | starts_over
    return new._replace(phase=phase, is_minimum=is_minimum, has_left_bound=has_left_bound), status


def _within_bounds(outlook: Outlook, control: Control, verdict: Verdict) -> Outlook:
    """Rounding can turn the gradient of an entry on its bound inward, so that it is not held. The
    decrement then counts a gain beyond the bound, but an undamped step stops there."""
    was_undamped = (control.phase == STEP) & ~verdict.moves & outlook.is_stable
    least = jnp.minimum(outlook.decrement, verdict.expected_gain)
    return outlook._replace(decrement=jnp.where(was_undamped, least, outlook.decrement))


def _remember(old: Control, verdict: Verdict, outlook: Outlook) -> Control:
    is_start, is_rejected = old.is_start, (old.phase == STEP) & ~verdict.moves
    has_compared = ((old.phase == STEP) & verdict.moves) | (old.phase == CONFIRM)
    is_barred = is_rejected & ~verdict.is_finite & (verdict.gain >= 0) & (verdict.gain < jnp.inf)
    return old._replace(
        first_value=jnp.where(
            is_start & verdict.is_finite,
            jnp.maximum(outlook.value, old.first_value),
            old.first_value,
        ),
        rounding_loss=outlook.rounding_loss,
        first_rounding_loss=jnp.where(is_start, outlook.rounding_loss, old.first_rounding_loss),
        damping=jnp.where(old.phase == STEP, verdict.damping, 1),
        is_stable=jnp.where(has_compared, outlook.is_stable, old.is_stable),
        has_confirmed=old.phase == CONFIRM,
        met_nonfinite_gradient=is_barred | (old.met_nonfinite_gradient & ~verdict.moves),
    )


def _count_setbacks(
    control: Control,
    verdict: Verdict,
    outlook: Outlook,
    scales: Scales,
    may_neglect: bool,
    eps: float,
) -> tuple[Control, Array]:
    """Also whether no step is left. With `tol`, only noise may end the steps."""
    negligible = _negligible_gain(scales, may_neglect, eps)
    rounding = ROUNDING_MARGIN * outlook.rounding_loss
    is_near = outlook.decrement <= negligible + rounding + _NOISE_MARGIN * verdict.noise_seen
    is_exact_fit = (outlook.value >= 0) & (MOST_NOISE * outlook.value <= outlook.rounding_loss)
    is_near |= is_exact_fit & (MOST_NOISE * outlook.decrement <= outlook.rounding_loss)
    clear = _clear_gain(scales, may_neglect, eps)
    is_milestone = (control.phase != STEP) | (outlook.value < control.milestone - clear)

    setbacks = counted(control.setbacks, verdict.is_setback)
    late_setbacks = counted(control.late_setbacks, verdict.is_setback & is_near)
    control = control._replace(
        milestone=jnp.where(is_milestone, outlook.value, control.milestone),
        setbacks=jnp.where(is_milestone, 0, setbacks),
        late_setbacks=jnp.where(is_milestone, 0, late_setbacks),
    )
    is_at_rest = control.late_setbacks >= _MOST_LATE_SETBACKS
    if may_neglect:
        is_at_rest |= verdict.is_setback & (outlook.decrement <= rounding)
        is_at_rest |= outlook.decrement <= _LAST_GAIN * eps * scales.size + scales.vanished
    return control, is_at_rest


def _negligible_gain(scales: Scales, may_neglect: bool, eps: float) -> Array:
    share = _NEGLIGIBLE_IN_DOUBLE if eps <= jnp.finfo(jnp.float64).eps else _NEGLIGIBLE_IN_SINGLE
    return (share if may_neglect else eps) * scales.size


def _clear_gain(scales: Scales, may_neglect: bool, eps: float) -> Array:
    return _CLEAR_GAIN * _negligible_gain(scales, may_neglect, eps) + 2 * scales.noise


def _is_precise(control: Control, scales: Scales, eps: float) -> Array:
    """False where a run has gone on until rounding hides the slope, as down a funnel.

    An exact fit ends in rounding too. But there it is tiny beside the fall, or was there at first.
    """
    is_small = control.rounding_loss <= MOST_NOISE * scales.size + eps**0.5 * scales.fall
    return is_small | (MOST_NOISE * control.rounding_loss <= control.first_rounding_loss)


def _name_failure(control: Control, outlook: Outlook, scales: Scales) -> Array:
    is_imprecise = (control.phase == CONFIRM) | (control.late_setbacks > 0)
    is_imprecise |= outlook.decrement <= _CONVINCING_SHARE * scales.fall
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
    rests: Array,
) -> Control:
    """Exploring takes the two sides in turn, and comes nearer until both are level."""
    attempts, is_level = control.attempts + 1, verdict.shrinkage == 1
    explores = (control.phase == EXPLORE) & (attempts < _MOST_EXPLORATIONS)
    explores &= ~(is_level & control.was_level)
    refines = outlook.is_unresolved & ((control.phase == EXPLORE) | (attempts < _MOST_REFINEMENTS))
    phase = first_that_holds(
        (rests, EXPLORE),
        (is_stepping, STEP),
        (explores, EXPLORE),
        (refines, REFINE),
        otherwise=CONFIRM,
    )

    change = signal(outlook.value, scales)
    bolder = jnp.maximum(change, _SHARE_IF_SADDLE * jnp.abs(outlook.value))
    change = jnp.where(outlook.has_negative_curvature, bolder, change)
    first_distance = jnp.sqrt(jnp.where(change > 0, change, 1))
    return control._replace(
        phase=phase,
        attempts=jnp.where(rests | (phase != control.phase), 0, attempts),
        distance=jnp.where(rests, first_distance, -verdict.shrinkage * control.distance),
        was_level=is_level & ~rests,
    )
