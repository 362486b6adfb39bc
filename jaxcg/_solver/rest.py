"""When a solve without `tol` has come to rest, all on scalars.

Progress is measured as a decrease of the value, which does not depend on any unknown's unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._iteration.vectors import Sums
from jaxcg.methods._rule import Products


class Shares(NamedTuple):
    """What depends on the precision. The first two are shares of the loss's size."""

    last_step: float
    """A decrease that is not worth one more step."""
    nudge: float
    of_decrease: float
    """A fit to exact data ends at zero, so this share of the decrease counts as size too."""


_LAST64, _NUDGE64, _DEC64 = 1e-19, 1e-6, 1e-6
_LAST32, _NUDGE32, _DEC32 = 3e-10, 1e-4, 1e-2
# A decrease below this share of the size is negligible, even over a third of the run.
_NEGLIGIBLE, _QUIET_SHARE = 1e-9, 1 / 3
# A run has stalled if an eighth of it has lowered neither the value nor the gradient.
_IDLE_SHARE, _PATIENCE = 1 / 8, 5
# A point that tends to zero has no size, so this share of the start's stands in for it.
_SHARE_OF_START = 1e-3


class Pace(NamedTuple):
    """A field is zero until a step has shown it."""

    size: Array
    """Of the loss: what a decrease is compared with."""
    decrease: Array
    """During the quiet iterations. It comes from slopes, which outlast values."""
    quiet_iterations: Array
    next_decrease: Array
    inverse_curvature: Array
    """`s·y/(y·Py)`, which turns the preconditioner `P` into an inverse Hessian."""


def first_pace(zero: Array) -> Pace:
    return Pace(zero, zero, jnp.int32(0), zero, zero)


def shares(eps: float) -> Shares:
    if eps <= jnp.finfo(jnp.float64).eps:
        return Shares(_LAST64, _NUDGE64, _DEC64)
    return Shares(_LAST32, _NUDGE32, _DEC32)


def size_of_loss(value: Array, first_value: Array, eps: float) -> Array:
    return jnp.abs(value) + shares(eps).of_decrease * jnp.maximum(first_value - value, 0)


def size_of_point(sums: Sums, sy: Array, first_size: Array) -> Array:
    """About `x·Hx`. It limits the size of a loss that is shifted, or was started far out."""
    assert sums.xy is not None and sums.largest_x is not None
    xy = sums.xy * jnp.fmax(1, _SHARE_OF_START * first_size / sums.largest_x)
    return xy * (xy / sy)


def after_move(old: Pace, p: Products, size: Array, has_pair: Array) -> Pace:
    """The next decrease is expected to be the last, less by as much as the gradient's square."""
    latest, measured = jnp.abs(p.step * (p.pd + p.gd) / 2), p.step * (p.dy / p.yy)
    has_pair &= (measured > 0) & (measured < jnp.inf)
    size = jnp.where(has_pair, size, old.size)
    is_quiet = old.decrease + latest < _NEGLIGIBLE * size
    return Pace(
        size=size,
        decrease=jnp.where(is_quiet, old.decrease + latest, 0),
        quiet_iterations=jnp.where(is_quiet, old.quiet_iterations + 1, 0),
        next_decrease=latest * jnp.minimum(p.gg / p.pp, 1),
        inverse_curvature=jnp.where(has_pair, measured, old.inverse_curvature),
    )


def is_stalled(idle_iterations: Array, steps: Array) -> Array:
    return idle_iterations > _PATIENCE + _IDLE_SHARE * steps


def is_at_rest(pace: Pace, idle_iterations: Array, nit: Array, eps: float) -> Array:
    """The longer a run, the less its next step says about what is left."""
    steps = nit.astype(pace.size.dtype)
    left = pace.next_decrease * (1 + steps)
    is_exact = (left > 0) & (left < shares(eps).last_step * pace.size)
    is_quiet = pace.quiet_iterations > _PATIENCE + _QUIET_SHARE * steps
    return is_exact | is_quiet | is_stalled(idle_iterations, steps)
