"""A search is a state machine over scalars. It has no loop and never calls the objective.

The driver calls `start`, then does what the returned cursor asks and reports back through
`after_value` or `after_slope`, until the cursor accepts or gives up.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.methods._rule import Products

PROBE = 0  # Compute the value at `step`.
MEASURE = 1  # Compute the value and the slope at `step`.
ACCEPT = 2  # `step` is good, and `value` was computed there.
LEAP = 3  # `step` is the minimum of a parabola that fits. Nothing was computed there.
GIVE_UP = 4


class Line(NamedTuple):
    """What is known of `φ(α) = f(x + αd)` before the first trial."""

    value: Array
    slope: Array
    length_square: Array
    """`‖d‖²`."""
    guess: Array
    """A step of about the right size."""
    scaled: Array
    """Whether the method has scaled `d` so that the guess is likely good as it is."""
    noise: Array
    """Values closer than this may differ by rounding alone."""
    slack: Array
    """How far a value may rise when the slopes vouch for the step."""
    headroom: Array
    """How far a value may rise whatever the noise."""
    bend: Array
    """How far the last line was from a parabola, relative to its curvature."""
    estimated: Array
    """Whether `value` and `slope` come from a leap."""
    recent_worst: Array
    """The highest of the last `Search.window` values."""


class Trial(NamedTuple):
    step: Array
    value: Array
    slope: Array


class Cursor(NamedTuple):
    """Where a search stands."""

    action: Array
    step: Array
    value: Array
    low: Trial
    """The short end of the bracket."""
    high: Trial
    """The long end of the bracket. Its step is infinite until there is one."""
    trials: Array
    stage: Array
    """For the search's own use."""
    bend: Array
    value_error: Array
    """After a leap, a bound on the error of `value`."""
    noise_seen: Array
    """A change of value that the slopes showed to be rounding."""

    def set(self, **fields: Any) -> "Cursor":
        """A copy with new scalars, which keep their dtypes as a loop requires."""
        for name, new in fields.items():
            fields[name] = jnp.asarray(new, getattr(self, name).dtype)
        return self._replace(**fields)


def first_cursor(line: Line, action: Any, step: Any) -> Cursor:
    zero, count = jnp.zeros_like(line.value), jnp.int32(0)
    return Cursor(
        action=count,
        step=zero,
        value=line.value,
        low=Trial(zero, line.value, line.slope),
        high=no_trial(line),
        trials=count,
        stage=count,
        bend=line.bend,
        value_error=zero,
        noise_seen=zero,
    ).set(action=action, step=step)


def no_trial(line: Line) -> Trial:
    nan = jnp.full_like(line.value, jnp.nan)
    return Trial(jnp.full_like(nan, jnp.inf), nan, nan)


class Search:
    """The base of all searches. A trial that is not finite arrives with NaN for its value."""

    uses_slopes: ClassVar[bool] = True
    """False if values alone decide, so that the search never asks to `MEASURE`."""
    uses_probes: ClassVar[bool] = True
    leaps: ClassVar[bool] = False
    sees_through_noise: ClassVar[bool] = False
    """Whether it still makes progress where values differ only by rounding."""

    @property
    def window(self) -> int:
        """How many recent values a new one is compared with."""
        return 1

    def start(self, line: Line) -> Cursor:
        raise NotImplementedError

    def after_value(self, line: Line, cursor: Cursor, value: Array) -> Cursor:
        raise NotImplementedError

    def after_slope(self, line: Line, cursor: Cursor, trial: Trial, leverage: Array) -> Cursor:
        """`leverage` times the line's bend is the relative error of the gradient after a leap."""
        raise NotImplementedError

    def wants_restart(self, products: Products) -> Array | bool:
        return False
