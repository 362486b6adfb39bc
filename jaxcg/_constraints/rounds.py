"""What the layer carries from one round to the next, and how a round's findings change it."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.scalars import counted
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector
from jaxcg._constraints import constants, sizes
from jaxcg._constraints.constants import Schedule
from jaxcg._constraints.merit import Weights
from jaxcg._constraints.sizes import Extents, Point, Sizes, largest_share
from jaxcg._problem.objective import Objective


@stored_as("first_nit residual decrease stalls long_rounds runaways has_pushed")
class Progress(NamedTuple):
    """How the rounds of this solve have gone."""

    first_nit: Array
    """The count of iterations at which the present round began."""
    residual: Array
    """The largest residual of the last round, as a share of its row's span.

    If there is none to compare with, it is `no_residual`, which any residual improves on.
    `has_residual` tells the two cases apart.
    """
    decrease: Array
    """By how much the last round lowered that residual."""
    stalls: Array
    """The number of stalls since a round last made progress."""
    long_rounds: Array
    """The number of rounds that were ended for their length."""
    runaways: Array
    """The number of times that the solve has gone back to the anchor."""
    has_pushed: Array
    """Whether the point has been pushed off the limits that it only touched."""

    @property
    def has_residual(self) -> Array:
        return self.residual < no_residual(self.residual)


@stored_as(
    "weights sizes extents terms measurements growth least_growth anchor anchor_violations "
    "has_failed",
    course="progress",
)
class Rounds(NamedTuple):
    """The state of the method of multipliers, which is saved beside the inner solver's."""

    weights: Weights
    """The multipliers and penalties of the present round."""
    sizes: Sizes
    """The spans of the rows and the size of the loss, as they were last measured."""
    extents: Extents
    """How large the unknowns have been."""
    terms: Vector
    """The size of each row's terms at the end of the last round, and zero before the first."""
    measurements: Array
    """How many times the sizes have been measured."""
    growth: Array
    """The factor by which all penalties have changed since they were measured."""
    least_growth: Array
    """The floor to which long rounds may lower `growth`.

    At first it is where the penalties just balance the loss. It is raised when weaker penalties
    have proved too weak.
    """
    anchor: Vector
    """The point to go back to: the latest that was nearly feasible, or else the least violated."""
    anchor_violations: Vector
    """The violation of each row at the anchor."""
    progress: Progress
    """The residual and the counts by which the next round is judged."""
    has_failed: Array
    """Whether a solve has given up with these weights, so that the next must not use them."""

    @property
    def anchor_violation(self) -> Array:
        """The largest violation at the anchor, as a share of its row's span."""
        return largest_share(self.anchor_violations, self.sizes.spans)


class Findings(NamedTuple):
    """What `judging` has found at the end of a round."""

    point: Point
    """The point at which the round has ended."""
    extents: Extents
    """How large the unknowns have been, with that point included."""
    terms: Vector
    """The size of each row's terms there."""
    multipliers: Vector
    """The multipliers for the next round."""
    violation: Array
    """The largest violation, as a share of its row's span."""
    progress: Progress
    """The progress of the solve, with this round included."""
    is_met: Array
    """Whether the residuals are within the tolerance."""
    goes_back: Array
    """Whether the next round begins at the anchor."""
    is_too_weak: Array
    """Whether the penalties must grow."""
    is_too_strong: Array
    """Whether the penalties hide the loss in their rounding, or have made the inner solver fail."""
    is_slow_near_limits: Array
    """Whether the round was long, although the point is nearly feasible."""
    seems_infeasible: Array
    """Whether the next round is the last, unless it makes progress."""


def no_residual(like: Array) -> Array:
    """Return what stands for a missing residual in `Progress`: the largest finite number."""
    return jnp.full_like(like, jnp.finfo(like.dtype).max)


def _first_progress(nit: Array, violation: Array) -> Progress:
    """Return the progress before a first round, which must improve on a nonzero `violation`."""
    none, zero = jnp.int32(0), jnp.zeros_like(violation)
    return Progress(
        first_nit=nit,
        residual=jnp.where(violation > 0, violation, no_residual(violation)),
        decrease=zero,
        stalls=none,
        long_rounds=none,
        runaways=none,
        has_pushed=jnp.bool_(False),
    )


def first_rounds(schedule: Schedule, point: Point, loss: Objective, nit: Array) -> Rounds:
    """Return the state for a first round from `point`. This evaluates the loss once."""
    extents = sizes.first_extents(point)
    found, balanced = sizes.measure(point, extents, loss, schedule.roughness)
    zeros, zero = vectors.zeros_like(found.spans), jnp.zeros_like(found.loss)
    violation = largest_share(point.violations, found.spans)
    return Rounds(
        weights=Weights(zeros, _in_range([schedule.strength * leaf for leaf in balanced])),
        sizes=found,
        extents=extents,
        terms=zeros,
        measurements=jnp.int32(1),
        growth=zero + 1,
        least_growth=zero + 1 / schedule.strength,
        anchor=point.x,
        anchor_violations=point.violations,
        progress=_first_progress(nit, violation),
        has_failed=jnp.bool_(False),
    )


def next_rounds(schedule: Schedule, old: Rounds, found: Findings) -> Rounds:
    """Return the state for the next round, with new multipliers and penalties.

    All penalties change by one factor. With a factor each, they would drift far apart.
    """
    is_above_floor = old.growth > constants.GROWTH_MARGIN * old.least_growth
    weakens = found.is_too_strong | (found.is_slow_near_limits & is_above_floor)
    grows = found.is_too_weak & ~weakens
    factor = jnp.where(weakens, 1 / constants.WEAKENING, jnp.where(grows, schedule.growth, 1))
    factor = factor.astype(old.growth.dtype)
    weights = Weights(found.multipliers, _in_range(vectors.scale(factor, old.weights.penalties)))
    is_anchor = found.violation <= jnp.maximum(constants.NEARLY_FEASIBLE, old.anchor_violation)
    # Without a higher floor, long rounds would lower the penalties again, and so on for ever.
    raises_floor = grows & (old.progress.long_rounds > 0)
    return old._replace(
        weights=optax.tree.where(
            found.seems_infeasible, _for_least_violation(weights, found.point), weights
        ),
        extents=found.extents,
        terms=found.terms,
        growth=factor * old.growth,
        least_growth=jnp.where(raises_floor, factor * old.growth, old.least_growth),
        anchor=vectors.where(is_anchor, found.point.x, old.anchor),
        anchor_violations=vectors.where(is_anchor, found.point.violations, old.anchor_violations),
        progress=found.progress,
    )


def after_runaway(old: Rounds, nit: Array) -> Rounds:
    """Return the state for a round that begins at the anchor, with stronger penalties.

    The multipliers are set to zero, since they may have led the point away.
    """
    penalties = _in_range([constants.GROWTH_AFTER_RUNAWAY * leaf for leaf in old.weights.penalties])
    progress = _first_progress(nit, old.anchor_violation)._replace(
        long_rounds=old.progress.long_rounds,
        runaways=counted(old.progress.runaways, jnp.bool_(True)),
        has_pushed=old.progress.has_pushed,
    )
    weights = Weights(vectors.zeros_like(penalties), penalties)
    return old._replace(
        weights=weights, growth=constants.GROWTH_AFTER_RUNAWAY * old.growth, progress=progress
    )


def measured_again(schedule: Schedule, old: Rounds, point: Point, loss: Objective) -> Rounds:
    """Return the state with the sizes and penalties measured at `point`, which is the new anchor.

    Near the constraints, the unknowns show their sizes better. This evaluates the loss once.
    """
    found, balanced = sizes.measure(point, old.extents, loss, schedule.roughness)
    runaways = old.progress.runaways.astype(old.growth.dtype)
    strength = schedule.strength * constants.GROWTH_AFTER_RUNAWAY**runaways
    # A multiplier alone must not be able to move its row over a whole span.
    leaves = zip(balanced, old.weights.multipliers, found.spans, strict=True)
    penalties = [
        jnp.maximum(strength * rho, jnp.abs(multiplier) / span) for rho, multiplier, span in leaves
    ]
    violation = largest_share(point.violations, found.spans)
    return old._replace(
        weights=old.weights._replace(penalties=_in_range(penalties)),
        sizes=found,
        measurements=old.measurements + 1,
        growth=jnp.ones_like(old.growth),
        least_growth=jnp.full_like(old.growth, 1 / schedule.strength),
        anchor=point.x,
        anchor_violations=point.violations,
        progress=old.progress._replace(
            residual=_first_progress(old.progress.first_nit, violation).residual
        ),
    )


def at_the_end(old: Rounds, nit: Array, has_failed: Array) -> Rounds:
    """Return the state to save. A solve from it keeps the weights, but counts its stalls anew."""
    progress = _first_progress(nit, jnp.zeros_like(old.growth))
    return old._replace(progress=progress, has_failed=has_failed)


def _for_least_violation(weights: Weights, point: Point) -> Weights:
    """Return weights with no multipliers, and one penalty for all rows.

    If that penalty outweighs the loss, a round ends where the sum of squared violations is least.
    """
    squares = [leaf * leaf for leaf in point.violations]
    common = vectors.dot(weights.penalties, squares) / vectors.total(squares)
    zeros = vectors.zeros_like(weights.penalties)
    return Weights(zeros, _in_range([leaf + common for leaf in zeros]))


def _in_range(penalties: Vector) -> Vector:
    """Return the penalties, clipped well within the range of their dtype."""
    least = constants.RANGE_MARGIN * float(jnp.finfo(penalties[0].dtype).tiny)
    return [jnp.clip(leaf, least, 1 / least) for leaf in penalties]
