"""The search that finds the learning rate, on one batch at a time.

The *reach* is the step along a batch's own direction that goes two thirds of the way to the least
of that batch's loss. It is read from values alone, so it holds where an earlier member of a chain
has clipped the gradient or added to it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards
from jaxcg._base.vectors import Vector
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.line import value_at

# Further than this, a loss that levels off without rising again would hardly seem overshot.
_SHARE_OF_WAY = 2 / 3
# A line may rise, if the direction is not the loss's own. It is followed while it is this straight.
_MOST_BEND_UPHILL = 1 / 32
# A step that is too long is put right faster than one that is too short.
_MOST_FALL, _MOST_RISE = 2.0, 1.0
# The first search starts short, so that it finds the nearest minimum, and ends this close to it.
_FIRST_GUESS, _CLOSE, _MOST_TRIALS = 1e-4, 0.3, 40


class Probed(NamedTuple):
    reach: Array
    nfev: Array
    has_overshot: Array
    goes_on: Array


def probe(
    algorithm: Algorithm,
    x: Vector,
    direction: Vector,
    value: Array | None,
    reach: Array,
    weight: Array,
) -> tuple[Array, Array]:
    """The reach after this batch has had its say, by `weight`, and the evaluations spent.

    A reach of zero is not known yet. It is then searched for, and stays zero if none is found.
    """
    is_known = reach > 0
    fractions = jnp.array([0, 0.5, 1] if value is None else [0.5, 1], reach.dtype)

    def trial(old: Probed) -> Probed:
        values = jax.lax.map(lambda f: value_at(algorithm, x, direction, f * old.reach), fractions)
        start = values[0] if value is None else value
        error, is_visible = _log_error(start, values[-2], values[-1], algorithm.eps)
        error = jnp.where(is_visible, error, jnp.where(is_known, 0, _MOST_RISE))
        nfev = old.nfev + fractions.size
        is_open = (jnp.abs(error) > _CLOSE) & (nfev < _MOST_TRIALS * fractions.size)
        return Probed(
            reach=old.reach * jnp.exp(jnp.where(is_known, weight, 1) * error),
            nfev=nfev,
            has_overshot=old.has_overshot | (error <= _CLOSE),
            goes_on=~is_known & is_open,
        )

    first = Probed(jnp.where(is_known, reach, _FIRST_GUESS), jnp.int32(0), is_known, weight > 0)
    first = shards.vary(first, shards.varying_axes(x))
    found = shards.while_loop(lambda so_far: so_far.goes_on, trial, first)
    return jnp.where(found.has_overshot, found.reach, 0), found.nfev


def _log_error(start: Array, halfway: Array, end: Array, eps: float) -> tuple[Array, Array]:
    """About the logarithm of the right reach over the one tried, by the parabola through three
    values, and whether they differ by more than rounding."""
    half_fall, fall = start - halfway, start - end
    slope, bend = 4 * half_fall - fall, 4 * half_fall - 2 * fall
    used = jnp.where(slope > 0, 2 * bend / _SHARE_OF_WAY, -jnp.abs(bend) / _MOST_BEND_UPHILL)
    error = jnp.clip(jnp.nan_to_num(1 - used / slope, nan=-_MOST_FALL), -_MOST_FALL, _MOST_RISE)
    is_rounding = jnp.maximum(jnp.abs(half_fall), jnp.abs(fall)) <= eps * jnp.abs(start)
    return error, ~is_rounding
