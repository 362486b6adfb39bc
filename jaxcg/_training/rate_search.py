"""The rate search, which finds the minibatch rule's learning rate on one batch at a time.

The *base rate*, or base learning rate, is the step along a batch's own direction that goes two
thirds of the way to the minimum of that batch's loss. It is read from values, so it holds where an
earlier member of a chain has clipped the gradient or added to it. `profile.py` judges each step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards
from jaxcg._base.vectors import Vector
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.line import value_at
from jaxcg._training import constants
from jaxcg._training.profile import PARTS, Profile, Verdict, judge, needs_full_sampling

# The order in which a profile's values are computed: middle, end, start, and then the others. The
# start is third because the caller may have given it.
_ORDER = (PARTS // 2, PARTS, 0, *(k for k in range(1, PARTS) if k != PARTS // 2))


class BatchLine(NamedTuple):
    """The line along which one batch's loss is searched."""

    x: Vector
    """The parameters, where the line starts."""
    direction: Vector
    """The batch's own direction, `−u`."""
    value: Array | None
    """The batch's loss at `x`, if the caller gave it."""
    fall_rate: Array
    """The fall of the loss per unit of step, by the gradient."""


class FoundRate(NamedTuple):
    """The result of a rate search."""

    base_rate: Array
    """The new base rate, or zero if none has been found: see `is_known`."""
    nfev: Array
    """How many values of the loss were computed."""
    verdict: Verdict
    """The verdict on the last step that was tried. Its flags are all false if none was."""


class _Search(NamedTuple):
    """The state of the search's loop."""

    found: FoundRate
    """The result so far, whose rate is the next step to try."""
    trials: Array
    """How many steps have been tried."""
    was_long_enough: Array
    """Whether some step was about right or too long. Until then the rate is only a lower bound."""
    has_tried_longer: Array
    """Whether `_longest_good_step` has had its one turn, or needs none."""
    goes_on: Array
    """Whether another step is to be tried."""


def is_known(base_rate: Array) -> Array:
    """Return whether a base rate has been found. The stored layout holds zero until then."""
    return base_rate > 0


def is_unknown(base_rate: Array) -> Array:
    """Return whether no base rate has been found yet."""
    return base_rate == 0


def search_rate(
    algorithm: Algorithm, line: BatchLine, base_rate: Array, weight: Array, is_wanted: Array
) -> FoundRate:
    """Return the base rate as corrected on this batch. Nothing is evaluated unless `is_wanted`.

    A known rate is tried once, and its logarithm moves by `weight` times its error. An unknown one
    is searched for until a step is about right, and stays unknown if none is long enough.
    """
    was_known = is_known(base_rate)

    def trial(old: _Search) -> _Search:
        profile, nfev = _profile(algorithm, line, old.found.base_rate)
        verdict = judge(profile, algorithm.eps)
        share = jnp.where(was_known, jnp.where(verdict.is_informative, weight, 0), 1)
        correction = share * verdict.log_error
        rate = old.found.base_rate * jnp.exp(correction)
        was_long_enough = old.was_long_enough | (verdict.log_error <= constants.ACCEPTED_LOG_ERROR)
        is_open = ~was_known & ~verdict.is_fitted
        is_wrong = jnp.abs(verdict.log_error) > constants.ACCEPTED_LOG_ERROR
        is_open &= is_wrong & ((old.trials + 1) % constants.MOST_TRIALS > 0)

        tries_longer = ~is_open & was_long_enough & ~old.has_tried_longer
        longer = shards.switch(
            tries_longer,
            [lambda: rate, lambda: _longest_good_step(algorithm, line, rate, profile.values[0])],
            like=line.x,
        )
        nfev += old.found.nfev + jnp.where(tries_longer, len(constants.LONGER_STEPS), 0)
        return _Search(
            found=FoundRate(longer, nfev, verdict),
            trials=old.trials + 1,
            was_long_enough=was_long_enough,
            has_tried_longer=old.has_tried_longer | tries_longer,
            goes_on=is_open | (longer > rate),
        )

    zero, no = jnp.int32(0), jnp.bool_(False)
    no_verdict = Verdict(jnp.zeros_like(base_rate), no, no, no, no)
    first = _Search(
        found=FoundRate(jnp.where(was_known, base_rate, constants.FIRST_RATE), zero, no_verdict),
        trials=zero,
        was_long_enough=was_known,
        has_tried_longer=was_known,
        goes_on=is_wanted,
    )
    first = shards.vary(first, shards.varying_axes(line.x))
    last = shards.while_loop(lambda search: search.goes_on, trial, first)
    return last.found._replace(base_rate=jnp.where(last.was_long_enough, last.found.base_rate, 0))


def _longest_good_step(algorithm: Algorithm, line: BatchLine, step: Array, start: Array) -> Array:
    """Return the longest multiple of `step` at which the loss falls as it should, or `step`.

    `start` is the loss at the line's start. A fall by more than the loss's size does not count,
    since it may have no end.
    """
    steps = step * jnp.array(constants.LONGER_STEPS, step.dtype)
    falls = start - jax.lax.map(lambda s: value_at(algorithm, line.x, line.direction, s), steps)
    falls_enough = falls >= constants.SHARE_OF_PREDICTED_FALL * steps * line.fall_rate
    is_good = falls_enough & (falls <= jnp.abs(start))
    return jnp.max(jnp.where(is_good, steps, step))


def _profile(algorithm: Algorithm, line: BatchLine, step: Array) -> tuple[Profile, Array]:
    """Return the loss along this step, and the number of values that were computed.

    Full sampling evaluates the start too, since the caller's value comes from another compilation,
    which may round otherwise.
    """
    start = jnp.zeros_like(step) if line.value is None else line.value
    first_count = 3 if line.value is None else 2

    def evaluate(carry: tuple[Profile, Array]) -> tuple[Profile, Array]:
        profile, count = carry
        index = jnp.array(_ORDER, jnp.int32)[count]
        share = index.astype(step.dtype) / PARTS
        value = value_at(algorithm, line.x, line.direction, share * step)
        profile = profile._replace(values=profile.values.at[index].set(value))
        is_full = jnp.where(count + 1 == first_count, needs_full_sampling(profile), profile.is_full)
        return profile._replace(is_full=is_full), count + 1

    def goes_on(carry: tuple[Profile, Array]) -> Array:
        profile, count = carry
        return count < jnp.where(profile.is_full, len(_ORDER), first_count)

    blank = Profile(jnp.full(PARTS + 1, start), jnp.bool_(False), step * line.fall_rate)
    return shards.while_loop(goes_on, evaluate, (blank, jnp.int32(0)))
