"""A search is a state machine over scalars. It has no loop and never calls the objective.

The driver calls `start`, then evaluates what the state asks for and reports back through
`after_value` or `after_slope`, until the search accepts, leaps or fails.

Two words are ours. A *probe* is a trial at which only the value is computed. A *leap* is a step to
the minimum of a parabola that fits the line, where the value and gradient are interpolated and
nothing is computed.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.methods._rule import Products

NEEDS_VALUE = 0  # Probe at `step`.
NEEDS_SLOPE = 1  # Compute the value and the slope at `step`.
ACCEPTED = 2  # `step` is good, and `value` was computed there.
LEAPT = 3  # `step` is good, and `value` was interpolated.
FAILED = 4

# A search that has not ended by now will not: each trial at least halves what is uncertain.
MAX_TRIALS = 50


class Line(NamedTuple):
    """What is known of `φ(α) = f(x + αd)` before the first trial."""

    value: Array
    slope: Array
    direction_square: Array
    """`‖d‖²`."""
    first_step: Array
    """A step of about the right size."""
    trusts_first_step: Array
    """Whether the method has scaled `d` so that `first_step` is likely good as it is."""
    noise: Array
    """Values closer than this may differ by rounding alone."""
    slack: Array
    """How far a value may rise when the slopes vouch for the step."""
    headroom: Array
    """How far a value may rise whatever the noise."""
    nonlinearity: Array
    """How far the last line was from a parabola, relative to its curvature."""
    estimated: Array
    """Whether `value` and `slope` come from a leap."""
    highest_recent_value: Array
    """Among the last `Search.window` values."""
    may_be_on_ridge: Array | bool = False
    """Whether the line may start beside a saddle or a maximum."""

    def gets_steeper(self, slope: Array) -> Array:
        """If so, a long stride could jump over the nearest valley."""
        return self.may_be_on_ridge & (slope < 2 * self.slope)


class Trial(NamedTuple):
    """Outside the objective's domain, the value and the slope are both not a number."""

    step: Array
    value: Array
    slope: Array


class LeapRisk(NamedTuple):
    """What the vectors say about leaping from a trial, which a search cannot see for itself."""

    is_allowed: Array
    amplification: Array
    """This times the line's nonlinearity is the relative error of the interpolated gradient."""


class SearchState(NamedTuple):
    action: Array
    step: Array
    value: Array
    trials: Array
    nonlinearity: Array
    """As in `Line`, for the next line."""
    value_error: Array
    """After a leap, a bound on the error of `value`."""
    noise_seen: Array
    """A change of value that the slopes showed to be rounding."""
    own: Any
    """What this kind of search keeps besides."""

    def set(self, **fields: Any) -> "SearchState":
        """A copy with new fields. Scalars keep their dtypes, as a loop requires."""
        for name in fields.keys() - {"own"}:
            fields[name] = jnp.asarray(fields[name], getattr(self, name).dtype)
        return self._replace(**fields)

    def accept_if(self, accept: Array, step: Array, value: Array) -> "SearchState":
        """End at `step`, or else go on as this state says."""
        return self.set(
            action=jnp.where(accept, ACCEPTED, self.action),
            step=jnp.where(accept, step, self.step),
            value=value,
        )


def first_state(line: Line, action: Any, step: Any, own: Any = None) -> SearchState:
    zero, count = jnp.zeros_like(line.value), jnp.int32(0)
    blank = SearchState(count, zero, line.value, count, line.nonlinearity, zero, zero, own)
    return blank.set(action=action, step=step)


def origin(line: Line) -> Trial:
    return Trial(jnp.zeros_like(line.value), line.value, line.slope)


class Search:
    """The base of all searches."""

    uses_slopes: ClassVar[bool] = True
    """False if values alone decide, so that the search never asks for a slope."""
    uses_probes: ClassVar[bool] = True
    leaps: ClassVar[bool] = False
    sees_through_noise: ClassVar[bool] = False
    """Whether it still makes progress where values differ only by rounding."""

    @property
    def window(self) -> int:
        """How many recent values a new one is compared with."""
        return 1

    def start(self, line: Line) -> SearchState:
        raise NotImplementedError

    def after_value(self, line: Line, state: SearchState, value: Array) -> SearchState:
        raise NotImplementedError

    def after_slope(
        self, line: Line, state: SearchState, trial: Trial, risk: LeapRisk
    ) -> SearchState:
        raise NotImplementedError

    def wants_restart(self, products: Products) -> Array | bool:
        return False
