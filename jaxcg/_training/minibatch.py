"""The minibatch rule, which takes the place of every method while the batches change.

It is not conjugate gradients: across two batches a change of gradient is mostly noise, so no
method's β means anything.

With `u` the gradient over its running size, `r` the base rate of `rate_search.py` and
`c = 3/(t + 2)`, update `t` changes the momentum `m` and the parameters `x` by

    m ← m − r·u          x ← x − a·r·u + b·c·m          m ← (1 − c)·m

The term `a·r·u` is the *plain step*. For constant `a` and `b` this is the schedule-free averaging
of Defazio et al. (2024). Here both follow what the noise does, which two ratios tell:

- The *persistence* is `‖m‖²` over what it would be for a random walk. It falls towards zero as
  steps come to undo each other, and `a` falls with it. That takes the place of a schedule.
- The *excess* is how steeply a fresh batch rises from the average of the recent points to `x`,
  over what the noise of plain steps would cause once they had settled. It is negative while the
  steps make progress. `b` grows until the excess passes an allowance, and then shrinks.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._training import constants
from jaxcg._training.rate_search import BatchLine, is_known, is_unknown, search_rate


class Minibatch(NamedTuple):
    """The state of the minibatch rule."""

    updates: Array
    """How many updates the rule has made since it found a base rate."""
    gradient_norm: Array
    """The root of the running mean of `‖g‖²`."""
    squares: Vector
    """Each entry's share of that mean, which unlike the square itself cannot underflow."""
    recent_max_norm: Array
    """The recent maximum of `‖g‖`, which fades with time. Gradients are clipped relative to it."""
    momentum: Vector
    """`m`, a fading sum of the steps `−r·u`."""
    drift: Vector
    """`x` less the average of the recent points."""
    base_rate: Array
    """`r` before its warm-up. The stored layout makes it zero until one has been found: ask
    `rate_search.is_known`."""
    search_credit: Array
    """A sum to which each batch adds by its slope. A rate search is due when it reaches 1."""
    slope: Array
    """The mean of `g·u` over the last few batches."""
    usual_slope: Array
    """The mean of `g·u` over as many batches as `squares` spans."""
    drift_slope: Array
    """The mean of `g·drift` over the last few batches."""
    walk_square: Array
    """What `‖m‖²` would be if the steps were independent."""
    persistence: Array
    """The running mean of `‖m‖²` over `walk_square`."""
    momentum_share: Array
    """`b`, the multiple of `c·m` that is added to `x`."""
    fruitless_share: Array
    """The share of the recent rate searches that should have found a lower value, and did not."""


class Move(NamedTuple):
    """What one update of the rule does."""

    displacement: Vector
    """What is to be added to `x`."""
    rate: Array
    """`a·r`. It is zero while no base rate has been found, and on a batch that is fitted."""
    nfev: Array
    """How many values of the loss the rate search computed."""
    has_failed: Array
    """Whether there is no base rate, or nearly all recent searches found no lower value."""


def first_minibatch(x: Vector) -> Minibatch:
    """Return the rule's state before its first batch, with no base rate yet."""
    zeros, zero = vectors.zeros_like(x), jnp.zeros((), vectors.scalar_dtype(x))
    return Minibatch(*[zero] * len(Minibatch._fields))._replace(  # type: ignore[arg-type]
        updates=jnp.int32(0),
        squares=list(map(jnp.abs, zeros)),
        momentum=zeros,
        drift=zeros,
        momentum_share=zero + constants.FIRST_MOMENTUM_SHARE,
    )


def advance(
    algorithm: Algorithm, x: Vector, old: Minibatch, gradient: Vector, value: Array | None
) -> tuple[Minibatch, Move]:
    """Return the rule's next state and its move, for a batch with this gradient and value."""
    t = old.updates.astype(old.base_rate.dtype) + 1
    new, g, clip_factor, direction = _normalise(algorithm, x, old, gradient, t)
    terms = map(_terms, g, direction, new.squares, old.momentum, old.drift)
    slope, drift_slope, step_square, momentum_square = vectors.reduce(terms, t.dtype)
    new = _with_slopes(new, t, slope, drift_slope, momentum_square)

    credit, weight = _plan_search(new, t, slope)
    # A batch whose loss is exactly zero may be fitted, which only a search can tell.
    is_zero = False if value is None else (value == 0) & (slope > 0)
    line = BatchLine(x, direction, value, slope / clip_factor)
    is_searched = (weight > 0) | is_zero
    base_rate, nfev, verdict = search_rate(algorithm, line, old.base_rate, weight, is_searched)
    # After a batch that was fitted, the next may be too, so it is searched as well.
    credit = jnp.where(verdict.is_fitted, 1, credit)
    is_fruitless = (~verdict.has_fallen).astype(t.dtype)
    fruitless_weight = jnp.where(verdict.should_fall, weight, 0)
    fruitless_share = _towards(old.fruitless_share, is_fruitless, fruitless_weight)

    rate = jnp.where(verdict.is_fitted, 0, base_rate)
    rate *= jnp.minimum(t / constants.WARM_UP_UPDATES, 1)
    c = _average_weight(t)
    plain_rate = rate * constants.PLAIN_SHARE
    settling = jnp.minimum(new.persistence / constants.SETTLING_PERSISTENCE, 1)
    plain_rate *= settling**constants.SETTLING_POWER
    b = _momentum_share(new, plain_rate, c)

    # No batch may move `x` further at once than a typical batch would at the whole base rate. One
    # with few examples otherwise could. What this takes off the plain step goes into the momentum,
    # so that rare batches still count in full.
    largest_rate = rate * jnp.sqrt(_ratio(jnp.where(t > 1, old.slope, slope), slope))
    immediate_rate = jnp.minimum(plain_rate + b * c * rate, largest_rate)
    rate += jnp.maximum(plain_rate - largest_rate, 0) / b
    move = vectors.add_scaled(vectors.scale(b * c, old.momentum), immediate_rate, direction)
    momentum = vectors.add_scaled(old.momentum, rate, direction)
    momentum, move = algorithm.space.moving(x, momentum), algorithm.space.shorten(x, move)

    new = new._replace(
        updates=jnp.where(is_known(base_rate), optax.safe_increment(old.updates), old.updates),
        momentum=vectors.scale(1 - c, momentum),
        drift=vectors.scale(1 - c, vectors.add(old.drift, move)),
        base_rate=base_rate,
        search_credit=credit,
        walk_square=(1 - c) ** 2 * (old.walk_square + rate * (rate * step_square)),
        momentum_share=b,
        fruitless_share=fruitless_share,
    )
    has_failed = is_unknown(base_rate) | (fruitless_share > constants.MOST_FRUITLESS_SHARE)
    return new, Move(move, plain_rate, nfev, has_failed)


def after_retreat(old: Minibatch) -> Minibatch:
    """Return the state after `x` has gone back to the average of the recent points.

    The steps had left the loss's domain, so the momentum is dropped and the rate is lowered.
    """
    zeros = vectors.zeros_like(old.drift)
    return old._replace(
        momentum=zeros,
        drift=zeros,
        base_rate=old.base_rate / constants.RETREAT_DIVISOR,
        walk_square=0 * old.base_rate,
    )


def _normalise(
    algorithm: Algorithm, x: Vector, old: Minibatch, gradient: Vector, t: Array
) -> tuple[Minibatch, Vector, Array, Vector]:
    """Clip the gradient, and divide it by its running size or apply the user's preconditioner.

    Returns the state with the new running size, the clipped gradient, the factor that clipped it,
    and the direction `−u`.
    """
    space, finfo = algorithm.space, jnp.finfo(t.dtype)
    free = space.free_gradient(x, gradient)
    if space.has_bounds:
        # An entry that a bound holds keeps its running size, or it would jump when it is released.
        gradient = [jnp.where(jnp.isfinite(leaf), leaf, 0) for leaf in gradient]
    least = float(finfo.tiny) ** 0.5
    latest = jnp.sqrt(vectors.dot(gradient, gradient) + least**2)
    clipped = jnp.where(
        t > 1, jnp.minimum(latest, constants.CLIPPING_RATIO * old.recent_max_norm), latest
    )
    fading = jnp.where(
        clipped > constants.NEGLIGIBLE_GRADIENT * old.recent_max_norm, _average_weight(t), 0
    )
    recent_max = jnp.maximum(clipped, (1 - fading) * old.recent_max_norm)
    weight = _square_weight(t)
    kept = jnp.sqrt(1 - weight) * old.gradient_norm
    norm = jnp.maximum(jnp.hypot(kept, jnp.sqrt(weight) * clipped), least)

    clip_factor = clipped / latest
    added = [vectors.squared(leaf) for leaf in vectors.scale(clip_factor / norm, gradient)]
    squares = vectors.add_scaled(vectors.scale((kept / norm) ** 2, old.squares), weight, added)
    downhill = vectors.scale(-clip_factor / norm, free)
    if space.preconditioner is None:
        # An entry that is this small beside the others may be rounding alone.
        floor = float(finfo.eps) ** 2 / algorithm.n
        sizes = vectors.cast_like([jnp.sqrt(square + floor) for square in squares], downhill)
        direction = [leaf / size for leaf, size in zip(downhill, sizes, strict=True)]
    else:
        direction = space.free_direction(x, free, space.precondition(x, downhill))
    new = old._replace(gradient_norm=norm, squares=squares, recent_max_norm=recent_max)
    return new, vectors.scale(clip_factor, free), clip_factor, direction


def _terms(g: Array, direction: Array, square: Array, momentum: Array, drift: Array) -> list[Array]:
    """Return one leaf's terms of `g·u`, `g·drift`, `‖u‖²` and `‖m‖²`.

    The lengths are measured in the metric in which `u` is the gradient.
    """
    lengths = (jnp.sqrt(square) * vectors.squared(leaf) for leaf in (direction, momentum))
    return [-vectors.product(g, direction), vectors.product(g, drift), *lengths]


def _with_slopes(
    old: Minibatch, t: Array, slope: Array, drift_slope: Array, momentum_square: Array
) -> Minibatch:
    """Return the state with this batch's inner products added to their running means."""
    weight = jnp.maximum(constants.SLOPE_WEIGHT, 1 / t)
    persistence = _ratio(momentum_square, old.walk_square)
    return old._replace(
        slope=_towards(old.slope, slope, weight),
        usual_slope=_towards(old.usual_slope, slope, _square_weight(t)),
        drift_slope=_towards(old.drift_slope, drift_slope, weight),
        persistence=_towards(old.persistence, persistence, _average_weight(t)),
    )


def _plan_search(state: Minibatch, t: Array, slope: Array) -> tuple[Array, Array]:
    """Return the credit that is left, and this batch's weight in the base rate.

    The weight is zero if no rate search is due. A steep batch is searched sooner and weighs more.
    Most small batches are fitted already, and the large rate that suits them must not be used for
    the few that cause the large steps.
    """
    importance = _ratio(slope, state.usual_slope)
    period = jnp.where(t < constants.EARLY_UPDATES, 1, constants.SEARCH_PERIOD)
    credit = state.search_credit + importance / period
    weight = jnp.maximum(constants.LEAST_SEARCH_WEIGHT, 2 / (t + constants.SEARCH_WEIGHT_DELAY))
    weight = jnp.maximum(weight, _square_weight(t) * importance)
    is_due = credit >= 1
    return jnp.where(is_due, jnp.minimum(credit - 1, 1), credit), jnp.where(is_due, weight, 0)


def _momentum_share(state: Minibatch, plain_rate: Array, c: Array) -> Array:
    """Return the next `b`, which shrinks if the excess is above its allowance and else grows."""
    allowed = constants.ALLOWED_EXCESS * jnp.maximum(1 - state.persistence, 0)
    noise = plain_rate * state.slope / 2
    surplus = jnp.where(noise > 0, jnp.clip((_ratio(state.drift_slope, noise) - allowed), -1, 1), 0)
    # It must not change faster than the slopes that it reads, or a few early batches would set it.
    weight = jnp.minimum(c, constants.SLOPE_WEIGHT)
    share = state.momentum_share * jnp.exp(-constants.MOMENTUM_ADAPTATION * weight * surplus)
    return jnp.clip(share, constants.LEAST_MOMENTUM_SHARE, constants.MOST_MOMENTUM_SHARE)


def _towards(mean: Array, latest: Array, weight: Array) -> Array:
    """Return a running mean after one more value."""
    return mean + weight * (latest - mean)


def _average_weight(t: Array) -> Array:
    """Return `c`, the weight of update `t` in the average of the points."""
    return constants.SPANS_PER_RUN / (t + constants.SPANS_PER_RUN - 1)


def _square_weight(t: Array) -> Array:
    """Return the weight of update `t` in the mean of the gradient's squares."""
    return jnp.clip(constants.SQUARE_WEIGHT, 1 / t, constants.SQUARE_SPANS_PER_RUN / t)


def _ratio(a: Array, b: Array) -> Array:
    """Return `a/b`, or 1 where `b` is zero because there is nothing to compare with yet."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), 1)
