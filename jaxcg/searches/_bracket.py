"""Choosing the next trial from values and slopes, by narrowing a bracket.

A *bracket* is an interval of steps that holds an acceptable one. It is *open* until some trial has
been too long, and *closed* from then on.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg.searches import _constants as constants
from jaxcg.searches._interpolation import cubic, parabola, secant
from jaxcg.searches._probing import blind_stride, values_inform
from jaxcg.searches._protocol import (
    FAILED,
    MAX_TRIALS,
    NEEDS_SLOPE,
    Line,
    SearchState,
    Trial,
    origin,
)


class Bracket(NamedTuple):
    """The trials at the two ends of a bracket."""

    low: Trial
    """The longest step that is known to be too short."""
    high: Trial
    """The shortest that is known to be too long, if `is_closed`."""
    is_closed: Array
    """Whether any trial has been too long."""
    rejections: Array
    """How many trials with a slope have gone into it."""

    def including(self, trial: Trial, is_high: Array) -> "Bracket":
        """Return the bracket with this trial as its high end, or else as its low end."""
        return Bracket(
            low=optax.tree.where(is_high, self.low, trial),
            high=optax.tree.where(is_high, trial, self.high),
            is_closed=self.is_closed | is_high,
            rejections=self.rejections + 1,
        )


def open_bracket(line: Line) -> Bracket:
    """Return the bracket of a new search, which knows only the start of the line."""
    return Bracket(origin(line), origin(line), jnp.bool_(False), jnp.int32(0))


def narrow(
    line: Line, state: SearchState, old: Bracket, trial: Trial, too_high: Array
) -> tuple[SearchState, Bracket]:
    """Make a rejected trial one end of the bracket, and ask for the next."""
    new = old.including(trial, too_high | ~(trial.slope < 0))
    a, b = optax.tree.where(new.is_closed, (new.low, new.high), (old.low, trial))
    width = b.step - a.step
    by_values = values_inform(line, jnp.fmax(-width * a.slope, b.value - a.value))
    fit = _Fit(by_values, cubic(a, b), secant(a, b), old.rejections < constants.BOLD_TRIALS)
    stride = blind_stride(state.trials)
    step = jnp.where(new.is_closed, _between(a, b, fit, stride), _beyond(a, b, fit, stride))

    is_held_back = ~new.is_closed & line.gets_steeper(trial.slope)
    step = jnp.where(is_held_back, jnp.minimum(step, constants.RIDGE_GROWTH * trial.step), step)

    least_width = jnp.finfo(width.dtype).eps ** constants.COLLAPSE_EXPONENT * b.step
    collapsed = new.is_closed & (width <= least_width)
    action = jnp.where(collapsed | (state.trials >= MAX_TRIALS), FAILED, NEEDS_SLOPE)
    return state.set(action=action, step=step, trials=state.trials + 1), new


class _Fit(NamedTuple):
    """Where two trials put the minimum."""

    values_inform: Array
    """Whether the two values differ by enough to interpolate with. If not, the slopes decide."""
    cubic: Array
    """The minimum of the cubic through both values and slopes."""
    secant: Array
    """The zero of the straight line through both slopes."""
    is_bold: Array
    """Whether this is one of the first interpolations, which may come close to an end."""


def _between(a: Trial, b: Trial, fit: _Fit, stride: Array) -> Array:
    """Return the next step within the closed bracket from `a` to `b`."""
    # Against a steep wall the cubic stays too near it and the parabola too far from it.
    cautious = jnp.minimum(fit.cubic, (fit.cubic + parabola(a, b.step, b.value)) / 2)
    step = jnp.where(b.value > a.value, cautious, fit.cubic)
    step = jnp.where(fit.values_inform | (b.slope < 0), step, fit.secant)
    width = b.step - a.step
    margin = jnp.where(fit.is_bold, constants.BOLD_MARGIN, constants.SAFE_MARGIN) * width
    blind = a.step + jnp.where(a.step == 0, width / stride, width / 2)
    return jnp.where(jnp.isfinite(step), jnp.clip(step, a.step + margin, b.step - margin), blind)


def _beyond(a: Trial, b: Trial, fit: _Fit, stride: Array) -> Array:
    """Return the next step past `b`, where both `a` and `b` were too short."""
    is_convex = b.slope > a.slope
    longest = jnp.where(is_convex, constants.MOST_EXTRAPOLATION, stride) * b.step
    step = jnp.where(is_convex, fit.secant, longest)
    step = jnp.where(fit.values_inform & (fit.cubic > b.step), fit.cubic, step)
    return jnp.clip(step, jnp.where(fit.is_bold, 1, constants.SAFE_GROWTH) * b.step, longest)
