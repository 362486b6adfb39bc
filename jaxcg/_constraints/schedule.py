"""The tuned constants of the rounds. docs/multipliers.md explains the rules that they belong to."""

import math
from typing import NamedTuple

import jax.numpy as jnp


class Schedule(NamedTuple):
    """What depends on the inner solver."""

    strength: float
    """The first penalties, as a multiple of those that balance the loss."""
    fall: float
    """The penalties grow unless a round leaves at most this share of the residual."""
    growth: float
    """By this factor."""
    shortest_round: int
    """In iterations. Before that, the solver's estimate of what is left to gain means little."""
    long_round: int
    """After so many, the multipliers are updated in any case."""
    tolerance: float
    """For the residual in float64, as a share of each row's terms."""
    roundings: int
    """The same in any coarser dtype, as a multiple of its machine epsilon."""
    roughness: float
    """The random share of the move along which the loss is measured. A smooth move may show no
    gradient, but a rough one gives a fine field far more than the solver will ever meet."""


# Strong penalties cost Newton's method little, and its last digits come in one step.
FOR_NEWTON = Schedule(
    strength=100,
    fall=0.03,
    growth=10,
    shortest_round=1,
    long_round=20,
    tolerance=1e-14,
    roundings=4,
    roughness=1,
)
FOR_FIRST_ORDER = Schedule(
    strength=10,
    fall=0.25,
    growth=4,
    shortest_round=10,
    long_round=100,
    tolerance=1e-9,
    roundings=40,
    roughness=0.01,
)

# A round ends when the gain that is left is this share of the penalty on the residual. If the
# residual has not fallen it takes the second, or a slow solver would pass for a weak penalty.
NEAR_ENOUGH, NEAR_ENOUGH_IF_STALLED = 0.1, 1e-4
# A round has stalled if it leaves this share of the residual.
STALLED = 0.9
# Each long round lets the next be so much longer, so that in the end one runs to its end.
LONGER = 1.2
# A point is nearly feasible if no violation exceeds this share of its row's span.
NEARLY_FEASIBLE = 0.03
# If one exceeds this share after a long round, the penalties are too weak to lead anywhere.
FAR_FROM_FEASIBLE = 0.3
# A run has left the constraints behind if a violation exceeds its span, and is so many times that
# of the point to which it would go back. After so many stalls, being no nearer is reason enough.
RUNAWAY, STALLS_IF_LOST = 3, 2
# The penalties rise by this factor after a runaway, and fall by it if they hamper the solver.
CORRECTION = 10
# The sizes are measured so many times in all, each at a violation that is so much smaller.
MEASUREMENTS, MEASURED_AGAIN = 3, 0.1

# The shares of a `Precision` in float64, and in roundings for any coarser dtype.
_LOOSE, _TOUCHING = 1e-9, 1e-7
_LOOSE_ROUNDINGS, _TOUCHING_ROUNDINGS = 160, 1000
# A solve gives up when the penalties have grown so many times without effect.
_GROWTH, _GROWTH_IN_SINGLE = 1e6, 1e4


class Precision(NamedTuple):
    """What depends on rounding. All but the last are shares of a row's size."""

    tight: float
    """A residual that is small enough."""
    loose: float
    """One that is small enough if it has stopped falling."""
    touching: float
    """A row this near its limit may rest on it."""
    most_stalls: int
    """After so many in a row, the penalties outweigh the loss by most of the digits."""


def precision(schedule: Schedule, eps: float, has_tol: bool) -> Precision:
    """With `tol`, only rounding may keep the penalties from growing."""
    rounding = _LOOSE_ROUNDINGS * eps
    if eps > jnp.finfo(jnp.float64).eps:
        stalls = _stalls(schedule, _GROWTH_IN_SINGLE)
        return Precision(schedule.roundings * eps, rounding, _TOUCHING_ROUNDINGS * eps, stalls)
    loose = rounding if has_tol else _LOOSE
    return Precision(min(schedule.tolerance, loose), loose, _TOUCHING, _stalls(schedule, _GROWTH))


def _stalls(schedule: Schedule, total_growth: float) -> int:
    return round(math.log(total_growth, schedule.growth))
