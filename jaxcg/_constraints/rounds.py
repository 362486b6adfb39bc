"""What the layer carries from one round to the next, and how a round's findings change it."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.scalars import counted
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector
from jaxcg._constraints import sizes
from jaxcg._constraints.merit import Weights
from jaxcg._constraints.schedule import CORRECTION, NEARLY_FEASIBLE, Schedule
from jaxcg._constraints.sizes import Extents, Point, Sizes, largest_share
from jaxcg._problem.objective import Objective

# Penalties stay so far within the range of their dtype.
_RANGE_MARGIN = 1e3
# Two products of the same factors may differ by rounding.
_ROUNDING = 1.01


@stored_as("first_nit residual decrease stalls long_rounds runaways has_pushed")
class Course(NamedTuple):
    """How the rounds of this solve have gone."""

    first_nit: Array
    """The count of iterations at which the present round began."""
    residual: Array
    """The largest of the last round, as a share of its span. If there is none to compare with, it
    is the largest number."""
    decrease: Array
    """By how much that round lowered it."""
    stalls: Array
    """The latest rounds, in which it has hardly fallen."""
    long_rounds: Array
    runaways: Array
    has_pushed: Array
    """Whether the point has been pushed off the limits that it merely touched."""


@stored_as(
    "weights sizes extents terms measurements growth least_growth anchor anchor_violations course "
    "has_failed"
)
class Rounds(NamedTuple):
    weights: Weights
    sizes: Sizes
    extents: Extents
    terms: Vector
    """The size of each row's terms, at the end of the last round."""
    measurements: Array
    growth: Array
    """The factor on all penalties since they were measured."""
    least_growth: Array
    """Long rounds lower it no further than this. At first that is where the penalties just balance
    the loss, and later where less has proved too little."""
    anchor: Vector
    """The point to go back to: the latest that was nearly feasible, or else the least violated."""
    anchor_violations: Vector
    course: Course
    has_failed: Array
    """Whether a solve has given up with these weights, so that the next must not use them."""

    @property
    def anchor_violation(self) -> Array:
        """The largest, as a share of its span."""
        return largest_share(self.anchor_violations, self.sizes.spans)


class Findings(NamedTuple):
    """About the point at which a round has ended."""

    point: Point
    extents: Extents
    terms: Vector
    multipliers: Vector
    """For the next round."""
    violation: Array
    """The largest, as a share of its span."""
    course: Course
    """With this round in it."""
    is_met: Array
    """Whether the residuals are within the tolerance."""
    goes_back: Array
    is_too_weak: Array
    """Whether the penalties must grow."""
    is_too_strong: Array
    """Whether they hide the loss in their rounding, or have made the solver fail."""
    crawls: Array
    """Whether the round was long, although the point is nearly feasible."""
    seems_infeasible: Array
    """Whether the next round is the last, unless it finds a way on."""


def no_residual(like: Array) -> Array:
    return jnp.full_like(like, jnp.finfo(like.dtype).max)


def first_course(nit: Array, residual: Array) -> Course:
    none, zero = jnp.int32(0), jnp.zeros_like(residual)
    residual = jnp.where(residual > 0, residual, no_residual(residual))
    return Course(nit, residual, zero, none, none, none, jnp.bool_(False))


def first_rounds(schedule: Schedule, point: Point, loss: Objective, nit: Array) -> Rounds:
    """This evaluates the loss once."""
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
        course=first_course(nit, violation),
        has_failed=jnp.bool_(False),
    )


def next_rounds(schedule: Schedule, old: Rounds, found: Findings) -> Rounds:
    """All penalties change by one factor. With a factor each, they would drift far apart."""
    weakens = found.is_too_strong | (found.crawls & (old.growth > _ROUNDING * old.least_growth))
    grows = found.is_too_weak & ~weakens
    factor = jnp.where(weakens, 1 / CORRECTION, jnp.where(grows, schedule.growth, 1))
    factor = factor.astype(old.growth.dtype)
    weights = Weights(found.multipliers, _in_range(vectors.scale(factor, old.weights.penalties)))
    is_anchor = found.violation <= jnp.maximum(NEARLY_FEASIBLE, old.anchor_violation)
    # Otherwise long rounds would lower the penalties again, and so on for ever.
    has_turned = grows & (old.course.long_rounds > 0)
    return old._replace(
        weights=optax.tree.where(
            found.seems_infeasible, _for_least_violation(weights, found.point), weights
        ),
        extents=found.extents,
        terms=found.terms,
        growth=factor * old.growth,
        least_growth=jnp.where(has_turned, factor * old.growth, old.least_growth),
        anchor=vectors.where(is_anchor, found.point.x, old.anchor),
        anchor_violations=vectors.where(is_anchor, found.point.violations, old.anchor_violations),
        course=found.course,
    )


def after_runaway(old: Rounds, nit: Array) -> Rounds:
    """For a new attempt from the anchor. The multipliers may have led the way out."""
    penalties = _in_range([CORRECTION * leaf for leaf in old.weights.penalties])
    course = first_course(nit, old.anchor_violation)._replace(
        long_rounds=old.course.long_rounds,
        runaways=counted(old.course.runaways, jnp.bool_(True)),
        has_pushed=old.course.has_pushed,
    )
    weights = Weights(vectors.zeros_like(penalties), penalties)
    return old._replace(weights=weights, growth=CORRECTION * old.growth, course=course)


def measured_again(schedule: Schedule, old: Rounds, point: Point, loss: Objective) -> Rounds:
    """Near the constraints, the unknowns show their sizes better. This evaluates the loss once."""
    found, balanced = sizes.measure(point, old.extents, loss, schedule.roughness)
    strength = schedule.strength * CORRECTION ** old.course.runaways.astype(old.growth.dtype)
    # A multiplier alone must not be able to pull its row over a whole span.
    leaves = zip(balanced, old.weights.multipliers, found.spans, strict=True)
    penalties = [jnp.maximum(strength * rho, jnp.abs(pull) / span) for rho, pull, span in leaves]
    violation = largest_share(point.violations, found.spans)
    return old._replace(
        weights=old.weights._replace(penalties=_in_range(penalties)),
        sizes=found,
        measurements=old.measurements + 1,
        growth=jnp.ones_like(old.growth),
        least_growth=jnp.full_like(old.growth, 1 / schedule.strength),
        anchor=point.x,
        anchor_violations=point.violations,
        course=old.course._replace(residual=first_course(old.measurements, violation).residual),
    )


def at_the_end(old: Rounds, nit: Array, has_failed: Array) -> Rounds:
    """A solve that goes on from here keeps the weights, but counts its stalls anew."""
    course = first_course(nit, jnp.zeros_like(old.growth))
    return old._replace(course=course, has_failed=has_failed)


def _for_least_violation(weights: Weights, point: Point) -> Weights:
    """With one penalty for all rows, a round ends where the squares of the violations are least."""
    squares = [leaf * leaf for leaf in point.violations]
    common = vectors.dot(weights.penalties, squares) / vectors.total(squares)
    zeros = vectors.zeros_like(weights.penalties)
    return Weights(zeros, _in_range([leaf + common for leaf in zeros]))


def _in_range(penalties: Vector) -> Vector:
    least = _RANGE_MARGIN * float(jnp.finfo(penalties[0].dtype).tiny)
    return [jnp.clip(leaf, least, 1 / least) for leaf in penalties]
