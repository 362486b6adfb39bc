"""Keeping steps from running away, by values and slopes, and so in any unit.

A search takes a trial that is no higher and has a flat slope. Left to itself, it would take one far
out on a plateau, or beyond a valley.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._iteration.state import DescentScalars
from jaxcg._scale.scale import Scale
from jaxcg.methods._rule import Products
from jaxcg.searches._protocol import (
    ACCEPTED,
    MAX_TRIALS,
    NEEDS_SLOPE,
    Line,
    SearchState,
    Trial,
)

# A step must gain this share of what the trapezoid rule makes of the slopes at its ends. One to the
# minimum of a fourth power gains half.
_LEAST_SHARE = 0.4
# A line is straight while its slope changes by less than this share.
_STRAIGHT = 0.2
# The scale's units are guesses for so many steps. Until then, a step may be so many times its first
# trial only if the line is a parabola to this share of the gain, or to a few times the noise.
_EARLY_STEPS, _MOST_EXTRAPOLATION, _MISFIT, _NOISE_MARGIN = 8, 3.0, 1e-3, 10
# Where the gradient has grown, a first trial is at most so many times as long as the last step.
_MOST_LENGTHENING = 10.0
# After a restart it promises to gain the whole value at most, or so many times the last promise.
_MOST_PROMISE = 1e3


def near_last_step(
    step: Array, p: Products, direction_square: Array, has_secant_pair: Array
) -> Array:
    """The first trial of a rule, which would otherwise grow with the gradient."""
    longest = _MOST_LENGTHENING * p.step * (jnp.sqrt(p.dd) / jnp.sqrt(direction_square))
    return jnp.where(has_secant_pair & (longest > 0), jnp.minimum(step, longest), step)


def within_promise(step: Array, old: DescentScalars, p: Products, restarts: Array) -> Array:
    """The first trial after a restart. A unit step means nothing in a scale that has changed."""
    promised = jnp.maximum(jnp.abs(old.value), -_MOST_PROMISE * old.first_step * old.slope)
    return jnp.where(restarts & (promised / p.gg > 0), jnp.minimum(step, promised / p.gg), step)


def has_run_away(line: Line, trial: Trial) -> Array:
    """Whether the gain is far less than the two slopes imply."""
    gain = line.value - trial.value
    by_slopes = -trial.step * (line.slope + jnp.maximum(trial.slope, line.slope)) / 2
    falls_short = (gain + line.slack < _LEAST_SHARE * by_slopes) & (by_slopes > 0)
    return falls_short & (trial.value <= line.highest_recent_value + line.slack)


def is_straight(line: Line, trial: Trial) -> Array:
    """A step along which the slope stays the same has not run away. If it gains too little all the
    same, the values are rounding or do not match the gradient, and so cannot tell."""
    return jnp.abs(trial.slope / line.slope - 1) < _STRAIGHT


def held_back(
    line: Line, scale: Scale, before: SearchState, after: SearchState, trial: Trial
) -> SearchState:
    """The search's state `after` the trial, unless that has extrapolated too boldly.

    An unknown whose unit is far too large is thrown away by a long step, and the gain of the others
    hides that. The only sign is that the line is no parabola.
    """
    longest, gain = _MOST_EXTRAPOLATION * line.first_step, line.value - trial.value
    misfit = jnp.abs(gain + trial.step * (line.slope + trial.slope) / 2)
    is_early = (scale.power > 0) & (scale.steps > 0) & (scale.steps < _EARLY_STEPS)
    is_early &= (gain > 0) & (before.trials < MAX_TRIALS)
    is_bold = (trial.step > longest) & (misfit > _MISFIT * gain + _NOISE_MARGIN * line.noise)
    is_enough = (trial.step == longest) & (trial.slope < 0)
    is_changed = is_early & (is_bold | is_enough)
    return after.set(
        action=jnp.where(is_changed, jnp.where(is_bold, NEEDS_SLOPE, ACCEPTED), after.action),
        step=jnp.where(is_changed, longest, after.step),
    )
