"""Whether to move to a trial point, and how much to damp the next step. All of it is on scalars.

A step's gain is measured twice: *by values*, as their difference, and *by slopes*, with Hermite's
rule on the slopes and curvatures at its two ends. The two agree where the loss is smooth on the
scale of the step. So a step that has jumped over a wall, onto a plateau or into rounding noise is
rejected, however low it ends.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._newton import constants, curvature_jumps
from jaxcg._newton.control import (
    CONFIRM,
    EXPLORE,
    REFINE,
    STEP,
    Control,
    Scales,
    scales_of,
    significant_change,
)
from jaxcg._newton.trial import Comparison


class Verdict(NamedTuple):
    """What a trial has shown."""

    moves: Array
    """Whether the trial becomes the current point."""
    renews_model: Array
    """Whether the trial's Hessian replaces the model's."""
    is_finite: Array
    """Whether the trial's value and its gradient in the free entries are finite."""
    is_setback: Array
    """Whether a step was rejected or poor, or lost in the noise of values and gradients."""
    gain: Array
    """The current value minus the trial's."""
    expected_gain: Array
    """What the step would have gained if the model were exact and undamped."""
    noise_seen: Array
    """The difference between the gains by values and by slopes, as far as it counts as noise."""
    damping: Array
    """The next `Control.damping`, if this trial was a step."""
    shrinkage: Array
    """The factor on the distance of the next exploring trial. See `is_flat` for a factor of 1."""

    @property
    def is_flat(self) -> Array:
        """Whether an exploring trial had about the current value, so that none need be nearer."""
        return self.shrinkage == 1


def judge(
    control: Control,
    seen: Comparison,
    tol: Array | None,
    n: int,
    eps: float,
    has_curvature_jumps: bool,
) -> Verdict:
    """Return the verdict on a trial of any phase, in a problem of `n` unknowns."""
    phase, scales = control.phase, scales_of(control, seen.value_before, eps)
    rounding = constants.ROUNDING_MARGIN * control.rounding_loss
    is_finite = jnp.isfinite(seen.value_after) & (seen.nonfinite_slopes == 0)
    gain = seen.value_before - seen.value_after
    by_slopes = _gain_by_slopes(seen, gain, phase, has_curvature_jumps)
    disagreement = jnp.abs(gain - by_slopes)

    is_good, damping = _judge_step(control, seen, scales, by_slopes, eps)
    if tol is not None:
        is_good |= (seen.gradient_norm <= tol) & (gain >= -2 * scales.noise)
    if has_curvature_jumps:
        is_good |= curvature_jumps.meets_wall(seen) & (gain >= -scales.noise)
    accepts = (phase == STEP) & is_finite & is_good & (seen.length > 0)

    # A step that fails for being no more than rounding needs less damping, not more.
    is_too_short = (seen.length == 0) | (is_finite & (seen.squared_length <= 2 * rounding))
    if_rejected = jnp.where(
        is_too_short, constants.DAMPING_IF_TOO_SHORT, constants.DAMPING_IF_REJECTED
    )
    damping = jnp.where(accepts, damping, if_rejected)
    is_poor = damping == constants.DAMPING_IF_POOR
    if has_curvature_jumps:
        # A cut at a wall says nothing about the other directions, so it is taken back afterwards.
        restored = damping * jnp.minimum(constants.DAMPING_IF_REJECTED / control.damping, 1)
        at_wall = curvature_jumps.damping_at_wall(seen, scales.noise, damping)
        damping = jnp.where(accepts, restored, jnp.where(is_too_short, damping, at_wall))

    most_error = constants.MOST_GRADIENT_ERROR**2 * seen.squared_length
    is_lost = (seen.squared_gradient_error > most_error) & (gain <= scales.noise_of_gain)
    is_noise = _is_noise(disagreement, seen, scales, eps)

    significant = significant_change(seen.value_before, scales)
    is_lower = _has_found_lower(seen, gain, significant)
    shrinkage = _next_exploring_distance(gain, disagreement, significant, n)
    moves = control.is_start | accepts | ((phase == EXPLORE) & is_finite & is_lower)
    return Verdict(
        moves=moves,
        renews_model=moves | (phase == REFINE) | (phase == CONFIRM),
        is_finite=is_finite,
        is_setback=(phase == STEP) & (~accepts | is_lost | is_poor),
        gain=gain,
        expected_gain=seen.squared_length / 2,
        noise_seen=jnp.where(is_noise, disagreement, 0),
        damping=damping.astype(gain.dtype),
        shrinkage=shrinkage,
    )


def _gain_by_hermite(seen: Comparison) -> Array:
    """Return the fall of the loss that the slopes and curvatures at the two ends imply."""
    by_curvatures = (seen.curvature_after - seen.curvature_before) / 12
    return by_curvatures - (seen.slope_before + seen.slope_after) / 2


def _gain_by_slopes(
    seen: Comparison, gain: Array, phase: Array, has_curvature_jumps: bool
) -> Array:
    """Return the gain by Hermite's rule, or `gain` itself where that rule does not apply."""
    # At a bound the loss may be singular, and the Hessian there leaves out the held entries.
    by_slopes = jnp.where(seen.meets_bound, gain, _gain_by_hermite(seen))
    if has_curvature_jumps:
        by_slopes = jnp.where((phase == STEP) & curvature_jumps.crosses_jump(seen), gain, by_slopes)
    return by_slopes


def _judge_step(
    control: Control, seen: Comparison, scales: Scales, by_slopes: Array, eps: float
) -> tuple[Array, Array]:
    """Return whether a Newton step is good, and the damping of the next one if it is."""
    value, gain = seen.value_before, seen.value_before - seen.value_after
    predicted = -(seen.slope_before + seen.curvature_before / 2)
    gradient_error = jnp.sqrt(seen.squared_gradient_error / seen.squared_length)
    curvature_error = jnp.abs(seen.curvature_after - seen.curvature_before) / seen.squared_length

    # Where the model has predicted the derivatives, half of a value's digits may be in doubt.
    uncertainty = eps**0.5 * (abs(value) + scales.decrease) + scales.scatter
    is_predicted = gradient_error < constants.MOST_GRADIENT_ERROR
    is_predicted &= curvature_error < constants.MOST_CURVATURE_ERROR
    trusts_slopes = is_predicted & (gain >= -constants.RISE_MARGIN * uncertainty)
    trusts_slopes |= jnp.abs(gain - by_slopes) <= scales.noise_of_gain
    # A wrong gradient looks like noise, and must not lead above the start.
    highest = control.first_value + constants.RISE_MARGIN * scales.scatter
    trusts_slopes &= seen.value_after <= highest

    # A step to a bound is judged by its values, which cannot show a gain that is below the noise.
    is_below_noise = seen.meets_bound & (predicted <= scales.noise_of_gain) & trusts_slopes
    ratio = jnp.where(trusts_slopes, by_slopes, jnp.minimum(gain, by_slopes)) / predicted
    ratio = jnp.where(is_below_noise & (gain >= -2 * scales.noise), 1, ratio)
    agrees = trusts_slopes | (jnp.abs(gain - by_slopes) <= constants.MOST_DISAGREEMENT * predicted)

    damping = jnp.full_like(ratio, constants.DAMPING_IF_POOR)
    for least_ratio, lower in constants.DAMPING_BY_GAIN_RATIO:
        damping = jnp.where(ratio > least_ratio, lower, damping)
    is_exact = jnp.maximum(gradient_error, curvature_error) < constants.EXACT_MODEL_ERROR
    is_good = (predicted > 0) & (ratio > constants.LEAST_GAIN_RATIO) & agrees
    return is_good, jnp.where(is_exact, constants.DAMPING_IF_EXACT, damping)


def _is_noise(disagreement: Array, seen: Comparison, scales: Scales, eps: float) -> Array:
    """Return whether the disagreement of the two gains is noise in the computed loss."""
    slopes = abs(seen.slope_before) + abs(seen.slope_after)
    is_noise = disagreement > constants.UNEXPLAINED_FACTOR * slopes
    most_noise = constants.MOST_NOISE_SHARE * jnp.abs(seen.value_before) + eps * scales.decrease
    is_noise &= disagreement < most_noise
    # The rounding of the value itself does not count. A constant in the loss enlarges it, and the
    # slopes are not affected by it.
    return is_noise & (disagreement > 2 * eps * jnp.abs(seen.value_before))


def _has_found_lower(seen: Comparison, gain: Array, significant: Array) -> Array:
    """Return whether an exploring trial is lower, and the derivatives bear that out.

    Hermite's rule is exact up to a fourth power. A loss that falls like another power `p`, as `−x⁶`
    or `−|x|^1.5` does from zero, has the slope `−p·gain` at the trial and the curvature `p − 1`
    times that.
    """
    share = constants.MOST_DISAGREEMENT_IF_EXPLORING
    agrees = jnp.abs(gain - _gain_by_hermite(seen)) <= share * gain
    power = -seen.slope_after / gain
    curvature = (power - 1) * seen.slope_after
    is_power = (power > 1) & (jnp.abs(seen.curvature_after - curvature) <= share * -curvature)
    return (agrees | is_power) & (gain > constants.LEAST_EXPLORED_SHARE * significant)


def _next_exploring_distance(gain: Array, disagreement: Array, significant: Array, n: int) -> Array:
    """Return the factor on the distance of the next trial, which is 1 if this one was flat."""
    agrees = disagreement <= constants.MOST_DISAGREEMENT_IF_EXPLORING * jnp.abs(gain)
    most_change = constants.MOST_EXPLORED_CHANGES * n * significant
    is_flat = jnp.abs(gain) <= most_change
    is_flat &= agrees | (disagreement <= constants.LEAST_EXPLORED_SHARE * significant)
    # Along a direction without curvature, the loss rises as a fourth power as a rule.
    shrinkage = jnp.sqrt(jnp.sqrt(most_change / jnp.abs(gain)))
    shrinkage = jnp.fmin(jnp.fmax(shrinkage, constants.LEAST_SHRINKAGE), constants.MOST_SHRINKAGE)
    return jnp.where(is_flat, 1, shrinkage)
