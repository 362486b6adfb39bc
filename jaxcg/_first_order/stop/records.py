"""What the check of a candidate remembers, and what it is told at each turn. All are scalars.

A perturbation's size is its *energy*, `Σ |move| · |change of gradient|`. That is about twice what
it adds to the loss, and so depends on no unknown's unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.stored import stored_as

# The full perturbation is so many small ones.
STRETCH = 10.0
# A difference below this share of the energy is no difference. Noise must stay below it too.
NEGLIGIBLE_SHARE = 1e-3
# Up to so many unknowns, the check can afford to be strict with each.
FEW_UNKNOWNS = 200


@stored_as(
    "stage value wanted_energy energy length is_smooth height steps idle_steps resizes retries "
    "rounds"
)
class Check(NamedTuple):
    """What the check remembers."""

    stage: Array
    value: Array
    """The candidate's, once a round has begun."""
    wanted_energy: Array
    """Of this round's full perturbation."""
    energy: Array
    """Of the latest perturbation. Rounding may force more than was wanted."""
    length: Array
    """Of the small perturbation, in each unknown's learned unit."""
    is_smooth: Array
    """What the two perturbations of this round have shown."""
    height: Array
    """The least so far in this round."""
    steps: Array
    """Of the return."""
    idle_steps: Array
    """Those in a row that have hardly lowered the height."""
    resizes: Array
    """In this round."""
    retries: Array
    """At this candidate, with a larger perturbation."""
    rounds: Array
    """Begun since the last clear gain. The count also picks the perturbation's random numbers."""


def first_check(zero: Array) -> Check:
    none = jnp.int32(0)
    return Check(none, zero, zero, zero, zero, jnp.bool_(False), zero, *[none] * 5)


class Comparison(NamedTuple):
    """Of the current point with the candidate."""

    steep_always: Array
    """Above 1 if an entry of the gradient is too large both here and at the candidate."""
    steep_now: Array
    """Above 1 if one is too large here."""
    rising: Array
    """Positive if an entry's gradient has just changed more than ever, as on a way down."""
    growth: Array
    """The largest factor by which a steep entry's learned unit is too small, or zero if none is."""
    height: Array
    """Above the candidate, by the trapezoid rule. That holds where values differ by rounding."""
    energy: Array
    unpinned_energy: Array
    """Without the pinned cells of grids, whose least move may outweigh all else."""
    free_energy: Array
    """Of the entries that moved by more than their least move."""
    slope_energy: Array
    """What the candidate's own gradient makes of the move."""
    distance: Array
    """The mean move of an unknown."""


class Solve(NamedTuple):
    """What the check needs to know of the solve."""

    value: Array
    """At the current point."""
    value_error: Array
    """How far that may be off, after a leap."""
    is_estimated: Array
    """Whether a leap has interpolated the value and gradient."""
    noise: Array
    """Values closer than this may differ by rounding or noise alone."""
    rounding: Array
    """The part of that which is due to the precision."""
    is_finite: Array
    is_at_rest: Array
    has_vanished: Array
    """Whether the candidate's loss is too small to compute with."""
    nit: Array
    may_iterate: Array
    first_value: Array
    first_size: Array
    """The largest entry of the start. A start of zeros gives no measure of what is far out."""
    usual_energy: Array
    """A small share of the loss's size, which counts some of the decrease so far."""
    strict_energy: Array
    """The same of the value alone, so that a large decrease cannot excuse what is left."""
    inverse_curvature: Array
