"""The convergence estimate, which says when a solve without `tol` seems converged.

All is on scalars. Progress is measured as a decrease of the value, which does not depend on any
unknown's unit.

- The loss's *size* is what a decrease is compared with: `|f|` plus a small share of the decrease so
  far, and at most about `x·Hx`.
- Iterations in a row are *quiet* while together they gain a negligible share of that size.
- A *false convergence* is a point that seemed converged, until the check found a lower one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Sums
from jaxcg._first_order.stop import constants
from jaxcg.methods._rule import Products


@stored_as(
    "is_measured size decrease quiet_iterations next_decrease inverse_curvature",
    most_size="size_limit",
)
class Convergence(NamedTuple):
    """What the steps so far say of the loss, and of the gain that is left."""

    is_measured: Array
    """Whether a step has shown a curvature, and with that `size` and `inverse_curvature`."""
    size: Array
    """The loss's size, at the latest step that showed a curvature."""
    size_limit: Array
    """An upper limit on the size, which a false convergence may set. Until then it is `no_limit`.
    """
    decrease: Array
    """What the quiet iterations have gained. It comes from slopes, which outlast values."""
    quiet_iterations: Array
    """How many of the latest iterations were quiet."""
    next_decrease: Array
    """What the next step is expected to gain. Before the first step it is zero, which is no sign of
    convergence."""
    inverse_curvature: Array
    """`s·y/(y·Py)`, which turns the preconditioner `P` into an inverse Hessian."""


def no_limit(like: Array) -> Array:
    """Return the largest finite number, since an infinite limit would trip `jax_debug_infs`."""
    return jnp.full_like(like, jnp.finfo(like.dtype).max)


def first_convergence(zero: Array) -> Convergence:
    return Convergence(jnp.bool_(False), zero, no_limit(zero), zero, jnp.int32(0), zero, zero + 1)


def thresholds(eps: float) -> constants.Thresholds:
    """Return the thresholds for values whose machine epsilon is `eps`."""
    return (
        constants.IN_FLOAT64 if eps <= jnp.finfo(jnp.float64).eps else constants.IN_LOWER_PRECISION
    )


def size_of_loss(value: Array, first_value: Array, eps: float) -> Array:
    """Return `|f|` plus a small share of the decrease so far."""
    return jnp.abs(value) + thresholds(eps).of_decrease * jnp.maximum(first_value - value, 0)


def counted_first_value(first_value: Array, highest: Array, eps: float) -> Array:
    """Return the value from which the decrease so far is counted.

    A start against a heavy penalty makes that decrease huge, and the run would seem converged too
    early. So in float64 it counts only up to `highest`. In float32 the same limit asks for digits
    that a heavy penalty's rounding has taken.
    """
    return (
        jnp.fmin(first_value, highest) if thresholds(eps) is constants.IN_FLOAT64 else first_value
    )


def size_of_point(sums: Sums, sy: Array, first_size: Array) -> Array:
    """Return an estimate of `x·Hx` from the latest secant pair, whose product is `sy`.

    It limits the size of a loss that is shifted by a constant, or was started far out.
    """
    assert sums.xy is not None and sums.largest_x is not None
    xy = sums.xy * jnp.fmax(1, constants.SHARE_OF_START * first_size / sums.largest_x)
    return xy * (xy / sy)


def after_move(
    old: Convergence, p: Products, size: Array, nit: Array, has_secant_pair: Array, has_memory: bool
) -> Convergence:
    """Return the estimate after a step, which has measured the loss's size as `size`.

    The next decrease is expected to be the last one, reduced by the same factor as the gradient's
    square. `has_memory` says that the method is a quasi-Newton one.
    """
    latest, measured = jnp.abs(p.step * (p.pd + p.gd) / 2), p.step * (p.dy / p.yy)
    has_secant_pair &= (measured > 0) & (measured < jnp.inf)
    size = jnp.where(has_secant_pair, size, old.size)
    decrease, compared = old.decrease + latest, jnp.minimum(size, old.size_limit)
    is_fast = (
        latest * old.quiet_iterations.astype(size.dtype) < constants.FAST_CONVERGENCE * decrease
    )
    is_fast &= _lasts_long_enough(old.quiet_iterations + 1, constants.QUIET_SHARE_OF_RUN, nit)
    is_fast &= has_memory | (
        jnp.minimum(p.n, nit - 1) <= constants.MOST_FOR_FAST_CONJUGATE_GRADIENTS
    )
    is_fast &= decrease > constants.QUIET_DECREASE_IF_FAST * compared
    is_quiet = (decrease < constants.QUIET_DECREASE * compared) & ~is_fast
    return Convergence(
        is_measured=old.is_measured | has_secant_pair,
        size=size,
        size_limit=old.size_limit,
        decrease=jnp.where(is_quiet, decrease, 0),
        quiet_iterations=jnp.where(is_quiet, old.quiet_iterations + 1, 0),
        next_decrease=latest * jnp.minimum(p.gg / p.pp, 1),
        inverse_curvature=jnp.where(has_secant_pair, measured, old.inverse_curvature),
    )


def after_false_convergence(old: Convergence, value: Array, was_stationary: Array) -> Convergence:
    """Return the estimate with which the run goes on below a candidate of this `value`.

    If the candidate's gradient was not even small, the decrease so far has made the size too large,
    as it does after a start against a heavy penalty. The size is then limited to `|value|`.
    """
    size_limit = jnp.where(was_stationary | (value == 0), old.size_limit, jnp.abs(value))
    return without_signs_of_convergence(old)._replace(size_limit=size_limit)


def without_signs_of_convergence(old: Convergence) -> Convergence:
    zero = jnp.zeros_like(old.size)
    return old._replace(decrease=zero, quiet_iterations=jnp.int32(0), next_decrease=zero)


def is_near(estimate: Convergence, eps: float) -> Array:
    """Return whether the run is so near its end that a failed search is likely due to rounding."""
    return estimate.next_decrease <= thresholds(eps).perturbation * estimate.size


def _lasts_long_enough(count: Array, share: float, steps: Array) -> Array:
    """Return whether `count` iterations without gain make up `share` of `steps`, and a few more."""
    return count > constants.LEAST_PATIENCE + steps // round(1 / share)


def seems_converged(estimate: Convergence, idle_iterations: Array, nit: Array, eps: float) -> Array:
    """Return whether next to no gain is left, or the run has long been quiet or idle.

    The longer a run, the less its next step says about what is left. So the gain that is left is
    taken to be that of as many such steps as the run has made.
    """
    left = estimate.next_decrease * (1 + nit.astype(estimate.size.dtype))
    is_exact = left > 0
    is_exact &= left < thresholds(eps).last_step * jnp.minimum(estimate.size, estimate.size_limit)
    is_quiet = _lasts_long_enough(estimate.quiet_iterations, constants.QUIET_SHARE_OF_RUN, nit)
    return is_exact | is_quiet | _lasts_long_enough(idle_iterations, thresholds(eps).idle, nit)
