"""Hager and Zhang's approximate Wolfe search (SIAM J. Optim. 16, 2005), which `cmls` uses.

Their nested procedures are the stages of one machine here. As in their program, which Li, Chen and
Qu ran, a mere guess is refined even if it meets the conditions. One departure: the first step of a
run is of unit length, because theirs needs max-norms, and a search sees no vector.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg.searches._bracket import Bracket, open_bracket
from jaxcg.searches._interpolation import parabola, secant
from jaxcg.searches._protocol import (
    FAILED,
    MAX_TRIALS,
    NEEDS_SLOPE,
    NEEDS_VALUE,
    LeapRisk,
    Line,
    Search,
    SearchState,
    Trial,
    first_state,
    origin,
)

# The paper's ψ₁: the probe is at this fraction of the guess.
_PROBE_FRACTION = 0.1
# Its ψ₂: if the probe gives no parabola to use, the first trial is this multiple of the guess.
_FALLBACK_GROWTH = 2.0
# Its ρ: steps grow by this factor until the bracket is closed.
_EXPANSION = 5.0
# Its γ: the bracket is bisected unless the secants have cut it to this fraction.
_SHRINKAGE = 0.66
# Its ε: under the approximate conditions the value may rise by this fraction.
_VALUE_SLACK = 1e-6

# The kinds of trial. A guess is a first trial that no parabola has refined.
_GUESS, _OTHER, _FIRST_SECANT, _SECOND_SECANT = range(4)


class _Own(NamedTuple):
    """What `HagerZhang` keeps between its trials."""

    bracket: Bracket
    """The steps known to be too short and too long."""
    pending: Array
    """The kind of the trial that was last asked for."""
    width_before_secants: Array
    """The width of the bracket when the latest first secant was taken."""


@dataclass(frozen=True)
class HagerZhang(Search):
    """The published search of `cmls`, with the paper's δ and σ as `delta` and `sigma`.

    It accepts a step with `φ′(α) ≥ σ φ′(0)` that has either `φ(α) ≤ φ(0) + δ α φ′(0)`, or
    `φ′(α) ≤ (2δ − 1) φ′(0)` and a value that has hardly risen.
    """

    delta: float = 0.1
    sigma: float = 0.9

    sees_through_noise: ClassVar[bool] = True

    def start(self, line: Line) -> SearchState:
        own = _Own(open_bracket(line), jnp.int32(_GUESS), jnp.zeros_like(line.value))
        return first_state(line, NEEDS_VALUE, _PROBE_FRACTION * line.first_step, own)

    def after_value(self, line: Line, state: SearchState, value: Array) -> SearchState:
        minimum = parabola(origin(line), state.step, value)
        usable = (value <= line.value) & (minimum < jnp.inf)
        usable &= -state.step * line.slope > line.noise
        return state.set(
            action=NEEDS_SLOPE,
            step=jnp.where(usable, minimum, _FALLBACK_GROWTH * line.first_step),
            own=state.own._replace(pending=jnp.where(usable, _OTHER, state.own.pending)),
        )

    def after_slope(
        self, line: Line, state: SearchState, trial: Trial, risk: LeapRisk
    ) -> SearchState:
        slack = jnp.minimum(_VALUE_SLACK * jnp.abs(line.value) + line.noise, line.headroom)
        low_enough = trial.value <= line.value + slack
        exact = trial.value - line.value <= self.delta * trial.step * line.slope
        approximate = low_enough & (trial.slope <= (2 * self.delta - 1) * line.slope)
        accept = (trial.slope >= self.sigma * line.slope) & (exact | approximate)
        accept &= (state.own.pending != _GUESS) | (trial.slope == 0)
        state = _next_trial(state, trial, is_low=low_enough & (trial.slope < 0))
        return state.accept_if(accept, trial.step, trial.value)


def _next_trial(state: SearchState, trial: Trial, is_low: Array) -> SearchState:
    """Expand until there is a bracket. Then take two secants, and bisect if they gain little."""
    old, pending, earlier_width = state.own
    bracket = old.including(trial, ~is_low)
    low, high, is_closed, _ = bracket
    width, middle = high.step - low.step, (low.step + high.step) / 2

    def within(step: Array) -> Array:
        return is_closed & (high.slope >= 0) & (step > low.step) & (step < high.step)

    again = secant(optax.tree.where(is_low, old.low, old.high), trial)
    second = (pending == _FIRST_SECANT) & within(again)
    slow = (pending >= _FIRST_SECANT) & (width > _SHRINKAGE * earlier_width)
    first = ~second & ~slow & within(secant(low, high))
    step = jnp.where(second, again, jnp.where(first, secant(low, high), middle))
    kind = jnp.where(second, _SECOND_SECANT, jnp.where(first, _FIRST_SECANT, _OTHER))

    stuck = (state.trials >= 2 * MAX_TRIALS) | (is_closed & (middle <= low.step))
    return state.set(
        action=jnp.where(stuck, FAILED, NEEDS_SLOPE),
        step=jnp.where(is_closed, step, _EXPANSION * trial.step),
        trials=state.trials + 1,
        own=_Own(
            bracket, jnp.where(is_closed, kind, pending), jnp.where(first, width, earlier_width)
        ),
    )
