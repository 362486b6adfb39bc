"""Newton's method as a solver for `minimize`."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.stored import from_stored, to_stored
from jaxcg._base.vectors import Vector
from jaxcg._newton import errors, loop
from jaxcg._newton.control import DONE, first_control, scales_of
from jaxcg._newton.loop import Run, Setting, State
from jaxcg._newton.model import Model, Resolution, first_basis, resolve, row_norms
from jaxcg._newton.trial import Point, Trial, flat, held_entries
from jaxcg._problem.staging import compiled
from jaxcg._run import history
from jaxcg._run.limits import Limits, Pause, no_counts
from jaxcg._run.result import Iteration
from jaxcg._run.seam import Curvature, Evaluation, Outcome, Start, admit

# Another compilation may round a value differently, by up to so many times its least noise.
_SAME_VALUE = 100


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Newton:
    setting: Setting
    history_rows: int = field(metadata={"static": True})

    def open(self, start: Start, saved: dict[str, Any] | None, limits: Limits) -> Run:
        state = saved and from_stored(saved, jax.eval_shape(_first_state, self.setting, start.x))
        return compiled(_open, self, start, state)

    def advance(self, run: Run, origin: Vector, limits: Limits, pause: Pause) -> Run:
        return loop.advance(self.setting, run, limits, pause)

    def close(self, run: Run) -> tuple[Outcome, dict[str, Any]]:
        x, value, gradient = run.state.point
        found = Evaluation(value, None, gradient)
        nhev, curvature = compiled(_curvature, self.setting, run.state, run.hessians)
        outcome = Outcome(x, found, run.status, run.counts, run.history, nhev, curvature)
        return outcome, to_stored(run.state)

    def blank_state(self, x: Vector) -> dict[str, Any]:
        return to_stored(jax.eval_shape(_first_state, self.setting, x))

    def units(self, run: Run) -> Vector:
        stiffness = row_norms(run.state.model.products)
        like = vectors.to_real(run.state.point.x)
        return vectors.join(like)[1](1 / jnp.where(stiffness > 0, stiffness, 1))


def _first_state(setting: Setting, x: Vector) -> State:
    basis, value = first_basis(flat(x)), setting.with_gradient.output_types[0]
    zeros = jnp.zeros_like(flat(x))
    return State(
        point=Point(x, jnp.zeros((), value.dtype), list(map(jnp.zeros_like, vectors.widen(x)))),
        model=Model(basis, jnp.zeros_like(basis), zeros),
        trial=Trial(x, zeros, jnp.bool_(False)),
        control=first_control(jnp.zeros((), zeros.dtype)),
        bounds_checksum=jnp.int32(0),
    )


def _open(solver: Newton, start: Start, saved: State | None) -> Run:
    setting, counts = solver.setting, start.counts or no_counts()
    x, status, checksum = admit(setting.space.box, start.x)
    state = _first_state(setting, x)._replace(bounds_checksum=checksum)
    norm = zero = state.control.first_value
    if saved is not None:
        choices = [lambda: state, lambda: _resumed(setting, state, saved)]
        state = shards.switch(jnp.asarray(start.resumes), choices, (state, saved))
        spent = jnp.asarray(start.resumes, jnp.int32)
        counts = counts._replace(nfev=counts.nfev + spent, njev=counts.njev + spent)
        norm = vectors.norm(setting.space.projected_gradient(x, state.point.gradient), setting.norm)

    phase = jnp.where(start.is_wanted, state.control.phase, DONE)
    state = state._replace(control=state.control._replace(phase=phase))
    status = jnp.where(start.is_wanted, status, 0)
    value = state.point.value.astype(zero.dtype)
    report = Iteration(counts.nit, value, norm, zero, counts.nfev, jnp.bool_(False))
    rows = start.history or history.blank(solver.history_rows, zero.dtype)
    if rows is not None and saved is not None:
        is_under_way = state.control.phase > 0
        rows = optax.tree.where(is_under_way, history.record_once(rows, report), rows)
    run = Run(state, status, counts, jnp.int32(0), report, rows)
    return jax.tree.map(jnp.copy, shards.vary(run, shards.varying_axes(x)))


def _resumed(setting: Setting, fresh: State, saved: State) -> State:
    """The saved state, unless the data or the bounds have changed since."""
    value, _, gradient = setting.with_gradient(fresh.point.x)
    noise = scales_of(saved.control, saved.point.value, setting.eps).noise
    is_same = jnp.abs(value - saved.point.value) <= _SAME_VALUE * noise
    is_same &= saved.bounds_checksum == fresh.bounds_checksum
    fresh = fresh._replace(point=Point(fresh.point.x, value, gradient))
    return optax.tree.where(is_same, saved, fresh)


def _curvature(setting: Setting, state: State, hessians: Array) -> tuple[Array, Curvature]:
    point, model, control = state.point, state.model, state.control
    held, gradient = held_entries(setting.space, point), flat(point.gradient)
    known: Resolution = resolve(model, point.value, jnp.zeros_like(gradient), held, setting.eps)
    is_flat = known.is_flat | ~(model.curvatures > 0) | (control.has_confirmed & model.is_unstable)
    inverse, roots = errors.invert(model, is_flat, held)
    return hessians * gradient.size, Curvature(inverse, vectors.join(point.gradient)[1](roots))
