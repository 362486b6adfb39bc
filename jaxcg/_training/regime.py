"""Telling a fixed loss from changing batches, all on scalars.

The method's search leaves a value at the new parameters. If the next update starts from another,
the loss has changed, and the minibatch rule takes over.

That rule now and then makes a *prediction*: it evaluates its own batch at the new parameters. Once
enough predictions in a row have come true, it makes a *pause*: an update of zero. If the gradient
has then stayed the same, so has the loss. Values alone could not tell: a constant in the loss, or
half precision, makes those of different batches equal. The *watch* is the state of these tests.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._training import constants
from jaxcg._training.state import Carried

# The stored layout has no room for flags. So this value, in a field that is otherwise never
# negative, says that the field is empty.
_EMPTY = -1


class Watch(NamedTuple):
    """What the minibatch rule remembers in order to notice a fixed loss."""

    expected_value: Array
    """The value that the next update will start from, if the loss is fixed."""
    leeway: Array
    """How far the next value may be from that and still count as equal. The stored layout makes it
    negative if nothing was predicted: ask `has_prediction`."""
    streak: Array
    """How many predictions in a row have come true."""
    patience: Array
    """The streak at which the rule pauses."""
    paused_square: Array
    """`‖g‖²` at the last update, if that was a pause. The stored layout makes it negative
    otherwise: ask `has_paused`."""

    @property
    def has_prediction(self) -> Array:
        """Whether the last update predicted the next value."""
        return self.leeway >= 0

    @property
    def has_paused(self) -> Array:
        """Whether the last update left the parameters as they were, to compare two gradients."""
        return self.paused_square >= 0

    def predicted(self, value: Array) -> Array:
        """Return whether `value` was predicted, which is false if there is no prediction."""
        return jnp.abs(value - self.expected_value) <= self.leeway

    def paused_at(self, gradient_square: Array) -> "Watch":
        """Return the watch after a pause at a gradient with this square."""
        return self._replace(paused_square=gradient_square)


def leeway_of_method(old: Carried, eps: float) -> Array:
    """Return how far a fixed loss may be from the value at which the method's search ended."""
    size, decrease = jnp.abs(old.expected_value), jnp.abs(old.scalars.value - old.expected_value)
    # The whole decrease so far measures the loss without any constant that is added to it.
    unshifted = jnp.minimum(size, jnp.abs(old.first_value - old.expected_value))
    rounding = eps**constants.AGREEING_DIGITS * unshifted + _rounding(size, eps)
    return rounding + old.scalars.value_noise + constants.AGREEMENT_IN_DECREASE * decrease


def first_watch(old: Carried, value: Array, gradient_square: Array) -> tuple[Watch, Array]:
    """Return the watch for a loss that has just changed, and whether the last was only a batch.

    It was if the method made a single update on it, or a few that did the new loss more harm than
    the old one good. Otherwise the loss may have changed only this once, so this update counts as a
    pause.
    """
    empty = _empty_like(value)
    gain, updates = old.first_value - old.expected_value, old.since_loss_changed.updates
    is_single = updates == 1
    did_harm = ~is_single & (value > old.first_value + gain)
    was_batch = is_single | (did_harm & (updates < constants.BRIEF_LOSS_UPDATES))
    streak = jnp.zeros_like(value)
    patience = jnp.where(did_harm, constants.LONG_PATIENCE, constants.PATIENCE)
    return Watch(
        expected_value=value,
        leeway=empty,
        streak=streak,
        patience=patience.astype(value.dtype),
        paused_square=jnp.where(was_batch, empty, gradient_square),
    ), was_batch


def is_fixed(watch: Watch, gradient_square: Array) -> Array:
    """Return whether the last update was a pause, and the gradient has stayed the same.

    The strict comparison is false without a pause. It is false for a zero gradient too, which many
    different batches have under a hinge loss.
    """
    change = jnp.abs(gradient_square - watch.paused_square)
    return change < constants.SAME_GRADIENT * watch.paused_square


def after_value(old: Watch, value: Array) -> Watch:
    """Return the watch after comparing `value` with its prediction, which is then used up.

    This is for an update that has not found the loss fixed.
    """
    came_true = old.predicted(value)
    # One equal value may be chance. After several on a loss that then proves to change, more of
    # them are to be expected.
    was_misled = (old.streak > 1) & (~came_true | old.has_paused)
    empty = _empty_like(value)
    return old._replace(
        leeway=empty,
        streak=jnp.where(came_true, old.streak + 1, 0),
        patience=jnp.where(was_misled, constants.LONG_PATIENCE, old.patience),
        paused_square=empty,
    )


def is_prediction_due(watch: Watch, updates: Array) -> Array:
    """Return whether to predict the next value: now and then, and always during a streak."""
    return (updates % constants.PREDICTION_PERIOD == 0) | (watch.streak > 0)


def expecting(watch: Watch, value: Array, decrease: Array, eps: float) -> Watch:
    """Return the watch that predicts `value` if it is finite. The step gained about `decrease`."""
    leeway = _rounding(jnp.abs(value), eps) + constants.AGREEMENT_IN_DECREASE * decrease
    is_finite = jnp.isfinite(value)
    return watch._replace(
        expected_value=jnp.where(is_finite, value, 0), leeway=jnp.where(is_finite, leeway, _EMPTY)
    )


def _empty_like(value: Array) -> Array:
    """Return `_EMPTY` in the type of `value`."""
    return -jnp.ones_like(value)


def _rounding(size: Array, eps: float) -> Array:
    """Return the rounding error of a loss of this size.

    A loss in half precision is summed in float32, and so is rounded only once.
    """
    return size * (eps if eps > jnp.finfo(jnp.float32).eps else constants.ROUNDINGS * eps)
