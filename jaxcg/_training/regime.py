"""Telling a fixed loss from changing batches, all on scalars.

The method's search leaves a value at the new parameters. If the next update starts from another,
the loss has changed, and the minibatch rule takes over. That rule computes such a value now and
then. Once enough in a row have come true, it pauses for one update, and if the gradient has then
stayed the same, so has the loss. Values alone could not tell: a constant in the loss, or half
precision, makes those of different batches equal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._training.state import Carried

# Two compilations of one loss agree to this share of the digits, however their sums cancel, or
# else to this fraction of the last decrease. A constant in the loss adds only a few roundings.
_AGREEMENT_EXPONENT, _AGREEMENT_IN_DECREASE, _ROUNDINGS = 0.6, 1e-3, 32
# One compilation gives the same gradient twice, but for the order of its sums.
_SAME_GRADIENT = 1e-5
_CHECK_PERIOD = 16
# So many values in a row must come true: as a rule, and where equal values have misled before.
_PATIENCE, _LONG_PATIENCE = 8, 128
# A loss that lasted for fewer updates than this may have been a batch that came up again.
_BRIEF = 16


class Watch(NamedTuple):
    """What the minibatch rule remembers in order to notice a fixed loss."""

    expected_value: Array
    leeway: Array
    """How far the next value may be from that. Negative if none is expected."""
    streak: Array
    """Expected values in a row that came true."""
    patience: Array
    paused_square: Array
    """`‖g‖²` if the last update was a pause, and otherwise negative."""


def leeway_of_method(old: Carried, eps: float) -> Array:
    size, decrease = jnp.abs(old.expected_value), jnp.abs(old.scalars.value - old.expected_value)
    unshifted = jnp.minimum(size, jnp.abs(old.first_value - old.expected_value))
    rounding = eps**_AGREEMENT_EXPONENT * unshifted + _rounding(size, eps)
    return rounding + old.scalars.value_noise + _AGREEMENT_IN_DECREASE * decrease


def first_watch(old: Carried, value: Array, gradient_square: Array) -> tuple[Watch, Array]:
    """When the loss has changed, and whether the method had only been fitting a batch.

    It had if it made a single update, or a few that did the new loss more harm than the old one
    good. Otherwise the loss may have changed only this once, and a pause will tell.
    """
    none, gain = -jnp.ones_like(value), old.first_value - old.expected_value
    is_single = old.stay.updates == 1
    did_harm = ~is_single & (value > old.first_value + gain)
    was_batch = is_single | (did_harm & (old.stay.updates < _BRIEF))
    return Watch(
        expected_value=value,
        leeway=none,
        streak=jnp.zeros_like(value),
        patience=jnp.where(did_harm, _LONG_PATIENCE, _PATIENCE).astype(value.dtype),
        paused_square=jnp.where(was_batch, none, gradient_square),
    ), was_batch


def is_fixed(watch: Watch, gradient_square: Array) -> Array:
    """Not if the gradient is zero, as that of many batches is under a hinge loss."""
    return jnp.abs(gradient_square - watch.paused_square) < _SAME_GRADIENT * watch.paused_square


def after_value(old: Watch, value: Array) -> Watch:
    """At the start of an update that has not found the loss fixed."""
    came_true = jnp.abs(value - old.expected_value) <= old.leeway
    # One equal value may be chance. Several, on a loss that then proves to change, are its habit.
    was_misled = (old.streak > 1) & (~came_true | (old.paused_square >= 0))
    none = -jnp.ones_like(value)
    return old._replace(
        leeway=none,
        streak=jnp.where(came_true, old.streak + 1, 0),
        patience=jnp.where(was_misled, _LONG_PATIENCE, old.patience),
        paused_square=none,
    )


def is_check_due(watch: Watch, updates: Array) -> Array:
    return (updates % _CHECK_PERIOD == 0) | (watch.streak > 0)


def expecting(watch: Watch, value: Array, decrease: Array, eps: float) -> Watch:
    leeway = _rounding(jnp.abs(value), eps) + _AGREEMENT_IN_DECREASE * decrease
    is_finite = jnp.isfinite(value)
    return watch._replace(
        expected_value=jnp.where(is_finite, value, 0), leeway=jnp.where(is_finite, leeway, -1)
    )


def _rounding(size: Array, eps: float) -> Array:
    """A loss in half precision is summed in float32, and rounded once."""
    return size * (eps if eps > jnp.finfo(jnp.float32).eps else _ROUNDINGS * eps)
