"""The loop of `minimize`: one gradient per pass, whatever that pass is for.

So the loop holds the gradient once, and under `vmap` no problem waits for another's search.
"""

import functools

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.vectors import Vector
from jaxcg._first_order.control import (
    DONE,
    RESTART,
    SEARCH,
    Control,
    Probed,
    Verdict,
    choose_trial,
    decide,
    open_line,
)
from jaxcg._first_order.state import Best, Run
from jaxcg._first_order.stop.seam import Stop
from jaxcg._iteration.advance import form_direction
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.line import LineSearch, evaluate, line_of, run_probes, start_search
from jaxcg._run import history
from jaxcg._run.limits import Limits, Pause
from jaxcg._run.seam import Evaluation


def advance(
    stop: Stop, algorithm: Algorithm, run: Run, origin: Vector, limits: Limits, pause: Pause
) -> Run:
    """Run to the end, or to the first new line once the pause is due.

    `origin` is where this call of `minimize` began, in case the run must start over.
    """

    def goes_on(run: Run) -> Array:
        control = run.control
        may_pause = ((control.phase == SEARCH) & control.is_new_line) | (control.phase == RESTART)
        return (control.phase != DONE) & ~(pause.is_due(control.counts) & may_pause)

    def has_pass(carry: tuple[Run, LineSearch]) -> Array:
        return goes_on(carry[0]) & jnp.logical_not(stop.wants_turn(carry[0].control.stop))

    def make_passes(run: Run) -> Run:
        descent = run.control.descent
        unused = start_search(algorithm, line_of(algorithm, descent, descent.value))
        return shards.while_loop(
            has_pass,
            lambda carry: _pass(stop, algorithm, *carry, origin, limits),
            (run, unused),
        )[0]

    return stop.supervise(algorithm, run, limits, make_passes, goes_on)


def _pass(
    stop: Stop, algorithm: Algorithm, run: Run, search: LineSearch, origin: Vector, limits: Limits
) -> tuple[Run, LineSearch]:
    """Make one pass: the probes, one gradient, the decisions, and the update of the vectors."""
    x, descent, on_scalars = run.x, run.descent, algorithm.on_scalars
    line, search, allowed = on_scalars(
        functools.partial(open_line, stop), run.control, search, limits
    )
    search, probes = run_probes(algorithm, x, descent.direction, line, search, allowed)
    probed = Probed(line, search, probes, allowed)
    step = choose_trial(run.control.phase, probed)[1]
    trial, at_trial, (value, aux) = evaluate(algorithm, x, descent, step)
    scale = descent.scale and descent.scale.scalars()
    control, scale, search, verdict, recurrence = on_scalars(
        functools.partial(decide, stop), run.control, scale, probed, trial, limits
    )

    descent = descent._replace(scale=scale and descent.scale and descent.scale.with_scalars(scale))
    if descent.memory or algorithm.has_levels:  # They need the step as bounds have left it.
        direction = algorithm.space.travelled(x, verdict.distance, descent.direction)
        descent = descent._replace(direction=direction)
    x = _move(algorithm, x, run.descent.direction, origin, verdict)
    scalars, descent = form_direction(algorithm, x, control.descent, descent, at_trial, recurrence)

    last = Evaluation(value, aux, at_trial.gradient)
    best = run.best and _keep_best(run.best, control, verdict, x, last, line.noise)
    rows = run.history and history.record(run.history, control.report)
    return Run(
        x, descent, control._replace(descent=scalars), last, best, run.candidate, rows
    ), search


def _move(
    algorithm: Algorithm, x: Vector, direction: Vector, origin: Vector, verdict: Verdict
) -> Vector:
    """Return the point after the verdict: a step further, back at `origin`, or where it was."""
    space = algorithm.space
    x = vectors.where(verdict.moves, space.point(x, verdict.distance, direction), x)
    if space.has_bounds:
        return vectors.where(verdict.starts_over, space.inside(space.clip(origin)), x)
    return vectors.where(verdict.starts_over, origin, x) if algorithm.search.leaps else x


def _keep_best(
    best: Best, control: Control, verdict: Verdict, x: Vector, last: Evaluation, noise: Array
) -> Best:
    """Return the best point, replaced by `x` if that is lower or the objective is new."""
    # Between values that differ by rounding alone, the gradient decides.
    is_lowest = verdict.moves & (control.progress.idle_iterations == 0)
    is_lowest &= last.value <= best.value + noise.astype(last.value.dtype)
    here = Best(x, last.value, last.gradient, jax.tree.leaves(last.aux) or None)
    return optax.tree.where(is_lowest | verdict.is_new_objective, here, best)
