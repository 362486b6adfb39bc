"""The check's state, and what it is told at each turn. All are scalars.

A perturbation is measured by its *loss change*, `Σ |move| · |change of gradient|`. That is about
twice what it adds to the loss, and so depends on no unknown's unit.

The *height* of a point is how far the loss there is above the candidate's, by the trapezoid rule on
the two gradients. Unlike a difference of values, it keeps its digits where they differ by rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.stored import stored_as


@stored_as(
    "stage value length is_smooth height steps idle_steps resizes retries",
    wanted_energy="wanted_change",
    energy="loss_change",
    rounds="attempts",
)
class Check(NamedTuple):
    """The state of the check."""

    stage: Array
    """The number of its `Stage`."""
    value: Array
    """The candidate's value, once an attempt has begun."""
    wanted_change: Array
    """The loss change that this attempt's full perturbation should cause."""
    loss_change: Array
    """The loss change of the latest perturbation. Rounding may force more than was wanted."""
    length: Array
    """The length of the small perturbation, in each unknown's learned unit."""
    is_smooth: Array
    """Whether the two perturbations of this attempt have shown a smooth loss."""
    height: Array
    """The least height so far in this attempt."""
    steps: Array
    """The number of steps of the return."""
    idle_steps: Array
    """How many of them in a row have hardly lowered the height."""
    resizes: Array
    """How often this attempt has made its small perturbation again."""
    retries: Array
    """How often this candidate has been tried again with a larger perturbation."""
    attempts: Array
    """The attempts begun since the last clear gain. The count also picks the perturbation's random
    numbers."""


def first_check(zero: Array) -> Check:
    none = jnp.int32(0)
    return Check(none, zero, zero, zero, zero, jnp.bool_(False), zero, *[none] * 5)


class Comparison(NamedTuple):
    """How the current point compares with the candidate."""

    steep_always: Array
    """The largest ratio of a gradient entry to what counts as small. Each entry is taken here or at
    the candidate, wherever it is less. Above 1, an entry is steep at both."""
    steep_now: Array
    """The same ratio at the current point alone."""
    rising: Array
    """1 if an entry's gradient has just changed more than ever, as on a way down, and else 0."""
    growth: Array
    """The largest factor by which a steep entry's learned unit is too small, or zero if none is."""
    height: Array
    """The height of the current point."""
    loss_change: Array
    """The loss change of the move from the candidate to here."""
    unpinned_change: Array
    """The loss change without the pinned cells of grids, whose least move may outweigh all else."""
    free_change: Array
    """The loss change of the entries that moved by clearly more than their least move."""
    change_by_slope: Array
    """`Σ |move| · |gradient|` with the candidate's own gradient."""
    distance: Array
    """The mean move of an unknown."""


class Solve(NamedTuple):
    """What the check needs to know of the solve."""

    value: Array
    """The value at the current point."""
    value_error: Array
    """How far that may be off, after a leap."""
    is_estimated: Array
    """Whether a leap has interpolated the value and gradient."""
    noise: Array
    """Values closer than this may differ by rounding or noise alone."""
    rounding: Array
    """The part of that which is due to the precision."""
    is_finite: Array
    """Whether the value and gradient at the current point are finite."""
    seems_converged: Array
    """Whether the solver gets no further by itself."""
    has_vanished: Array
    """Whether the candidate's loss is too small to compute with."""
    nit: Array
    """The number of iterations so far."""
    may_iterate: Array
    """Whether `maxiter` leaves room for one more."""
    first_value: Array
    """The value at the start of the solve."""
    first_size: Array
    """The largest entry of the start. A start of zeros gives no measure of what is far out."""
    usual_change: Array
    """The usual loss change of a full perturbation: a small share of the loss's size, which counts
    some of the decrease so far."""
    strict_change: Array
    """The same share of the value alone, so that a large decrease cannot excuse what is left."""
    inverse_curvature: Array
    """`Convergence.inverse_curvature`, which turns a loss change into a length."""
