"""Searches that go by values alone."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base.checks import check_range, check_size
from jaxcg.searches import _constants as constants
from jaxcg.searches._interpolation import parabola
from jaxcg.searches._probing import Overshoot, follow_parabola, no_overshoot
from jaxcg.searches._protocol import (
    FAILED,
    MAX_TRIALS,
    NEEDS_VALUE,
    LeapRisk,
    Line,
    Search,
    SearchState,
    Trial,
    first_state,
    origin,
)


class _ValueSearch(Search):
    """The base of searches that accept a step on its value, and never ask for a slope."""

    uses_slopes: ClassVar[bool] = False

    def after_slope(
        self, line: Line, state: SearchState, trial: Trial, risk: LeapRisk
    ) -> SearchState:
        """Confirm the accepted step, or halve it if its gradient has turned out not finite."""
        retry = self.start(line).set(
            action=jnp.where(state.trials >= MAX_TRIALS, FAILED, NEEDS_VALUE),
            step=trial.step / 2,
            trials=state.trials + 1,
        )
        return retry.accept_if(jnp.isfinite(trial.value), trial.step, trial.value)


def _rounding(line: Line) -> Array:
    """Return the size of one rounding of the line's first value."""
    return jnp.finfo(line.value.dtype).eps * jnp.abs(line.value)


def _shorten(line: Line, state: SearchState, value: Array, accept: Array, to: Array) -> SearchState:
    """Accept the probe, or try the step `to` unless it is too short to change the value."""
    futile = -to * line.slope < constants.FUTILE_DECREASE * _rounding(line)
    futile |= to < constants.SHORTEST_STEP
    shorter = state.set(action=jnp.where(futile, FAILED, NEEDS_VALUE), step=to)
    return shorter.accept_if(accept, state.step, value)


class _Own(NamedTuple):
    """What `Backtracking` keeps between its probes."""

    overshoot: Overshoot
    """The latest probe that went too far."""
    best_step: Array
    """The step of the lowest probe with a sufficient decrease. It starts at the origin, 0."""
    best_value: Array
    """The value at `best_step`."""
    probes_a_minimum: Array
    """Whether the pending probe is at the minimum of a trusted parabola."""


@dataclass(frozen=True)
class Backtracking(_ValueSearch):
    """The search `"backtracking"`, which fits a parabola to values and takes no gradient.

    It is the default of the optax form. It computes the value at twice the last step, and then
    tries the minimum of the parabola through that value. So it lengthens a step as readily as it
    shortens one. For a method that scales its own direction, such as L-BFGS, the first trial is the
    method's own step.

    With `φ(α) = f(x + αd)` the loss along the direction `d`, it takes the lowest trial that meets
    Armijo's condition, and so never accepts a higher value::

        φ(α) ≤ φ(0) + delta α φ′(0)

    Args:
        delta: the fraction of the predicted decrease that a step must achieve, in (0, 0.5).

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> search = jaxcg.searches.Backtracking(delta=0.01)
        >>> result = jaxcg.minimize(loss, jnp.zeros(2), line_search=search, tol=1e-3)
        >>> print(result.success, result.x.round(2))
        True [1. 2.]

    References:
        L. Armijo, "Minimization of functions having Lipschitz continuous first partial
        derivatives", Pacific Journal of Mathematics 16, 1966.
    """

    delta: float = 1e-4

    def __post_init__(self) -> None:
        check_range("delta", self.delta, 0, 0.5)

    def start(self, line: Line) -> SearchState:
        # A probe whose effect is hidden by rounding says nothing, while a longer one still does.
        clear = constants.CLEAR_DECREASE * _rounding(line) / -line.slope
        step = jnp.maximum(constants.FIRST_PROBE_GROWTH * line.first_step, clear)
        step = jnp.where(line.trusts_first_step, line.first_step, step)
        own = _Own(no_overshoot(line), jnp.zeros_like(step), line.value, jnp.bool_(False))
        return first_state(line, NEEDS_VALUE, step, own)

    def after_value(self, line: Line, state: SearchState, value: Array) -> SearchState:
        own, step = state.own, state.step
        passes = value <= line.value + self.delta * step * line.slope
        is_best = passes & (value <= own.best_value)
        best = optax.tree.where(is_best, (step, value), (own.best_step, own.best_value))
        proposal, trusted, overshoot = follow_parabola(line, state, own.overshoot, value)

        is_hidden = -step * line.slope < constants.HIDDEN_DECREASE * _rounding(line)
        is_trusted_step = line.trusts_first_step & (state.trials == 0)
        nearness = jnp.where(is_trusted_step, constants.NEAR_FOR_TRUSTED_STEP, constants.NEAR)
        near = passes & (jnp.abs(proposal / step - 1) < nearness)
        spent = state.trials >= MAX_TRIALS // 2
        accept = (best[0] > 0) & (own.probes_a_minimum | near | is_hidden | spent)
        return state.set(
            action=jnp.where(spent, FAILED, NEEDS_VALUE),
            step=jnp.where(is_hidden, constants.RETRY_FACTOR * step, proposal),
            trials=state.trials + 1,
            own=_Own(overshoot, best[0], best[1], trusted),
        ).accept_if(accept, *best)


@dataclass(frozen=True)
class Armijo(_ValueSearch):
    """The search `"armijo"`, which shortens a step of 1 until the value has fallen enough.

    With `φ(α) = f(x + αd)` the loss along the direction `d`, it takes the largest α of
    `1, shrink, shrink², …` with::

        φ(α) − φ(0) ≤ delta α φ′(0) − penalty α² ‖d‖^power

    It uses values alone, and never takes a step above 1, so its cost depends on the units of the
    problem. It is here to reproduce papers: the published searches of `mls` and `shs` are of this
    form.

    Args:
        delta: the fraction of the predicted decrease that a step must achieve, in [0, 1].
        shrink: the factor by which a rejected step is shortened, in (0, 1).
        penalty: the weight of the last term, at least 0. With 0 the test is Armijo's own.
        power: the exponent of `‖d‖` in that term, above 0.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> search = jaxcg.searches.Armijo(shrink=0.25)
        >>> result = jaxcg.minimize(loss, jnp.zeros(2), line_search=search, tol=1e-3)
        >>> print(result.success, result.x.round(2))
        True [1. 2.]

    References:
        L. Armijo, "Minimization of functions having Lipschitz continuous first partial
        derivatives", Pacific Journal of Mathematics 16, 1966.
    """

    delta: float = 1e-4
    shrink: float = 0.5
    penalty: float = 0.0
    power: float = 2

    def __post_init__(self) -> None:
        check_range("delta", self.delta, 0, 1, closed=True)
        check_range("shrink", self.shrink, 0, 1)
        check_range("penalty", self.penalty, 0, closed=True)
        check_range("power", self.power, 0)

    def start(self, line: Line) -> SearchState:
        return first_state(line, NEEDS_VALUE, 1.0)

    def after_value(self, line: Line, state: SearchState, value: Array) -> SearchState:
        required = self.delta * state.step * line.slope
        if self.penalty:
            required -= self.penalty * (state.step * line.direction_square ** (self.power / 4)) ** 2
        accept = value - line.value <= required
        return _shorten(line, state, value, accept, self.shrink * state.step)


@dataclass(frozen=True)
class Nonmonotone(_ValueSearch):
    """The search `"nonmonotone"`, which lets the value rise for a few steps.

    It is the default of `jaxcg.minimize` for `bb`, whose long steps a monotone search would cut.
    With `φ(α) = f(x + αd)` the loss along the direction `d`, it accepts a step α with::

        φ(α) ≤ (the highest of the last memory values) + delta α φ′(0)

    It uses values alone. A rejected step is shortened to the minimum of a parabola, but to between
    a tenth and a half of its length.

    Args:
        delta: the fraction of the predicted decrease that a step must achieve, in (0, 1).
        memory: how many values are compared, the current one included. It must be a Python integer.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> search = jaxcg.searches.Nonmonotone(memory=5)
        >>> result = jaxcg.minimize(loss, jnp.zeros(2), method="bb", line_search=search, tol=1e-3)
        >>> print(result.success, result.x.round(2))
        True [1. 2.]

    References:
        L. Grippo, F. Lampariello and S. Lucidi, "A nonmonotone line search technique for Newton's
        method", SIAM Journal on Numerical Analysis 23, 1986.

        M. Raydan, "The Barzilai and Borwein gradient method for the large scale unconstrained
        minimization problem", SIAM Journal on Optimization 7, 1997.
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

    def start(self, line: Line) -> SearchState:
        step = jnp.where(line.trusts_first_step, 1, constants.FIRST_PROBE_GROWTH) * line.first_step
        return first_state(line, NEEDS_VALUE, step)

    def after_value(self, line: Line, state: SearchState, value: Array) -> SearchState:
        step = state.step
        allowed = jnp.minimum(line.highest_recent_value + line.noise, line.value + line.headroom)
        accept = value <= allowed + self.delta * step * line.slope
        shorter = jnp.fmax(parabola(origin(line), step, value), constants.SHORTEST_FRACTION * step)
        shorter = jnp.minimum(shorter, constants.LONGEST_FRACTION * step)
        return _shorten(line, state, value, accept, shorter)
