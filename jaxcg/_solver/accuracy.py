"""The default stop, on scalars: how accurate an answer must be, and when to test whether it is.

Accuracy is measured as a decrease of the value, which does not depend on any unknown's unit.
`stationarity.py` makes the test.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.methods._rule import Products

# The relative accuracy of the unknowns, in float64 and below it. Its square is that of the value.
_DOUBLE_ACCURACY, _SINGLE_ACCURACY = 1e-8, 1e-5
# A fit to exact data ends at a value of zero, so this share of the decrease counts as size too.
_SHARE_OF_DECREASE = 1e-2
# A value may be shifted and a start far out, so neither counts for more than the point's own size
# `x·Hx` does: in full for the value, and by this share for the decrease.
_SHARE_OF_POINT = 1e-2
# A point that tends to zero has no size, so these shares of the start's stand in for it.
_SHARE_OF_START_FOR_VALUE, _SHARE_OF_START_FOR_DECREASE = 1e-8, 1e-6

# A move is so many times the tolerated error, which keeps differences of gradients clear of noise.
# After a stall the tolerance is wider, and the move must still see a quadratic.
_MAGNIFICATION, _MAGNIFICATION_AFTER_STALL = 64.0, 16.0
# An error of so many roundings of an unknown is tolerated.
_ROUNDINGS = 4.0
# Where the last digit of `x` moves the value by more than this share of its size and decrease, the
# dtype cannot resolve the problem, as in the neck of a funnel. Unless that value is zero.
_MOST_ROUNDING = 3e-3

# The longer a run, the smaller the part of what is left that its next step takes: about 4/nit.
_STEPS_PER_ITERATION = 0.25
# The expected decrease jumps about, so it is averaged over a twentieth of the run.
_SMOOTHING = 20
# Rounding `x` leaves a decrease too. Until a test has measured it, it is put at the square of so
# many roundings times the decrease so far.
_ROUNDINGS_OF_DECREASE = 40
# A failed test makes the next one wait longer, by this factor at most.
_LONGEST_DELAY = 100
# It is also due after this many idle iterations, and an eighth of the run.
_PATIENCE, _PATIENCE_DIVISOR = 5, 8

# Each test that follows no progress allows ten times more, up to a thousand times.
_LOOSENING, _MOST_LOOSENING = 10.0, 1e3
# That applies to the noise in the gradient too, up to an error of so many times the usual accuracy:
# 0.3% in float32.
_MOST_NOISE = 300
# From the third on, a shift of the value counts in full, and so does rounding of the start.
_LATE, _START_ROUNDINGS = 3, 10
# After this many the solver gives up.
MOST_FRUITLESS = 6


class Settling(NamedTuple):
    """What the default stop remembers. A field is zero until there is something to remember."""

    expected_decrease: Array
    inverse_curvature: Array
    """`s·y/(y·Py)`, which turns the preconditioner `P` into an inverse Hessian."""
    threshold: Array
    """The remaining decrease at which the next test is due, once one has failed."""
    fruitless_tests: Array
    """Failed tests in a row with no progress between them."""
    tested_value: Array
    tested_norm: Array
    least_decrement: Array
    measured_noise: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Demand:
    """What a decrease is compared with."""

    value: Array
    decrease: Array
    """Since the start."""
    point: Array
    """`x·P⁻¹x`, which over the inverse curvature is the size of the point."""
    start: Array
    """The same, for the point blown up to the size that it started with."""
    noise: Array
    fruitless: Array
    n: int = field(metadata={"static": True})
    eps: float = field(metadata={"static": True})


class Reach(NamedTuple):
    """How far a test moves the unknowns."""

    inverse_curvature: Array
    tolerance: Array
    """The decrement that may be left at a solution, besides what rounding `x` leaves."""
    energy: Array
    """That the whole move is meant to have."""
    share: Array
    """The move of one unknown, in its unit."""
    roundings: Array
    """The least move of one unknown, in roundings of it."""
    tolerated_fraction: Array
    """Of a move."""


def first_settling(zero: Array) -> Settling:
    return Settling(zero, zero, zero, jnp.int32(0), zero, zero, zero, zero)


def relative_accuracy(eps: float) -> float:
    return _DOUBLE_ACCURACY if eps <= jnp.finfo(jnp.float64).eps else _SINGLE_ACCURACY


def after_move(
    old: Settling, p: Products, gradient_square: Array, nit: Array, has_pair: Array
) -> Settling:
    """The next decrease is expected to be the last, less by as much as the gradient's square."""
    latest = p.step * -p.pd * jnp.minimum(gradient_square / p.pp, 1)
    weight = jnp.minimum(_SMOOTHING / nit.astype(latest.dtype), 1)
    mean = old.expected_decrease * (latest / old.expected_decrease) ** weight
    measured = p.step * (p.dy / p.yy)
    return old._replace(
        expected_decrease=jnp.where((mean > 0) & (mean < jnp.inf), mean, jnp.fmax(latest, 0)),
        inverse_curvature=jnp.where(
            has_pair & (measured > 0) & (measured < jnp.inf), measured, old.inverse_curvature
        ),
    )


def remaining_decrease(settling: Settling, nit: Array) -> Array:
    """A rough forecast."""
    steps = 1 + _STEPS_PER_ITERATION * nit.astype(settling.expected_decrease.dtype)
    return steps * settling.expected_decrease


def has_settled(settling: Settling, value: Array, first: Array, nit: Array, eps: float) -> Array:
    size = jnp.abs(value) + _SHARE_OF_DECREASE * (first - value)
    guess = relative_accuracy(eps) ** 2 * size + (_ROUNDINGS_OF_DECREASE * eps) ** 2 * (
        first - value
    )
    threshold = jnp.where(settling.threshold > 0, settling.threshold, guess)
    return (settling.expected_decrease > 0) & (remaining_decrease(settling, nit) <= threshold)


def is_idle(idle_iterations: Array, nit: Array) -> Array:
    return idle_iterations > _PATIENCE + nit // _PATIENCE_DIVISOR


def reach(demand: Demand, inverse_curvature: Array) -> Reach:
    dtype = inverse_curvature.dtype
    loosening = jnp.minimum(_LOOSENING ** demand.fruitless.astype(dtype), _MOST_LOOSENING)
    multiple = jnp.where(demand.fruitless > 0, _MAGNIFICATION_AFTER_STALL, _MAGNIFICATION).astype(
        dtype
    )
    tolerance = _tolerance(demand, inverse_curvature, loosening)
    energy = multiple**2 * tolerance
    share = jnp.sqrt(energy / demand.n) * jnp.sqrt(inverse_curvature)
    roundings = multiple * _ROUNDINGS * jnp.sqrt(loosening)
    return Reach(inverse_curvature, tolerance, energy, share, roundings, 1 / multiple)


def _tolerance(demand: Demand, inverse_curvature: Array, loosening: Array) -> Array:
    value, decrease, square = (
        jnp.abs(demand.value),
        demand.decrease,
        relative_accuracy(demand.eps) ** 2,
    )
    point, start = demand.point / inverse_curvature, demand.start / inverse_curvature
    size = jnp.minimum(value, point + _SHARE_OF_START_FOR_VALUE * start)
    most = _SHARE_OF_POINT * point + _SHARE_OF_START_FOR_DECREASE * start
    size += _SHARE_OF_DECREASE * jnp.minimum(decrease, most)

    most_noise = _MOST_NOISE**2 * square * jnp.minimum(point, value + decrease)
    noise = jnp.where(demand.fruitless > 0, jnp.minimum(loosening * demand.noise, most_noise), 0)
    late = square * value + (_START_ROUNDINGS * demand.eps) ** 2 * jnp.minimum(start, decrease)
    return loosening * square * size + noise + jnp.where(demand.fruitless >= _LATE, late, 0)


def allowed(demand: Demand, reach: Reach, free_energy: Array, rounding: Array) -> Array:
    """The largest decrement that passes. `free_energy` is what the move that stood for the
    tolerance really had, and `rounding` the decrement that rounding `x` could cause."""
    measured = jnp.maximum(free_energy, 0) * reach.tolerated_fraction**2
    is_exact_fit = (demand.value >= 0) & (demand.value <= rounding)
    credible = jnp.clip(rounding, 0, _MOST_ROUNDING * (jnp.abs(demand.value) + demand.decrease))
    return jnp.minimum(measured, reach.tolerance) + jnp.where(is_exact_fit, rounding, credible)


def after_failed_test(
    old: Settling, nit: Array, allowed: Array, decrement: Array, is_stall: Array
) -> Settling:
    """The forecast was too low by a factor that the test has now shown."""
    forecast = jnp.clip(remaining_decrease(old, nit) / decrement, 1 / _LONGEST_DELAY, 1)
    threshold = allowed * jnp.where(is_stall | jnp.isnan(forecast), 1, forecast)
    is_least = (decrement > 0) & ((old.least_decrement == 0) | (decrement < old.least_decrement))
    return old._replace(
        expected_decrease=jnp.zeros_like(allowed),
        threshold=jnp.where(jnp.isfinite(threshold), threshold, old.threshold),
        least_decrement=jnp.where(
            is_least & jnp.isfinite(decrement), decrement, old.least_decrement
        ),
    )
