"""The search that finds the learning rate, on one batch at a time.

The *reach* is the step along a batch's own direction that goes two thirds of the way to the least
of that batch's loss. It is read from values, so it holds where an earlier member of a chain has
clipped the gradient or added to it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards
from jaxcg._base.vectors import Vector
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.line import value_at
from jaxcg._training.profile import CLOSE, PARTS, Profile, Verdict, judge, needs_close_look

# The first search starts short, so that it finds the nearest minimum.
_FIRST_GUESS, _MOST_TRIALS = 1e-4, 40
# Rounding can mimic a minimum. So the first search ends by trying these multiples of its step, and
# begins again at the longest that gains this share of what the gradient predicts.
_MULTIPLES, _SHARE_OF_PREDICTED = tuple(4.0**k for k in range(1, 7)), 0.5
# The order in which the ends of the parts are evaluated. The caller may have given the start.
_ORDER = (PARTS // 2, PARTS, 0, *(k for k in range(1, PARTS) if k != PARTS // 2))


class Line(NamedTuple):
    x: Vector
    direction: Vector
    value: Array | None
    fall_rate: Array
    """The fall per unit of step, by the gradient."""


class Probed(NamedTuple):
    reach: Array
    nfev: Array
    verdict: Verdict
    """On the last step that was tried."""


class _Search(NamedTuple):
    found: Probed
    trials: Array
    has_overshot: Array
    has_looked_further: Array
    goes_on: Array


def probe(
    algorithm: Algorithm, line: Line, reach: Array, weight: Array, is_wanted: Array
) -> Probed:
    """The reach after this batch has had its say, by `weight`.

    A reach of zero is not known yet. It is then searched for, and stays zero if none is found.
    """
    is_known = reach > 0

    def trial(old: _Search) -> _Search:
        profile, nfev = _profile(algorithm, line, old.found.reach)
        verdict = judge(profile, algorithm.eps)
        error = jnp.where(is_known, jnp.where(verdict.counts, weight, 0), 1) * verdict.error
        reach = old.found.reach * jnp.exp(error)
        has_overshot = old.has_overshot | (verdict.error <= CLOSE)
        is_open = ~is_known & ~verdict.is_fitted
        is_open &= (jnp.abs(verdict.error) > CLOSE) & ((old.trials + 1) % _MOST_TRIALS > 0)

        looks = ~is_open & has_overshot & ~old.has_looked_further
        choices = [lambda: reach, lambda: _further(algorithm, line, reach, profile.values[0])]
        further = shards.switch(looks, choices, like=line.x)
        nfev += old.found.nfev + jnp.where(looks, len(_MULTIPLES), 0)
        return _Search(
            found=Probed(further, nfev, verdict),
            trials=old.trials + 1,
            has_overshot=has_overshot,
            has_looked_further=old.has_looked_further | looks,
            goes_on=is_open | (further > reach),
        )

    none, no = jnp.int32(0), jnp.bool_(False)
    unseen = Verdict(jnp.zeros_like(reach), no, no, no, no)
    guess = Probed(jnp.where(is_known, reach, _FIRST_GUESS), none, unseen)
    first = _Search(guess, none, is_known, is_known, is_wanted)
    first = shards.vary(first, shards.varying_axes(line.x))
    last = shards.while_loop(lambda search: search.goes_on, trial, first)
    return last.found._replace(reach=jnp.where(last.has_overshot, last.found.reach, 0))


def _further(algorithm: Algorithm, line: Line, step: Array, start: Array) -> Array:
    """The longest multiple of `step` at which the loss has fallen as it should, or else `step`.

    A fall by more than the loss's size does not count, since it may have no end.
    """
    steps = step * jnp.array(_MULTIPLES, step.dtype)
    falls = start - jax.lax.map(lambda s: value_at(algorithm, line.x, line.direction, s), steps)
    is_good = (falls >= _SHARE_OF_PREDICTED * steps * line.fall_rate) & (falls <= jnp.abs(start))
    return jnp.max(jnp.where(is_good, steps, step))


def _profile(algorithm: Algorithm, line: Line, step: Array) -> tuple[Profile, Array]:
    """And the evaluations spent. A close look evaluates the start too, since the caller's value
    comes from another compilation, which may round otherwise."""
    start = jnp.zeros_like(step) if line.value is None else line.value
    first_look = 3 if line.value is None else 2

    def evaluate(carry: tuple[Profile, Array]) -> tuple[Profile, Array]:
        (profile, count), index = carry, jnp.array(_ORDER, jnp.int32)[carry[1]]
        share = index.astype(step.dtype) / PARTS
        value = value_at(algorithm, line.x, line.direction, share * step)
        profile = profile._replace(values=profile.values.at[index].set(value))
        is_close = jnp.where(count + 1 == first_look, needs_close_look(profile), profile.is_close)
        return profile._replace(is_close=is_close), count + 1

    def goes_on(carry: tuple[Profile, Array]) -> Array:
        return carry[1] < jnp.where(carry[0].is_close, len(_ORDER), first_look)

    blank = Profile(jnp.full(PARTS + 1, start), jnp.bool_(False), step * line.fall_rate)
    return shards.while_loop(goes_on, evaluate, (blank, jnp.int32(0)))
