"""Choosing the next trial by values alone, from the parabola through the latest probe."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg.searches import _constants as constants
from jaxcg.searches._interpolation import parabola
from jaxcg.searches._protocol import Line, SearchState, origin


class Overshoot(NamedTuple):
    """The latest probe that went too far."""

    exists: Array
    """Whether any probe has gone too far. If not, the other fields mean nothing."""
    step: Array
    """The step of that probe."""
    minimum: Array
    """Where its parabola put the minimum."""


def no_overshoot(line: Line) -> Overshoot:
    one = jnp.ones_like(line.value)
    return Overshoot(jnp.bool_(False), one, one)


def values_inform(line: Line, change: Array) -> Array:
    """Return whether a change of value is large enough to interpolate with."""
    return jnp.abs(change) > constants.SIGNAL_TO_NOISE * line.noise


def blind_stride(trials: Array) -> Array:
    """Return the factor for a step that no curve suggests. It grows, to find any scale soon."""
    return jnp.where(
        trials < constants.SHORT_STRIDES, constants.PARABOLA_TRUST, constants.MOST_EXTRAPOLATION
    )


def follow_parabola(
    line: Line, state: SearchState, overshoot: Overshoot, value: Array
) -> tuple[Array, Array, Overshoot]:
    """Return the step after a probe, whether it is a trusted minimum, and the new overshoot."""
    step, stride = state.step, blind_stride(state.trials)
    minimum = parabola(origin(line), step, value)
    too_long = ~(minimum >= step / constants.PARABOLA_TRUST)  # This holds for NaN too.
    too_short = minimum > step * constants.PARABOLA_TRUST
    # Two long probes that point to the same minimum lie on a true parabola.
    confirmed = too_long & overshoot.exists
    confirmed &= jnp.abs(minimum / overshoot.minimum - 1) < constants.AGREEMENT

    # After a stride forward that overshot, a whole stride back would probe the same step again.
    came_forward = (state.trials > 0) & ~overshoot.exists
    shorter = jnp.fmax(minimum, step / jnp.where(came_forward, jnp.sqrt(stride), stride))
    is_convex = minimum < jnp.inf
    longer = jnp.where(
        is_convex, jnp.minimum(minimum, step * constants.MOST_EXTRAPOLATION), step * stride
    )
    halfway = jnp.sqrt(step) * jnp.sqrt(overshoot.step)
    longer = jnp.where(overshoot.exists, jnp.minimum(longer, halfway), longer)

    proposal = jnp.where(too_long & ~confirmed, shorter, jnp.where(too_short, longer, minimum))
    is_suspect = (state.trials == 0) & (
        value < line.value + constants.SUSPECT_GAIN * step * line.slope - line.noise
    )
    proposal = jnp.where(is_suspect, step / constants.SUSPECT_RETREAT, proposal)
    trusted = confirmed | ~(too_long | too_short) | (too_short & overshoot.exists)
    latest = Overshoot(too_long, step, minimum)
    return proposal, trusted, optax.tree.where(too_long, latest, overshoot)
