"""The default search, tuned to find a nearly exact step for the least work.

A line starts with a value alone, and the gradient is taken at the minimum of the parabola
through it. If the last line was a parabola, this one starts with the gradient instead and leaps
to the minimum, as linear conjugate gradients do. Near a solution values are noise and slopes are
not, so there the decrease is judged by Hager and Zhang's approximate test.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._checks import check_range
from jaxcg._xla import computed_once
from jaxcg.methods._rule import Products
from jaxcg.searches._bracket import decide, follow_parabola, narrow, values_inform
from jaxcg.searches._protocol import (
    GIVE_UP,
    LEAP,
    MEASURE,
    PROBE,
    Cursor,
    Line,
    Search,
    Trial,
    first_cursor,
    no_trial,
)

_MAX_PROBES = 12
_BEND_TO_SKIP_PROBE = 1e-4
_BEND_TO_LEAP = 1e-3
_LEAP_GRADIENT_ERROR = 1e-2
_TRIALS_FROM_ESTIMATE = 6


@dataclass(frozen=True)
class Wolfe(Search):
    """The tuned Wolfe search, `"wolfe"`.

    Args:
        delta: the fraction of the predicted decrease that a step must achieve.
        sigma: the largest slope accepted, as a fraction of the first. `lbfgs` and `bb` scale
            their own directions, and are held to 0.7 if that is looser.
        restart: also restart a rule when `|g·p| > ‖g‖²`, and every 6n steps.
    """

    delta: float = 1e-4
    sigma: float = 0.3
    restart: bool = True

    leaps: ClassVar[bool] = True
    sees_through_noise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_range("delta", self.delta, 0, 0.5)
        check_range("sigma", self.sigma, self.delta, 1)

    def start(self, line: Line) -> Cursor:
        probe = ~line.scaled & ~(line.bend < _BEND_TO_SKIP_PROBE)
        probe &= values_inform(line, line.guess * line.slope)
        return first_cursor(line, jnp.where(probe, PROBE, MEASURE), line.guess)

    def after_value(self, line: Line, cursor: Cursor, value: Array) -> Cursor:
        cursor, trusted = follow_parabola(line, cursor, value)
        enough = trusted | (cursor.trials >= _MAX_PROBES)
        enough |= ~values_inform(line, cursor.step * line.slope)
        # A value may be noise, so only a trial with a slope may bound the bracket.
        high = optax.tree.where(enough, no_trial(line), cursor.high)
        return cursor._replace(high=high).set(action=jnp.where(enough, MEASURE, PROBE))

    def after_slope(self, line: Line, cursor: Cursor, trial: Trial, leverage: Array) -> Cursor:
        cursor = _notice_noise(line, cursor, trial)
        line = line._replace(noise=line.noise + cursor.noise_seen)
        slack = jnp.minimum(line.slack + cursor.noise_seen, line.headroom)
        sufficient = line.value + self.delta * trial.step * line.slope
        steepness = jnp.abs(trial.slope / line.slope)

        # An unprobed first trial is a mere guess, worth keeping only if it is nearly exact.
        guessed = cursor.trials == 0
        sigma = jnp.where(guessed, min(0.01, self.sigma), self.sigma)
        sigma = jnp.where(line.scaled, max(0.7, self.sigma), sigma)
        sigma = jnp.where(cursor.stage >= 5, max(0.9, self.sigma), sigma)
        approximate = (trial.value <= sufficient + slack) & (steepness <= 1 - 2 * self.delta)
        accept = (steepness <= sigma) & ((trial.value <= sufficient) | approximate)

        too_high = ~(trial.value <= jnp.minimum(cursor.low.value, sufficient) + slack)
        misfit, bend = _misfit(line, cursor, trial)
        after = decide(accept, trial, narrow(line, cursor, trial, too_high))

        ratio = line.slope / (line.slope - trial.slope)
        leap = guessed & (bend < _BEND_TO_LEAP) & (bend * leverage < _LEAP_GRADIENT_ERROR)
        # Going beyond the trial magnifies its rounding. Going back, however far, does not.
        leap = computed_once(leap & (ratio > 0) & (ratio < 100) & (steepness > 1e-4))
        # A search that drags on from an estimated point doubts that point first.
        doubt = line.estimated & ~accept & (cursor.stage + 1 >= _TRIALS_FROM_ESTIMATE)
        landing = ratio * trial.step
        return after.set(
            action=jnp.where(leap, LEAP, jnp.where(doubt, GIVE_UP, after.action)),
            step=jnp.where(leap, landing, after.step),
            value=jnp.where(leap, line.value + landing * line.slope / 2, trial.value),
            value_error=jnp.where(leap, 2 * misfit * jnp.maximum(ratio, 1) ** 3, 0),
            bend=bend,
        )

    def wants_restart(self, products: Products) -> Array | bool:
        stale = products.since_restart // 6 >= products.n
        return self.restart and (jnp.abs(products.gp) > products.gg) | stale


def _notice_noise(line: Line, cursor: Cursor, trial: Trial) -> Cursor:
    """A rise that two like slopes cannot explain is rounding in the objective."""
    low = cursor.low
    rise = trial.value - low.value
    unexplained = rise > 10 * jnp.abs((trial.step - low.step) * low.slope)
    is_noise = unexplained & (jnp.abs(trial.slope / low.slope - 1) < 0.5) & (rise < line.headroom)
    seen = jnp.where(is_noise, jnp.maximum(cursor.noise_seen, 4 * rise), cursor.noise_seen)
    was_misled = is_noise & (cursor.high.slope < 0) & (cursor.high.value < line.value + seen)
    high = optax.tree.where(was_misled, no_trial(line), cursor.high)
    return cursor._replace(noise_seen=seen, high=high)


def _misfit(line: Line, cursor: Cursor, trial: Trial) -> tuple[Array, Array]:
    """How far the trial's value is from the parabola of the slopes: as it is, and as a bend."""
    misfit = jnp.abs(trial.value - line.value - trial.step * (line.slope + trial.slope) / 2)
    curvature = trial.step * (trial.slope - line.slope)
    # Within the noise the value says nothing. Trust in the last line then fades step by step,
    # until a second slope, taken where the secant pointed, renews it.
    expected = jnp.maximum(1.5 * line.bend, 1e-8)
    renewed = jnp.minimum(expected, jnp.abs(trial.slope / line.slope))
    expected = jnp.where(cursor.stage == 1, renewed, expected)
    bend = jnp.clip(expected, (misfit - line.noise) / curvature, (misfit + line.noise) / curvature)
    return misfit, jnp.where(curvature > 0, bend, jnp.inf)
