"""The review: a second opinion on a first-order success, where there is no Hessian to trust.

A method that has only gradients can take a flat valley between stiff walls for a minimum. Newton's
method sees along such a valley, even if its Hessians come from differences. But differences can
mislead it, so its result counts only once it has found a clearly lower value, which *refutes* the
success. Until then its steps do not count as iterations, and the success stands.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards
from jaxcg._base.stored import from_stored, stored_as, to_stored
from jaxcg._base.vectors import LARGEST_COUNT, Vector
from jaxcg._newton import constants, loop
from jaxcg._newton.control import DONE, START, STEP, scales_of, significant_change
from jaxcg._newton.solver import Newton
from jaxcg._newton.trial import Point
from jaxcg._run import history
from jaxcg._run.limits import Counts, Limits, Pause
from jaxcg._run.result import Iteration, Status
from jaxcg._run.seam import Evaluation, Outcome, Scaling, Start
from jaxcg._tracing.staging import compiled


@stored_as("point is_refuted is_second_attempt", is_known="is_evaluated")
class Claim(NamedTuple):
    """The success of the first-order method, and how far its review has got."""

    point: Point
    """The point that the first-order stop has taken for a minimum."""
    is_evaluated: Array
    """Whether `point` has its value and gradient, which the first pass takes."""
    is_refuted: Array
    """Whether the success no longer stands, so that Newton's method decides the result."""
    is_second_attempt: Array
    """Whether Newton's method has begun again, after it ended without a stable Hessian."""


class Run(NamedTuple):
    """All that changes during a review."""

    newton: loop.Run
    """The run of Newton's method, which begins at the claimed point."""
    claim: Claim
    """The success that is under review."""

    @property
    def counts(self) -> Counts:
        return self.newton.counts

    @property
    def report(self) -> Iteration:
        return self.newton.report

    @property
    def is_done(self) -> Array:
        return self.newton.is_done

    @property
    def status(self) -> Array:
        """Success if Newton's method has ended without refuting it, or else its own status."""
        stands = (self.newton.state.control.phase == DONE) & ~self.claim.is_refuted
        return jnp.where(stands, Status.CONVERGED.value, self.newton.status)

    @property
    def point(self) -> Point:
        """The claimed point, or that of Newton's method once the claim is refuted."""
        return optax.tree.where(self.claim.is_refuted, self.newton.state.point, self.claim.point)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Review:
    """The review as a `Solver` of `_run/seam.py`, which documents the methods."""

    newton: Newton
    """Newton's method, with Hessians by differences."""

    def open(self, start: Start, saved: dict[str, Any] | None, limits: Limits) -> Run:
        if saved is None:
            return compiled(_open, self.newton.open(start, None, limits), None, None)
        state, claim = map(from_stored, (saved["newton"], saved["claim"]), self._types(start.x))
        x = optax.tree.where(start.resumes, state.point.x, start.x)
        run = self.newton.open(start._replace(x=x), saved["newton"], limits)
        return compiled(_open, run, claim, jnp.asarray(start.resumes))

    def advance(self, run: Run, origin: Vector, limits: Limits, pause: Pause) -> Run:
        eps = self.newton.setting.eps

        def goes_on(run: Run) -> Array:
            return ~run.is_done & ~(pause.is_due(run.counts) & run.claim.is_evaluated)

        def one_pass(run: Run) -> Run:
            # `maxiter` does not limit steps that do not count as iterations.
            own = limits._replace(
                maxiter=jnp.where(run.claim.is_refuted, limits.maxiter, LARGEST_COUNT)
            )
            next_pass = Pause(LARGEST_COUNT, run.counts.nfev + 1)
            new = self.newton.advance(run.newton, origin, own, next_pass)
            return _after_pass(run, self._restart_if_rough(Run(new, run.claim)), limits, eps)

        return shards.while_loop(goes_on, one_pass, run)

    def close(self, run: Run) -> tuple[Outcome, dict[str, Any]]:
        """Return the outcome and the state. Differences are too rough to give standard errors."""
        (x, value, gradient), status = compiled(_conclusion, run)
        inner, found = run.newton, Evaluation(value, None, gradient)
        first_value = inner.state.control.first_value
        outcome = Outcome(x, found, status, run.counts, inner.history, first_value)
        return outcome, _stored(inner.state, run.claim)

    def current_point(self, run: Run) -> Vector:
        return run.point.x

    def is_checking(self, run: Run) -> Array:
        return ~run.claim.is_refuted

    def points_per_pass(self, x: Vector) -> int:
        return self.newton.points_per_pass(x)

    def blank_state(self, x: Vector) -> dict[str, Any]:
        return _stored(*self._types(x))

    def scaling(self, run: Run) -> Scaling:
        return self.newton.scaling(run.newton)

    def _restart_if_rough(self, run: Run) -> Run:
        """Restart Newton's method in its present basis, if its differences used a poor one.

        That is due after the first pass, whose basis knew only the sizes of the unknowns. It is due
        once more after an attempt that has ended without a stable Hessian.
        """
        (newton, claim), control = run, run.newton.state.control
        is_in_doubt = (control.phase == DONE) & ~control.is_stable & ~claim.is_second_attempt
        no_rise, forgets = jnp.zeros_like(control.first_value), jnp.bool_(False)
        reopened = self.newton.reopen(newton, newton.state.point.x, no_rise, forgets)
        claim = claim._replace(is_second_attempt=claim.is_second_attempt | is_in_doubt)
        return Run(optax.tree.where(is_in_doubt | ~claim.is_evaluated, reopened, newton), claim)

    def _types(self, x: Vector) -> list[Any]:
        """Return the shapes and dtypes of Newton's state and of the claim."""
        state, flag = self.newton.state_types(x), jax.ShapeDtypeStruct((), bool)
        return [state, Claim(state.point, flag, flag, flag)]  # type: ignore[arg-type]


def _stored(state: loop.State, claim: Claim) -> dict[str, Any]:
    return {"newton": to_stored(state), "claim": to_stored(claim)}


def _open(newton: loop.Run, saved: Claim | None, resumes: Array | None) -> Run:
    """Return the run before its first pass, with the saved claim if it `resumes`."""
    no = jnp.bool_(False)
    claim = Claim(newton.state.point, is_evaluated=no, is_refuted=no, is_second_attempt=no)
    if saved is not None:
        # Newton's method begins anew if the data have changed, and then no success stands.
        is_refuted = saved.is_refuted | (newton.state.control.phase == START)
        claim = optax.tree.where(resumes, saved._replace(is_refuted=is_refuted), claim)
    run = Run(newton, shards.vary(claim, shards.varying_axes(newton)))
    return jax.tree.map(jnp.copy, run)


def _after_pass(old: Run, new: Run, limits: Limits, eps: float) -> Run:
    """Return `new` with the claim brought up to date, and with only the iterations that count.

    The whole way from the claimed point to the first that is clearly lower is one iteration.
    """
    newton, nit, was_refuted = new.newton, old.counts.nit, old.claim.is_refuted
    claimed = optax.tree.where(old.claim.is_evaluated, old.claim.point, newton.state.point)
    is_lower, may_iterate = _is_clearly_below(newton.state, claimed, eps), nit < limits.maxiter
    is_refuted = was_refuted | (is_lower & may_iterate)

    nit = jnp.where(was_refuted, newton.counts.nit, nit + is_refuted.astype(nit.dtype))
    is_reported = is_refuted | ~old.claim.is_evaluated
    report = optax.tree.where(is_reported, newton.report._replace(nit=nit), old.report)
    rows = old.newton.history
    newton = newton._replace(
        status=jnp.where(is_lower & ~is_refuted, Status.MAX_ITERATIONS.value, newton.status),
        counts=newton.counts._replace(nit=nit),
        report=report,
        history=rows and history.record_once(rows, report),
    )
    # If `maxiter` has no room for that iteration, a resumed run must make a pass to count it.
    control = newton.state.control
    control = control._replace(phase=jnp.where(is_lower & ~is_refuted, STEP, control.phase))
    claim = new.claim._replace(point=claimed, is_evaluated=jnp.bool_(True), is_refuted=is_refuted)
    return Run(newton._replace(state=newton.state._replace(control=control)), claim)


def _is_clearly_below(state: loop.State, claimed: Point, eps: float) -> Array:
    """Return whether the current value of Newton's method is low enough to refute the claim."""
    dtype = state.control.first_value.dtype
    before, now = (point.value.astype(dtype) for point in (claimed, state.point))
    scales = scales_of(state.control, before, eps)
    least = constants.REFUTING_SHARE * significant_change(before, scales)
    least = jnp.where(
        state.control.is_minimum, constants.REFUTING_NOISE_MARGIN * scales.noise, least
    )
    return now < before - least - eps**constants.REFUTING_POWER_OF_EPS * scales.decrease


def _conclusion(run: Run) -> tuple[Point, Array]:
    return run.point, run.status
