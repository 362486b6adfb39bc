"""Minimisers of the simple curves through one or two trials. Each may be NaN or infinite."""

import jax.numpy as jnp
from jax import Array

from jaxcg.searches._protocol import Trial


def parabola(known: Trial, step: Array, value: Array) -> Array:
    """Return the minimiser of the parabola through a trial and the value at another step.

    It is infinite if the parabola is not convex.
    """
    width = step - known.step
    fall = -known.slope * width
    excess = value - known.value + fall
    return jnp.where(excess <= 0, jnp.inf, known.step + width * (fall / (2 * excess)))


def secant(a: Trial, b: Trial) -> Array:
    """Return the step at which the straight line through the two slopes is zero."""
    return a.step + (b.step - a.step) * (a.slope / (a.slope - b.slope))


def cubic(a: Trial, b: Trial) -> Array:
    """Return the minimiser of the cubic through two trials. `a` is the shorter, and descends."""
    width = b.step - a.step
    # In units of a's slope, so that the squares stay within float32's range.
    end = b.slope / -a.slope
    z = 3 * (a.value - b.value) / (width * -a.slope) - 1 + end
    root = jnp.sqrt(z * z + end)
    return b.step - width * (end + root - z) / (end + 1 + 2 * root)
