"""From a finished run to the point that it returns and the name of its outcome."""

import jax
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._first_order.state import Run
from jaxcg._first_order.stop.seam import Stop
from jaxcg._iteration.space import Space
from jaxcg._run.result import Status
from jaxcg._run.seam import Evaluation


def conclude(stop: Stop, space: Space, run: Run) -> tuple[Vector, Evaluation, Array]:
    """Return the best point of the run, the evaluation there, and the status."""
    found, status, step = run.last, run.control.status, run.control.trial_step
    # The budget of evaluations can end a run between two iterates.
    between = space.point(run.x, step, run.descent.direction)
    x, found = stop.best_point(run, vectors.where(step > 0, between, run.x), found)
    if run.best is not None:
        aux = jax.tree.unflatten(jax.tree.structure(found.aux), run.best.aux_leaves or [])
        lowest = Evaluation(run.best.value, aux, run.best.gradient)
        keep = (status == Status.CONVERGED.value) | (found.value < lowest.value)
        x, found = optax.tree.where(keep, (x, found), (run.best.x, lowest))
    return x, found, status
