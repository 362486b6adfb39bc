"""The state from which a solve goes on, and the run that is made of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector
from jaxcg._first_order.control import DONE, Control, first_control
from jaxcg._first_order.progress import Progress, blank_progress
from jaxcg._first_order.stop.seam import Stop
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.state import DescentScalars, DescentVectors, blank_scalars, blank_vectors
from jaxcg._run.limits import Counts, no_counts
from jaxcg._run.result import Iteration
from jaxcg._run.seam import Evaluation, admit

# A share of the start's largest entry that rounding does not swallow.
_JITTER = 1e-3


@stored_as("x gradient aux_leaves", objective_value="value")
class Best(NamedTuple):
    """The lowest point so far. Only a search that may go uphill needs one."""

    x: Vector
    value: Array
    gradient: Vector
    aux_leaves: list[Array] | None


@stored_as("x progress counts best stop candidate", trail="vectors", course="scalars")
class State(NamedTuple):
    x: Vector
    vectors: DescentVectors
    scalars: DescentScalars
    progress: Progress
    counts: Counts
    best: Best | None
    stop: Any
    """The stop's memory."""
    candidate: Any
    """The stop's vectors."""


class Run(NamedTuple):
    x: Vector
    descent: DescentVectors
    control: Control
    last: Evaluation
    best: Best | None
    candidate: Any
    history: Iteration | None

    @property
    def counts(self) -> Counts:
        return self.control.counts

    @property
    def report(self) -> Iteration:
        return self.control.report

    @property
    def is_done(self) -> Array:
        return self.control.phase == DONE

    def state(self) -> State:
        control = self.control
        return State(
            self.x,
            self.descent,
            control.descent,
            control.progress,
            control.counts,
            self.best,
            control.stop,
            self.candidate,
        )


def first_state(algorithm: Algorithm, stop: Stop, x: Vector) -> State:
    x = algorithm.space.clip(x)
    scalars = blank_scalars(x, algorithm.search.window)
    is_preconditioned = algorithm.space.preconditioner is not None
    descent = blank_vectors(x, algorithm.quasi_newton, is_preconditioned, algorithm.grids)
    size = vectors.norm(vectors.widen(x), jnp.inf)
    progress = blank_progress(scalars.value)._replace(first_size=size)
    counts = no_counts()
    value, aux = algorithm.objective.blank()
    best = Best(x, value, descent.gradient, jax.tree.leaves(aux) or None)
    goes_uphill = algorithm.search.window > 1
    own = stop.first_memory(scalars.value), stop.first_candidate(algorithm, x)
    return State(x, descent, scalars, progress, counts, best if goes_uphill else None, *own)


def with_used_entries(algorithm: Algorithm, state: State, maxfev: Array | None) -> State:
    """Spend a gradient near the start to find the entries of grids that the loss ignores. At the
    start itself, that of a whole flat region may be zero."""
    scale, evaluate, x = state.vectors.scale, algorithm.objective.with_gradient, state.x
    assert scale is not None and evaluate is not None
    size = _JITTER * jnp.where(state.progress.first_size > 0, state.progress.first_size, 1)
    parts = vectors.random_like(vectors.parts(vectors.widen(x)), jnp.int32(0))
    jitter = vectors.from_parts(parts, vectors.widen(x))
    jitter = [
        leaf * int(bool(axes)) for leaf, axes in zip(jitter, algorithm.grids or (), strict=True)
    ]
    can_spare = jnp.bool_(True) if maxfev is None else maxfev > state.counts.nfev + 2
    choices = [
        lambda: scale,
        lambda: scale.with_used(evaluate(algorithm.space.point(x, size, jitter))[2]),
    ]
    descent, spent = (
        state.vectors._replace(scale=shards.switch(can_spare, choices, x)),
        jnp.int32(can_spare),
    )
    counts = state.counts._replace(nfev=state.counts.nfev + spent, njev=state.counts.njev + spent)
    return state._replace(vectors=descent, counts=counts)


def open_run(algorithm: Algorithm, state: State, rows: Iteration | None) -> Run:
    x, status, checksum = admit(algorithm.space.box, state.x)
    # Under other bounds, the state's direction and gradient are another problem's.
    has_started = state.progress.has_started & (state.progress.bounds_checksum == checksum)
    progress = state.progress._replace(has_started=has_started, bounds_checksum=checksum)
    control = first_control(state.scalars, progress, state.counts, status, state.stop)
    last = Evaluation(*algorithm.objective.blank(), state.vectors.gradient)
    return Run(x, state.vectors, control, last, state.best, state.candidate, rows)
