"""The default search, tuned to find a nearly exact step with the fewest evaluations.

A line starts with a probe, and the gradient is taken at the minimum of the parabola through it.
If the last line was a parabola, this one starts with the gradient instead and leaps to the
minimum, as linear conjugate gradients do. Near a solution values are noise and slopes are not, so
there the decrease is judged by Hager and Zhang's approximate test.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.checks import check_range
from jaxcg.methods._rule import Products
from jaxcg.searches import _constants as constants
from jaxcg.searches._bracket import Bracket, narrow, open_bracket
from jaxcg.searches._probing import Overshoot, follow_parabola, no_overshoot, values_inform
from jaxcg.searches._protocol import (
    FAILED,
    LEAPT,
    NEEDS_SLOPE,
    NEEDS_VALUE,
    LeapRisk,
    Line,
    Search,
    SearchState,
    Trial,
    first_state,
)


class _Own(NamedTuple):
    """What `Wolfe` keeps between its trials."""

    overshoot: Overshoot
    """The latest probe that went too far."""
    bracket: Bracket
    """The steps known to be too short and too long. Only trials with a slope go into it, since a
    value alone may be noise.
    """


@dataclass(frozen=True)
class Wolfe(Search):
    """The search `"wolfe"`, which finds a nearly exact step with few evaluations.

    It is the default of `jaxcg.minimize` for every first-order method but `bb`.
    With `φ(α) = f(x + αd)` the loss along the direction `d`, it looks for a step α that meets the
    strong Wolfe conditions::

        φ(α) ≤ φ(0) + delta α φ′(0)
        |φ′(α)| ≤ sigma |φ′(0)|

    It differs from `StrongWolfe` in these ways:

    - It first computes a value alone, and takes the gradient at the minimum of the parabola
      through that value.
    - Where the line is a parabola to three digits, it moves to the minimum and interpolates the
      gradient there. `jaxcg.Iteration.estimated` marks such a step.
    - Where values differ only by rounding, the slopes decide, as in Hager and Zhang's approximate
      Wolfe conditions. So it gets nearer to a minimum than a search that needs a visible decrease.
    - After five rejected gradients on one line, it settles for a `sigma` of 0.9.

    Args:
        delta: the fraction of the predicted decrease that a step must achieve, in (0, 0.5).
        sigma: the largest slope accepted, as a fraction of the first, in (delta, 1). Quasi-Newton
            methods and `bb` scale their own directions, and are held to 0.7 if that is looser.
        restart: whether to restart a conjugate gradient method every 6n steps for n unknowns, and
            when the gradient `g` and the previous one `p` have `|g·p| > ‖g‖²`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> search = jaxcg.searches.Wolfe(sigma=0.1)
        >>> result = jaxcg.minimize(loss, jnp.zeros(2), line_search=search, tol=1e-3)
        >>> print(result.success, result.x.round(2))
        True [1. 2.]

    References:
        P. Wolfe, "Convergence conditions for ascent methods", SIAM Review 11, 1969.

        W. W. Hager and H. Zhang, "A new conjugate gradient method with guaranteed descent and an
        efficient line search", SIAM Journal on Optimization 16, 2005.
    """

    delta: float = 1e-4
    sigma: float = 0.3
    restart: bool = True

    leaps: ClassVar[bool] = True
    sees_through_noise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_range("delta", self.delta, 0, 0.5)
        check_range("sigma", self.sigma, self.delta, 1)

    def start(self, line: Line) -> SearchState:
        probes = ~line.trusts_first_step
        probes &= ~(line.nonlinearity < constants.NONLINEARITY_TO_SKIP_PROBE)
        probes &= values_inform(line, line.first_step * line.slope)
        own = _Own(no_overshoot(line), open_bracket(line))
        return first_state(line, jnp.where(probes, NEEDS_VALUE, NEEDS_SLOPE), line.first_step, own)

    def after_value(self, line: Line, state: SearchState, value: Array) -> SearchState:
        step, trusted, overshoot = follow_parabola(line, state, state.own.overshoot, value)
        # Values look alike before a valley and beyond it.
        is_steeper = line.gets_steeper((value - line.value) / state.step)
        step, trusted = jnp.where(is_steeper, state.step, step), trusted | is_steeper
        enough = trusted | (state.trials + 1 >= constants.MAX_PROBES)
        enough |= ~values_inform(line, step * line.slope)
        return state.set(
            action=jnp.where(enough, NEEDS_SLOPE, NEEDS_VALUE),
            step=step,
            trials=state.trials + 1,
            own=state.own._replace(overshoot=overshoot),
        )

    def after_slope(
        self, line: Line, state: SearchState, trial: Trial, risk: LeapRisk
    ) -> SearchState:
        state = _notice_noise(line, state, trial)
        line = line._replace(noise=line.noise + state.noise_seen)
        return _leap_if_parabola(line, state, self._judge(line, state, trial), trial, risk)

    def wants_restart(self, products: Products) -> Array | bool:
        stale = products.since_restart // constants.CYCLES_TO_RESTART >= products.n
        return self.restart and (jnp.abs(products.gp) > products.gg) | stale

    def _judge(self, line: Line, state: SearchState, trial: Trial) -> SearchState:
        """Accept the trial on the strong Wolfe conditions, exact or approximate, or go on."""
        bracket = state.own.bracket
        slack = jnp.minimum(line.slack + state.noise_seen, line.headroom)
        sufficient = line.value + self.delta * trial.step * line.slope
        steepness = jnp.abs(trial.slope / line.slope)
        approximate = (trial.value <= sufficient + slack) & (steepness <= 1 - 2 * self.delta)
        accept = (trial.value <= sufficient) | approximate
        accept &= steepness <= self._sigma(line, state)

        too_high = ~(trial.value <= jnp.minimum(bracket.low.value, sufficient) + slack)
        state, bracket = narrow(line, state, bracket, trial, too_high)
        doubts_start = line.estimated & (bracket.rejections >= constants.SLOPES_FROM_ESTIMATE)
        return state.set(
            action=jnp.where(doubts_start, FAILED, state.action),
            own=state.own._replace(bracket=bracket),
        ).accept_if(accept, trial.step, trial.value)

    def _sigma(self, line: Line, state: SearchState) -> Array:
        """Return the bound on the slope for this trial, which may be looser than `sigma`."""
        trusted = max(constants.SIGMA_FOR_TRUSTED_STEP, self.sigma)
        sigma = jnp.where(line.trusts_first_step, trusted, self.sigma)
        is_late = state.own.bracket.rejections >= constants.REJECTIONS_BEFORE_SETTLING
        return jnp.where(is_late, max(constants.SIGMA_WHEN_SETTLING, self.sigma), sigma)


def _leap_if_parabola(
    line: Line, before: SearchState, after: SearchState, trial: Trial, risk: LeapRisk
) -> SearchState:
    """Return a leap from the line's first trial if that is safe, and otherwise `after`.

    `before` and `after` are the states before and after the trial was judged. Either way the result
    records the line's nonlinearity.
    """
    misfit = jnp.abs(trial.value - line.value - trial.step * (line.slope + trial.slope) / 2)
    nonlinearity = _nonlinearity(line, before, trial, misfit)
    ratio = line.slope / (line.slope - trial.slope)
    leaps = risk.is_allowed & (before.trials == 0) & (nonlinearity < constants.NONLINEARITY_TO_LEAP)
    leaps &= nonlinearity * risk.amplification < constants.LEAP_GRADIENT_ERROR
    leaps &= (ratio > 0) & (ratio < constants.LONGEST_LEAP)
    minimum = ratio * trial.step
    return after.set(
        action=jnp.where(leaps, LEAPT, after.action),
        step=jnp.where(leaps, minimum, after.step),
        value=jnp.where(leaps, line.value + minimum * line.slope / 2, trial.value),
        # The misfit is the line's cubic term, which grows with the cube of the step.
        value_error=jnp.where(leaps, 2 * misfit * jnp.maximum(ratio, 1) ** 3, 0),
        nonlinearity=nonlinearity,
    )


def _nonlinearity(line: Line, state: SearchState, trial: Trial, misfit: Array) -> Array:
    """Return how far the line is from a parabola, relative to its curvature, and at most 1.

    `misfit` is how far the trial's value is from the parabola of the two slopes.
    """
    curvature = trial.step * (trial.slope - line.slope)
    # Within the noise the value says nothing. The last line then stands in, unless a second
    # slope, taken where the secant pointed, shows this one to be straighter.
    renewed = jnp.minimum(line.nonlinearity, jnp.abs(trial.slope / line.slope))
    expected = jnp.where(state.own.bracket.rejections == 1, renewed, line.nonlinearity)
    least, most = (misfit - line.noise) / curvature, (misfit + line.noise) / curvature
    return jnp.where(curvature > 0, jnp.fmin(jnp.clip(expected, least, most), 1), 1)


def _notice_noise(line: Line, state: SearchState, trial: Trial) -> SearchState:
    """Return the state with `noise_seen` raised if the trial shows noise in the objective.

    A rise that two like slopes cannot explain is noise. So is one that neither slope explains, once
    the bracket is too narrow to hold a hill.
    """
    low = state.own.bracket.low
    rise = trial.value - low.value
    is_noise = rise > constants.UNEXPLAINED_RISE * jnp.abs((trial.step - low.step) * low.slope)
    is_jump = rise > constants.UNEXPLAINED_RISE * jnp.abs((trial.step - low.step) * trial.slope)
    is_jump &= state.own.bracket.rejections >= constants.REJECTIONS_BEFORE_JUMP
    is_noise &= (jnp.abs(trial.slope / low.slope - 1) < constants.LIKE_SLOPES) | is_jump
    is_noise &= rise < line.headroom
    seen = jnp.maximum(state.noise_seen, jnp.where(is_noise, constants.NOISE_MARGIN * rise, 0))
    return state.set(noise_seen=seen)
