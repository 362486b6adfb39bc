"""When a round is over, what it has shown, and whether the solve ends with it."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.scalars import counted, first_that_holds
from jaxcg._base.vectors import Vector
from jaxcg._constraints import constants, merit, sizes
from jaxcg._constraints.constants import Precision, Schedule
from jaxcg._constraints.rounds import Findings, Progress, Rounds, no_residual
from jaxcg._constraints.sizes import Point, largest_share
from jaxcg._constraints.staging import Constraints
from jaxcg._run.limits import RUNNING, SEEMS_CONVERGED
from jaxcg._run.result import Status


class End(enum.IntEnum):
    """Why a round is over."""

    NOT_YET = 0
    """The round goes on."""
    SOLVER_DONE = enum.auto()
    """The inner solver has stopped, with or without success."""
    RUNAWAY = enum.auto()
    """The point is far from the constraints, or the merit function seems unbounded."""
    NEAR_ENOUGH = enum.auto()
    """New multipliers would help more than further iterations."""
    LONG = enum.auto()
    """The round has used the iterations that it may take."""


class Inner(NamedTuple):
    """How far the inner solver has got."""

    status: Array
    """`RUNNING`, or the status with which it has stopped."""
    nit: Array
    """The iterations of the whole solve."""
    gain_left: Array
    """Its estimate of how far the merit function can still fall."""


class Rules(NamedTuple):
    """What stays fixed while rounds are judged."""

    schedule: Schedule
    """The constants for this inner solver."""
    constraints: Constraints
    """The constraints, for their limits and their machine epsilon."""
    tol: Array | None
    """The user's absolute tolerance, which replaces the relative ones for the residuals."""

    @property
    def precision(self) -> Precision:
        return constants.precision(self.schedule, self.constraints.eps, self.tol is not None)


def end_of_round(rules: Rules, rounds: Rounds, rows: Vector, inner: Inner) -> Array:
    """Return the `End` that applies after an iteration, at which the constraints were `rows`.

    A round that may be the last is not cut short, so that the inner solver's own stop checks it.
    """
    schedule, limits, progress = rules.schedule, rules.constraints.limits, rounds.progress
    residuals = merit.residuals(limits, rounds.weights, rows)
    share_of_terms, precision = largest_share(residuals, rounds.terms), rules.precision
    may_be_last = _is_met(rules, residuals, share_of_terms, has_settled=progress.stalls > 0)
    may_be_last |= progress.stalls >= precision.most_stalls

    penalty = vectors.dot(vectors.multiply(rounds.weights.penalties, residuals), residuals) / 2
    residual = largest_share(residuals, rounds.sizes.spans)
    has_fallen = residual < constants.STALLED * progress.residual
    share = jnp.where(has_fallen, constants.NEAR_ENOUGH, constants.NEAR_ENOUGH_IF_STALLED)
    iterations = (inner.nit - progress.first_nit).astype(penalty.dtype)
    is_near = (iterations >= schedule.shortest_round) & (inner.gain_left <= share * penalty)
    long_rounds = progress.long_rounds.astype(penalty.dtype)
    longest = schedule.long_round * constants.LONG_ROUND_GROWTH**long_rounds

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
    """Return the findings of a round that is over, and the status of the solve.

    The round has ended at `point` for the reason `end`, and `value` is the loss there.
    """
    limits, eps, precision = rules.constraints.limits, rules.constraints.eps, rules.precision
    old, spans, is_long = rounds.progress, rounds.sizes.spans, end == End.LONG.value

    # How well are the constraints met? Progress goes by the spans, and tolerances by the terms.
    extents = sizes.extended(rounds.extents, point.x)
    terms = sizes.sizes_of_terms(point, extents)
    residuals = merit.residuals(limits, rounds.weights, point.rows)
    violations = point.violations
    multipliers = merit.next_multipliers(rounds.weights, residuals)
    residual, violation = largest_share(residuals, spans), largest_share(violations, spans)
    share_of_terms = largest_share(residuals, terms)
    is_close, may_be_rounding = share_of_terms <= precision.loose, share_of_terms <= eps**0.5
    has_settled = residual > old.residual / constants.SETTLED_UNLESS_DIVIDED_BY
    is_met = _is_met(rules, residuals, share_of_terms, has_settled)

    # How has the inner solver ended, and can its convergence be believed?
    has_converged = _is_among(inner.status, Status.CONVERGED, SEEMS_CONVERGED)
    has_failed = _is_among(inner.status, Status.PRECISION_LIMIT, Status.SEARCH_FAILED)
    has_failed |= (inner.status == Status.NONFINITE_GRADIENT.value) & (inner.nit > old.first_nit)
    if rules.tol is None:
        is_doubtful = has_converged & is_met & _hides_loss(rules, rounds, point, terms, value)
        has_converged, has_failed = has_converged & ~is_doubtful, has_failed | is_doubtful
    pushes = _pushes(rules, rounds, point, multipliers)
    is_pushed = is_met & has_converged & (inner.status != SEEMS_CONVERGED) & ~old.has_pushed
    is_pushed &= vectors.norm(pushes, jnp.inf) > 0

    progress = _count_round(old, residual, inner.nit, is_close, is_long, is_pushed, eps)
    stalls = progress.stalls

    # Must the solve go back to the anchor?
    is_lost = stalls > constants.STALLS_IF_LOST
    is_lost &= (inner.status == RUNNING) | has_converged | has_failed
    is_lost &= _has_strayed(rounds, violations, spans, beyond=constants.NEARLY_FEASIBLE)
    is_feasible = largest_share(violations, terms) <= precision.loose
    goes_back = ((end == End.RUNAWAY.value) | is_lost) & ~is_feasible
    goes_back &= old.runaways < constants.MOST_RUNAWAYS

    falls_slowly = residual / rules.schedule.wanted_share > old.residual
    has_reached_most_stalls = (stalls == precision.most_stalls) & (stalls > old.stalls)
    findings = Findings(
        point=point,
        extents=extents,
        terms=terms,
        multipliers=vectors.where(is_pushed, vectors.add(multipliers, pushes), multipliers),
        violation=violation,
        progress=progress,
        is_met=is_met,
        goes_back=goes_back,
        is_too_weak=jnp.where(
            is_long, violation > constants.FAR_FROM_FEASIBLE, ~is_close & falls_slowly
        ),
        is_too_strong=has_failed & is_close,
        is_slow_near_limits=is_long & (residual < constants.NEARLY_FEASIBLE),
        seems_infeasible=has_reached_most_stalls & ~may_be_rounding & (violation > 0),
    )

    gives_up = (stalls > precision.most_stalls) & (inner.status != RUNNING)
    return findings, first_that_holds(
        (goes_back | is_pushed, RUNNING),
        (has_converged & is_met, inner.status),
        # Newton's method runs next, and decides the status.
        (gives_up & (inner.status == SEEMS_CONVERGED), SEEMS_CONVERGED),
        (gives_up & may_be_rounding, Status.PRECISION_LIMIT.value),
        (gives_up & has_converged, Status.INFEASIBLE.value),
        (~gives_up & (has_converged | has_failed), RUNNING),
        otherwise=inner.status,
    )


def _count_round(
    old: Progress,
    residual: Array,
    nit: Array,
    is_close: Array,
    is_long: Array,
    is_pushed: Array,
    eps: float,
) -> Progress:
    """Return the progress after a round that has left `residual`, and count it if it is a stall.

    `is_close` says that the residual is within the loose tolerance. After a long round or a push,
    the next round is not compared with this one.
    """
    decrease = jnp.where(old.has_residual, old.residual - residual, 0)
    accelerates = decrease > jnp.maximum(
        constants.ACCELERATION * old.decrease, constants.CLEAR_ROUNDINGS * eps * residual
    )
    is_progress = (residual < constants.STALLED * old.residual) | is_long | is_pushed
    stalls = jnp.where(is_progress, 0, counted(old.stalls, is_close | ~accelerates))
    # Among residuals that are only noise, only a new least one is progress.
    kept = jnp.where(is_close, jnp.minimum(residual, old.residual), residual)
    return old._replace(
        first_nit=nit,
        residual=jnp.where(is_long | is_pushed, no_residual(kept), kept),
        decrease=decrease,
        stalls=stalls,
        long_rounds=counted(old.long_rounds, is_long),
        has_pushed=old.has_pushed | is_pushed,
    )


def _is_met(rules: Rules, residuals: Vector, share_of_terms: Array, has_settled: Array) -> Array:
    """Return whether the residuals are within the tolerance.

    `share_of_terms` is the largest residual as a share of its row's terms.
    """
    if rules.tol is not None:
        return vectors.norm(residuals, jnp.inf) <= rules.tol
    return share_of_terms <= jnp.where(has_settled, rules.precision.loose, rules.precision.tight)


def _has_strayed(rounds: Rounds, violations: Vector, ranges: Vector, beyond: float) -> Array:
    """Return whether the point is so much less feasible than the anchor that it should go back.

    Some violation must exceed the share `beyond` of its row's range. The violations must also be
    worse than the anchor's as the penalties weigh them.
    """
    here, at_anchor = (
        vectors.dot(vectors.multiply(rounds.weights.penalties, v), v)
        for v in (violations, rounds.anchor_violations)
    )
    most = jnp.maximum(beyond, constants.RUNAWAY_FACTOR * rounds.anchor_violation)
    is_far = (largest_share(violations, ranges) > most) & (here > at_anchor)
    return is_far & (rounds.progress.runaways < constants.MOST_RUNAWAYS)


def _hides_loss(rules: Rules, rounds: Rounds, point: Point, terms: Vector, value: Array) -> Array:
    """Return whether rounding in the penalty term could hide a slope of the loss.

    The inner solver may then seem converged where it is not. Only rows on their limits count.
    """
    eps, gaps = rules.constraints.eps, sizes.distances(rules.constraints.limits, point.rows)
    costs = [
        jnp.where(gap <= rules.precision.loose * size, rho * (eps * size) * (eps * size), 0)
        for rho, gap, size in zip(rounds.weights.penalties, gaps, terms, strict=True)
    ]
    noise = vectors.total(costs)
    return noise > constants.HIDING_ROUNDINGS * eps * (rounds.sizes.loss + jnp.abs(value))


def _pushes(rules: Rules, rounds: Rounds, point: Point, multipliers: Vector) -> Vector:
    """Return additions to the multipliers that push inward each row that only touches a limit.

    Such a row is on the limit of an inequality, but has no multiplier to speak of. From outside,
    the penalty makes that point look like a minimum, even if the loss falls on the inside. With
    `tol` nothing is pushed, since success then claims only a stationary point.
    """
    limits, near = rules.constraints.limits, rules.precision.touching
    if rules.tol is not None:
        return vectors.zeros_like(multipliers)

    def of_leaf(
        low: Array, high: Array, row: Array, gap: Array, span: Array, multiplier: Array, rho: Array
    ) -> Array:
        is_idle = jnp.abs(multiplier) <= near * span * rho / jnp.maximum(rounds.growth, 1)
        push = constants.PUSH_FACTOR * near * span * jnp.where(high - row < row - low, rho, -rho)
        return jnp.where((low < high) & (gap <= near * span) & is_idle, push, 0)

    gaps, spans = sizes.distances(limits, point.rows), rounds.sizes.spans
    sides = limits.sides(point.rows)
    return list(
        map(of_leaf, *sides, point.rows, gaps, spans, multipliers, rounds.weights.penalties)
    )


def _is_among(status: Array, *kinds: int) -> Array:
    return jnp.isin(status, np.array(kinds, np.int32))
