"""The textbook Wolfe conditions, found by bracketing with cubic interpolation."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcg._base.checks import check_range
from jaxcg.searches import _constants as constants
from jaxcg.searches._bracket import narrow, open_bracket
from jaxcg.searches._protocol import (
    NEEDS_SLOPE,
    LeapRisk,
    Line,
    Search,
    SearchState,
    Trial,
    first_state,
)


@dataclass(frozen=True)
class StrongWolfe(Search):
    """The search `"strong-wolfe"`, for the textbook conditions that convergence proofs assume.

    With `φ(α) = f(x + αd)` the loss along the direction `d`, it finds a step α with::

        φ(α) ≤ φ(0) + delta α φ′(0)
        |φ′(α)| ≤ sigma |φ′(0)|

    It brackets such a step and narrows the bracket by cubic interpolation, with a gradient at every
    trial. Each step must lower the value visibly, so it stalls at about the square root of the
    floating-point precision, where `Wolfe` goes on.

    Args:
        delta: the fraction of the predicted decrease that a step must achieve, in (0, 1).
        sigma: the largest slope accepted, as a fraction of the first, in (delta, 1). A smaller one
            gives a more exact step for more evaluations.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> search = jaxcg.searches.StrongWolfe(sigma=0.01)
        >>> result = jaxcg.minimize(loss, jnp.zeros(2), line_search=search, tol=1e-3)
        >>> print(result.success, result.x.round(2))
        True [1. 2.]

    References:
        P. Wolfe, "Convergence conditions for ascent methods", SIAM Review 11, 1969.
    """

    delta: float = 1e-4
    sigma: float = 0.1

    uses_probes: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_range("delta", self.delta, 0, 1)
        check_range("sigma", self.sigma, self.delta, 1)

    def start(self, line: Line) -> SearchState:
        return first_state(line, NEEDS_SLOPE, line.first_step, open_bracket(line))

    def after_slope(
        self, line: Line, state: SearchState, trial: Trial, risk: LeapRisk
    ) -> SearchState:
        decreases = trial.value <= line.value + self.delta * trial.step * line.slope
        accept = decreases & self._is_flat(line, state, trial)
        too_high = ~decreases | (trial.value > state.own.low.value + line.noise)
        state, bracket = narrow(line, state, state.own, trial, too_high)
        return state.set(own=bracket).accept_if(accept, trial.step, trial.value)

    def _is_flat(self, line: Line, state: SearchState, trial: Trial) -> Array:
        """Return whether the trial meets the condition on the slope."""
        return jnp.abs(trial.slope) <= -self.sigma * line.slope


@dataclass(frozen=True)
class CubicWolfe(StrongWolfe):
    """The published search of `mdy`.

    It has the weak condition `φ′(α) ≥ sigma φ′(0)`, and makes at least one cubic interpolation.
    """

    def _is_flat(self, line: Line, state: SearchState, trial: Trial) -> Array:
        interpolated = (state.trials > 0) | (
            jnp.abs(trial.slope) <= -constants.EXACT_SLOPE * line.slope
        )
        return interpolated & (trial.slope >= self.sigma * line.slope)
