"""What a batch's values along a step say about the length of that step, all on scalars.

As a rule three values are enough, and the parabola through them tells. Two things can mislead it,
and then the step is *sampled in full*, in eight equal parts.

- The loss may be coarser than its dtype, as with half-precision layers under float32 weights. A
  short step then shows only rounding, which the parabola would take for a step far too long.
- The loss may have no minimum on a batch, as a policy gradient's surrogate has none.

A batch is *fitted* if its loss is exactly zero all along the step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._training import constants

# A step that is sampled in full is divided into so many equal parts.
PARTS = 8
# This selects the values at the middle and the end of the step.
_MIDDLE_AND_END = slice(PARTS // 2, None, PARTS // 2)


class Profile(NamedTuple):
    """A batch's loss along one step."""

    values: Array
    """The values at the start and at the end of each part. Unless `is_full`, only those at the
    start, middle and end of the step are known."""
    is_full: Array
    """Whether the step is sampled in full."""
    predicted_fall: Array
    """The fall over the step that the gradient predicts. An earlier member of a chain may have made
    that wrong."""


class Verdict(NamedTuple):
    """What a profile says about its step."""

    log_error: Array
    """About the logarithm of the right step over the one tried. It is positive if the step was too
    short."""
    is_informative: Array
    """Whether the error may be used. It may not if there is only rounding to be seen, and a longer
    step would show no more."""
    has_fallen: Array
    """Whether a value was lower than the start, or the batch is fitted so that none could be."""
    should_fall: Array
    """Whether the gradient predicted a fall that the dtype can show."""
    is_fitted: Array
    """Whether the loss is exactly zero all along, so that its gradient is rounding."""


def needs_full_sampling(profile: Profile) -> Array:
    """Return whether the first three values may mislead, so that all are needed."""
    values, predicted = profile.values, profile.predicted_fall
    mismatch = jnp.abs(_parabola(values, PARTS)[0] - predicted)
    is_in_doubt = mismatch > constants.MOST_SLOPE_MISMATCH * predicted
    would_not_grow = _error_of_parabola(values) <= constants.ACCEPTED_LOG_ERROR
    return ((is_in_doubt & would_not_grow) | _may_be_unbounded(values)) & ~_is_fitted(values)


def judge(profile: Profile, eps: float) -> Verdict:
    """Return the verdict on a step. `eps` is the relative rounding of the loss's dtype."""
    values, error = profile.values, _error_of_parabola(profile.values)
    cautious = jnp.minimum(error, _error_if_unbounded(values))
    error = jnp.where(profile.is_full & _may_be_unbounded(values), cautious, error)

    size, changes = jnp.abs(values[0]), values[0] - values[_MIDDLE_AND_END]
    largest, predicted = jnp.max(jnp.abs(changes)), profile.predicted_fall
    is_flat = largest <= eps * size
    hidden = jnp.where(profile.is_full, jnp.maximum(_zigzag(values), _first_jump(profile)), 0)
    is_rounding = is_flat | (jnp.maximum(largest, predicted) < constants.CLEAR_OF_ROUNDING * hidden)
    # A longer step is of use only if it should have shown, and the loss is more than rounding.
    has_room = jnp.where(
        is_flat,
        predicted < constants.SHORT_STEP_FALL * size,
        constants.CLEAR_OF_ROUNDING * hidden < size,
    )
    should_fall = predicted > constants.CLEAR_OF_ROUNDING * eps * size
    is_fitted = _is_fitted(values)
    return Verdict(
        log_error=jnp.where(is_rounding, constants.MOST_LOG_RISE, error),
        is_informative=~is_rounding | (has_room & should_fall),
        has_fallen=jnp.any(changes > eps * size) | is_fitted,
        should_fall=should_fall,
        is_fitted=is_fitted,
    )


def _parabola(values: Array, parts: int) -> tuple[Array, Array]:
    """Fit `values[0] − slope·τ + quadratic·τ²` over the first so many parts, for `τ` from 0 to 1.

    Returns `slope` and `quadratic`.
    """
    half_fall, fall = values[0] - values[parts // 2], values[0] - values[parts]
    return 4 * half_fall - fall, 4 * half_fall - 2 * fall


def _error_of_parabola(values: Array) -> Array:
    """Return the step's log error, by the parabola through its start, middle and end.

    The line may rise, if the direction is not the loss's own. There is then no minimum to aim for,
    and the step is right while the line is nearly straight.
    """
    slope, quadratic = _parabola(values, PARTS)
    overshoot = jnp.where(
        slope > 0,
        2 * quadratic / constants.SHARE_OF_WAY,
        -jnp.abs(quadratic) / constants.MOST_DEPARTURE,
    )
    return _limited(1 - overshoot / slope)


def _may_be_unbounded(values: Array) -> Array:
    """Return whether the loss falls by more than its size, as none can that is never negative."""
    return values[0] - values[PARTS] > jnp.abs(values[0])


def _error_if_unbounded(values: Array) -> Array:
    """Return the step's log error, by how far the line is from a parabola that opens upwards.

    Only such a parabola can be trusted to have its minimum where it seems.
    """
    slope, quadratic = _parabola(values, PARTS)
    early_slope = _parabola(values, 2)[0] * (PARTS / 2)
    departure = jnp.maximum(jnp.abs(early_slope - slope), -quadratic)
    return _limited(1 - departure / constants.MOST_DEPARTURE / jnp.abs(slope))


def _zigzag(values: Array) -> Array:
    """Return the size of the rounding that shows within a fully sampled step.

    Rounding makes second differences change sign, which neither a smooth curve nor a kink does.
    """
    second_differences = jnp.diff(values, 2)
    before, after = second_differences[:-1], second_differences[1:]
    zigzags = jnp.minimum(jnp.abs(before), jnp.abs(after))
    return jnp.max(jnp.where(jnp.sign(before) == -jnp.sign(after), zigzags, 0))


def _first_jump(profile: Profile) -> Array:
    """Return the size of a jump at the start of a fully sampled step, or zero.

    A parameter whose best value lies between two coarse numbers is drawn to where it rounds either
    way. The loss then jumps at once, by more than the gradient explains, and makes no zigzag.
    """
    jump, later_change = jnp.abs(profile.values[1] - profile.values[0]), jnp.ptp(profile.values[1:])
    explained = jnp.maximum(profile.predicted_fall, constants.CLEAR_OF_ROUNDING * later_change)
    return jnp.where(jump > explained, jump, 0)


def _is_fitted(values: Array) -> Array:
    return (values[0] == 0) & jnp.all(values[_MIDDLE_AND_END] == 0)


def _limited(error: Array) -> Array:
    """Clip a log error. One that is NaN counts as a step that is far too long."""
    least = -constants.MOST_LOG_FALL
    return jnp.clip(jnp.nan_to_num(error, nan=least), least, constants.MOST_LOG_RISE)
