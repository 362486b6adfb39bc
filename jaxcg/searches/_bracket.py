"""Choosing the next trial from values and slopes, by narrowing a bracket."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg.searches._interpolation import cubic, parabola, secant
from jaxcg.searches._probing import LONGEST_REACH, blind_stride, values_inform
from jaxcg.searches._protocol import (
    FAILED,
    MAX_TRIALS,
    NEEDS_SLOPE,
    Line,
    SearchState,
    Trial,
    origin,
)

# The first interpolations are usually right, and may come close to an end of the bracket. Later
# ones keep their distance, so that the bracket is sure to shrink or grow.
_BOLD_TRIALS = 2
_BOLD_MARGIN, _SAFE_MARGIN = 1e-3, 0.1
_SAFE_GROWTH = 2
# From before the point of inflection of a cosine, this stays short of the next ridge.
_RIDGE_GROWTH = 4
# Ends that agree to three quarters of the digits have nothing but rounding between them.
_COLLAPSE_EXPONENT = 0.75


class Bracket(NamedTuple):
    low: Trial
    """The longest step that is known to be too short."""
    high: Trial
    """The shortest that is known to be too long, if `is_closed`."""
    is_closed: Array
    rejections: Array
    """How many trials with a slope have gone into it."""

    def including(self, trial: Trial, is_high: Array) -> "Bracket":
        return Bracket(
            low=optax.tree.where(is_high, self.low, trial),
            high=optax.tree.where(is_high, trial, self.high),
            is_closed=self.is_closed | is_high,
            rejections=self.rejections + 1,
        )


def open_bracket(line: Line) -> Bracket:
    return Bracket(origin(line), origin(line), jnp.bool_(False), jnp.int32(0))


def narrow(
    line: Line, state: SearchState, old: Bracket, trial: Trial, too_high: Array
) -> tuple[SearchState, Bracket]:
    """Make a rejected trial one end of the bracket, and ask for the next."""
    new = old.including(trial, too_high | ~(trial.slope < 0))
    a, b = optax.tree.where(new.is_closed, (new.low, new.high), (old.low, trial))
    width = b.step - a.step
    by_values = values_inform(line, jnp.fmax(-width * a.slope, b.value - a.value))
    fit = _Fit(by_values, cubic(a, b), secant(a, b), old.rejections < _BOLD_TRIALS)
    stride = blind_stride(state.trials)
    step = jnp.where(new.is_closed, _between(a, b, fit, stride), _beyond(a, b, fit, stride))

    is_held_back = ~new.is_closed & line.gets_steeper(trial.slope)
    step = jnp.where(is_held_back, jnp.minimum(step, _RIDGE_GROWTH * trial.step), step)

    collapsed = new.is_closed & (width <= jnp.finfo(width.dtype).eps ** _COLLAPSE_EXPONENT * b.step)
    action = jnp.where(collapsed | (state.trials >= MAX_TRIALS), FAILED, NEEDS_SLOPE)
    return state.set(action=action, step=step, trials=state.trials + 1), new


class _Fit(NamedTuple):
    """Where two trials put the minimum."""

    values_inform: Array
    cubic: Array
    secant: Array
    is_bold: Array


def _between(a: Trial, b: Trial, fit: _Fit, stride: Array) -> Array:
    # Against a steep wall the cubic stays too near it and the parabola too far from it.
    cautious = jnp.minimum(fit.cubic, (fit.cubic + parabola(a, b.step, b.value)) / 2)
    step = jnp.where(b.value > a.value, cautious, fit.cubic)
    step = jnp.where(fit.values_inform | (b.slope < 0), step, fit.secant)
    width = b.step - a.step
    margin = jnp.where(fit.is_bold, _BOLD_MARGIN, _SAFE_MARGIN) * width
    blind = a.step + jnp.where(a.step == 0, width / stride, width / 2)
    return jnp.where(jnp.isfinite(step), jnp.clip(step, a.step + margin, b.step - margin), blind)


def _beyond(a: Trial, b: Trial, fit: _Fit, stride: Array) -> Array:
    is_convex = b.slope > a.slope
    longest = jnp.where(is_convex, LONGEST_REACH, stride) * b.step
    step = jnp.where(is_convex, fit.secant, longest)
    step = jnp.where(fit.values_inform & (fit.cubic > b.step), fit.cubic, step)
    return jnp.clip(step, jnp.where(fit.is_bold, 1, _SAFE_GROWTH) * b.step, longest)
