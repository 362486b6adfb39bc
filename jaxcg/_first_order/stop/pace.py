"""When a solve without `tol` has come to rest, all on scalars.

Progress is measured as a decrease of the value, which does not depend on any unknown's unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Sums
from jaxcg.methods._rule import Products


class Shares(NamedTuple):
    """What depends on the precision. The first two are shares of the loss's size."""

    last_step: float
    """A decrease that is not worth one more step."""
    perturbation: float
    """The energy of the perturbation that checks a point of rest."""
    of_decrease: float
    """A fit to exact data ends at zero, so this share of the decrease counts as size too."""
    idle: float
    """A run has stalled if this share of it has lowered neither the value nor the gradient. With
    many digits, slopes lead on long after values have become rounding."""


_DOUBLE, _SINGLE = Shares(3e-15, 1e-6, 1e-6, 1 / 2), Shares(1e-10, 1e-4, 1e-2, 1 / 8)
# A decrease below this share of the size is negligible, if it takes a third of the run.
_NEGLIGIBLE, _QUIET_SHARE = 1e-9, 1 / 3
# If the last of those steps gains under this share of their mean, more digits are cheap. With
# conjugate gradients that happens by chance, unless the unknowns or the steps are few.
_QUICK, _NEGLIGIBLE_IF_QUICK, _FEW = 0.03, 1e-13, 40
# However short the run, so many steps must have gained nothing.
_PATIENCE = 5
# A point that tends to zero has no size, so this share of the start's stands in for it.
_SHARE_OF_START = 1e-3


@stored_as("is_measured size most_size decrease quiet_iterations next_decrease inverse_curvature")
class Pace(NamedTuple):
    """What the steps so far say of the loss, and of the gain that is left."""

    is_measured: Array
    """Whether a step has shown a curvature, and with that `size` and `inverse_curvature`."""
    size: Array
    """Of the loss: what a decrease is compared with."""
    most_size: Array
    """A limit on that, once a rest has proved too early. Before, it is the largest number."""
    decrease: Array
    """During the quiet iterations. It comes from slopes, which outlast values."""
    quiet_iterations: Array
    """The latest ones, which together have gained next to nothing."""
    next_decrease: Array
    """What the next step is expected to gain. Nothing is expected before the first."""
    inverse_curvature: Array
    """`s·y/(y·Py)`, which turns the preconditioner `P` into an inverse Hessian."""


def no_limit(like: Array) -> Array:
    """An infinite one would trip `jax_debug_infs`."""
    return jnp.full_like(like, jnp.finfo(like.dtype).max)


def first_pace(zero: Array) -> Pace:
    return Pace(jnp.bool_(False), zero, no_limit(zero), zero, jnp.int32(0), zero, zero + 1)


def shares(eps: float) -> Shares:
    return _DOUBLE if eps <= jnp.finfo(jnp.float64).eps else _SINGLE


def size_of_loss(value: Array, first_value: Array, eps: float) -> Array:
    return jnp.abs(value) + shares(eps).of_decrease * jnp.maximum(first_value - value, 0)


def counted_first_value(first_value: Array, highest: Array, eps: float) -> Array:
    """The value from which the decrease so far is counted.

    A start against a heavy penalty makes that decrease huge, and the run would rest too early. So
    in float64 it counts only up to `highest`. In float32 the same limit asks for digits that a
    heavy penalty's rounding has taken.
    """
    return jnp.fmin(first_value, highest) if shares(eps) is _DOUBLE else first_value


def size_of_point(sums: Sums, sy: Array, first_size: Array) -> Array:
    """About `x·Hx`. It limits the size of a loss that is shifted, or was started far out."""
    assert sums.xy is not None and sums.largest_x is not None
    xy = sums.xy * jnp.fmax(1, _SHARE_OF_START * first_size / sums.largest_x)
    return xy * (xy / sy)


def after_move(
    old: Pace, p: Products, size: Array, nit: Array, has_secant_pair: Array, has_memory: bool
) -> Pace:
    """The next decrease is expected to be the last, less by as much as the gradient's square."""
    latest, measured = jnp.abs(p.step * (p.pd + p.gd) / 2), p.step * (p.dy / p.yy)
    has_secant_pair &= (measured > 0) & (measured < jnp.inf)
    size = jnp.where(has_secant_pair, size, old.size)
    decrease, compared = old.decrease + latest, jnp.minimum(size, old.most_size)
    is_quick = latest * old.quiet_iterations.astype(size.dtype) < _QUICK * decrease
    is_quick &= lasts(old.quiet_iterations + 1, _QUIET_SHARE, nit)
    is_quick &= has_memory | (jnp.minimum(p.n, nit - 1) <= _FEW)
    is_quick &= decrease > _NEGLIGIBLE_IF_QUICK * compared
    is_quiet = (decrease < _NEGLIGIBLE * compared) & ~is_quick
    return Pace(
        is_measured=old.is_measured | has_secant_pair,
        size=size,
        most_size=old.most_size,
        decrease=jnp.where(is_quiet, decrease, 0),
        quiet_iterations=jnp.where(is_quiet, old.quiet_iterations + 1, 0),
        next_decrease=latest * jnp.minimum(p.gg / p.pp, 1),
        inverse_curvature=jnp.where(has_secant_pair, measured, old.inverse_curvature),
    )


def after_early_rest(old: Pace, value: Array, was_stationary: Array) -> Pace:
    """A lower point was found. If the gradient at the rest was not even small, the decrease so far
    has made the size too large, as it does after a start against a heavy penalty."""
    most_size = jnp.where(was_stationary | (value == 0), old.most_size, jnp.abs(value))
    return without_rest(old)._replace(most_size=most_size)


def without_rest(old: Pace) -> Pace:
    zero = jnp.zeros_like(old.size)
    return old._replace(decrease=zero, quiet_iterations=jnp.int32(0), next_decrease=zero)


def is_near(pace: Pace, eps: float) -> Array:
    """Whether a failed search is more likely due to rounding than to a bad direction."""
    return pace.next_decrease <= shares(eps).perturbation * pace.size


def lasts(count: Array, share: float, steps: Array) -> Array:
    """Whether `count` steps without gain are enough, out of `steps`."""
    return count > _PATIENCE + steps // round(1 / share)


def is_at_rest(pace: Pace, idle_iterations: Array, nit: Array, eps: float) -> Array:
    """The longer a run, the less its next step says about what is left."""
    left = pace.next_decrease * (1 + nit.astype(pace.size.dtype))
    is_exact = (left > 0) & (left < shares(eps).last_step * jnp.minimum(pace.size, pace.most_size))
    is_quiet = lasts(pace.quiet_iterations, _QUIET_SHARE, nit)
    return is_exact | is_quiet | lasts(idle_iterations, shares(eps).idle, nit)
