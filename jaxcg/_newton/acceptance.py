"""Whether to move to a trial, all on scalars.

A step has two measures of its gain: the difference of the values, and Hermite's rule on the slopes
and curvatures at its ends. They agree where the loss is smooth on the scale of the step. So a step
that has jumped over a wall, onto a plateau or into rounding noise is rejected, however low it ends.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._newton import joints
from jaxcg._newton.control import (
    CONFIRM,
    EXPLORE,
    REFINE,
    STEP,
    Control,
    Scales,
    scales_of,
)
from jaxcg._newton.trial import Comparison

# A step must gain this share of what was predicted, and its two measures differ by half of that
# prediction at most. When exploring there is no prediction, so they must agree to a quarter.
_LEAST_GAIN, _DISAGREEMENT, _DISAGREEMENT_IF_EXPLORING = 0.05, 0.5, 0.25
# The damping after a step: if the model was exact, for each share of the predicted gain, for less
# than those, and after a rejection.
_EXACT, _DAMPING_IF_EXACT = 1e-4, 0.01
_DAMPING_BY_GAIN = ((0.25, 0.5), (0.75, 0.1))
_DAMPING_IF_POOR, _DAMPING_IF_REJECTED = 2.0, 4.0
# Slopes overrule values if the model has foreseen the gradient and the curvature this well. A full
# step down an exponential has errors of 0.37 and 0.63.
_GRADIENT_ERROR, _CURVATURE_ERROR = 0.5, 0.75
# They then allow a rise of a few times the half of a value's digits.
_RISE_MARGIN = 4
# A change of value is noise if it is so many times what the slopes could cause. It counts as
# such up to this share of the loss.
_UNEXPLAINED, MOST_NOISE = 10, 0.01
# A step is mere rounding if it is worth less than so many times what rounding the unknowns costs.
ROUNDING_MARGIN = 4
# Exploring aims to change the value by so many times its noise, and by this share at least. It
# takes a gain of a hundredth of that.
_SIGNAL_TO_NOISE, _LEAST_SIGNAL, _SHARE_OF_SIGNAL = 1e4, 1e-6, 0.01
# A trial that changes the value by more than this for each unknown is too far, and the next is
# nearer by a factor between these.
_MOST_SIGNALS, _NEAREST, _FURTHEST = 4, 0.03, 0.5


class Verdict(NamedTuple):
    """What a trial has shown."""

    moves: Array
    renews_model: Array
    is_finite: Array
    is_setback: Array
    """Whether a step was rejected or poor, or lost in the noise of values and gradients."""
    gain: Array
    expected_gain: Array
    """What the step would have gained if the model were exact and undamped."""
    noise_seen: Array
    damping: Array
    shrinkage: Array
    """When exploring, the factor on the next distance. It is 1 if the trial was level."""


def signal(value: Array, scales: Scales) -> Array:
    """A change of value that is small, but beyond doubt."""
    return _SIGNAL_TO_NOISE * scales.noise + _LEAST_SIGNAL * jnp.abs(value)


def judge(
    control: Control, seen: Comparison, tol: Array | None, n: int, eps: float, has_joints: bool
) -> Verdict:
    phase, scales = control.phase, scales_of(control, seen.value_before, eps)
    rounding = ROUNDING_MARGIN * control.rounding_loss
    is_finite = jnp.isfinite(seen.value_after) & (seen.nonfinite_slopes == 0)
    gain = seen.value_before - seen.value_after
    by_slopes = (seen.curvature_after - seen.curvature_before) / 12
    by_slopes -= (seen.slope_before + seen.slope_after) / 2
    # At a bound the loss may be singular, and the Hessian there leaves out the held entries.
    by_slopes = jnp.where(seen.meets_bound, gain, by_slopes)
    if has_joints:
        by_slopes = jnp.where((phase == STEP) & joints.crosses_joint(seen), gain, by_slopes)
    disagreement = jnp.abs(gain - by_slopes)

    is_good, damping = _judge_step(control, seen, scales, by_slopes, eps)
    if tol is not None:
        is_good |= (seen.gradient_norm <= tol) & (gain >= -2 * scales.noise)
    if has_joints:
        is_good |= joints.meets_wall(seen) & (gain >= -scales.noise)
    accepts = (phase == STEP) & is_finite & is_good & (seen.length > 0)
    # A step that fails for being no more than rounding needs less damping, not more.
    is_too_short = (seen.length == 0) | (is_finite & (seen.square <= 2 * rounding))
    damping = jnp.where(
        accepts, damping, jnp.where(is_too_short, _DAMPING_IF_EXACT, _DAMPING_IF_REJECTED)
    )
    is_poor = damping == _DAMPING_IF_POOR
    if has_joints:
        # A cut at a wall says nothing about the other directions, so it is taken back afterwards.
        restored = damping * jnp.minimum(_DAMPING_IF_REJECTED / control.damping, 1)
        cut = jnp.where(is_too_short, damping, joints.damping_at_wall(seen, scales.noise, damping))
        damping = jnp.where(accepts, restored, cut)
    is_lost = (seen.gradient_error > _GRADIENT_ERROR**2 * seen.square) & (gain <= 2 * scales.noise)
    is_noise = disagreement > _UNEXPLAINED * (abs(seen.slope_before) + abs(seen.slope_after))
    is_noise &= disagreement < MOST_NOISE * jnp.abs(seen.value_before) + eps * scales.fall
    # Slopes see through the rounding of the value itself, which a constant in the loss enlarges.
    is_noise &= disagreement > 2 * eps * jnp.abs(seen.value_before)

    wanted = signal(seen.value_before, scales)
    is_lower, shrinkage = _judge_exploration(gain, disagreement, wanted, scales.noise, n)
    moves = control.is_start | accepts | ((phase == EXPLORE) & is_finite & is_lower)
    return Verdict(
        moves=moves,
        renews_model=moves | (phase == REFINE) | (phase == CONFIRM),
        is_finite=is_finite,
        is_setback=(phase == STEP) & (~accepts | is_lost | is_poor),
        gain=gain,
        expected_gain=seen.square / 2,
        noise_seen=jnp.where(is_noise, disagreement, 0),
        damping=damping.astype(gain.dtype),
        shrinkage=shrinkage,
    )


def _judge_step(
    control: Control, seen: Comparison, scales: Scales, by_slopes: Array, eps: float
) -> tuple[Array, Array]:
    """Whether the step is good, and if so the damping of the next."""
    value, gain = seen.value_before, seen.value_before - seen.value_after
    predicted = -(seen.slope_before + seen.curvature_before / 2)
    gradient_error = jnp.sqrt(seen.gradient_error / seen.square)
    curvature_error = jnp.abs(seen.curvature_after - seen.curvature_before) / seen.square

    rise = eps**0.5 * (abs(value) + scales.fall) + scales.scatter
    is_foreseen = (gradient_error < _GRADIENT_ERROR) & (curvature_error < _CURVATURE_ERROR)
    trusts_slopes = is_foreseen & (gain >= -_RISE_MARGIN * rise)
    trusts_slopes |= jnp.abs(gain - by_slopes) <= 2 * scales.noise
    # A wrong gradient looks like noise, and must not lead above the start.
    trusts_slopes &= seen.value_after <= control.first_value + _RISE_MARGIN * scales.scatter

    is_unseen = seen.meets_bound & (predicted <= 2 * scales.noise) & trusts_slopes
    ratio = jnp.where(trusts_slopes, by_slopes, jnp.minimum(gain, by_slopes)) / predicted
    ratio = jnp.where(is_unseen & (gain >= -2 * scales.noise), 1, ratio)
    agrees = trusts_slopes | (jnp.abs(gain - by_slopes) <= _DISAGREEMENT * predicted)

    damping = jnp.full_like(ratio, _DAMPING_IF_POOR)
    for least_ratio, lower in _DAMPING_BY_GAIN:
        damping = jnp.where(ratio > least_ratio, lower, damping)
    is_exact = jnp.maximum(gradient_error, curvature_error) < _EXACT
    is_good = (predicted > 0) & (ratio > _LEAST_GAIN) & agrees
    return is_good, jnp.where(is_exact, _DAMPING_IF_EXACT, damping)


def _judge_exploration(
    gain: Array, disagreement: Array, wanted: Array, noise: Array, n: int
) -> tuple[Array, Array]:
    """Whether the trial is lower, and else by what factor to come nearer."""
    agrees = disagreement <= _DISAGREEMENT_IF_EXPLORING * jnp.abs(gain)
    is_lower = agrees & (gain > _SHARE_OF_SIGNAL * wanted)
    most = _MOST_SIGNALS * n * wanted
    is_level = (jnp.abs(gain) <= most) & (agrees | (disagreement <= _SHARE_OF_SIGNAL * wanted))
    # Along a flat direction the loss rises as a fourth power, as a rule.
    shrinkage = jnp.sqrt(jnp.sqrt(most / jnp.abs(gain)))
    return is_lower, jnp.where(is_level, 1, jnp.fmin(jnp.fmax(shrinkage, _NEAREST), _FURTHEST))
