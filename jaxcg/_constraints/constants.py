"""All tuned constants of the method of multipliers. docs/multipliers.md explains their rules.

A *rounding* of a quantity is the machine epsilon times that quantity.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp

# --- What depends on the inner solver ---


class Schedule(NamedTuple):
    """The constants that differ between Newton's method and the first-order methods."""

    strength: float
    """The first penalties, as a multiple of those that balance the loss."""
    wanted_share: float
    """The penalties grow unless a round leaves at most this share of the residual."""
    growth: float
    """The factor by which the penalties then grow."""
    shortest_round: int
    """The iterations before which the solver's estimate of the gain that is left means little."""
    long_round: int
    """The iterations after which a round is long, and the multipliers are updated in any case."""
    tolerance: float
    """The residual that is small enough in float64, as a share of each row's terms."""
    roundings: int
    """The residual that is small enough in a coarser dtype, in roundings of each row's terms."""
    roughness: float
    """The random share of the move along which the size of the loss is measured.

    A smooth move may show no gradient. A rough one gives a fine field a far larger gradient than
    the solver will ever meet.
    """


# Strong penalties cost Newton's method little, and its last digits come in one step.
FOR_NEWTON = Schedule(
    strength=100,
    wanted_share=0.03,
    growth=10,
    shortest_round=1,
    long_round=20,
    tolerance=1e-14,
    roundings=4,
    roughness=1,
)
# Strong penalties slow a first-order method down, and each digit costs it many iterations.
FOR_FIRST_ORDER = Schedule(
    strength=10,
    wanted_share=0.25,
    growth=4,
    shortest_round=10,
    long_round=100,
    tolerance=1e-9,
    roundings=40,
    roughness=0.01,
)

# --- Measuring the sizes ---

# The rows are differenced along so many random directions. Each costs an evaluation of the
# constraints, and with fewer a row's slope is more often underestimated.
DIRECTIONS = 8
# A difference moves each unknown by this share of its size, or more if the rows are coarse. A
# longer move would measure curvature, and a shorter one rounding error.
DIFFERENCE_STEP = 1e-3
# For the penalties, an unknown that passes through zero keeps this share of its largest size.
KEPT_FOR_PENALTIES = 0.1
# For the tolerance it keeps only this share, since too large a size would pass an infeasible point.
KEPT_FOR_TOLERANCE = 1e-3
# One that never leaves zero is taken to have had this share of its first unit, so that the
# tolerance of its rows is not zero.
LEAST_SHARE_OF_FIRST_UNIT = 1e-4
# The sizes are measured at most so many times. Each time undoes the growth of the penalties.
MEASUREMENTS = 3
# After k measurements, the next is due when the violation is below this share of a span to the
# power k. Only a point nearer to the constraints shows the sizes better.
MEASURE_AGAIN_BELOW = 0.1

# --- Ending a round ---

# A round ends when the gain that is left is this share of the penalty term. Less would spend
# iterations on multipliers that are about to change.
NEAR_ENOUGH = 0.1
# If the residual has not fallen, this share applies. Otherwise a slow solver would be mistaken for
# a penalty that is too weak.
NEAR_ENOUGH_IF_STALLED = 1e-4
# Each long round lets the next be so many times longer, so that at last one runs to its end.
LONG_ROUND_GROWTH = 1.2

# --- Progress ---

# A round has stalled if it leaves this share of the residual or more.
STALLED = 0.9
# It is no stall if it has lowered the residual so many times as much as the round before. That is
# how a penalty that is far too weak begins to take effect.
ACCELERATION = 2
# Such a decrease must also be so many roundings of the residual, or it may be noise.
CLEAR_ROUNDINGS = 100
# A residual has settled unless a round divides it by this. The looser tolerance then applies,
# since more rounds would gain little.
SETTLED_UNLESS_DIVIDED_BY = 2
# A solve gives up when the penalties have grown so many times without effect, in float64. They
# then outweigh the loss by many of its digits.
_MOST_GROWTH_IN_DOUBLE = 1e6
# A coarser dtype has fewer digits to lose, and gives up after this growth.
_MOST_GROWTH_IN_SINGLE = 1e4

# --- Changing the penalties ---

# A point is nearly feasible if no violation exceeds this share of its row's span.
NEARLY_FEASIBLE = 0.03
# If one exceeds this share after a long round, the penalties are too weak to lead anywhere.
FAR_FROM_FEASIBLE = 0.3
# The penalties fall by this factor if they hamper the inner solver.
WEAKENING = 10
# They hide the loss if rounding the rows changes the penalty term by so many roundings of the loss.
# Noise in the multipliers then outweighs the slope of the loss as many times.
HIDING_ROUNDINGS = 10
# Growth is above its floor only beyond this factor, since two products of the same factors may
# differ by rounding.
GROWTH_MARGIN = 1.01
# Penalties stay this factor within the range of their dtype, to leave room for products with them.
RANGE_MARGIN = 1e3

# --- Runaways and pushes ---

# A round has run away only if its violation is so many times the anchor's. Going back would
# otherwise gain little.
RUNAWAY_FACTOR = 3
# Its violation must also exceed a whole span. After more than so many stalls, it is enough that
# the point is not nearly feasible.
STALLS_IF_LOST = 2
# The penalties rise by this factor after a runaway, so that the next try stays nearer.
GROWTH_AFTER_RUNAWAY = 10
# After so many runaways no penalty is going to hold the run, and it is no longer brought back.
MOST_RUNAWAYS = 12
# A push moves a row so many times as far as the distance within which it touches its limit, so that
# it is clearly off the limit.
PUSH_FACTOR = 10

# --- Tolerances ---

# In float64, a residual that has settled is small enough at this share of its row's terms.
_LOOSE_IN_DOUBLE = 1e-9
# In a coarser dtype, or with `tol`, it must be within so many roundings of the terms.
_LOOSE_ROUNDINGS = 160
# In float64, a row touches its limit within this share of its span. That is well above the
# tolerances, since a solve leaves the row anywhere within them.
_TOUCHING_IN_DOUBLE = 1e-7
# In a coarser dtype, it touches within so many roundings of its span.
_TOUCHING_ROUNDINGS = 1000
# In half precision so many roundings would be the whole row. No share may therefore exceed this
# one, or else so many roundings.
_LARGEST_SHARE, _FEWEST_ROUNDINGS = 1e-3, 2


class Precision(NamedTuple):
    """The thresholds that depend on the dtype of the rows."""

    tight: float
    """The residual that is small enough, as a share of its row's terms."""
    loose: float
    """The share that is small enough once the residual has stopped falling."""
    touching: float
    """The share of its span within which a row touches its limit."""
    most_stalls: int
    """The number of successive stalls after which one last round is tried."""


def precision(schedule: Schedule, eps: float, has_tol: bool) -> Precision:
    """Return the thresholds for rows whose machine epsilon is `eps`.

    With `tol`, the loose tolerance is that of rounding, since nothing else may keep the penalties
    from growing until `tol` is met.
    """
    rounding = _LOOSE_ROUNDINGS * eps
    if eps > jnp.finfo(jnp.float64).eps:
        largest = max(_LARGEST_SHARE, _FEWEST_ROUNDINGS * eps)
        return Precision(
            tight=min(schedule.roundings * eps, largest),
            loose=min(rounding, largest),
            touching=min(_TOUCHING_ROUNDINGS * eps, largest),
            most_stalls=_rounds_to_grow(schedule, _MOST_GROWTH_IN_SINGLE),
        )
    loose = rounding if has_tol else _LOOSE_IN_DOUBLE
    return Precision(
        tight=min(schedule.tolerance, loose),
        loose=loose,
        touching=_TOUCHING_IN_DOUBLE,
        most_stalls=_rounds_to_grow(schedule, _MOST_GROWTH_IN_DOUBLE),
    )


def _rounds_to_grow(schedule: Schedule, total_growth: float) -> int:
    return round(math.log(total_growth, schedule.growth))
