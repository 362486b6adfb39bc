"""When a round is over, what it has shown, and when the solve is."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.scalars import counted, first_that_holds
from jaxcg._base.vectors import Vector
from jaxcg._constraints import merit, sizes
from jaxcg._constraints import schedule as tuned
from jaxcg._constraints.rounds import Findings, Rounds, no_residual
from jaxcg._constraints.schedule import Precision, Schedule
from jaxcg._constraints.sizes import Point, largest_share
from jaxcg._constraints.staging import Constraints
from jaxcg._run.limits import RUNNING, SEEMS_CONVERGED
from jaxcg._run.result import Status

# A change of the residual is more than noise if it is so many roundings.
_CLEAR_ROUNDINGS = 100
# If rounding the rows costs so many roundings of the loss, noise in the multipliers outweighs its
# slope as many times.
_BLINDING_ROUNDINGS = 10
# A push moves a row so many times as far as the distance at which it counts as touching.
_PUSH = 10
# After so many runaways, no penalty is going to hold the run, and it goes where it will.
_MOST_RUNAWAYS = 12


class End(enum.IntEnum):
    """Why a round is over."""

    NOT_YET = 0
    SOLVER_DONE = enum.auto()
    RUNAWAY = enum.auto()
    NEAR_ENOUGH = enum.auto()
    """New multipliers would now help more than further iterations."""
    LONG = enum.auto()


class Inner(NamedTuple):
    """How far the inner solver has got."""

    status: Array
    nit: Array
    gain_left: Array


class Rules(NamedTuple):
    schedule: Schedule
    constraints: Constraints
    tol: Array | None

    @property
    def precision(self) -> Precision:
        return tuned.precision(self.schedule, self.constraints.eps, self.tol is not None)


def end_of_round(rules: Rules, rounds: Rounds, rows: Vector, inner: Inner) -> Array:
    """An `End`. Once the residuals are small enough, the solver runs on to its own stop."""
    schedule, limits, course = rules.schedule, rules.constraints.limits, rounds.course
    residuals = merit.residuals(limits, rounds.weights, rows)
    inexactness, precision = largest_share(residuals, rounds.terms), rules.precision
    may_be_last = _is_met(rules, residuals, inexactness, has_settled=course.stalls > 0)
    may_be_last |= course.stalls >= precision.most_stalls

    penalty = vectors.dot(vectors.multiply(rounds.weights.penalties, residuals), residuals) / 2
    has_fallen = largest_share(residuals, rounds.sizes.spans) < tuned.STALLED * course.residual
    share = jnp.where(has_fallen, tuned.NEAR_ENOUGH, tuned.NEAR_ENOUGH_IF_STALLED)
    iterations = (inner.nit - course.first_nit).astype(penalty.dtype)
    is_near = (iterations >= schedule.shortest_round) & (inner.gain_left <= share * penalty)
    longest = schedule.long_round * tuned.LONGER ** course.long_rounds.astype(penalty.dtype)

    # Far out along a feasible ray, rounding alone exceeds the spans.
    ranges = list(map(jnp.maximum, rounds.sizes.spans, rounds.terms))
    has_run_away = _has_strayed(rounds, merit.violations(limits, rows), ranges, beyond=1)
    return first_that_holds(
        (inner.status == Status.UNBOUNDED.value, End.RUNAWAY.value),
        (inner.status != RUNNING, End.SOLVER_DONE.value),
        (has_run_away, End.RUNAWAY.value),
        (is_near & ~may_be_last, End.NEAR_ENOUGH.value),
        ((iterations >= longest) & ~may_be_last, End.LONG.value),
        otherwise=End.NOT_YET.value,
    )


def judge(
    rules: Rules, rounds: Rounds, point: Point, end: Array, inner: Inner, value: Array
) -> tuple[Findings, Array]:
    """The findings of a round that is over, and the status of the solve. `value` is the loss."""
    limits, eps, precision = rules.constraints.limits, rules.constraints.eps, rules.precision
    old, spans, is_long = rounds.course, rounds.sizes.spans, end == End.LONG.value
    extents = sizes.extended(rounds.extents, point.x)
    terms = sizes.sizes_of_terms(point, extents)
    residuals = merit.residuals(limits, rounds.weights, point.rows)
    violations = point.violations
    multipliers = merit.next_multipliers(rounds.weights, residuals)
    residual, violation = largest_share(residuals, spans), largest_share(violations, spans)
    inexactness = largest_share(residuals, terms)
    is_close, is_rounding = inexactness <= precision.loose, inexactness <= eps**0.5
    is_met = _is_met(rules, residuals, inexactness, has_settled=residual > old.residual / 2)

    has_rested = _is_among(inner.status, Status.CONVERGED, SEEMS_CONVERGED)
    has_failed = _is_among(inner.status, Status.PRECISION_LIMIT, Status.SEARCH_FAILED)
    has_failed |= (inner.status == Status.NONFINITE_GRADIENT.value) & (inner.nit > old.first_nit)
    if rules.tol is None:
        is_blind = has_rested & is_met & _hides_loss(rules, rounds, point, terms, value)
        has_rested, has_failed = has_rested & ~is_blind, has_failed | is_blind
    pushes = _pushes(rules, rounds, point, multipliers)
    is_pushed = is_met & has_rested & (inner.status != SEEMS_CONVERGED) & ~old.has_pushed
    is_pushed &= vectors.norm(pushes, jnp.inf) > 0

    # Under a penalty that is far too weak, each round gains much more than the one before.
    decrease = jnp.where(old.residual < no_residual(residual), old.residual - residual, 0)
    gathers_pace = decrease > jnp.maximum(2 * old.decrease, _CLEAR_ROUNDINGS * eps * residual)
    is_progress = (residual < tuned.STALLED * old.residual) | is_long | is_pushed
    stalls = jnp.where(is_progress, 0, counted(old.stalls, is_close | ~gathers_pace))
    # Among residuals that are mere noise, only a new least one is progress.
    kept = jnp.where(is_close, jnp.minimum(residual, old.residual), residual)
    course = old._replace(
        first_nit=inner.nit,
        residual=jnp.where(is_long | is_pushed, no_residual(kept), kept),
        decrease=decrease,
        stalls=stalls,
        long_rounds=counted(old.long_rounds, is_long),
        has_pushed=old.has_pushed | is_pushed,
    )

    is_lost = (stalls > tuned.STALLS_IF_LOST) & (
        (inner.status == RUNNING) | has_rested | has_failed
    )
    is_lost &= _has_strayed(rounds, violations, spans, beyond=tuned.NEARLY_FEASIBLE)
    is_feasible = largest_share(violations, terms) <= precision.loose
    goes_back = ((end == End.RUNAWAY.value) | is_lost) & ~is_feasible
    goes_back &= old.runaways < _MOST_RUNAWAYS
    is_slow = residual / rules.schedule.fall > old.residual
    is_last = (stalls == precision.most_stalls) & (stalls > old.stalls)
    findings = Findings(
        point=point,
        extents=extents,
        terms=terms,
        multipliers=vectors.where(is_pushed, vectors.add(multipliers, pushes), multipliers),
        violation=violation,
        course=course,
        is_met=is_met,
        goes_back=goes_back,
        is_too_weak=jnp.where(is_long, violation > tuned.FAR_FROM_FEASIBLE, ~is_close & is_slow),
        is_too_strong=has_failed & is_close,
        crawls=is_long & (residual < tuned.NEARLY_FEASIBLE),
        seems_infeasible=is_last & ~is_rounding & (violation > 0),
    )

    gives_up = (stalls > precision.most_stalls) & (inner.status != RUNNING)
    return findings, first_that_holds(
        (goes_back | is_pushed, RUNNING),
        (has_rested & is_met, inner.status),
        # Newton's method is still to come, and has the last word.
        (gives_up & (inner.status == SEEMS_CONVERGED), SEEMS_CONVERGED),
        (gives_up & is_rounding, Status.PRECISION_LIMIT.value),
        (gives_up & has_rested, Status.INFEASIBLE.value),
        (~gives_up & (has_rested | has_failed), RUNNING),
        otherwise=inner.status,
    )


def _is_met(rules: Rules, residuals: Vector, inexactness: Array, has_settled: Array) -> Array:
    """`inexactness` is the largest residual as a share of its row's terms."""
    if rules.tol is not None:
        return vectors.norm(residuals, jnp.inf) <= rules.tol
    return inexactness <= jnp.where(has_settled, rules.precision.loose, rules.precision.tight)


def _has_strayed(rounds: Rounds, violations: Vector, ranges: Vector, beyond: float) -> Array:
    """Whether the point is far less feasible than the anchor, also as the penalties weigh it."""
    here, there = (
        vectors.dot(vectors.multiply(rounds.weights.penalties, v), v)
        for v in (violations, rounds.anchor_violations)
    )
    most = jnp.maximum(beyond, tuned.RUNAWAY * rounds.anchor_violation)
    is_far = (largest_share(violations, ranges) > most) & (here > there)
    return is_far & (rounds.course.runaways < _MOST_RUNAWAYS)


def _hides_loss(rules: Rules, rounds: Rounds, point: Point, terms: Vector, value: Array) -> Array:
    """Whether rounding the binding rows costs so much that the solver could rest on a slope."""
    eps, gaps = rules.constraints.eps, sizes.distances(rules.constraints.limits, point.rows)
    costs = [
        jnp.where(gap <= rules.precision.loose * size, rho * (eps * size) * (eps * size), 0)
        for rho, gap, size in zip(rounds.weights.penalties, gaps, terms, strict=True)
    ]
    return vectors.total(costs) > _BLINDING_ROUNDINGS * eps * (rounds.sizes.loss + jnp.abs(value))


def _pushes(rules: Rules, rounds: Rounds, point: Point, multipliers: Vector) -> Vector:
    """Multipliers that move each row inward which is on its limit, although nothing presses it.

    From the outside, the penalty makes such a point a minimum, even if the loss falls on the
    inside. With `tol`, success says nothing of that.
    """
    limits, near = rules.constraints.limits, rules.precision.touching
    if rules.tol is not None:
        return vectors.zeros_like(multipliers)

    def of_leaf(
        low: Array, high: Array, row: Array, gap: Array, span: Array, pull: Array, rho: Array
    ) -> Array:
        is_idle = jnp.abs(pull) <= near * span * rho / jnp.maximum(rounds.growth, 1)
        push = _PUSH * near * span * jnp.where(high - row < row - low, rho, -rho)
        return jnp.where((low < high) & (gap <= near * span) & is_idle, push, 0)

    gaps, spans = sizes.distances(limits, point.rows), rounds.sizes.spans
    sides = limits.sides(point.rows)
    return list(
        map(of_leaf, *sides, point.rows, gaps, spans, multipliers, rounds.weights.penalties)
    )


def _is_among(status: Array, *kinds: int) -> Array:
    return jnp.isin(status, np.array(kinds, np.int32))
