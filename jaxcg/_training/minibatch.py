"""The rule for changing batches. It is not conjugate gradients: across two batches a change of
gradient is mostly noise, so no method's β means anything.

With `u` the gradient over its running size, `r` the reach and `c = 3/(t + 2)`:

    m ← m − r·u          x ← x − a·r·u + b·c·m          m ← (1 − c)·m

For constant `a` and `b` this is the schedule-free averaging of Defazio et al. (2024). Here both
follow what the noise does, which two ratios tell:

- The *persistence* is `‖m‖²` over what it would be for a random walk. It falls towards zero as
  steps come to undo each other, and `a` falls with it. That takes the place of a schedule.
- The *excess* is how steeply a fresh batch rises from the average of the recent points to `x`,
  over what the noise of plain steps would cause once they had settled. It is negative while the
  steps make progress. `b` grows until it passes an allowance, and then shrinks.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._training.reach import Line, probe

# The average of the points spans a third of the run.
_SPANS = 3
# That of the squares spans a hundred batches, or a fifth of the run, to keep rare ones in mind.
_SQUARE_WEIGHT, _SQUARE_SPANS = 0.01, 5
_SLOPE_WEIGHT = 0.04
# A gradient is cut to this many times the recent peak. One wild batch then does little harm, while
# rare ones that recur raise the peak and come to count in full. A batch with next to no
# gradient says nothing of the others', and leaves the peak as it is.
_MOST_OVER_PEAK, _NEGLIGIBLE = 2, 1e-3
_WARM_UP = 15
# Every batch is probed at first, and then one in sixteen. A later one has this much of a say.
_EARLY_UPDATES, _PROBE_PERIOD, _PROBE_WEIGHT = 30, 16, 0.1
# `a`, which falls with the cube of the persistence once that is below this level.
_PLAIN_SHARE, _SETTLING = 0.45, 0.4
# `b`. Its logarithm changes by this much over one span at most.
_FIRST_SHARE, _LEAST_SHARE, _MOST_SHARE, _ADAPTATION = 1.35, 0.27, 8.0, 1.5
# Plain steps alone cause an excess of `1 − persistence`. With momentum it may be this times that.
_ALLOWANCE = 2.0
# Training has failed while this share of the recent probes has found no lower value. At a balance
# with weight decay from earlier in a chain, half do.
_MOST_FRUITLESS = 0.85


class Minibatch(NamedTuple):
    """What the rule remembers."""

    updates: Array
    gradient_norm: Array
    """The root of the running mean of `‖g‖²`."""
    squares: Vector
    """Each entry's share of that mean, which unlike the square itself cannot underflow."""
    peak_norm: Array
    momentum: Vector
    drift: Vector
    """`x` less the average of the recent points."""
    reach: Array
    probe_credit: Array
    """A probe is due when this reaches one."""
    slope: Array
    """The mean of `g·u` over the last few batches."""
    usual_slope: Array
    """The same, over as many as the squares."""
    drift_slope: Array
    """The mean of `g·drift` over the last few batches."""
    walk_square: Array
    """What `‖m‖²` would be if the steps were independent."""
    persistence: Array
    momentum_share: Array
    fruitless_share: Array
    """Of the recent probes, those that found no lower value."""


class Move(NamedTuple):
    displacement: Vector
    rate: Array
    """`a·r`, or zero while no reach has been found and on a batch that is fitted."""
    nfev: Array
    has_failed: Array


def first_minibatch(x: Vector) -> Minibatch:
    zeros, zero = vectors.zeros_like(x), jnp.zeros((), vectors.scalar_dtype(x))
    return Minibatch(*[zero] * len(Minibatch._fields))._replace(  # type: ignore[arg-type]
        updates=jnp.int32(0),
        squares=list(map(jnp.abs, zeros)),
        momentum=zeros,
        drift=zeros,
        momentum_share=zero + _FIRST_SHARE,
    )


def advance(
    algorithm: Algorithm, x: Vector, old: Minibatch, gradient: Vector, value: Array | None
) -> tuple[Minibatch, Move]:
    t = old.updates.astype(old.reach.dtype) + 1
    new, g, cut, direction = _normalise(algorithm, x, old, gradient, t)
    terms = map(_terms, g, direction, new.squares, old.momentum, old.drift)
    slope, drift_slope, step_square, momentum_square = vectors.reduce(terms, t.dtype)
    new = _with_slopes(new, t, slope, drift_slope, momentum_square)

    credit, weight = _plan_probe(new, t, slope)
    # A loss of exactly zero may be fitted, and after one that was, the next may be too.
    is_zero = False if value is None else (value == 0) & (slope > 0)
    line = Line(x, direction, value, slope / cut)
    reach, nfev, verdict = probe(algorithm, line, old.reach, weight, (weight > 0) | is_zero)
    credit = jnp.where(verdict.is_fitted, 1, credit)
    is_fruitless = (~verdict.has_gained).astype(t.dtype)
    say = jnp.where(verdict.should_gain, weight, 0)
    fruitless_share = _towards(old.fruitless_share, is_fruitless, say)

    rate = jnp.where(verdict.is_fitted, 0, reach) * jnp.minimum(t / _WARM_UP, 1)
    c = _average_weight(t)
    plain_rate = rate * _PLAIN_SHARE * jnp.minimum(new.persistence / _SETTLING, 1) ** 3
    share = _momentum_share(new, plain_rate, c)
    # No batch moves `x` further at once than a usual one's whole reach, as a short one would. What
    # that takes off the plain step goes into the momentum, so that rare batches count in full.
    most = rate * jnp.sqrt(_ratio(jnp.where(t > 1, old.slope, slope), slope))
    at_once = jnp.minimum(plain_rate + share * c * rate, most)
    rate += jnp.maximum(plain_rate - most, 0) / share
    move = vectors.add_scaled(vectors.scale(share * c, old.momentum), at_once, direction)
    momentum = vectors.add_scaled(old.momentum, rate, direction)
    momentum, move = algorithm.space.moving(x, momentum), algorithm.space.shorten(x, move)
    return new._replace(
        updates=jnp.where(reach > 0, optax.safe_increment(old.updates), old.updates),
        momentum=vectors.scale(1 - c, momentum),
        drift=vectors.scale(1 - c, vectors.add(old.drift, move)),
        reach=reach,
        probe_credit=credit,
        walk_square=(1 - c) ** 2 * (old.walk_square + rate * (rate * step_square)),
        momentum_share=share,
        fruitless_share=fruitless_share,
    ), Move(move, plain_rate, nfev, (reach == 0) | (fruitless_share > _MOST_FRUITLESS))


def after_retreat(old: Minibatch) -> Minibatch:
    """The steps had left the loss's domain, and `x` is now the average of the recent points."""
    zeros = vectors.zeros_like(old.drift)
    return old._replace(momentum=zeros, drift=zeros, reach=old.reach / 2, walk_square=0 * old.reach)


def _normalise(
    algorithm: Algorithm, x: Vector, old: Minibatch, gradient: Vector, t: Array
) -> tuple[Minibatch, Vector, Array, Vector]:
    """The new running size, the gradient as clipped, the factor that clipped it, and `−u`."""
    space, numbers = algorithm.space, jnp.finfo(t.dtype)
    free = space.free_gradient(x, gradient)
    if space.has_bounds:  # A held entry keeps its size, or its release would be a leap.
        gradient = [jnp.where(jnp.isfinite(leaf), leaf, 0) for leaf in gradient]
    least = float(numbers.tiny) ** 0.5
    latest = jnp.sqrt(vectors.dot(gradient, gradient) + least**2)
    clipped = jnp.where(t > 1, jnp.minimum(latest, _MOST_OVER_PEAK * old.peak_norm), latest)
    fading = jnp.where(clipped > _NEGLIGIBLE * old.peak_norm, _average_weight(t), 0)
    peak = jnp.maximum(clipped, (1 - fading) * old.peak_norm)
    weight = _square_weight(t)
    kept = jnp.sqrt(1 - weight) * old.gradient_norm
    norm = jnp.maximum(jnp.hypot(kept, jnp.sqrt(weight) * clipped), least)

    cut = clipped / latest
    added = [vectors.squared(leaf) for leaf in vectors.scale(cut / norm, gradient)]
    squares = vectors.add_scaled(vectors.scale((kept / norm) ** 2, old.squares), weight, added)
    downhill = vectors.scale(-cut / norm, free)
    if space.preconditioner is None:
        # An entry that is this small beside the others may be rounding alone.
        floor = float(numbers.eps) ** 2 / algorithm.n
        sizes = vectors.cast_like([jnp.sqrt(square + floor) for square in squares], downhill)
        direction = [leaf / size for leaf, size in zip(downhill, sizes, strict=True)]
    else:
        direction = space.free_direction(x, free, space.precondition(x, downhill))
    new = old._replace(gradient_norm=norm, squares=squares, peak_norm=peak)
    return new, vectors.scale(cut, free), cut, direction


def _terms(g: Array, direction: Array, square: Array, momentum: Array, drift: Array) -> list[Array]:
    """Lengths are measured in the metric in which `u` is the gradient."""
    lengths = (jnp.sqrt(square) * vectors.squared(leaf) for leaf in (direction, momentum))
    return [-vectors.product(g, direction), vectors.product(g, drift), *lengths]


def _with_slopes(
    old: Minibatch, t: Array, slope: Array, drift_slope: Array, momentum_square: Array
) -> Minibatch:
    weight, persistence = (
        jnp.maximum(_SLOPE_WEIGHT, 1 / t),
        _ratio(momentum_square, old.walk_square),
    )
    return old._replace(
        slope=_towards(old.slope, slope, weight),
        usual_slope=_towards(old.usual_slope, slope, _square_weight(t)),
        drift_slope=_towards(old.drift_slope, drift_slope, weight),
        persistence=_towards(old.persistence, persistence, _average_weight(t)),
    )


def _plan_probe(state: Minibatch, t: Array, slope: Array) -> tuple[Array, Array]:
    """The credit that is left, and this batch's say in the reach, which is zero without a probe.

    Both go by its slope. Most small batches are fitted already, and their long reach must not
    speak for the few that cause the large steps.
    """
    importance = _ratio(slope, state.usual_slope)
    credit = state.probe_credit + importance / jnp.where(t < _EARLY_UPDATES, 1, _PROBE_PERIOD)
    say = jnp.maximum(jnp.maximum(_PROBE_WEIGHT, 2 / (t + 3)), _square_weight(t) * importance)
    is_due = credit >= 1
    return jnp.where(is_due, jnp.minimum(credit - 1, 1), credit), jnp.where(is_due, say, 0)


def _momentum_share(state: Minibatch, plain_rate: Array, c: Array) -> Array:
    allowed = _ALLOWANCE * jnp.maximum(1 - state.persistence, 0)
    noise = plain_rate * state.slope / 2
    surplus = jnp.where(noise > 0, jnp.clip((_ratio(state.drift_slope, noise) - allowed), -1, 1), 0)
    # It must not change faster than the slopes that it reads, or a few early batches would set it.
    share = state.momentum_share * jnp.exp(-_ADAPTATION * jnp.minimum(c, _SLOPE_WEIGHT) * surplus)
    return jnp.clip(share, _LEAST_SHARE, _MOST_SHARE)


def _towards(mean: Array, latest: Array, weight: Array) -> Array:
    return mean + weight * (latest - mean)


def _average_weight(t: Array) -> Array:
    return _SPANS / (t + _SPANS - 1)


def _square_weight(t: Array) -> Array:
    return jnp.clip(_SQUARE_WEIGHT, 1 / t, _SQUARE_SPANS / t)


def _ratio(a: Array, b: Array) -> Array:
    """One where there is nothing to compare with yet."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), 1)
