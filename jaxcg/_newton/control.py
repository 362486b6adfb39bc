"""What Newton's method remembers besides its vectors, and the scales that it judges values by."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.stored import stored_as

# What the trial of a pass is for.
RESTART = -1  # A start with the basis that an earlier objective has left.
START = 0  # The point at which the solver begins.
STEP = 1  # A damped Newton step.
EXPLORE = 2  # No step is left, but a flat or negative curvature may hide a lower point.
REFINE = 3  # None was found. Take the Hessian again, in a basis without damping.
CONFIRM = 4  # Take it once more close by, to see along which directions it stays the same.
DONE = 5

# A loss that falls towards zero for ever has vanished below this, if it is nothing beside its
# first value too. No model works at this size, and float32 still has room for its derivatives.
_VANISHED = 1e-30


@stored_as(
    "phase first_value doubted_value milestone rounding_loss first_rounding_loss damping setbacks "
    "late_setbacks attempts distance was_level is_stable is_precise has_confirmed is_minimum "
    "met_nonfinite_gradient has_left_bound"
)
class Control(NamedTuple):
    phase: Array
    first_value: Array
    """Of the whole solve, which another solver may have begun."""
    doubted_value: Array
    """The value at which a confirming pass last promised a gain. At first, the largest number."""
    milestone: Array
    """The value after the last clear gain."""
    rounding_loss: Array
    """What the loss gains when the unknowns are rounded."""
    first_rounding_loss: Array
    """The same, where this solver began."""
    damping: Array
    """The least curvature that the next step assumes, as a multiple of what the last one did."""
    setbacks: Array
    """Steps that went wrong, since the milestone."""
    late_setbacks: Array
    """Those among them at which all that was left to gain was negligible."""
    attempts: Array
    """Passes so far in this phase, when exploring or refining."""
    distance: Array
    """Of the trial when exploring, in the model's basis and with a sign."""
    was_level: Array
    """Whether the last trial when exploring was as high as the current point."""
    is_stable: Array
    """Whether the Hessian was positive definite and much the same at the last two points."""
    is_precise: Array
    """Whether rounding was small beside the loss when no step was left."""
    has_confirmed: Array
    """Whether the model is that of the pass which confirms the Hessian."""
    is_minimum: Array
    """Whether the run has succeeded without `tol`."""
    met_nonfinite_gradient: Array
    """Whether a trial had a lower value and no finite gradient, since a step was accepted."""
    has_left_bound: Array
    """Whether the start was moved inside, because the objective is singular on a bound."""

    @property
    def is_start(self) -> Array:
        return self.phase <= START


def first_control(dtype: Any) -> Control:
    zero, none, no = jnp.zeros((), dtype), jnp.int32(0), jnp.bool_(False)
    lowest = jnp.full((), jnp.finfo(dtype).min, dtype)
    losses, counts, flags = [zero] * 3, [none] * 3, [no] * 7
    return Control._make(
        [jnp.int32(START), lowest, -lowest, *losses, zero + 1, *counts, zero, *flags]
    )


class Scales(NamedTuple):
    """In the unit of the loss, at the current point."""

    size: Array
    """What a gain is compared with. A constant that is added to the loss does not enlarge it."""
    fall: Array
    """Since the start."""
    vanished: Array
    noise: Array
    """The least by which rounding changes a value."""
    scatter: Array
    """What it does to a sum of squares, whose residuals multiply the errors of the model."""


def scales_of(control: Control, value: Array, eps: float) -> Scales:
    fall = jnp.maximum(control.first_value - value, 0)
    size = jnp.where(fall > 0, jnp.minimum(jnp.abs(value), fall), jnp.abs(value))
    vanished = jnp.minimum(eps * eps * jnp.abs(control.first_value), _VANISHED)
    noise = eps * jnp.abs(value) + control.rounding_loss + vanished
    scatter = noise + jnp.sqrt(control.rounding_loss) * jnp.sqrt(jnp.abs(value))
    return Scales(size, fall, vanished, noise, scatter)
