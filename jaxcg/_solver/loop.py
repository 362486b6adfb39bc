"""The loop of `minimize`: one gradient per pass, whatever that pass is for.

So the gradient is compiled once, and under `vmap` no problem waits for another's line search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.direction import form_direction
from jaxcg._iteration.line import LineSearch, evaluate, line_of, run_probes, start_search
from jaxcg._iteration.state import DescentVectors
from jaxcg._iteration.vectors import Vector
from jaxcg._solver import history
from jaxcg._solver.control import (
    DONE,
    SEARCH,
    START,
    Control,
    Move,
    choose_trial,
    decide,
    first_control,
    open_line,
)
from jaxcg._solver.result import Iteration
from jaxcg._solver.state import Best, State
from jaxcg._solver.stopping import Limits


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


class Pause(NamedTuple):
    """The counts at which to hand control back. A pause does not disturb the run."""

    nit: Any
    nfev: Any


def open_run(algorithm: Algorithm, state: State, history_rows: int) -> Run:
    is_finite = jnp.isfinite(vectors.dot(vectors.zeros_like(state.x), vectors.widen(state.x)))
    control = first_control(state.scalars, state.progress, state.counts, is_finite)
    last = Evaluation(*algorithm.objective.blank(), state.vectors.gradient)
    rows = history.blank(history_rows, control.trial_step.dtype) if history_rows else None
    return Run(state.x, state.vectors, control, last, state.best, rows)


def advance(algorithm: Algorithm, run: Run, origin: Vector, limits: Limits, pause: Pause) -> Run:
    """Run to the end, or to the first new line at the pause. This call began at `origin`."""

    def goes_on(carry: tuple[Run, LineSearch]) -> Array:
        control = carry[0].control
        is_due = (control.counts.nit >= pause.nit) | (control.counts.nfev >= pause.nfev)
        return (control.phase != DONE) & ~(is_due & (control.phase == SEARCH) & control.is_new_line)

    def one_pass(carry: tuple[Run, LineSearch]) -> tuple[Run, LineSearch]:
        return _pass(algorithm, *carry, origin, limits)

    descent = run.control.descent
    unused = start_search(algorithm, line_of(algorithm, descent, descent.value))
    return jax.lax.while_loop(goes_on, one_pass, (run, unused))[0]


def _pass(
    algorithm: Algorithm, run: Run, search: LineSearch, origin: Vector, limits: Limits
) -> tuple[Run, LineSearch]:
    x, descent = run.x, run.descent
    line, search, allowed = algorithm.on_scalars(open_line, run.control, search, limits)
    search, probes = run_probes(algorithm, x, descent.direction, line, search, allowed)
    control, search = choose_trial(run.control, search, probes, allowed)
    trial, at_trial, (value, aux) = evaluate(algorithm, x, descent, control.trial_step)
    control, search, move = algorithm.on_scalars(decide, control, line, search, trial, limits)

    x = vectors.where(move.moves, algorithm.space.point(x, move.step, descent.direction), x)
    if algorithm.search.leaps:
        x = vectors.where(move.returns_to_start, origin, x)
    scalars, descent = form_direction(
        algorithm, x, control.descent, descent, at_trial, move.recurrence
    )

    last = Evaluation(value, aux, at_trial.gradient)
    best = run.best and _keep_best(run, control, move, x, last, line.noise)
    rows = run.history and history.record(run.history, control.report)
    return Run(x, descent, control._replace(descent=scalars), last, best, rows), search


def _keep_best(
    before: Run, control: Control, move: Move, x: Vector, last: Evaluation, noise: Array
) -> Best:
    assert before.best is not None
    # Between values that differ by rounding alone, the gradient decides.
    is_lowest = move.moves & (control.progress.idle_iterations == 0)
    is_lowest &= last.value <= before.best.value + noise.astype(last.value.dtype)
    is_first = (before.control.phase == START) & move.recurrence.request.forgets
    here = Best(x, last.value, last.gradient, jax.tree.leaves(last.aux) or None)
    return optax.tree.where(is_lowest | is_first, here, before.best)
