"""What a batch's values along a step say about the length of that step, all on scalars.

As a rule three values are enough, and the parabola through them tells. Two things can mislead it,
and then the step is looked at closely, in eight equal parts.

- The loss may be coarser than its dtype, as with half-precision layers under float32 weights. A
  short step then shows only rounding, which the parabola would take for a step far too long.
- The loss may have no minimum on a batch, as a policy gradient's surrogate has none.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

PARTS = 8
# The middle and the end of the step.
_ENDS = slice(PARTS // 2, None, PARTS // 2)
# A step that is too long is put right faster than one that is too short.
_MOST_FALL, _MOST_RISE = 2.0, 1.0
# An error below this is as good as none.
CLOSE = 0.3
# Further than this, a loss that levels off without rising again would hardly seem overshot.
_SHARE_OF_WAY = 2 / 3
# A line with no minimum to aim for is followed while it departs this little from its model.
_MOST_DEPARTURE = 1 / 32
# The values' slope is in doubt if it misses the gradient's by this share.
_MOST_MISMATCH = 0.25
# A change counts if it is so many times the rounding, be that the dtype's or a hidden one.
_CLEAR = 10.0
# A step that changes nothing is too short if it should gain less than this share of the loss.
_SHORT = 1e-3


class Profile(NamedTuple):
    values: Array
    """At the start and at the end of each part. Without a close look only three are known."""
    is_close: Array
    predicted_fall: Array
    """By the gradient. An earlier member of a chain may have made that wrong."""


class Verdict(NamedTuple):
    error: Array
    """About the logarithm of the right step over the one tried."""
    counts: Array
    """False if there is only rounding to be seen, and a longer step would show no more."""
    has_gained: Array
    """Whether a value was lower, or none could be."""
    should_gain: Array
    """Whether the gradient predicted a fall that the dtype can show."""
    is_fitted: Array
    """Whether the loss is exactly zero all along, so that its gradient is rounding."""


def needs_close_look(profile: Profile) -> Array:
    values, predicted = profile.values, profile.predicted_fall
    is_in_doubt = jnp.abs(_parabola(values, PARTS)[0] - predicted) > _MOST_MISMATCH * predicted
    would_not_grow = _error_of_parabola(values) <= CLOSE
    return ((is_in_doubt & would_not_grow) | _has_no_floor(values)) & ~_is_fitted(values)


def judge(profile: Profile, eps: float) -> Verdict:
    values, error = profile.values, _error_of_parabola(profile.values)
    cautious = jnp.minimum(error, _error_without_floor(values))
    error = jnp.where(profile.is_close & _has_no_floor(values), cautious, error)

    size, changes = jnp.abs(values[0]), values[0] - values[_ENDS]
    largest, predicted = jnp.max(jnp.abs(changes)), profile.predicted_fall
    is_flat = largest <= eps * size
    hidden = jnp.where(profile.is_close, _hidden_rounding(values), 0)
    is_rounding = is_flat | (jnp.maximum(largest, predicted) < _CLEAR * hidden)
    # A longer step is of use only if it should have shown, and the loss is more than rounding.
    has_room = jnp.where(is_flat, predicted < _SHORT * size, _CLEAR * hidden < size)
    should_gain, is_fitted = predicted > _CLEAR * eps * size, _is_fitted(values)
    return Verdict(
        error=jnp.where(is_rounding, _MOST_RISE, error),
        counts=~is_rounding | (has_room & should_gain),
        has_gained=jnp.any(changes > eps * size) | is_fitted,
        should_gain=should_gain,
        is_fitted=is_fitted,
    )


def _parabola(values: Array, parts: int) -> tuple[Array, Array]:
    """Over the first so many parts: the fall by the first slope, and what the bend takes off it."""
    half_fall, fall = values[0] - values[parts // 2], values[0] - values[parts]
    return 4 * half_fall - fall, 4 * half_fall - 2 * fall


def _error_of_parabola(values: Array) -> Array:
    """A line may rise, if the direction is not the loss's own."""
    slope, bend = _parabola(values, PARTS)
    used = jnp.where(slope > 0, 2 * bend / _SHARE_OF_WAY, -jnp.abs(bend) / _MOST_DEPARTURE)
    return _limited(1 - used / slope)


def _has_no_floor(values: Array) -> Array:
    """Whether the loss falls by more than its size, as none can that is never negative."""
    return values[0] - values[PARTS] > jnp.abs(values[0])


def _error_without_floor(values: Array) -> Array:
    """Only a true parabola that opens upwards can be trusted to have its minimum where it seems."""
    slope, bend = _parabola(values, PARTS)
    early_slope = _parabola(values, 2)[0] * (PARTS / 2)
    departure = jnp.maximum(jnp.abs(early_slope - slope), -bend)
    return _limited(1 - departure / _MOST_DEPARTURE / jnp.abs(slope))


def _hidden_rounding(values: Array) -> Array:
    """Rounding makes second differences change sign, which neither a bend nor a kink does."""
    bends = jnp.diff(values, 2)
    before, after = bends[:-1], bends[1:]
    zigzags = jnp.minimum(jnp.abs(before), jnp.abs(after))
    return jnp.max(jnp.where(jnp.sign(before) == -jnp.sign(after), zigzags, 0))


def _is_fitted(values: Array) -> Array:
    return (values[0] == 0) & jnp.all(values[_ENDS] == 0)


def _limited(error: Array) -> Array:
    return jnp.clip(jnp.nan_to_num(error, nan=-_MOST_FALL), -_MOST_FALL, _MOST_RISE)
