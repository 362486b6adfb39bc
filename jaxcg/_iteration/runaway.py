"""The guards that keep a step from running away.

A search takes a trial that is no higher and has a flat slope. Left to itself, it would take one far
out on a plateau, or beyond a valley: such a step has *run away*. The guards use values and slopes
alone, and so work in any unit.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._iteration import constants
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


def near_last_step(
    step: Array, p: Products, direction_square: Array, has_secant_pair: Array
) -> Array:
    """Limit a rule's first trial by the last step's length, lest it grow with the gradient."""
    longest = constants.MOST_LENGTHENING * p.step * (jnp.sqrt(p.dd) / jnp.sqrt(direction_square))
    return jnp.where(has_secant_pair & (longest > 0), jnp.minimum(step, longest), step)


def within_predicted_gain(step: Array, old: DescentScalars, p: Products, restarts: Array) -> Array:
    """Limit the first trial after a restart by the gain that the slope predicts for it.

    The unit step that it would otherwise be means nothing in a scale that has changed.
    """
    gain = jnp.maximum(
        jnp.abs(old.value), -constants.MOST_PREDICTED_GAIN * old.first_step * old.slope
    )
    return jnp.where(restarts & (gain / p.gg > 0), jnp.minimum(step, gain / p.gg), step)


def has_run_away(line: Line, trial: Trial) -> Array:
    """Return whether the trial gains far less than the slopes at both ends imply."""
    gain = line.value - trial.value
    by_slopes = -trial.step * (line.slope + jnp.maximum(trial.slope, line.slope)) / 2
    falls_short = (gain + line.slack < constants.LEAST_SHARE_OF_GAIN * by_slopes) & (by_slopes > 0)
    return falls_short & (trial.value <= line.highest_recent_value + line.slack)


def is_straight(line: Line, trial: Trial) -> Array:
    """Return whether the slope at the trial is about that at the start.

    Such a step has not run away. If it gains too little all the same, the values are rounding or do
    not match the gradient, and so cannot tell.
    """
    return jnp.abs(trial.slope / line.slope - 1) < constants.STRAIGHT_SLOPE_CHANGE


def held_back(
    line: Line, scale: Scale, before: SearchState, after: SearchState, trial: Trial
) -> SearchState:
    """Return the search's state `after` the trial, cut back if an early step went too far.

    An unknown whose unit is far too large is thrown away by a long step, and the gain of the others
    hides that. The only sign is that the line is no parabola.
    """
    longest, gain = constants.MOST_EARLY_EXTRAPOLATION * line.first_step, line.value - trial.value
    misfit = jnp.abs(gain + trial.step * (line.slope + trial.slope) / 2)
    is_early = (scale.power > 0) & (scale.steps > 0) & (scale.steps < constants.EARLY_STEPS)
    is_early &= (gain > 0) & (before.trials < MAX_TRIALS)
    is_bold = trial.step > longest
    is_bold &= (
        misfit > constants.PARABOLA_MISFIT * gain + constants.MISFIT_NOISE_MARGIN * line.noise
    )
    is_enough = (trial.step == longest) & (trial.slope < 0)
    is_changed = is_early & (is_bold | is_enough)
    return after.set(
        action=jnp.where(is_changed, jnp.where(is_bold, NEEDS_SLOPE, ACCEPTED), after.action),
        step=jnp.where(is_changed, longest, after.step),
    )
