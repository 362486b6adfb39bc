"""The loop of Newton's method. Each pass takes one value, gradient and Hessian."""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import times
from jaxcg._iteration.space import Space
from jaxcg._newton import acceptance, stopping
from jaxcg._newton.acceptance import Verdict
from jaxcg._newton.control import DONE, EXPLORE, START, STEP, Control
from jaxcg._newton.hessians import Hessians
from jaxcg._newton.model import (
    Model,
    Resolution,
    diagonalise,
    first_basis,
    first_curvatures,
    resolve,
)
from jaxcg._newton.step import has_negative_curvature, next_trial
from jaxcg._newton.stopping import Outlook
from jaxcg._newton.trial import (
    Comparison,
    Point,
    Trial,
    compare,
    flat,
    held_entries,
    without_held,
)
from jaxcg._run import history
from jaxcg._run.limits import RUNNING, Counts, Limits, Pause
from jaxcg._run.result import Iteration, Status
from jaxcg._tracing.one_kernel import in_one_kernel
from jaxcg._tracing.staging import Staged

_STATIC = {"static": True}
# A negative curvature that is this near to the last one is no noise, unless most digits cancel.
_SAME_CURVATURE = 0.1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setting:
    """What stays fixed while iterating."""

    with_gradient: Staged
    space: Space
    norm: float = field(metadata=_STATIC)
    eps: float = field(metadata=_STATIC)
    """The coarsest machine epsilon that enters a value."""
    hessians: Hessians = field(metadata=_STATIC)
    has_joints: bool = field(metadata=_STATIC)
    """Whether the curvature is known to jump, as a penalty's does at the limit of an inequality."""


@stored_as("point model trial control bounds_checksum")
class State(NamedTuple):
    point: Point
    """The best so far, and the one that the model is for."""
    model: Model
    trial: Trial
    control: Control
    bounds_checksum: Array


class Run(NamedTuple):
    state: State
    status: Array
    counts: Counts
    hessians: Array
    """How many this call has taken."""
    report: Iteration
    history: Iteration | None

    @property
    def is_done(self) -> Array:
        return self.status != RUNNING


def advance(setting: Setting, run: Run, limits: Limits, pause: Pause) -> Run:
    def goes_on(run: Run) -> Array:
        phase = run.state.control.phase
        pauses = pause.is_due(run.counts) & ~run.state.control.is_start
        return (phase != DONE) & (_status_of_budget(setting, run, limits) == RUNNING) & ~pauses

    run = shards.while_loop(goes_on, lambda run: _pass(setting, run, limits.tol), run)
    return run._replace(
        status=jnp.where(run.is_done, run.status, _status_of_budget(setting, run, limits))
    )


def _status_of_budget(setting: Setting, run: Run, limits: Limits) -> Array:
    """The phase stays as it is, so that a resumed run goes on as an unbroken one would."""
    phase, status = run.state.control.phase, jnp.int32(RUNNING)
    if limits.maxfev is not None:
        needed = run.counts.nfev + setting.hessians.points(run.state.model.curvatures.size)
        status = jnp.where(needed > limits.maxfev, Status.MAX_EVALUATIONS.value, status)
    may_move = (phase == STEP) | (phase == EXPLORE)
    is_spent = may_move & (run.counts.nit >= limits.maxiter)
    return jnp.where(is_spent, Status.MAX_ITERATIONS.value, status)


# Matrices are scaled by broadcasting, whatever the user forbids in their own code.
@jax.numpy_rank_promotion("allow")
def _pass(setting: Setting, run: Run, tol: Array | None) -> Run:
    (point, model, trial, control, checksum), space, eps = run.state, setting.space, setting.eps
    n, is_fresh = model.curvatures.size, control.phase == START

    new, products, held = _evaluate(setting, run.state)
    projected = times(model.basis.T, products)
    was_held = held_entries(space, point)
    free = jnp.where(was_held, 0, flat(point.gradient)), jnp.where(held, 0, flat(new.gradient))
    norm = vectors.norm(space.projected_gradient(new.x, new.gradient), setting.norm)
    seen = compare(model, point, new, trial, projected, free, norm)
    judge = functools.partial(acceptance.judge, n=n, eps=eps, has_joints=setting.has_joints)
    verdict = in_one_kernel(judge, control, seen, tol)

    first = first_curvatures(flat(new.x), seen.value_after, flat(new.gradient), projected)
    factors = jnp.where(is_fresh, jax.lax.rsqrt(first), 1)
    new = _leave_unused(point, new, model, control.is_start)
    point, held, gradient = optax.tree.where(
        verdict.moves, (new, held, free[1]), (point, was_held, free[0])
    )
    # With hundreds of unknowns the eigenvectors are most of a pass, and a rejection needs none.
    old = run.state.model
    choices = [lambda: old, lambda: diagonalise(old.basis, products, projected, factors)]
    model = shards.switch(verdict.renews_model, choices, like=products)

    resolution = resolve(model, point.value.astype(gradient.dtype), gradient, held, eps)
    sums = _survey(model, resolution, flat(point.x), eps)
    conclude = functools.partial(_conclude, has_bounds=space.has_bounds, eps=eps)
    counts = run.counts.plus_gradients(setting.hessians.points(n))
    scalars = run._replace(state=None, counts=counts, history=None)  # type: ignore[arg-type]
    control, scalars = in_one_kernel(conclude, control, scalars, seen, verdict, sums, tol)

    model, trial = next_trial(space, point.x, model, resolution, held, control, eps)
    if space.has_bounds:
        inside = space.inside(point.x)
        anew = model._replace(basis=first_basis(flat(inside))), trial._replace(x=inside)
        model, trial = optax.tree.where(control.phase == START, anew, (model, trial))
    rows = run.history and history.record_once(run.history, scalars.report)
    return scalars._replace(state=State(point, model, trial, control, checksum), history=rows)


def _evaluate(setting: Setting, state: State) -> tuple[Point, Array, Array]:
    """The trial point, its Hessian times the basis, and its held entries."""
    phase, basis, space = state.control.phase, state.model.basis, setting.space
    new, products_of = setting.hessians.at(
        state.trial.x, setting.with_gradient, space, state.control, setting.eps
    )
    held = held_entries(space, new)
    if not space.has_bounds:
        products = products_of(basis)
    else:  # Hessians that are compared with the current one must leave out the same entries.
        held = jnp.where(phase > EXPLORE, held_entries(space, state.point), held)
        products = without_held(products_of, basis, held, phase != START)
    # A Hessian may overflow where the gradient does not. The damping alone then sets the step.
    return new, jnp.where(jnp.all(jnp.isfinite(products)), products, 0), held


def _leave_unused(old: Point, new: Point, model: Model, is_start: Array) -> Point:
    """An unknown that the loss does not depend on stays where it is."""
    x, unflatten = vectors.join(old.x)
    is_unused = (flat(old.gradient) == 0) & (flat(new.gradient) == 0) & ~is_start
    is_unused &= jnp.all(model.products == 0, axis=1)
    return new._replace(x=unflatten(jnp.where(is_unused, x, flat(new.x))))


@jax.numpy_rank_promotion("allow")
def decrement(setting: Setting, state: State) -> Array:
    """What an undamped step from the current point would gain."""
    point, held = state.point, held_entries(setting.space, state.point)
    gradient = jnp.where(held, 0, flat(point.gradient))
    known = resolve(state.model, point.value.astype(gradient.dtype), gradient, held, setting.eps)
    return _survey(state.model, known, flat(point.x), setting.eps)[0]


def _survey(model: Model, resolution: Resolution, x: Array, eps: float) -> list[Array]:
    """The two sums of an `Outlook`, and for each of its flags a count of directions."""
    slopes = resolution.slopes
    gains = slopes * (slopes / resolution.curvatures) / 2
    flags = [
        model.is_unstable,
        resolution.is_unresolved & ~resolution.is_singular,
        jnp.broadcast_to(has_negative_curvature(model, resolution), x.shape),
        (jnp.abs(model.curvatures + 1) < _SAME_CURVATURE) & (resolution.share_left > eps**0.5),
    ]
    terms = [
        jnp.where(resolution.is_unresolved & (slopes != 0), jnp.inf, gains),
        (eps * x * resolution.stiffness) ** 2 / 2,
        *(flag.astype(x.dtype) for flag in flags),
    ]
    return vectors.reduce([terms], x.dtype)


def _conclude(
    control: Control,
    run: Run,
    seen: Comparison,
    verdict: Verdict,
    sums: list[Array],
    tol: Array | None,
    has_bounds: bool,
    eps: float,
) -> tuple[Control, Run]:
    """Count the iteration, and say what follows it."""
    is_iteration = verdict.moves & ~control.is_start
    counts = run.counts._replace(nit=run.counts.nit + is_iteration.astype(jnp.int32))
    length = jnp.where(is_iteration, seen.length, 0)
    latest = run.report._replace(
        nit=counts.nit,
        fun=seen.value_after,
        gradient_norm=seen.gradient_norm,
        step=length,
        nfev=counts.nfev,
    )
    report = optax.tree.where(verdict.moves, latest, run.report)

    decrement, rounding_loss, unstable, *others = sums
    outlook = Outlook(
        jnp.where(verdict.moves, seen.value_after, seen.value_before),
        report.gradient_norm,
        decrement,
        rounding_loss,
        unstable == 0,
        *(count > 0 for count in others),
    )
    control, status = stopping.decide(control, verdict, outlook, tol, has_bounds, eps)
    # A start that was refused is evaluated once, and keeps its status.
    control = control._replace(phase=jnp.where(run.is_done, DONE, control.phase))
    status = jnp.where(run.is_done, run.status, status)
    return control, run._replace(
        status=status, counts=counts, hessians=run.hessians + 1, report=report
    )
