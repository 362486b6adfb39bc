"""A search is a state machine over scalars. It has no loop and never calls the objective.

It sees only the *line* `φ(α) = f(x + αd)`, whose *slope* is `φ′(α)`. The driver calls `start`, then
evaluates what the state asks for and reports back through `after_value` or `after_slope`, until the
search accepts, leaps or fails.

Two words are ours. A *probe* is a trial at which only the value is computed. A *leap* is a step to
the minimum of a parabola that fits the line, where the value and gradient are interpolated and
nothing is computed.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.methods._rule import Products
from jaxcg.searches import _constants as constants

# What a search's state asks of the driver.
NEEDS_VALUE = 0  # Probe at `step`.
NEEDS_SLOPE = 1  # Compute the value and the slope at `step`.
ACCEPTED = 2  # `step` is good, and `value` was computed there.
LEAPT = 3  # `step` is good, and `value` was interpolated.
FAILED = 4  # No acceptable step was found.

# A search that has not ended by now will not: each trial at least halves what is uncertain.
MAX_TRIALS = 50


class Line(NamedTuple):
    """What is known of `φ(α) = f(x + αd)` before the first trial."""

    value: Array
    """`φ(0)`, the value at the start of the line."""
    slope: Array
    """`φ′(0)`, which is negative."""
    direction_square: Array
    """`‖d‖²`, the squared length of the direction."""
    first_step: Array
    """A step of about the right size."""
    trusts_first_step: Array
    """Whether the method has scaled `d` so that `first_step` is likely good as it is."""
    noise: Array
    """Values closer than this may differ by rounding alone."""
    slack: Array
    """How far a value may rise if the slopes show that the step is good."""
    headroom: Array
    """How far a value may rise at most, whatever the noise and the slack."""
    nonlinearity: Array
    """How far the last line was from a parabola, relative to its curvature."""
    estimated: Array
    """Whether `value` and `slope` come from a leap."""
    highest_recent_value: Array
    """The highest of the last `Search.window` values, this one included."""
    may_be_on_ridge: Array | bool = False
    """Whether the line may start beside a saddle or a maximum."""

    def gets_steeper(self, slope: Array) -> Array:
        """Return whether a trial with this slope seems to be coming down from a ridge.

        A long stride from there could jump over the nearest valley.
        """
        return self.may_be_on_ridge & (slope < constants.STEEPENING * self.slope)


class Trial(NamedTuple):
    """A point of the line whose value and slope are known. Outside the domain both are NaN."""

    step: Array
    """α, the multiple of the direction."""
    value: Array
    """`φ(α)`."""
    slope: Array
    """`φ′(α)`."""


class LeapRisk(NamedTuple):
    """What the vectors say about leaping from a trial, which a search cannot see for itself."""

    is_allowed: Array
    """Whether the driver can use an interpolated gradient here."""
    amplification: Array
    """This times the line's nonlinearity is the relative error of the interpolated gradient."""


class SearchState(NamedTuple):
    """Where a search stands, and what it asks of the driver."""

    action: Array
    """`NEEDS_VALUE` or `NEEDS_SLOPE` while it runs, and then `ACCEPTED`, `LEAPT` or `FAILED`."""
    step: Array
    """The step to evaluate next, or the one that the search ended at."""
    value: Array
    """The value at `step`, once the search has accepted or leapt."""
    trials: Array
    """How many trials count toward the search's limit so far."""
    nonlinearity: Array
    """How far this line is from a parabola. It becomes the next `Line.nonlinearity`."""
    value_error: Array
    """After a leap, a bound on the error of `value`."""
    noise_seen: Array
    """A change of value that the slopes showed to be rounding."""
    own: Any
    """What this kind of search keeps besides."""

    def set(self, **fields: Any) -> "SearchState":
        """Return a copy with new fields. Scalars keep their dtypes, as a loop requires."""
        for name in fields.keys() - {"own"}:
            fields[name] = jnp.asarray(fields[name], getattr(self, name).dtype)
        return self._replace(**fields)

    def accept_if(self, accept: Array, step: Array, value: Array) -> "SearchState":
        """Return a state that ends at `step` if `accept` is true, and otherwise goes on."""
        return self.set(
            action=jnp.where(accept, ACCEPTED, self.action),
            step=jnp.where(accept, step, self.step),
            value=value,
        )


def first_state(line: Line, action: Any, step: Any, own: Any = None) -> SearchState:
    """Return the state of a new search, which asks for `action` at `step`."""
    zero, count = jnp.zeros_like(line.value), jnp.int32(0)
    blank = SearchState(count, zero, line.value, count, line.nonlinearity, zero, zero, own)
    return blank.set(action=action, step=step)


def origin(line: Line) -> Trial:
    """Return the start of the line as a trial."""
    return Trial(jnp.zeros_like(line.value), line.value, line.slope)


class Search:
    """The base of all searches. The drivers compile only what its class variables ask for."""

    uses_slopes: ClassVar[bool] = True
    """False if values alone decide, so that the search never asks for a slope."""
    uses_probes: ClassVar[bool] = True
    """Whether it ever asks for a value alone."""
    leaps: ClassVar[bool] = False
    """Whether it may end with a leap."""
    sees_through_noise: ClassVar[bool] = False
    """Whether it still makes progress where values differ only by rounding."""

    @property
    def window(self) -> int:
        """How many recent values a new one is compared with."""
        return 1

    def start(self, line: Line) -> SearchState:
        """Return the state that asks for the first trial."""
        raise NotImplementedError

    def after_value(self, line: Line, state: SearchState, value: Array) -> SearchState:
        """Return the next state, given the value at `state.step`, or NaN outside the domain."""
        raise NotImplementedError

    def after_slope(
        self, line: Line, state: SearchState, trial: Trial, risk: LeapRisk
    ) -> SearchState:
        """Return the next state, given the value and the slope at `state.step`."""
        raise NotImplementedError

    def wants_restart(self, products: Products) -> Array | bool:
        """Return whether a rule should restart along `−g`, whatever it says itself."""
        return False
