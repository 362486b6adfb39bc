"""Choosing the next trial by values alone, from the parabola through the latest probe."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg.searches._interpolation import parabola
from jaxcg.searches._protocol import Line, SearchState, origin

# A parabola through one value is trusted within this factor of that value's step.
_TRUST = 10.0
# No extrapolation goes further than this factor.
LONGEST_REACH = 1e3
# So many short strides cover the usual bad guess. After them, the scale must be far off.
_SHORT_STRIDES = 4
# Two estimates of a minimum that differ by less than this fraction name the same one.
_AGREEMENT = 0.5
# A change of this many times the noise leaves an interpolation good to a few percent.
_SIGNAL_TO_NOISE = 30


class Overshoot(NamedTuple):
    """The latest probe that went too far."""

    exists: Array
    step: Array
    minimum: Array
    """Where its parabola put the minimum."""


def no_overshoot(line: Line) -> Overshoot:
    one = jnp.ones_like(line.value)
    return Overshoot(jnp.bool_(False), one, one)


def values_inform(line: Line, change: Array) -> Array:
    """Whether a change of value is large enough to interpolate with."""
    return jnp.abs(change) > _SIGNAL_TO_NOISE * line.noise


def blind_stride(trials: Array) -> Array:
    """The factor for a step that no curve suggests. It grows, to reach any scale soon."""
    return jnp.where(trials < _SHORT_STRIDES, _TRUST, LONGEST_REACH)


def follow_parabola(
    line: Line, state: SearchState, overshoot: Overshoot, value: Array
) -> tuple[Array, Array, Overshoot]:
    """The next step, whether it is a minimum to be trusted, and the new overshoot."""
    step, stride = state.step, blind_stride(state.trials)
    minimum = parabola(origin(line), step, value)
    too_long, too_short = ~(minimum >= step / _TRUST), minimum > step * _TRUST
    # Two long probes that name one minimum lie on a true parabola.
    confirmed = too_long & overshoot.exists
    confirmed &= jnp.abs(minimum / overshoot.minimum - 1) < _AGREEMENT

    # After a stride forward that overshot, a whole stride back would probe the same step again.
    came_forward = (state.trials > 0) & ~overshoot.exists
    shorter = jnp.fmax(minimum, step / jnp.where(came_forward, jnp.sqrt(stride), stride))
    is_convex = minimum < jnp.inf
    longer = jnp.where(is_convex, jnp.minimum(minimum, step * LONGEST_REACH), step * stride)
    halfway = jnp.sqrt(step) * jnp.sqrt(overshoot.step)
    longer = jnp.where(overshoot.exists, jnp.minimum(longer, halfway), longer)

    proposal = jnp.where(too_long & ~confirmed, shorter, jnp.where(too_short, longer, minimum))
    # A first probe that is far too good may have jumped over a nearer minimum.
    is_suspect = (state.trials == 0) & (
        value < line.value + _TRUST * step * line.slope - line.noise
    )
    proposal = jnp.where(is_suspect, step / _TRUST**2, proposal)
    trusted = confirmed | ~(too_long | too_short) | (too_short & overshoot.exists)
    latest = Overshoot(too_long, step, minimum)
    return proposal, trusted, optax.tree.where(too_long, latest, overshoot)
