"""The two forms of a first-order solve in progress.

A `State` is what is stored between calls. A `Run` is what the loop carries: it adds what matters
only within one call.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector
from jaxcg._first_order.control import DONE, Control, first_control
from jaxcg._first_order.progress import Progress, blank_progress
from jaxcg._first_order.stop.seam import Stop
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.state import DescentScalars, DescentVectors, blank_scalars, blank_vectors
from jaxcg._iteration.survey import MOST_GRADIENTS, survey
from jaxcg._run.limits import Counts, no_counts
from jaxcg._run.result import Iteration
from jaxcg._run.seam import Evaluation, admit


@stored_as("x gradient aux_leaves", objective_value="value")
class Best(NamedTuple):
    """The lowest point so far. Only a search that may go uphill needs one."""

    x: Vector
    """The point itself."""
    value: Array
    """The value there, as the objective returned it. When a layer changes the objective, it is set
    to `no_limit`, so that the next point replaces this one."""
    gradient: Vector
    """The gradient there."""
    aux_leaves: list[Array] | None
    """The leaves of the aux data there, or None if there are none."""


@stored_as("x progress counts best stop candidate", trail="vectors", course="scalars")
class State(NamedTuple):
    """All that a later call needs in order to go on."""

    x: Vector
    """The current point."""
    vectors: DescentVectors
    """The gradient, the direction, and what the method and the scale have learned."""
    scalars: DescentScalars
    """The scalars of the point and the direction."""
    progress: Progress
    """The records from which a stall is told."""
    counts: Counts
    """The numbers of iterations, evaluations and restarts so far."""
    best: Best | None
    """The lowest point so far, or None if the search never goes uphill."""
    stop: Any
    """The stop's state."""
    candidate: Any
    """The stop's vectors, or None if it keeps none."""


class Run(NamedTuple):
    """All that the loop carries from one pass to the next."""

    x: Vector
    """The current point."""
    descent: DescentVectors
    """As `State.vectors`."""
    control: Control
    """All the scalars."""
    last: Evaluation
    """The latest evaluation with a gradient, which may be that of a trial."""
    best: Best | None
    """As `State.best`."""
    candidate: Any
    """As `State.candidate`."""
    history: Iteration | None
    """The recorded iterations, or None if none are wanted."""

    @property
    def counts(self) -> Counts:
        return self.control.counts

    @property
    def report(self) -> Iteration:
        return self.control.report

    @property
    def status(self) -> Array:
        return self.control.status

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
    descent = blank_vectors(x, algorithm.quasi_newton, is_preconditioned, algorithm.hierarchies)
    descent = descent._replace(scale=descent.scale and descent.scale.ready_for_survey())
    size = vectors.norm(vectors.widen(x), jnp.inf)
    progress = blank_progress(scalars.value)._replace(first_size=size)
    counts = no_counts()
    value, aux = algorithm.objective.blank()
    best = Best(x, value, descent.gradient, jax.tree.leaves(aux) or None)
    goes_uphill = algorithm.search.window > 1
    own = stop.first_state(scalars.value), stop.first_candidate(algorithm, x)
    return State(x, descent, scalars, progress, counts, best if goes_uphill else None, *own)


def surveyed(algorithm: Algorithm, state: State, maxfev: Array | None) -> State:
    """Return the state after a survey of its cells, if the budget leaves room for a solve too."""
    scale, counts = state.vectors.scale, state.counts
    assert scale is not None
    can_spare = jnp.bool_(True) if maxfev is None else maxfev > counts.nfev + MOST_GRADIENTS + 1
    scale, spent = survey(algorithm, state.x, scale, state.progress.first_size, can_spare)
    # XLA would make the blank gradient and direction first, and hold them throughout the survey.
    # They wait for it if they depend on its count, though that is never negative.
    gradient, direction = (
        [jnp.where(spent < 0, 0, leaf) for leaf in vector]
        for vector in (state.vectors.gradient, state.vectors.direction)
    )
    descent = state.vectors._replace(gradient=gradient, direction=direction, scale=scale)
    return state._replace(vectors=descent, counts=counts.plus_gradients(spent))


def open_run(algorithm: Algorithm, state: State, rows: Iteration | None) -> Run:
    """Return the run that goes on from `state`, with `rows` for its history."""
    x, status, checksum = admit(algorithm.space, state.x)
    # Under other bounds, the state's direction and gradient are another problem's.
    has_started = state.progress.has_started & (state.progress.bounds_checksum == checksum)
    progress = state.progress._replace(has_started=has_started, bounds_checksum=checksum)
    control = first_control(state.scalars, progress, state.counts, status, state.stop)
    last = Evaluation(*algorithm.objective.blank(), state.vectors.gradient)
    return Run(x, state.vectors, control, last, state.best, state.candidate, rows)
