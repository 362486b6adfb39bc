"""Searches that go by values alone."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._checks import check_range, check_size
from jaxcg.searches._bracket import MAX_TRIALS, decide, follow_parabola
from jaxcg.searches._interpolation import parabola
from jaxcg.searches._protocol import GIVE_UP, PROBE, Cursor, Line, Search, Trial, first_cursor


class _ValueSearch(Search):
    uses_slopes: ClassVar[bool] = False

    def after_slope(self, line: Line, cursor: Cursor, trial: Trial, leverage: Array) -> Cursor:
        """The gradient at the accepted step has come. If it is not finite, the step is too long."""
        retry = first_cursor(line, PROBE, trial.step / 2).set(trials=cursor.trials + 1)
        retry = retry.set(action=jnp.where(cursor.trials >= MAX_TRIALS, GIVE_UP, PROBE))
        return decide(jnp.isfinite(trial.value), trial, retry)


def _rounding(line: Line) -> Array:
    return jnp.finfo(line.value.dtype).eps * jnp.abs(line.value)


def _shorten(line: Line, cursor: Cursor, value: Array, accept: Array, step: Array) -> Cursor:
    """Accept the probe, or try `step` unless it is too short to change the value."""
    futile = (-step * line.slope < _rounding(line) / 16) | (step < 1e-30)
    after = cursor.set(action=jnp.where(futile, GIVE_UP, PROBE), step=step)
    return decide(accept, Trial(cursor.step, value, line.slope), after)


@dataclass(frozen=True)
class Backtracking(_ValueSearch):
    """`"backtracking"`: probe at twice the last step, then try the parabola's minimum.

    It lengthens a step as readily as it shortens one, and never accepts a higher value.

    Args:
        delta: the fraction of the predicted decrease that a step must achieve.
    """

    delta: float = 1e-4

    def __post_init__(self) -> None:
        check_range("delta", self.delta, 0, 0.5)

    def start(self, line: Line) -> Cursor:
        # A probe whose effect drowns in rounding says nothing, while a longer one still does.
        audible = 1e3 * _rounding(line) / -line.slope
        step = jnp.where(line.scaled, line.guess, jnp.maximum(2 * line.guess, audible))
        return first_cursor(line, PROBE, step)

    def after_value(self, line: Line, cursor: Cursor, value: Array) -> Cursor:
        passes = value <= line.value + self.delta * cursor.step * line.slope
        better = passes & (value <= cursor.low.value)
        best = optax.tree.where(better, Trial(cursor.step, value, line.slope), cursor.low)
        after, trusted = follow_parabola(line, cursor, value)

        drowned = -cursor.step * line.slope < 10 * _rounding(line)
        nearness = jnp.where(line.scaled & (cursor.trials == 0), 1.0, 0.01)
        near = passes & (jnp.abs(after.step / cursor.step - 1) < nearness)
        spent = cursor.trials >= MAX_TRIALS // 2
        accept = (best.step > 0) & ((cursor.stage == 1) | near | drowned | spent)
        # Where rounding alone rejected the step, a slightly different one may pass.
        step = jnp.where(drowned, 0.8 * cursor.step, after.step)
        after = after._replace(low=best).set(
            action=jnp.where(spent, GIVE_UP, PROBE), step=step, stage=trusted
        )
        return decide(accept, best, after)


@dataclass(frozen=True)
class Armijo(_ValueSearch):
    """`"armijo"`: the largest of `1, shrink, shrink², …` with
    `φ(α) − φ(0) ≤ delta α φ′(0) − penalty α² ‖d‖^power`."""

    delta: float = 1e-4
    shrink: float = 0.5
    penalty: float = 0.0
    power: float = 2

    def __post_init__(self) -> None:
        check_range("delta", self.delta, 0, 1, closed=True)
        check_range("shrink", self.shrink, 0, 1)
        check_range("penalty", self.penalty, 0, closed=True)
        check_range("power", self.power, 0)

    def start(self, line: Line) -> Cursor:
        return first_cursor(line, PROBE, 1.0)

    def after_value(self, line: Line, cursor: Cursor, value: Array) -> Cursor:
        required = self.delta * cursor.step * line.slope
        if self.penalty:
            required -= self.penalty * (cursor.step * line.length_square ** (self.power / 4)) ** 2
        accept = value - line.value <= required
        return _shorten(line, cursor, value, accept, self.shrink * cursor.step)


@dataclass(frozen=True)
class Nonmonotone(_ValueSearch):
    """`"nonmonotone"`: Armijo's test against the highest of the last `memory` values.

    Args:
        delta: the fraction of the predicted decrease that a step must achieve.
        memory: how many values are remembered, the current one included.
    """

    delta: float = 1e-4
    memory: int = 10

    sees_through_noise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_range("delta", self.delta, 0, 1)
        check_size("memory", self.memory)

    @property
    def window(self) -> int:
        return self.memory

    def start(self, line: Line) -> Cursor:
        return first_cursor(line, PROBE, jnp.where(line.scaled, 1, 2) * line.guess)

    def after_value(self, line: Line, cursor: Cursor, value: Array) -> Cursor:
        step = cursor.step
        allowed = jnp.minimum(line.recent_worst + line.noise, line.value + line.headroom)
        accept = value <= allowed + self.delta * step * line.slope
        shorter = jnp.minimum(jnp.fmax(parabola(cursor.low, step, value), step / 10), step / 2)
        return _shorten(line, cursor, value, accept, shorter)
