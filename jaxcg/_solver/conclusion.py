"""From a finished run to the point that it returns and the name of its outcome."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.space import Space
from jaxcg._iteration.vectors import Vector
from jaxcg._problem.staging import compiled, is_traced
from jaxcg._solver.loop import Evaluation, Run
from jaxcg._solver.result import Status
from jaxcg._solver.stationarity import PROBES, is_stationary
from jaxcg._solver.stopping import Counts, Limits

_Conclusion = tuple[Vector, Evaluation, Array, Counts]


def conclude(algorithm: Algorithm, run: Run, limits: Limits, stopped: Any) -> _Conclusion:
    """`stopped` says that the callback ended the run, by lowering its budget of iterations."""
    x, found, status, counts = run.x, run.last, run.control.status, run.control.counts
    if limits.maxfev is not None:  # Only this budget can end a run between two iterates.
        x = compiled(_along, algorithm.space, x, run.control.trial_step, run.descent.direction)
    if not is_traced(status) and int(status) == Status.CONVERGED:
        return x, found, status, counts

    if run.best is not None:
        aux = jax.tree.unflatten(jax.tree.structure(found.aux), run.best.aux_leaves or [])
        lowest = Evaluation(run.best.value, aux, run.best.gradient)
        keep = (status == Status.CONVERGED.value) | (found.value < lowest.value)
        x, found = optax.tree.where(keep, (x, found), (run.best.x, lowest))
    stalled = (status == Status.PRECISION_LIMIT.value) | (status == Status.SEARCH_FAILED.value)
    if limits.tol is None and (is_traced(status) or stalled):
        if limits.maxfev is not None:
            stalled &= counts.nfev + PROBES <= limits.maxfev
        status, counts = compiled(_examine, algorithm, stalled, x, found, status, counts)
    if stopped is not False:
        stopped &= status == Status.MAX_ITERATIONS.value
        status = jnp.where(stopped, Status.STOPPED_BY_CALLBACK.value, status)
    return x, found, status, counts


def _examine(
    algorithm: Algorithm,
    stalled: Array,
    x: Vector,
    found: Evaluation,
    status: Array,
    counts: Counts,
) -> tuple[Array, Counts]:
    def examine() -> tuple[Array, Counts]:
        passed = is_stationary(algorithm, x, found.value, found.gradient)
        spent = counts._replace(nfev=counts.nfev + PROBES, njev=counts.njev + PROBES)
        return jnp.where(passed, Status.CONVERGED.value, status), spent

    return jax.lax.cond(stalled, examine, lambda: (status, counts))


def _along(space: Space, x: Vector, step: Array, direction: Vector) -> Vector:
    return vectors.where(step > 0, space.point(x, step, direction), x)
