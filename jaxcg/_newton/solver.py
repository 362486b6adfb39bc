"""Newton's method as a solver for `minimize`: how a run opens, resumes and closes."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.stored import from_stored, to_stored
from jaxcg._base.vectors import Vector, times
from jaxcg._newton import constants, errors, loop
from jaxcg._newton.control import DONE, RESTART, START, first_control, scales_of
from jaxcg._newton.loop import Run, Setting, State
from jaxcg._newton.model import Model, first_basis, resolve, row_norms
from jaxcg._newton.trial import Point, Trial, flat, held_entries
from jaxcg._problem.objective import Objective
from jaxcg._run import history
from jaxcg._run.limits import RUNNING, Limits, Pause, no_counts
from jaxcg._run.result import Iteration, Status
from jaxcg._run.seam import Curvature, Evaluation, Outcome, Scaling, Start, admit
from jaxcg._tracing.staging import compiled


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Newton:
    """Newton's method as an `InnerSolver` of `_run/seam.py`, which documents the methods."""

    setting: Setting
    """The objective, the space and the rest of what the loop needs."""
    history_rows: int = field(metadata={"static": True})
    """How many iterations the history has room for."""

    def open(self, start: Start, saved: dict[str, Any] | None, limits: Limits) -> Run:
        state = saved and from_stored(saved, self.state_types(start.x))
        return compiled(_open, self, start, state, limits.tol)

    def advance(self, run: Run, origin: Vector, limits: Limits, pause: Pause) -> Run:
        return loop.advance(self.setting, run, limits, pause)

    def close(self, run: Run) -> tuple[Outcome, dict[str, Any]]:
        x, value, gradient = run.state.point
        found = Evaluation(value, None, gradient)
        nhev, curvature = compiled(_curvature, self.setting, run.state, run.hessians)
        first_value = run.state.control.first_value
        outcome = Outcome(
            x, found, run.status, run.counts, run.history, first_value, nhev, curvature
        )
        return outcome, to_stored(run.state)

    def current_point(self, run: Run) -> Vector:
        return run.state.point.x

    def is_checking(self, run: Run) -> Array:
        return run.state.control.is_past_stepping

    def points_per_pass(self, x: Vector) -> int:
        return self.setting.hessians.points(vectors.real_size(x))

    def blank_state(self, x: Vector) -> dict[str, Any]:
        return to_stored(self.state_types(x))

    def state_types(self, x: Vector) -> State:
        """Return the shapes and dtypes of the state for unknowns like `x`."""
        return jax.eval_shape(_first_state, self.setting, x)

    def scaling(self, run: Run) -> Scaling:
        stiffness = row_norms(run.state.model.products)
        like = vectors.to_real(run.state.point.x)
        units = vectors.join(like)[1](1 / jnp.where(stiffness > 0, stiffness, 1))
        return Scaling(units, basis=run.state.model.basis)

    def with_objective(self, objective: Objective) -> "Newton":
        assert objective.with_gradient is not None
        return replace(self, setting=replace(self.setting, with_gradient=objective.with_gradient))

    def counting(self, run: Run, gradients: Array) -> Run:
        return run._replace(counts=run.counts.plus_gradients(gradients))

    def reopen(self, run: Run, x: Vector, rise: Array, forgets: Array) -> Run:
        state, first_value = run.state, run.state.control.first_value + rise
        phase = jnp.where(forgets, START, jnp.int32(RESTART))
        control = first_control(first_value.dtype)._replace(phase=phase, first_value=first_value)
        basis = jnp.where(forgets, first_basis(flat(x)), state.model.basis)
        model, trial = state.model._replace(basis=basis), state.trial._replace(x=x)
        state = state._replace(model=model, trial=trial, control=control)
        return run._replace(state=state, status=jnp.full_like(run.status, RUNNING))

    def gain_left(self, run: Run, iterations: Array) -> Array:
        return jnp.where(self.is_checking(run), 0, loop.decrement(self.setting, run.state))


def _first_state(setting: Setting, x: Vector) -> State:
    """Return the state whose first trial is `x`. Zeros stand for what that pass will find."""
    basis, value = first_basis(flat(x)), setting.with_gradient.output_types[0]
    zeros = jnp.zeros_like(flat(x))
    return State(
        point=Point(x, jnp.zeros((), value.dtype), list(map(jnp.zeros_like, vectors.widen(x)))),
        model=Model(basis, jnp.zeros_like(basis), zeros),
        trial=Trial(x, zeros, jnp.bool_(False)),
        control=first_control(zeros.dtype),
        bounds_checksum=jnp.int32(0),
    )


def _open(solver: Newton, start: Start, saved: State | None, tol: Array | None) -> Run:
    """Return the run before its first pass. One that is not wanted is done at once."""
    setting, counts = solver.setting, start.counts or no_counts()
    x, status, checksum = admit(setting.space, start.x)
    state = _first_state(setting, x)._replace(bounds_checksum=checksum)
    if start.first_value is not None:
        state = state._replace(control=state.control._replace(first_value=start.first_value))
    zero = jnp.zeros_like(state.control.first_value)
    report = Iteration(counts.nit, zero, zero, zero, counts.nfev, jnp.bool_(False))
    rows = start.history or history.blank(solver.history_rows, zero.dtype)
    run = Run(state, status, counts, jnp.int32(0), report, rows)
    if saved is not None:
        choices = [lambda: run, lambda: _resumed(setting, run, saved, tol)]
        run = shards.switch(jnp.asarray(start.resumes), choices, (run, saved))

    control = run.state.control
    control = control._replace(phase=jnp.where(start.is_wanted, control.phase, DONE))
    status = jnp.where(start.is_wanted, run.status, Status.CONVERGED.value)
    run = run._replace(state=run.state._replace(control=control), status=status)
    return jax.tree.map(jnp.copy, shards.vary(run, shards.varying_axes(x)))


def _resumed(setting: Setting, fresh: Run, saved: State, tol: Array | None) -> Run:
    """Return a run that goes on from `saved`, or begins anew if the data or bounds have changed.

    One evaluation finds that out. A run that had ended begins anew too, unless it ended at a
    minimum and this call has no `tol`.
    """
    x, control, dtype = fresh.state.point.x, saved.control, fresh.report.fun.dtype
    value, _, gradient = setting.with_gradient(x)
    scatter = scales_of(control, saved.point.value.astype(dtype), setting.eps).scatter
    is_same = (
        jnp.abs(value - saved.point.value).astype(dtype) <= constants.SAME_VALUE_MARGIN * scatter
    )
    # Where the point is zero, other data may give the same value and another slope.
    free = (setting.space.free_gradient(x, g) for g in (gradient, saved.point.gradient))
    change = times(flat(vectors.subtract(*free)), saved.model.basis)
    is_same &= jnp.sum(change * change) <= constants.SAME_VALUE_MARGIN * scatter
    is_same &= (saved.bounds_checksum == fresh.state.bounds_checksum) & ~fresh.is_done
    stays_solved = is_same & control.is_minimum & (tol is None)
    goes_on = stays_solved | (is_same & (control.phase != START) & (control.phase != DONE))

    counts = fresh.counts.plus_gradients(1)
    norm = vectors.norm(setting.space.projected_gradient(x, gradient), setting.norm)
    report = fresh.report._replace(fun=value.astype(dtype), gradient_norm=norm, nfev=counts.nfev)
    anew = fresh.state._replace(point=Point(x, value, gradient))
    return fresh._replace(
        state=optax.tree.where(goes_on, saved, anew),
        status=jnp.where(stays_solved, Status.CONVERGED.value, fresh.status),
        counts=counts,
        report=report,
        history=fresh.history and history.record_once(fresh.history, report),
    )


@jax.numpy_rank_promotion("allow")
def _curvature(setting: Setting, state: State, hessians: Array) -> tuple[Array, Curvature]:
    """Return the count of Hessian-vector products, and the inverse Hessian with the errors."""
    point, model, control = state.point, state.model, state.control
    held, gradient = held_entries(setting.space, point), flat(point.gradient)
    resolution = resolve(
        model, point.value.astype(gradient.dtype), jnp.zeros_like(gradient), held, setting.eps
    )
    is_flat = resolution.is_flat | ~(model.curvatures > 0)
    # A curvature that the confirming pass did not find again determines nothing.
    is_flat |= control.has_confirmed & model.is_unstable
    inverse, standard_errors = errors.invert(model, is_flat, held)
    nhev, unflatten = hessians * gradient.size, vectors.join(point.gradient)[1]
    return nhev, Curvature(inverse, unflatten(standard_errors))
