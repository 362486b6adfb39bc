"""The method of multipliers, as a solver around another one.

The inner solver pauses after each iteration, so that the layer can look at the rows. When a round
is over, it goes on with new weights and with all that it has learned of the Hessian.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.scalars import first_that_holds
from jaxcg._base.stored import from_stored, to_stored
from jaxcg._base.vectors import LARGEST_COUNT, Vector
from jaxcg._constraints import constants, judging, merit
from jaxcg._constraints import rounds as carried
from jaxcg._constraints.constants import Schedule
from jaxcg._constraints.judging import End, Inner, Rules
from jaxcg._constraints.rounds import Rounds
from jaxcg._constraints.sizes import Point
from jaxcg._constraints.staging import Constraints
from jaxcg._iteration.space import Space
from jaxcg._problem.objective import Objective
from jaxcg._run import history
from jaxcg._run.limits import RUNNING, SEEMS_CONVERGED, Counts, Limits, Pause
from jaxcg._run.result import Iteration, Status
from jaxcg._run.seam import InnerSolver, Outcome, Scaling, Start
from jaxcg._tracing.staging import compiled

_STATIC = {"static": True}
# A new round may take one evaluation to measure the loss, and takes one at its start.
_EVALUATIONS_TO_BEGIN = 2


class Run(NamedTuple):
    """All that changes during a constrained solve."""

    inner: Any
    """The run of the inner solver, on the merit function."""
    rounds: Rounds
    """The weights, and all else that goes from round to round."""
    end: Array
    """An `End`, which says whether the round is over, and why."""
    has_seen_rows: Array
    """Whether this call has judged the rows yet. It does so once before the solver moves."""
    status: Array
    """`RUNNING`, or the status with which the whole solve has ended."""
    report: Iteration
    """The inner solver's latest iteration, with the loss in place of the merit function."""
    history: Iteration | None
    """The reports so far, if the user has asked for them."""

    @property
    def counts(self) -> Counts:
        return self.inner.counts

    @property
    def is_done(self) -> Array:
        return self.status != RUNNING


class _Change(NamedTuple):
    """What changes between two rounds.

    It leaves out the inner run, which is too large to pass through a branch.
    """

    rounds: Rounds
    """The state for the next round, or the one to save if the solve has ended."""
    status: Array
    """`RUNNING` if another round follows, or else the status of the solve."""
    evaluations: Array
    """How many evaluations of the loss the change has taken."""
    rise: Array
    """How much higher the merit function is under the new weights, and zero if it is lower."""
    goes_back: Array
    """Whether the next round begins at the anchor."""
    x: Vector
    """The point at which the next round begins."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AugmentedLagrangian:
    """The method of multipliers as a `Solver` of `_run/seam.py`, which documents the methods."""

    inner: InnerSolver
    """The solver that minimises the merit function within the bounds."""
    merit: Objective
    """The merit function, whose weights each round replaces."""
    loss: Objective
    """The objective without the terms of the constraints."""
    constraints: Constraints
    """The function that gives the rows, and their limits."""
    space: Space
    """The space of the unknowns, with any bounds but without a preconditioner."""
    schedule: Schedule = field(metadata=_STATIC)
    """The constants that suit the inner solver."""
    history_rows: int = field(metadata=_STATIC)
    """How many iterations the history has room for."""

    def open(self, start: Start, saved: dict[str, Any] | None, limits: Limits) -> Run:
        stored, start, resumed = start.rounds, start._replace(rounds=None), None
        if stored is not None:
            template = jax.eval_shape(AugmentedLagrangian._first_rounds, self, start)
            resumed = from_stored(stored, template, "state.rounds")
        rounds, evaluations = compiled(_rounds_to_begin, self, start, resumed)
        inner = self._inner(rounds).open(start._replace(history=None), saved, limits)
        return compiled(_open, self, inner, rounds, evaluations, start, limits, donate=True)

    def advance(self, run: Run, origin: Vector, limits: Limits, pause: Pause) -> Run:
        """Run rounds until the solve ends or the pause is due.

        The next round begins only after a pause, so that a callback sees the reported point.
        """

        def goes_on(run: Run) -> Array:
            return ~run.is_done & ~(pause.is_due(run.counts) & run.has_seen_rows)

        def one_round(run: Run) -> Run:
            return shards.while_loop(
                lambda run: goes_on(run) & (run.end == End.NOT_YET.value),
                lambda run: self._iteration(run, limits),
                self._next_round(run, limits),
            )

        return shards.while_loop(goes_on, one_round, run)

    def close(self, run: Run) -> tuple[Outcome, dict[str, Any]]:
        """Return the outcome, and the inner solver's state.

        There are no standard errors, since the inner solver's Hessian is the merit function's.
        """
        outcome, state = self._inner(run.rounds).close(run.inner)
        return outcome._replace(
            status=run.status, history=run.history, curvature=None, rounds=to_stored(run.rounds)
        ), state

    def current_point(self, run: Run) -> Vector:
        return self.inner.current_point(run.inner)

    def is_checking(self, run: Run) -> Array:
        return self.inner.is_checking(run.inner)

    def points_per_pass(self, x: Vector) -> int:
        return self.inner.points_per_pass(x)

    def blank_state(self, x: Vector) -> dict[str, Any]:
        return self.inner.blank_state(x)

    def scaling(self, run: Run) -> Scaling:
        return self.inner.scaling(run.inner)

    def _inner(self, rounds: Rounds) -> InnerSolver:
        """Return the inner solver, set to the merit function of the present round."""
        return self.inner.with_objective(merit.reweighted(self.merit, rounds.weights))

    def _point(self, x: Vector) -> Point:
        return Point(x, self.constraints.values(x), self.constraints, self.space)

    def _first_rounds(self, start: Start) -> Rounds:
        point = self._point(self.space.clip(start.x))
        nit = jnp.int32(0) if start.counts is None else start.counts.nit
        return carried.first_rounds(self.schedule, point, self.loss, nit)

    def _summary_of(self, inner: Any, rounds: Rounds) -> Inner:
        nit = inner.counts.nit
        gain_left = self.inner.gain_left(inner, nit - rounds.progress.first_nit)
        return Inner(jnp.where(inner.is_done, inner.status, RUNNING), nit, gain_left)

    def _iteration(self, run: Run, limits: Limits) -> Run:
        """Advance the inner solver to its next pause, and see whether the round is over.

        The first time in a call, it pauses at once, since a resumed round may be over already.
        """
        rounds, rules = run.rounds, Rules(self.schedule, self.constraints, limits.tol)
        pause = Pause(LARGEST_COUNT, run.counts.nfev + run.has_seen_rows.astype(jnp.int32))
        inner = self._inner(rounds).advance(run.inner, rounds.anchor, limits, pause)
        rows = self.constraints.values(self.inner.current_point(inner))
        added = merit.added_terms(self.constraints.limits, rounds.weights, rows)
        report = inner.report._replace(fun=inner.report.fun - added)
        return run._replace(
            inner=inner,
            end=judging.end_of_round(rules, rounds, rows, self._summary_of(inner, rounds)),
            has_seen_rows=jnp.bool_(True),
            report=report,
            history=run.history and history.record(run.history, report),
        )

    def _next_round(self, run: Run, limits: Limits) -> Run:
        """Begin the next round or end the solve, if the round is over. Otherwise do nothing."""
        is_over, x, no = run.end != End.NOT_YET.value, self.current_point(run), jnp.bool_(False)
        unchanged = _Change(
            rounds=run.rounds,
            status=run.status,
            evaluations=jnp.int32(0),
            rise=jnp.zeros_like(run.report.fun),
            goes_back=no,
            x=x,
        )
        choices = [lambda: unchanged, lambda: self._change(run, x, limits)]
        change = shards.switch(is_over, choices, run)
        # The failures are the statuses above `CONVERGED`.
        has_failed = run.inner.is_done & (run.inner.status > Status.CONVERGED.value)
        reopened = self.inner.reopen(
            self.inner.counting(run.inner, change.evaluations),
            change.x,
            change.rise,
            forgets=change.goes_back | has_failed,
        )
        return run._replace(
            inner=optax.tree.where(is_over & (change.status == RUNNING), reopened, run.inner),
            rounds=change.rounds,
            end=jnp.full_like(run.end, End.NOT_YET.value),
            status=change.status,
        )

    def _change(self, run: Run, x: Vector, limits: Limits) -> _Change:
        """Judge the round that has ended at `x`, and return what follows from it."""
        old, point = run.rounds, self._point(x)
        rules = Rules(self.schedule, self.constraints, limits.tol)
        inner = self._summary_of(run.inner, old)
        found, status = judging.judge(rules, old, point, run.end, inner, run.report.fun)
        status = _final_status(status, point, run.counts, limits)

        new = carried.next_rounds(self.schedule, old, found)
        measures = (status == RUNNING) & ~found.goes_back & ~found.is_met
        measures &= old.measurements < constants.MEASUREMENTS
        measurements = old.measurements.astype(old.growth.dtype)
        measures &= found.violation < constants.MEASURE_AGAIN_BELOW**measurements
        new = shards.switch(
            measures,
            [lambda: new, lambda: carried.measured_again(self.schedule, new, point, self.loss)],
            new,
        )
        before, after = (
            merit.added_terms(self.constraints.limits, one.weights, point.rows)
            for one in (old, new)
        )
        rise = jnp.where(found.goes_back, 0, jnp.maximum(after - before, 0))
        new = optax.tree.where(found.goes_back, carried.after_runaway(old, inner.nit), new)

        # A run that a budget has ended resumes in the same round.
        is_spent = (status == Status.MAX_ITERATIONS.value) | (
            status == Status.MAX_EVALUATIONS.value
        )
        has_failed = ~found.is_met | (
            (status != Status.CONVERGED.value) & (status != SEEMS_CONVERGED)
        )
        last = optax.tree.where(is_spent, old, carried.at_the_end(old, inner.nit, has_failed))
        new = optax.tree.where(status == RUNNING, new, last)

        if self.space.has_bounds:
            # The last round begins inside the bounds. On a bound, the loss may hold an entry where
            # no row has a slope that could move it.
            x = vectors.where(found.seems_infeasible, self.space.inside(x), x)
        x = vectors.where(found.goes_back, old.anchor, x)
        return _Change(new, status, measures.astype(jnp.int32), rise, found.goes_back, x)


def _final_status(status: Array, point: Point, counts: Counts, limits: Limits) -> Array:
    """Return `status`, unless the budget allows no new round or a row is to blame for a NaN."""
    is_finite = jnp.isfinite(vectors.total(vectors.zeros_like(point.rows)))
    lacks_budget = limits.maxfev is not None and counts.nfev + _EVALUATIONS_TO_BEGIN > limits.maxfev
    return first_that_holds(
        ((status == RUNNING) & lacks_budget, Status.MAX_EVALUATIONS.value),
        ((status == Status.NONFINITE_VALUE.value) & ~is_finite, Status.NONFINITE_CONSTRAINT.value),
        otherwise=status,
    )


def _rounds_to_begin(
    solver: AugmentedLagrangian, start: Start, resumed: Rounds | None
) -> tuple[Rounds, Array]:
    """Return the state for the first round, and the evaluations of the loss that it took.

    A saved state is used, unless its solve had failed.
    """
    if resumed is None:
        return solver._first_rounds(start), jnp.int32(1)
    is_new = resumed.has_failed & start.is_wanted
    choices = [lambda: resumed, lambda: solver._first_rounds(start)]
    return shards.switch(is_new, choices, resumed), is_new.astype(jnp.int32)


def _open(
    solver: AugmentedLagrangian,
    inner: Any,
    rounds: Rounds,
    evaluations: Array,
    start: Start,
    limits: Limits,
) -> Run:
    """Return the run before its first round. One that is not wanted is done at once."""
    inner = solver.inner.counting(inner, evaluations)
    lacks_budget = limits.maxfev is not None and inner.counts.nfev >= limits.maxfev
    # XLA would take seconds to work this out for limits that are constants of the program.
    is_valid = jax.lax.optimization_barrier(solver.constraints.limits).is_valid()
    status = first_that_holds(
        (jnp.logical_not(start.is_wanted), Status.CONVERGED.value),
        (~is_valid, Status.INVALID_BOUNDS.value),
        (jnp.asarray(lacks_budget), Status.MAX_EVALUATIONS.value),
        otherwise=jnp.int32(RUNNING),
    )
    rows = start.history or history.blank(solver.history_rows, inner.report.fun.dtype)
    own = rounds, jnp.int32(End.NOT_YET.value), jnp.bool_(False), status, inner.report, rows
    return Run(inner, *jax.tree.map(jnp.copy, shards.vary(own, shards.varying_axes(inner))))
