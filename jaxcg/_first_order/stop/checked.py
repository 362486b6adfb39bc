"""The stop that checks its own answer, where Newton's method cannot. Read `stages.py` first.

This file ties the check to the loop. The check's evaluations are ordinary passes, so the program
holds the gradient once. Between two passes the stop gets a *turn*, in which it may move the point.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.scalars import first_that_holds
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector
from jaxcg._first_order.control import DONE, RESTART, SEARCH, Control
from jaxcg._first_order.progress import name_stall, spare_evaluations
from jaxcg._first_order.state import Run
from jaxcg._first_order.stop import candidate as candidates
from jaxcg._first_order.stop import check as checks
from jaxcg._first_order.stop import constants, convergence
from jaxcg._first_order.stop.check import Decision
from jaxcg._first_order.stop.convergence import Convergence
from jaxcg._first_order.stop.records import Check, Comparison, Solve, first_check
from jaxcg._first_order.stop.seam import Finding, Pass
from jaxcg._first_order.stop.stages import Action, Stage
from jaxcg._first_order.stop.unchecked import UncheckedStop, has_vanished
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.line import line_of
from jaxcg._run import history
from jaxcg._run.limits import RUNNING, SEEMS_CONVERGED, Limits
from jaxcg._run.result import Status
from jaxcg._run.seam import Evaluation
from jaxcg._scale.scale import Scale, scalars_for_growth, with_larger_units
from jaxcg.searches._protocol import Line, SearchState, Trial

# These actions make the current point the candidate.
_NEW_CANDIDATE = (Action.BEGIN, Action.SUCCEED_HERE)
# These move the solver to a perturbation of the candidate.
_PERTURBING = (Action.BEGIN, Action.RESIZE, Action.STRETCH, Action.RETRY)


@stored_as("check wants_turn norm candidate_norm is_finite", pace="convergence")
class CheckedState(NamedTuple):
    """The state of a `CheckedStop`."""

    convergence: Convergence
    """The convergence estimate, which stands still during a check."""
    check: Check
    """The state of the check."""
    wants_turn: Array
    """Whether the stop needs a turn before the next pass."""
    norm: Array
    """The gradient's norm at the current point, which during a check is not the reported one."""
    candidate_norm: Array
    """The gradient's norm at the candidate."""
    is_finite: Array
    """Whether the last pass found a finite value and gradient."""


@dataclass(frozen=True)
class CheckedStop(UncheckedStop):
    """Runs until the solver seems converged, and then checks that point by perturbing it.

    It inherits the test for that first part, which is all that `UncheckedStop` does.
    """

    may_be_noisy: bool
    """Whether `fun` may hide an adaptive solver. Elsewhere, what looks like noise is a kink."""

    def first_state(self, zero: Array) -> CheckedState:
        no = jnp.bool_(False)
        return CheckedState(
            convergence.first_convergence(zero), first_check(zero), no, zero, zero, no
        )

    def for_changed_objective(self, state: CheckedState) -> CheckedState:
        anew = self.first_state(jnp.zeros_like(state.norm))
        return anew._replace(
            convergence=convergence.without_signs_of_convergence(state.convergence)
        )

    def first_candidate(self, algorithm: Algorithm, x: Vector) -> candidates.Candidate:
        return candidates.first_candidate(algorithm, x)

    def is_checking(self, state: CheckedState) -> Array:
        return state.check.stage != Stage.DESCENDING.value

    def may_be_on_ridge(self, state: CheckedState) -> Array:
        return state.check.attempts > 0

    def wants_turn(self, state: CheckedState) -> Array:
        return state.wants_turn

    def is_search_futile(
        self, line: Line, search: SearchState, trial: Trial, is_unchanged: Array
    ) -> Array:
        is_lost = self.may_be_noisy & (search.trials >= constants.TRIALS_IN_NOISE)
        return super().is_search_futile(line, search, trial, is_unchanged) | is_lost

    def observe(
        self, state: CheckedState, seen: Pass, limits: Limits, eps: float
    ) -> tuple[CheckedState, Finding]:
        state = optax.tree.where(seen.is_new_objective, self.first_state(0 * state.norm), state)
        is_checking = self.is_checking(state)
        estimate, finding = super().observe(state.convergence, seen, limits, eps)
        # The return's steps are tiny by design, so only a failed search shows it to be stalled.
        estimate = optax.tree.where(is_checking, state.convergence, estimate)
        is_stalled = jnp.where(is_checking, seen.progress.failed_searches > 0, finding.is_stalled)
        wants_turn = seen.has_true_gradient & (is_stalled | finding.is_reached)
        wants_turn |= is_checking & seen.is_new_point
        state = state._replace(
            convergence=estimate,
            wants_turn=wants_turn,
            norm=seen.norm,
            is_finite=seen.trial.is_finite,
        )
        return state, finding._replace(is_stalled=is_stalled)

    def best_point(self, run: Run, x: Vector, found: Evaluation) -> tuple[Vector, Evaluation]:
        """Return the candidate during a check, and otherwise the solver's point.

        The aux data are only a placeholder: `FirstOrder.close` drops them.
        """
        at_candidate = Evaluation(run.candidate.value, found.aux, run.candidate.gradient)
        candidate = run.candidate.x, at_candidate
        return optax.tree.where(self.is_checking(run.control.stop), candidate, (x, found))

    def supervise(
        self,
        algorithm: Algorithm,
        run: Run,
        limits: Limits,
        make_passes: Callable[[Run], Run],
        goes_on: Callable[[Run], Array],
    ) -> Run:
        return shards.while_loop(
            goes_on, lambda run: self._turn(algorithm, make_passes(run), limits), run
        )

    def _turn(self, algorithm: Algorithm, run: Run, limits: Limits) -> Run:
        """Take one turn: compare the point with the candidate, decide, and move the vectors."""
        descent, scale = run.descent, run.descent.scale
        candidate, seen, growth = candidates.compare(
            algorithm, run.candidate, run.x, descent.gradient, scale
        )
        control, decision = algorithm.on_scalars(self._decide, run.control, seen, limits)
        does = functools.partial(_is_among, decision.action)

        if scale is not None:
            grows = decision.grows_units
            units = with_larger_units(scale, growth, grows, decision.least_growth)
            scalars: Scale = scalars_for_growth(scale.scalars(), seen.growth, grows)
            scale = scale.with_scalars(scalars)._replace(units=units)
            memory = descent.memory and descent.memory.forget(grows)
            descent = descent._replace(scale=scale, memory=memory)
        candidate = candidates.replaced(candidate, does(*_NEW_CANDIDATE), run.x, run.last)
        # A perturbation that was far too long would make any gradient look small.
        candidate = candidates.without_response(candidate, does(Action.BEGIN, Action.RESIZE))
        # The full perturbation goes the other way, unless the small one went downhill.
        stretch = jnp.where(seen.height < 0, constants.STRETCH, -constants.STRETCH)
        multiple = jnp.where(does(Action.STRETCH), stretch, 1).astype(seen.height.dtype)
        x = vectors.where(
            does(*_PERTURBING),
            candidates.perturbed(algorithm, candidate, control.stop.check, multiple, scale),
            candidates.without_unused_moves(candidate, does(Action.RELEASE), run.x),
        )
        # The point may be outside the domain, where a resumed run could not begin.
        x = vectors.where(does(Action.FAIL) & self.is_checking(control.stop), candidate.x, x)
        rows = run.history and history.record(run.history, control.report)
        return run._replace(
            x=x, descent=descent, control=control, candidate=candidate, history=rows
        )

    def _decide(
        self, algorithm: Algorithm, old: Control, seen: Comparison, limits: Limits
    ) -> tuple[Control, Decision]:
        """Take the part of a turn that is on scalars.

        Without budget the turn is skipped. The first pass of a resumed run asks for it again.
        """
        state: CheckedState = old.stop
        # A run that is resumed during a check has yet to report its candidate.
        report = old.report._replace(fun=state.check.value, gradient_norm=state.candidate_norm)
        old = old._replace(report=optax.tree.where(self.is_checking(state), report, old.report))
        check, decision = checks.decide(
            state.check, seen, self._describe_solve(algorithm, old, limits), algorithm.n
        )
        new = _after_action(old._replace(stop=state._replace(check=check)), decision)

        has_budget = spare_evaluations(limits, old.counts.nfev, old.descent.estimated) > 0
        seems_converged = old.status == SEEMS_CONVERGED
        acts = state.wants_turn & has_budget & (seems_converged | (old.status == RUNNING))
        lacks_budget = state.wants_turn & seems_converged & ~has_budget
        skipped = old._replace(
            status=jnp.where(lacks_budget, Status.MAX_EVALUATIONS.value, old.status)
        )
        new = optax.tree.where(acts, new, skipped)
        decision = decision._replace(
            action=jnp.where(acts, decision.action, Action.NONE.value),
            grows_units=acts & decision.grows_units,
        )
        return new._replace(stop=new.stop._replace(wants_turn=jnp.bool_(False))), decision

    def _describe_solve(self, algorithm: Algorithm, control: Control, limits: Limits) -> Solve:
        """Gather what the check needs to know of the solve."""
        state, descent, progress = control.stop, control.descent, control.progress
        eps = algorithm.eps
        value, estimate = control.report.fun, state.convergence
        noise = line_of(algorithm, descent, progress.first_value).noise
        vanished = has_vanished(progress, value, control.report.gradient_norm, eps)
        size = convergence.size_of_loss(value, progress.first_value, eps)
        size = jnp.where(estimate.is_measured & ~vanished, estimate.size, size)

        # The perturbation must outweigh the noise in the values.
        least = jnp.zeros_like(size)
        if not algorithm.search.sees_through_noise:
            least = noise / constants.NEGLIGIBLE_SHARE
        if self.may_be_noisy:
            noisy = descent.value_noise / constants.NEGLIGIBLE_SHARE
            least = jnp.maximum(
                least, jnp.minimum(noisy, constants.MOST_CHANGE_FOR_NOISE * jnp.abs(value))
            )
        share = convergence.thresholds(eps).perturbation
        usual = jnp.maximum(share * size, least)
        return Solve(
            value=descent.value,
            value_error=descent.value_error,
            is_estimated=descent.estimated,
            noise=noise,
            rounding=noise - descent.value_noise,
            is_finite=state.is_finite,
            seems_converged=control.status == SEEMS_CONVERGED,
            has_vanished=vanished,
            nit=control.counts.nit,
            may_iterate=control.counts.nit < limits.maxiter,
            first_value=progress.first_value,
            first_size=progress.first_size,
            # If the loss's size is zero, nothing says what unit it is in, so `eps` stands in.
            usual_change=jnp.where(usual > 0, usual, eps),
            strict_change=jnp.maximum(share * jnp.minimum(jnp.abs(value), size), least),
            inverse_curvature=estimate.inverse_curvature,
        )


def _is_among(action: Array, *kinds: Action) -> Array:
    return functools.reduce(jnp.logical_or, (action == kind.value for kind in kinds))


def _after_action(control: Control, decision: Decision) -> Control:
    """Return the loop's scalars as the action leaves them: its status, phase and first step."""
    does, descent = functools.partial(_is_among, decision.action), control.descent
    status = first_that_holds(
        (does(Action.SUCCEED, Action.SUCCEED_HERE), Status.CONVERGED.value),
        (does(Action.FAIL), name_stall(control.progress, control.report.gradient_norm)),
        (does(Action.RUN_OUT), Status.MAX_ITERATIONS.value),
        otherwise=RUNNING,
    )
    restarts = does(*_PERTURBING) | decision.grows_units
    phase = first_that_holds((status != RUNNING, DONE), (restarts, RESTART), otherwise=SEARCH)
    # A first step along the gradient should take back about the perturbation's loss change.
    guess = control.stop.check.loss_change / descent.gradient_square
    is_guessed = (
        does(Action.RELEASE) & (descent.since_restart == 0) & (guess > 0) & (guess < jnp.inf)
    )
    descent = descent._replace(
        estimated=descent.estimated & ~restarts,
        first_step=jnp.where(is_guessed, guess, descent.first_step),
    )
    norm = jnp.where(does(*_NEW_CANDIDATE), control.stop.norm, control.stop.candidate_norm)
    state = control.stop._replace(candidate_norm=norm)
    new = control._replace(status=status, phase=phase, descent=descent, stop=state)
    new = optax.tree.where(
        does(Action.ACCEPT_POINT, Action.SUCCEED_HERE), _with_iteration(new), new
    )
    new = optax.tree.where(
        does(Action.ACCEPT_POINT), _without_signs_of_convergence(new, decision.is_stationary), new
    )
    return new._replace(report=new.report._replace(nfev=new.counts.nfev))


def _with_iteration(control: Control) -> Control:
    """Count the way from the candidate to the current point as one more iteration."""
    descent, nit = control.descent, control.counts.nit + 1
    report = control.report._replace(
        nit=nit, fun=descent.value, gradient_norm=control.stop.norm, estimated=descent.estimated
    )
    return control._replace(counts=control.counts._replace(nit=nit), report=report)


def _without_signs_of_convergence(control: Control, was_stationary: Array) -> Control:
    """Forget what had made the solver seem converged, so that it runs on."""
    state, none = control.stop, jnp.int32(0)
    estimate = convergence.after_false_convergence(
        state.convergence, state.check.value, was_stationary
    )
    progress = control.progress._replace(idle_iterations=none, failed_searches=none)
    return control._replace(progress=progress, stop=state._replace(convergence=estimate))
