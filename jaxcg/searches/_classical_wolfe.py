"""The textbook Wolfe conditions, found by bracketing with cubic interpolation."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcg._checks import check_range
from jaxcg.searches._bracket import decide, narrow
from jaxcg.searches._protocol import MEASURE, Cursor, Line, Search, Trial, first_cursor


@dataclass(frozen=True)
class StrongWolfe(Search):
    """`"strong-wolfe"`: `φ(α) ≤ φ(0) + delta α φ′(0)` and `|φ′(α)| ≤ sigma |φ′(0)|`."""

    delta: float = 1e-4
    sigma: float = 0.1

    uses_probes: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_range("delta", self.delta, 0, 1)
        check_range("sigma", self.sigma, self.delta, 1)

    def start(self, line: Line) -> Cursor:
        return first_cursor(line, MEASURE, line.guess)

    def after_slope(self, line: Line, cursor: Cursor, trial: Trial, leverage: Array) -> Cursor:
        decreases = trial.value <= line.value + self.delta * trial.step * line.slope
        accept = decreases & self._is_flat(line, cursor, trial)
        too_high = ~decreases | (trial.value > cursor.low.value + line.noise)
        return decide(accept, trial, narrow(line, cursor, trial, too_high))

    def _is_flat(self, line: Line, cursor: Cursor, trial: Trial) -> Array:
        return jnp.abs(trial.slope) <= -self.sigma * line.slope


@dataclass(frozen=True)
class CubicWolfe(StrongWolfe):
    """The weak condition `φ′(α) ≥ sigma φ′(0)`, after at least one cubic interpolation."""

    def _is_flat(self, line: Line, cursor: Cursor, trial: Trial) -> Array:
        interpolated = (cursor.trials > 0) | (jnp.abs(trial.slope) <= -1e-3 * line.slope)
        return interpolated & (trial.slope >= self.sigma * line.slope)
