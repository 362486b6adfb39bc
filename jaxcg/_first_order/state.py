"""The state from which a solve goes on, and the run that is made of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector
from jaxcg._first_order.control import DONE, Control, first_control
from jaxcg._first_order.stopping import Progress, blank_progress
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


@stored_as(
    "least_work work length slope lowest is_smooth rounds failures attempts steps idle_steps",
    objective_value="value",
)
class Check(NamedTuple):
    """What `check.py` remembers."""

    value: Array
    """The candidate's."""
    least_work: Array
    """That is wanted of the long nudge in the first round."""
    work: Array
    """That is wanted of the short nudge, and then what the latest nudge did."""
    length: Array
    """Of the short nudge, in each unknown's unit."""
    slope: Array
    """Of a usual entry at its peak, in its unit."""
    lowest: Array
    """Height, on the way back."""
    is_smooth: Array
    rounds: Array
    """Since the last clear gain."""
    failures: Array
    """Rounds that have settled nothing about this candidate."""
    attempts: Array
    """Corrections of the nudge, and then of the units."""
    steps: Array
    idle_steps: Array


@stored_as("x gradient peak check", objective_value="value")
class Candidate(NamedTuple):
    """The point at which a solve without `tol` last came to rest."""

    x: Vector
    value: Array
    gradient: Vector
    peak: Vector
    check: Check


@stored_as("x progress counts best candidate", trail="vectors", course="scalars")
class State(NamedTuple):
    x: Vector
    vectors: DescentVectors
    scalars: DescentScalars
    progress: Progress
    counts: Counts
    best: Best | None
    candidate: Candidate | None


class Run(NamedTuple):
    x: Vector
    descent: DescentVectors
    control: Control
    last: Evaluation
    best: Best | None
    candidate: Candidate | None
    history: Iteration | None

    @property
    def counts(self) -> Counts:
        return self.control.counts

    @property
    def report(self) -> Iteration:
        return self.control.report

    @property
    def is_done(self) -> Array:
        """Without a candidate to nudge, a run is over when it comes to rest."""
        is_over, rests = self.control.phase == DONE, self.control.wants_review
        return is_over | rests if self.candidate is None and rests is not None else is_over

    def iterate(self) -> Vector:
        """The point that the latest iteration reached."""
        if self.candidate is None:
            return self.x
        return vectors.where(self.control.progress.is_away, self.candidate.x, self.x)

    def state(self) -> State:
        control = self.control
        return State(
            self.x,
            self.descent,
            control.descent,
            control.progress,
            control.counts,
            self.best,
            self.candidate,
        )


def first_state(algorithm: Algorithm, x: Vector) -> State:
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
    return State(x, descent, scalars, progress, counts, best if goes_uphill else None, None)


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
    can_spare = jnp.bool_(True) if maxfev is None else maxfev > 2
    choices = [
        lambda: scale,
        lambda: scale.with_used(evaluate(algorithm.space.point(x, size, jitter))[2]),
    ]
    descent, spent = (
        state.vectors._replace(scale=shards.switch(can_spare, choices, x)),
        jnp.int32(can_spare),
    )
    return state._replace(vectors=descent, counts=state.counts._replace(nfev=spent, njev=spent))


def blank_candidate(algorithm: Algorithm, x: Vector) -> Candidate:
    zeros, zero, none = vectors.zeros_like(x), jnp.zeros((), vectors.scalar_dtype(x)), jnp.int32(0)
    check = Check(zero, zero, zero, zero, zero, zero, jnp.bool_(False), *[none] * 5)
    return Candidate(x, algorithm.objective.blank()[0], zeros, vectors.parts(zeros), check)


def open_run(algorithm: Algorithm, state: State, rows: Iteration | None) -> Run:
    x, status, checksum = admit(algorithm.space.box, state.x)
    # Under other bounds, the state's direction and gradient are another problem's.
    has_started = state.progress.has_started & (state.progress.bounds_checksum == checksum)
    progress = state.progress._replace(has_started=has_started, bounds_checksum=checksum)
    control = first_control(state.scalars, progress, state.counts, status, algorithm.default_stop)
    last = Evaluation(*algorithm.objective.blank(), state.vectors.gradient)
    return Run(x, state.vectors, control, last, state.best, state.candidate, rows)
