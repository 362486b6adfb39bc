"""Hager and Zhang's approximate Wolfe search (SIAM J. Optim. 16, 2005), which `cmls` uses.

Their nested procedures are the stages of one machine here. As in their program, which Li, Chen and
Qu ran, a mere guess is refined even if it meets the conditions. One departure: the first step of a
run is of unit length, because theirs needs max-norms, and a search sees no vector.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg.searches._bracket import MAX_TRIALS, decide
from jaxcg.searches._interpolation import parabola, secant
from jaxcg.searches._protocol import (
    GIVE_UP,
    MEASURE,
    PROBE,
    Cursor,
    Line,
    Search,
    Trial,
    first_cursor,
)

# Named ψ₁, ψ₂, ρ, γ and ε in the paper.
_PROBE_FRACTION, _FALLBACK_GROWTH, _EXPANSION, _SHRINKAGE, _VALUE_SLACK = 0.1, 2.0, 5.0, 0.66, 1e-6
# What the pending trial is.
_GUESS, _OTHER, _FIRST_SECANT, _SECOND_SECANT = range(4)


@dataclass(frozen=True)
class HagerZhang(Search):
    delta: float = 0.1
    sigma: float = 0.9

    sees_through_noise: ClassVar[bool] = True

    def start(self, line: Line) -> Cursor:
        return first_cursor(line, PROBE, _PROBE_FRACTION * line.guess)

    def after_value(self, line: Line, cursor: Cursor, value: Array) -> Cursor:
        best = parabola(cursor.low, cursor.step, value)
        usable = (value <= line.value) & (best < jnp.inf)
        usable &= -cursor.step * line.slope > line.noise
        step = jnp.where(usable, best, _FALLBACK_GROWTH * line.guess)
        return cursor.set(action=MEASURE, step=step, stage=jnp.where(usable, _OTHER, _GUESS))

    def after_slope(self, line: Line, cursor: Cursor, trial: Trial, leverage: Array) -> Cursor:
        slack = jnp.minimum(_VALUE_SLACK * jnp.abs(line.value) + line.noise, line.headroom)
        low_enough = trial.value <= line.value + slack
        exact = trial.value - line.value <= self.delta * trial.step * line.slope
        approximate = low_enough & (trial.slope <= (2 * self.delta - 1) * line.slope)
        accept = (trial.slope >= self.sigma * line.slope) & (exact | approximate)
        accept &= (cursor.stage != _GUESS) | (trial.slope == 0)

        is_low = low_enough & (trial.slope < 0)
        low = optax.tree.where(is_low, trial, cursor.low)
        high = optax.tree.where(is_low, cursor.high, trial)
        width, middle = high.step - low.step, (low.step + high.step) / 2

        def within(step: Array) -> Array:
            return (high.slope >= 0) & (step > low.step) & (step < high.step)

        again = secant(optax.tree.where(is_low, cursor.low, cursor.high), trial)
        second = (cursor.stage == _FIRST_SECANT) & within(again)
        # This search never leaps, so `bend` is free to hold the width before the two secants.
        slow = (cursor.stage >= _FIRST_SECANT) & (width > _SHRINKAGE * cursor.bend)
        first = ~second & ~slow & within(secant(low, high))
        step = jnp.where(second, again, jnp.where(first, secant(low, high), middle))

        bracketed = high.step < jnp.inf
        stage = jnp.where(second, _SECOND_SECANT, jnp.where(first, _FIRST_SECANT, _OTHER))
        stuck = (cursor.trials >= 2 * MAX_TRIALS) | (middle <= low.step)
        after = cursor._replace(low=low, high=high).set(
            action=jnp.where(stuck, GIVE_UP, MEASURE),
            step=jnp.where(bracketed, step, _EXPANSION * trial.step),
            stage=jnp.where(bracketed, stage, cursor.stage),
            bend=jnp.where(first, width, cursor.bend),
            trials=cursor.trials + 1,
        )
        return decide(accept, trial, after)
