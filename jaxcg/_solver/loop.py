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
from jaxcg._iteration.direction import turn
from jaxcg._iteration.line import measure, probe
from jaxcg._iteration.state import Trail
from jaxcg._iteration.vectors import Vector
from jaxcg._solver import history
from jaxcg._solver.control import DONE, OPEN, SEARCH, Control, aim, decide, first_control, prepare
from jaxcg._solver.result import Iteration
from jaxcg._solver.state import Best, State
from jaxcg._solver.stopping import Limits


class Evaluation(NamedTuple):
    value: Array
    aux: Any
    gradient: Vector


class Run(NamedTuple):
    x: Vector
    trail: Trail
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
    control = first_control(algorithm, state.course, state.progress, state.counts, is_finite)
    last = Evaluation(*algorithm.objective.blank(), state.trail.gradient)
    rows = history.blank(history_rows, control.step.dtype) if history_rows else None
    return Run(state.x, state.trail, control, last, state.best, rows)


def advance(algorithm: Algorithm, run: Run, origin: Vector, limits: Limits, pause: Pause) -> Run:
    """Run to the end, or to the pause. `origin` is the point at which this call began."""

    def goes_on(run: Run) -> Array:
        task, counts = run.control.task, run.control.counts
        is_due = (counts.nit >= pause.nit) | (counts.nfev >= pause.nfev)
        return (task != DONE) & ~(is_due & (task == SEARCH))

    return jax.lax.while_loop(goes_on, lambda run: _pass(algorithm, run, origin, limits), run)


def _pass(algorithm: Algorithm, run: Run, origin: Vector, limits: Limits) -> Run:
    x, trail = run.x, run.trail
    line, hunt, spare = algorithm.on_scalars(prepare, run.control, limits)
    hunt, probes = probe(algorithm, x, trail.direction, line, hunt, spare)
    control = aim(run.control, hunt, probes, spare)
    sample, value, aux = measure(algorithm, x, trail, control.step)
    control, move = algorithm.on_scalars(decide, control, line, sample.reading, limits)

    x = vectors.where(move.moved, vectors.add_scaled(x, move.step, trail.direction), x)
    if algorithm.search.leaps:
        x = vectors.where(move.retreat, origin, x)
    course, trail = turn(algorithm, x, control.course, trail, sample, move.mix)

    last, best = Evaluation(value, aux, sample.gradient), run.best
    if best is not None:
        # Between values that differ by rounding alone, the gradient decides.
        is_lowest = move.moved & (control.progress.idle_iterations == 0)
        is_lowest &= value <= best.objective_value + line.noise.astype(value.dtype)
        is_first = (run.control.task == OPEN) & move.mix.order.afresh
        here = Best(x, value, sample.gradient, jax.tree.leaves(aux) or None)
        best = optax.tree.where(is_lowest | is_first, here, best)
    rows = run.history and history.record(run.history, control.report)
    return Run(x, trail, control._replace(course=course), last, best, rows)
