"""The state from which a solve goes on, and the run that is made of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.state import DescentScalars, DescentVectors, blank_scalars, blank_vectors
from jaxcg._iteration.vectors import Vector
from jaxcg._solver import history
from jaxcg._solver.control import Control, first_control
from jaxcg._solver.result import Iteration, Status
from jaxcg._solver.stopping import RUNNING, Counts, Progress, blank_progress


class Best(NamedTuple):
    """The lowest point so far. Only a search that may go uphill needs one."""

    x: Vector
    value: Array
    gradient: Vector
    aux_leaves: list[Array] | None


class State(NamedTuple):
    x: Vector
    vectors: DescentVectors
    scalars: DescentScalars
    progress: Progress
    counts: Counts
    best: Best | None


class Evaluation(NamedTuple):
    value: Array
    aux: Any
    gradient: Vector


class Run(NamedTuple):
    x: Vector
    descent: DescentVectors
    control: Control
    last: Evaluation
    best: Best | None
    history: Iteration | None

    def state(self) -> State:
        control = self.control
        return State(
            self.x, self.descent, control.descent, control.progress, control.counts, self.best
        )


def first_state(algorithm: Algorithm, x: Vector) -> State:
    x = algorithm.space.clip(x)
    scalars = blank_scalars(x, algorithm.search.window)
    is_preconditioned = algorithm.space.preconditioner is not None
    descent = blank_vectors(x, algorithm.quasi_newton, is_preconditioned, algorithm.learns_scale)
    size = vectors.norm(vectors.widen(x), jnp.inf)
    progress = blank_progress(scalars.value)._replace(first_size=size)
    counts = Counts(*[jnp.int32(0)] * len(Counts._fields))
    value, aux = algorithm.objective.blank()
    best = Best(x, value, descent.gradient, jax.tree.leaves(aux) or None)
    goes_uphill = algorithm.search.window > 1
    return State(x, descent, scalars, progress, counts, best if goes_uphill else None)


def open_run(algorithm: Algorithm, state: State, history_rows: int) -> Run:
    box, x = algorithm.space.box, algorithm.space.clip(state.x)
    is_finite = jnp.isfinite(vectors.dot(vectors.zeros_like(x), vectors.widen(x)))
    status = jnp.where(is_finite, jnp.int32(RUNNING), Status.NONFINITE_START.value)
    checksum = jnp.int32(0)
    if box is not None:
        status = jnp.where(box.is_valid(), status, Status.INVALID_BOUNDS.value)
        x, checksum = vectors.where(box.is_valid(), x, state.x), box.checksum(x)
    # Under other bounds, the state's direction and gradient are another problem's.
    has_started = state.progress.has_started & (state.progress.bounds_checksum == checksum)
    progress = state.progress._replace(has_started=has_started, bounds_checksum=checksum)
    control = first_control(state.scalars, progress, state.counts, status)
    last = Evaluation(*algorithm.objective.blank(), state.vectors.gradient)
    rows = history.blank(history_rows, control.trial_step.dtype) if history_rows else None
    return Run(x, state.vectors, control, last, state.best, rows)
