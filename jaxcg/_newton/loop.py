"""The loop of Newton's method. Each pass takes one value, gradient and Hessian.

A pass that moves the current point is an *iteration*. The other passes evaluate the start, have
their step rejected, or check a point that seems converged.
"""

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
from jaxcg._newton import acceptance, constants, stopping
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setting:
    """What stays fixed while iterating."""

    with_gradient: Staged
    """The function that returns the value, the aux data and the gradient at a point."""
    space: Space
    """The space of the unknowns, with any bounds but without a preconditioner."""
    norm: float = field(metadata=_STATIC)
    """The order of the norm of the gradient that is reported and compared with `tol`."""
    eps: float = field(metadata=_STATIC)
    """The coarsest machine epsilon that enters a value."""
    hessians: Hessians = field(metadata=_STATIC)
    """The way in which Hessians are taken."""
    has_curvature_jumps: bool = field(metadata=_STATIC)
    """Whether the curvature is known to jump, as a penalty's does at the limit of an inequality."""


@stored_as("point model trial control bounds_checksum")
class State(NamedTuple):
    """What is saved, so that a later call can go on."""

    point: Point
    """The current point, which is the last one that was accepted."""
    model: Model
    """The Hessian there, in the basis for the next pass."""
    trial: Trial
    """The point that the next pass evaluates."""
    control: Control
    """The phase, the damping and the other scalars."""
    bounds_checksum: Array
    """A checksum by which a resumed run notices that the bounds have changed."""


class Run(NamedTuple):
    """All that changes during one call."""

    state: State
    """The part that is saved."""
    status: Array
    """`RUNNING`, or the `Status` with which the run has ended."""
    counts: Counts
    """The iterations and evaluations of the whole solve."""
    hessians: Array
    """How many Hessians this call has taken."""
    report: Iteration
    """The latest iteration, as a callback sees it."""
    history: Iteration | None
    """The reports so far, if the user has asked for them."""

    @property
    def is_done(self) -> Array:
        return self.status != RUNNING


class _Sums(NamedTuple):
    """The sums over a model that an `Outlook` is made from. Counts are in floating point."""

    decrement: Array
    """What an undamped step would gain."""
    rounding_loss: Array
    """The change of loss that rounding the unknowns causes."""
    unstable: Array
    """The number of directions whose curvature is not stable."""
    unresolved: Array
    """The number of directions that are unresolved, but not singular."""
    negative: Array
    """A count that is positive if the lowest curvature is negative beyond rounding."""
    stable_negative: Array
    """The number of directions whose negative curvature has come out much the same again."""


def advance(setting: Setting, run: Run, limits: Limits, pause: Pause) -> Run:
    """Make passes until the run ends, a budget is spent or the pause is due."""

    def goes_on(run: Run) -> Array:
        phase = run.state.control.phase
        pauses = pause.is_due(run.counts) & ~run.state.control.is_start
        return (phase != DONE) & (_status_of_budget(setting, run, limits) == RUNNING) & ~pauses

    run = shards.while_loop(goes_on, lambda run: _pass(setting, run, limits.tol), run)
    return run._replace(
        status=jnp.where(run.is_done, run.status, _status_of_budget(setting, run, limits))
    )


def _status_of_budget(setting: Setting, run: Run, limits: Limits) -> Array:
    """Return the status of a budget that does not allow the next pass, or else `RUNNING`.

    A spent budget does not change the phase, so a resumed run goes on as an unbroken one would.
    """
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
    """Evaluate and judge the trial, update the model, and form the next trial."""
    point, model, trial, control, checksum = run.state
    space, eps = setting.space, setting.eps
    n, is_fresh = model.curvatures.size, control.phase == START

    new, products, held = _evaluate(setting, run.state)
    projected = times(model.basis.T, products)
    was_held = held_entries(space, point)
    free = jnp.where(was_held, 0, flat(point.gradient)), jnp.where(held, 0, flat(new.gradient))
    norm = vectors.norm(space.projected_gradient(new.x, new.gradient), setting.norm)
    seen = compare(model, point, new, trial, projected, free, norm)
    judge = functools.partial(
        acceptance.judge, n=n, eps=eps, has_curvature_jumps=setting.has_curvature_jumps
    )
    verdict = in_one_kernel(judge, control, seen, tol)

    # A fresh basis knows only the sizes of the unknowns, so it is whitened with estimates first.
    first = first_curvatures(flat(new.x), seen.value_after, flat(new.gradient), projected)
    factors = jnp.where(is_fresh, jax.lax.rsqrt(first), 1)
    new = _restore_unused(point, new, model, control.is_start)
    point, held, gradient = optax.tree.where(
        verdict.moves, (new, held, free[1]), (point, was_held, free[0])
    )
    # With hundreds of unknowns the eigenvectors are most of a pass, and a rejection needs none.
    old = run.state.model
    choices = [lambda: old, lambda: diagonalise(old.basis, products, projected, factors)]
    model = shards.switch(verdict.renews_model, choices, like=products)

    resolution = resolve(model, point.value.astype(gradient.dtype), gradient, held, eps)
    sums = _sum_up(model, resolution, flat(point.x), eps)
    conclude = functools.partial(_conclude, has_bounds=space.has_bounds, eps=eps)
    counts = run.counts.plus_gradients(setting.hessians.points(n))
    # The state and the history are taken out, so that only scalars go through the kernel.
    scalars = run._replace(state=None, counts=counts, history=None)  # type: ignore[arg-type]
    control, scalars = in_one_kernel(conclude, control, scalars, seen, verdict, sums, tol)

    model, trial = next_trial(space, point.x, model, resolution, held, control, eps)
    if space.has_bounds:  # A start that was not finite is tried again just inside the bounds.
        inside = space.inside(point.x)
        anew = model._replace(basis=first_basis(flat(inside))), trial._replace(x=inside)
        model, trial = optax.tree.where(control.phase == START, anew, (model, trial))
    rows = run.history and history.record_once(run.history, scalars.report)
    return scalars._replace(state=State(point, model, trial, control, checksum), history=rows)


def _evaluate(setting: Setting, state: State) -> tuple[Point, Array, Array]:
    """Return the evaluated trial, its Hessian times the basis, and its held entries."""
    phase, basis, space = state.control.phase, state.model.basis, setting.space
    new, products_of = setting.hessians.at(
        state.trial.x, setting.with_gradient, space, state.control, setting.eps
    )
    held = held_entries(space, new)
    if not space.has_bounds:
        products = products_of(basis)
    else:  # Hessians that are compared with the current one must leave out the same entries.
        held = jnp.where(state.control.is_past_exploring, held_entries(space, state.point), held)
        products = without_held(products_of, basis, held, phase != START)
    # A Hessian may overflow where the gradient does not. The damping alone then sets the step.
    return new, jnp.where(jnp.all(jnp.isfinite(products)), products, 0), held


def _restore_unused(old: Point, new: Point, model: Model, is_start: Array) -> Point:
    """Return `new`, with the old value of each unknown that the loss seems not to depend on."""
    x, unflatten = vectors.join(old.x)
    is_unused = (flat(old.gradient) == 0) & (flat(new.gradient) == 0) & ~is_start
    is_unused &= jnp.all(model.products == 0, axis=1)
    return new._replace(x=unflatten(jnp.where(is_unused, x, flat(new.x))))


@jax.numpy_rank_promotion("allow")
def decrement(setting: Setting, state: State) -> Array:
    """Return what an undamped step from the current point would gain."""
    point, held = state.point, held_entries(setting.space, state.point)
    gradient = jnp.where(held, 0, flat(point.gradient))
    value = point.value.astype(gradient.dtype)
    resolution = resolve(state.model, value, gradient, held, setting.eps)
    return _sum_up(state.model, resolution, flat(point.x), setting.eps).decrement


def _sum_up(model: Model, resolution: Resolution, x: Array, eps: float) -> _Sums:
    """Reduce the model to the scalars that `stopping` needs, in one pass over memory."""
    slopes = resolution.slopes
    gains = slopes * (slopes / resolution.curvatures) / 2
    flags = [
        model.is_unstable,
        resolution.is_unresolved & ~resolution.is_singular,
        jnp.broadcast_to(has_negative_curvature(model, resolution), x.shape),
        # Whitening has made the last negative curvature −1. A curvature that has lost half of its
        # digits by cancellation may repeat although it is noise.
        (jnp.abs(model.curvatures + 1) < constants.STABLE_NEGATIVE_CURVATURE_CHANGE)
        & (resolution.uncancelled_share > eps**0.5),
    ]
    terms = [
        jnp.where(resolution.is_unresolved & (slopes != 0), jnp.inf, gains),
        (eps * x * resolution.stiffness) ** 2 / 2,
        *(flag.astype(x.dtype) for flag in flags),
    ]
    return _Sums._make(vectors.reduce([terms], x.dtype))


def _conclude(
    control: Control,
    run: Run,
    seen: Comparison,
    verdict: Verdict,
    sums: _Sums,
    tol: Array | None,
    has_bounds: bool,
    eps: float,
) -> tuple[Control, Run]:
    """Count and report any iteration, and return the next control with the updated run."""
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

    outlook = Outlook(
        value=jnp.where(verdict.moves, seen.value_after, seen.value_before),
        gradient_norm=report.gradient_norm,
        decrement=sums.decrement,
        rounding_loss=sums.rounding_loss,
        is_stable=sums.unstable == 0,
        is_unresolved=sums.unresolved > 0,
        has_negative_curvature=sums.negative > 0,
        has_stable_negative_curvature=sums.stable_negative > 0,
    )
    control, status = stopping.decide(control, verdict, outlook, tol, has_bounds, eps)
    # A start that was refused is evaluated once, and keeps its status.
    control = control._replace(phase=jnp.where(run.is_done, DONE, control.phase))
    status = jnp.where(run.is_done, run.status, status)
    return control, run._replace(
        status=status, counts=counts, hessians=run.hessians + 1, report=report
    )
