"""The scalars that Newton's method carries from pass to pass, and the scales of the loss.

A *gain* is a decrease of the loss. A *setback* is a step that was rejected, made little of its
predicted gain, or was lost in noise. The Hessian is *stable* if it is positive definite and has
hardly changed between two points.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.stored import stored_as
from jaxcg._newton import constants

# The phases, which say what the trial of a pass is for. Saved states hold these numbers, and the
# properties of `Control` rely on their order. `stopping` has the transitions.
RESTART = -1  # Evaluate the start, in the basis that an earlier run has left.
START = 0  # Evaluate the start, and find a first basis.
STEP = 1  # Try a damped Newton step.
EXPLORE = 2  # Look for a lower point that a zero or negative curvature may hide.
REFINE = 3  # Take the Hessian again, in a basis without damping.
CONFIRM = 4  # Take the Hessian close by, to see along which directions it stays the same.
DONE = 5  # No pass follows.


@stored_as(
    "phase first_value milestone rounding_loss first_rounding_loss damping setbacks late_setbacks "
    "distance is_stable is_precise has_confirmed is_minimum met_nonfinite_gradient has_left_bound",
    doubted_value="value_at_promise",
    attempts="passes_in_phase",
    was_level="was_flat",
)
class Control(NamedTuple):
    """The scalar part of the solver's state."""

    phase: Array
    """What the next pass is for: one of the phases above."""
    first_value: Array
    """The loss at the start of the whole solve, which another solver may have begun.

    The first pass raises it to the value that it finds, so a new solve sets it to the most
    negative finite number.
    """
    value_at_promise: Array
    """The loss at which a confirming pass last promised a gain and sent the run back to stepping.

    The run may go back again only from below it, so it begins as the largest finite number.
    """
    milestone: Array
    """The loss after the last clear gain, from which setbacks are counted."""
    rounding_loss: Array
    """The change of loss that rounding the unknowns causes, as the last Hessian predicts it."""
    first_rounding_loss: Array
    """The `rounding_loss` at the point where this solver began."""
    damping: Array
    """The least curvature that the next step assumes, as a multiple of what the last one did."""
    setbacks: Array
    """The number of setbacks since the milestone."""
    late_setbacks: Array
    """The number of those setbacks at which the gain that was left was negligible."""
    passes_in_phase: Array
    """The number of passes so far in this phase, which limits exploring and refining."""
    distance: Array
    """The signed distance of the next exploring trial, in the model's basis."""
    was_flat: Array
    """Whether the last exploring trial had about the value of the current point."""
    is_stable: Array
    """Whether the Hessian was stable at the last accepted step or confirming pass."""
    is_precise: Array
    """Whether `rounding_loss` was small beside the loss when the run last seemed converged."""
    has_confirmed: Array
    """Whether the model comes from a confirming pass."""
    is_minimum: Array
    """Whether the run has succeeded without `tol`."""
    met_nonfinite_gradient: Array
    """Whether a step since the last move found a value no higher, but no finite gradient."""
    has_left_bound: Array
    """Whether the start was moved inside the bounds, because the objective was not finite there."""

    @property
    def is_start(self) -> Array:
        """Whether the phase is `RESTART` or `START`."""
        return self.phase <= START

    @property
    def is_past_stepping(self) -> Array:
        """Whether the run is checking a point that seems converged, or is done."""
        return self.phase > STEP

    @property
    def is_past_exploring(self) -> Array:
        """Whether the phase is `REFINE` or later, in which the current point does not move."""
        return self.phase > EXPLORE


def first_control(dtype: Any) -> Control:
    zero, none, no = jnp.zeros((), dtype), jnp.int32(0), jnp.bool_(False)
    lowest = jnp.full((), jnp.finfo(dtype).min, dtype)
    return Control(
        phase=jnp.int32(START),
        first_value=lowest,
        value_at_promise=-lowest,
        milestone=zero,
        rounding_loss=zero,
        first_rounding_loss=zero,
        damping=zero + 1,
        setbacks=none,
        late_setbacks=none,
        passes_in_phase=none,
        distance=zero,
        was_flat=no,
        is_stable=no,
        is_precise=no,
        has_confirmed=no,
        is_minimum=no,
        met_nonfinite_gradient=no,
        has_left_bound=no,
    )


class Scales(NamedTuple):
    """The amounts of loss that gains and errors are compared with, at one point."""

    size: Array
    """The magnitude of the loss, or its decrease if there is one and that is less.

    A constant that is added to the loss therefore does not loosen the stop.
    """
    decrease: Array
    """How far the loss has fallen since the start of the solve."""
    vanished: Array
    """The loss below which it counts as zero."""
    noise: Array
    """The least error of a value: its own rounding, and the effect of rounding the unknowns."""
    scatter: Array
    """The larger error of a sum of squares, where each residual multiplies its own rounding."""

    @property
    def noise_of_gain(self) -> Array:
        """The least error of a difference of two values."""
        return 2 * self.noise


def scales_of(control: Control, value: Array, eps: float) -> Scales:
    decrease = jnp.maximum(control.first_value - value, 0)
    size = jnp.where(decrease > 0, jnp.minimum(jnp.abs(value), decrease), jnp.abs(value))
    vanished = jnp.minimum(eps * eps * jnp.abs(control.first_value), constants.VANISHED)
    noise = eps * jnp.abs(value) + control.rounding_loss + vanished
    scatter = noise + jnp.sqrt(control.rounding_loss) * jnp.sqrt(jnp.abs(value))
    return Scales(size, decrease, vanished, noise, scatter)


def significant_change(value: Array, scales: Scales) -> Array:
    """Return a change of the loss that is small, but far above its noise."""
    above_noise = constants.SIGNAL_TO_NOISE * scales.noise
    return above_noise + constants.LEAST_SIGNIFICANT_SHARE * jnp.abs(value)
