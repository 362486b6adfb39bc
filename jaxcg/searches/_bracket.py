"""How searches choose the next trial: by values alone, or by narrowing a bracket."""

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._xla import computed_once
from jaxcg.searches._interpolation import cubic, parabola, secant
from jaxcg.searches._protocol import ACCEPT, GIVE_UP, MEASURE, Cursor, Line, Trial

MAX_TRIALS = 50
# A parabola through one value is trusted within this factor of that value's step.
_TRUST = 10.0
_LONGEST_REACH = 1e3


def values_inform(line: Line, change: Array) -> Array:
    """Whether a change of value is large enough to interpolate with."""
    return jnp.abs(change) > 30 * line.noise


def _stride(trials: Array) -> Array:
    """The factor for a blind step. It grows, so that any scale is reached in a few trials."""
    return jnp.where(trials < 4, _TRUST, _LONGEST_REACH)


def follow_parabola(line: Line, cursor: Cursor, value: Array) -> tuple[Cursor, Array]:
    """The cursor at its next step, and whether that step is a minimum to be trusted."""
    step = cursor.step
    best = parabola(Trial(jnp.zeros_like(step), line.value, line.slope), step, value)
    too_long = ~(best >= step / _TRUST)
    too_short = best > step * _TRUST
    # Two long probes that name one minimum lie on a true parabola.
    confirmed = too_long & (jnp.abs(best / cursor.high.slope - 1) < 0.5)
    stride = _stride(cursor.trials)
    # After a stride forward that overshot, a whole stride back would probe the same step again.
    overshot = (cursor.trials > 0) & (cursor.high.step == jnp.inf)
    shorter = jnp.fmax(best, step / jnp.where(overshot, jnp.sqrt(stride), stride))
    longer = jnp.where(best < jnp.inf, jnp.minimum(best, step * _LONGEST_REACH), step * stride)
    longer = jnp.minimum(longer, jnp.sqrt(step) * jnp.sqrt(cursor.high.step))
    proposal = jnp.where(too_long & ~confirmed, shorter, jnp.where(too_short, longer, best))
    trusted = confirmed | ~(too_long | too_short) | (too_short & (cursor.high.step < jnp.inf))
    # A probe has no slope, so the long end keeps the minimum that it named in that place.
    high = optax.tree.where(too_long, Trial(step, value, best), cursor.high)
    return cursor._replace(step=proposal, high=high, trials=cursor.trials + 1), trusted


def narrow(line: Line, cursor: Cursor, trial: Trial, too_high: Array) -> Cursor:
    """Make a rejected trial one end of the bracket, and propose the next."""
    is_high = computed_once(too_high | ~(trial.slope < 0))
    low = optax.tree.where(is_high, cursor.low, trial)
    high = optax.tree.where(is_high, trial, cursor.high)
    bracketed = high.step < jnp.inf

    a = optax.tree.where(bracketed, low, cursor.low)
    b = optax.tree.where(bracketed, high, trial)
    width = b.step - a.step
    by_values = values_inform(line, jnp.fmax(-width * a.slope, b.value - a.value))
    by_slopes, fitted = secant(a, b), cubic(a, b)

    # Against a steep wall the cubic stays too near it and the parabola too far from it.
    cautious = jnp.minimum(fitted, (fitted + parabola(a, b.step, b.value)) / 2)
    inside = jnp.where(b.value > a.value, cautious, fitted)
    inside = jnp.where(by_values | (b.slope < 0), inside, by_slopes)
    blind = jnp.where(a.step == 0, width / _stride(cursor.trials), width / 2)
    margin = jnp.where(cursor.stage < 2, 1e-3, 0.1) * width
    inside = jnp.where(
        jnp.isfinite(inside), jnp.clip(inside, a.step + margin, b.step - margin), a.step + blind
    )

    convex = b.slope > a.slope
    outside = jnp.where(convex, by_slopes, jnp.inf)
    outside = jnp.where(by_values & (fitted > b.step), fitted, outside)
    reach = jnp.where(convex, _LONGEST_REACH, _stride(cursor.trials))
    outside = jnp.clip(outside, jnp.where(cursor.stage < 2, 1, 2) * b.step, reach * b.step)

    collapsed = bracketed & (width <= jnp.finfo(width.dtype).eps ** 0.75 * b.step)
    return cursor._replace(low=low, high=high).set(
        action=jnp.where(collapsed | (cursor.trials >= MAX_TRIALS), GIVE_UP, MEASURE),
        step=jnp.where(bracketed, inside, outside),
        trials=cursor.trials + 1,
        stage=cursor.stage + 1,
    )


def decide(accept: Array, trial: Trial, otherwise: Cursor) -> Cursor:
    """Accept the trial, or go on as `otherwise` says."""
    return otherwise.set(
        action=jnp.where(accept, ACCEPT, otherwise.action),
        step=jnp.where(accept, trial.step, otherwise.step),
        value=trial.value,
    )
