"""The default stop where Newton's method cannot check the point. Read `stages.py` first.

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
from jaxcg._first_order.stop import pace as paces
from jaxcg._first_order.stop.check import Decision
from jaxcg._first_order.stop.pace import Pace
from jaxcg._first_order.stop.records import (
    NEGLIGIBLE_SHARE,
    STRETCH,
    Check,
    Comparison,
    Solve,
    first_check,
)
from jaxcg._first_order.stop.rest import Rest, has_vanished
from jaxcg._first_order.stop.seam import Finding, Pass
from jaxcg._first_order.stop.stages import Action, Stage
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.line import line_of
from jaxcg._run import history
from jaxcg._run.limits import RUNNING, SEEMS_CONVERGED, Limits
from jaxcg._run.result import Status
from jaxcg._run.seam import Evaluation
from jaxcg._scale.scale import Scale, scalars_for_growth, with_larger_units
from jaxcg.searches._protocol import Line, SearchState, Trial

# A perturbation outweighs the noise that searches have seen, up to this share of the value.
_MOST_FOR_NOISE = 0.1
# In noise, a search with so many trials is closing in on a jump, and would never end well.
_TRIALS_IN_NOISE = 10


@stored_as("pace check wants_turn norm candidate_norm is_finite")
class Memory(NamedTuple):
    pace: Pace
    check: Check
    wants_turn: Array
    norm: Array
    """Of the gradient at the current point, which during a check is not the reported one."""
    candidate_norm: Array
    is_finite: Array
    """Whether the last pass found a finite value and gradient."""


@dataclass(frozen=True)
class CheckedRest(Rest):
    may_be_noisy: bool
    """Whether `fun` may hide an adaptive solver. Elsewhere, what looks like noise is a kink."""

    def first_memory(self, zero: Array) -> Memory:
        no = jnp.bool_(False)
        return Memory(paces.first_pace(zero), first_check(zero), no, zero, zero, no)

    def for_changed_objective(self, memory: Memory) -> Memory:
        anew = self.first_memory(jnp.zeros_like(memory.norm))
        return anew._replace(pace=paces.without_rest(memory.pace))

    def first_candidate(self, algorithm: Algorithm, x: Vector) -> candidates.Candidate:
        return candidates.first_candidate(algorithm, x)

    def is_checking(self, memory: Memory) -> Array:
        return memory.check.stage != Stage.DESCENDING.value

    def may_be_on_ridge(self, memory: Memory) -> Array:
        return memory.check.rounds > 0

    def wants_turn(self, memory: Memory) -> Array:
        return memory.wants_turn

    def is_search_futile(
        self, line: Line, search: SearchState, trial: Trial, is_unchanged: Array
    ) -> Array:
        is_lost = self.may_be_noisy & (search.trials >= _TRIALS_IN_NOISE)
        return super().is_search_futile(line, search, trial, is_unchanged) | is_lost

    def observe(
        self, memory: Memory, seen: Pass, limits: Limits, eps: float
    ) -> tuple[Memory, Finding]:
        memory = optax.tree.where(seen.is_new_objective, self.first_memory(0 * memory.norm), memory)
        is_checking = self.is_checking(memory)
        pace, finding = super().observe(memory.pace, seen, limits, eps)
        # The return's steps are tiny by design, so only a failed search shows that it is at rest.
        pace = optax.tree.where(is_checking, memory.pace, pace)
        rests = jnp.where(is_checking, seen.progress.failed_searches > 0, finding.is_stalled)
        wants_turn = seen.is_at_hand & (rests | finding.is_reached)
        wants_turn |= is_checking & seen.is_new_point
        memory = memory._replace(
            pace=pace, wants_turn=wants_turn, norm=seen.norm, is_finite=seen.trial.is_finite
        )
        return memory, finding._replace(is_stalled=rests)

    def best_point(self, run: Run, x: Vector, found: Evaluation) -> tuple[Vector, Evaluation]:
        """The aux data are only a placeholder: `FirstOrder.close` drops them."""
        kept = run.candidate.x, Evaluation(run.candidate.value, found.aux, run.candidate.gradient)
        return optax.tree.where(self.is_checking(run.control.stop), kept, (x, found))

    def supervise(
        self,
        algorithm: Algorithm,
        run: Run,
        limits: Limits,
        iterate: Callable[[Run], Run],
        goes_on: Callable[[Run], Array],
    ) -> Run:
        return shards.while_loop(
            goes_on, lambda run: self._turn(algorithm, iterate(run), limits), run
        )

    def _turn(self, algorithm: Algorithm, run: Run, limits: Limits) -> Run:
        descent, scale = run.descent, run.descent.scale
        kept, seen, growth = candidates.compare(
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
        kept = candidates.replaced(kept, does(*_NEW_CANDIDATE), run.x, run.last)
        # A perturbation that was far too long would make any gradient look small.
        kept = candidates.without_response(kept, does(Action.BEGIN, Action.RESIZE))
        # The full perturbation goes the other way, unless the small one went downhill.
        stretch = jnp.where(seen.height < 0, STRETCH, -STRETCH)
        multiple = jnp.where(does(Action.STRETCH), stretch, 1).astype(seen.height.dtype)
        x = vectors.where(
            does(*_PERTURBING),
            candidates.perturbed(algorithm, kept, control.stop.check, multiple, scale),
            candidates.without_unused_moves(kept, does(Action.RELEASE), run.x),
        )
        # The point may be outside the domain, where a resumed run could not begin.
        x = vectors.where(does(Action.FAIL) & self.is_checking(control.stop), kept.x, x)
        rows = run.history and history.record(run.history, control.report)
        return run._replace(x=x, descent=descent, control=control, candidate=kept, history=rows)

    def _decide(
        self, algorithm: Algorithm, old: Control, seen: Comparison, limits: Limits
    ) -> tuple[Control, Decision]:
        """Without budget the turn is skipped. The first pass of a resumed run asks for it again."""
        memory: Memory = old.stop
        # A run that is resumed during a check has yet to report its candidate.
        kept = old.report._replace(fun=memory.check.value, gradient_norm=memory.candidate_norm)
        old = old._replace(report=optax.tree.where(self.is_checking(memory), kept, old.report))
        check, decision = checks.decide(
            memory.check, seen, self._solve(algorithm, old, limits), algorithm.n
        )
        new = _after_action(old._replace(stop=memory._replace(check=check)), decision)

        has_budget = spare_evaluations(limits, old.counts.nfev, old.descent.estimated) > 0
        is_resting = old.status == SEEMS_CONVERGED
        acts = memory.wants_turn & has_budget & (is_resting | (old.status == RUNNING))
        lacks_budget = memory.wants_turn & is_resting & ~has_budget
        idle = old._replace(
            status=jnp.where(lacks_budget, Status.MAX_EVALUATIONS.value, old.status)
        )
        new = optax.tree.where(acts, new, idle)
        decision = decision._replace(
            action=jnp.where(acts, decision.action, Action.NONE.value),
            grows_units=acts & decision.grows_units,
        )
        return new._replace(stop=new.stop._replace(wants_turn=jnp.bool_(False))), decision

    def _solve(self, algorithm: Algorithm, control: Control, limits: Limits) -> Solve:
        memory, descent, progress, eps = (
            control.stop,
            control.descent,
            control.progress,
            algorithm.eps,
        )
        value, pace = control.report.fun, memory.pace
        noise = line_of(algorithm, descent, progress.first_value).noise
        is_gone = has_vanished(progress, value, control.report.gradient_norm, eps)
        size = paces.size_of_loss(value, progress.first_value, eps)
        size = jnp.where(pace.is_measured & ~is_gone, pace.size, size)

        least = jnp.zeros_like(size)
        if not algorithm.search.sees_through_noise:
            least = noise / NEGLIGIBLE_SHARE
        if self.may_be_noisy:
            noisy = descent.value_noise / NEGLIGIBLE_SHARE
            least = jnp.maximum(least, jnp.minimum(noisy, _MOST_FOR_NOISE * jnp.abs(value)))
        share = paces.shares(eps).perturbation
        usual = jnp.maximum(share * size, least)
        return Solve(
            value=descent.value,
            value_error=descent.value_error,
            is_estimated=descent.estimated,
            noise=noise,
            rounding=noise - descent.value_noise,
            is_finite=memory.is_finite,
            is_at_rest=control.status == SEEMS_CONVERGED,
            has_vanished=is_gone,
            nit=control.counts.nit,
            may_iterate=control.counts.nit < limits.maxiter,
            first_value=progress.first_value,
            first_size=progress.first_size,
            # A loss of no size gives no hint of its unit.
            usual_energy=jnp.where(usual > 0, usual, eps),
            strict_energy=jnp.maximum(share * jnp.minimum(jnp.abs(value), size), least),
            inverse_curvature=pace.inverse_curvature,
        )


_NEW_CANDIDATE = (Action.BEGIN, Action.SUCCEED_HERE)
_PERTURBING = (Action.BEGIN, Action.RESIZE, Action.STRETCH, Action.RETRY)


def _is_among(action: Array, *kinds: Action) -> Array:
    return functools.reduce(jnp.logical_or, (action == kind.value for kind in kinds))


def _after_action(control: Control, decision: Decision) -> Control:
    """What the action means for the loop."""
    does, descent = functools.partial(_is_among, decision.action), control.descent
    status = first_that_holds(
        (does(Action.SUCCEED, Action.SUCCEED_HERE), Status.CONVERGED.value),
        (does(Action.FAIL), name_stall(control.progress, control.report.gradient_norm)),
        (does(Action.RUN_OUT), Status.MAX_ITERATIONS.value),
        otherwise=RUNNING,
    )
    restarts = does(*_PERTURBING) | decision.grows_units
    phase = first_that_holds((status != RUNNING, DONE), (restarts, RESTART), otherwise=SEARCH)
    # A first step along the gradient should take back about the perturbation's energy.
    guess = control.stop.check.energy / descent.gradient_square
    is_guessed = (
        does(Action.RELEASE) & (descent.since_restart == 0) & (guess > 0) & (guess < jnp.inf)
    )
    descent = descent._replace(
        estimated=descent.estimated & ~restarts,
        first_step=jnp.where(is_guessed, guess, descent.first_step),
    )
    norm = jnp.where(does(*_NEW_CANDIDATE), control.stop.norm, control.stop.candidate_norm)
    memory = control.stop._replace(candidate_norm=norm)
    new = control._replace(status=status, phase=phase, descent=descent, stop=memory)
    new = optax.tree.where(does(Action.ACCEPT_POINT, Action.SUCCEED_HERE), _counted(new), new)
    new = optax.tree.where(does(Action.ACCEPT_POINT), _going_on(new, decision.is_stationary), new)
    return new._replace(report=new.report._replace(nfev=new.counts.nfev))


def _counted(control: Control) -> Control:
    """With the way to the current point as one more iteration."""
    descent, nit = control.descent, control.counts.nit + 1
    report = control.report._replace(
        nit=nit, fun=descent.value, gradient_norm=control.stop.norm, estimated=descent.estimated
    )
    return control._replace(counts=control.counts._replace(nit=nit), report=report)


def _going_on(control: Control, was_stationary: Array) -> Control:
    """Without what had shown the solver to be at rest."""
    memory, none = control.stop, jnp.int32(0)
    pace = paces.after_early_rest(memory.pace, memory.check.value, was_stationary)
    progress = control.progress._replace(idle_iterations=none, failed_searches=none)
    return control._replace(progress=progress, stop=memory._replace(pace=pace))
