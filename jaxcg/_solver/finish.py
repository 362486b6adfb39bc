"""From a solver's outcome to the result that the user gets."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import Vector
from jaxcg._problem.objective import Objective
from jaxcg._problem.packing import Packing
from jaxcg._problem.placement import shard_like
from jaxcg._problem.staging import compiled
from jaxcg._run.history import in_order
from jaxcg._run.result import Result, Status
from jaxcg._solver import derivatives, formats
from jaxcg._solver.choice import Plan
from jaxcg._solver.problem import Problem
from jaxcg._solver.solve import Solution, constant


def finish(problem: Problem, plan: Plan, solution: Solution, name: str) -> Result:
    """`name` is that of the method that was asked for."""
    outcome, layout, objective = solution.outcome, problem.layout, problem.objective
    x, found, curvature = outcome.x, outcome.found, outcome.curvature
    if found.aux is None and objective.value.output_types[1] is not None:
        found = found._replace(aux=compiled(_aux_at, constant(objective), x))
    if is_traced(objective, problem.space):
        converged = outcome.status == Status.CONVERGED.value
        model = derivatives.Model(objective, problem.space)
        x, found = derivatives.attach(model, x, found, converged, solution.scaling())
    return Result(
        x=layout.unflatten(shard_like(x, problem.given)),
        fun=found.value,
        jac=layout.unflatten(vectors.conjugate(found.gradient), is_point=False),
        aux=found.aux,
        **outcome.counts._asdict(),
        status=outcome.status,
        history=outcome.history and in_order(outcome.history),
        state=formats.stored_solver_state(solution.state, name),
        method=plan.method,
        scale=plan.scale,
        _has_tol=problem.limits.tol is not None,
        nhev=jnp.int32(0) if outcome.nhev is None else outcome.nhev,
        hess_inv=curvature and _in_users_order(curvature.hess_inv, layout.packing, x),
        standard_errors=curvature and layout.unflatten(curvature.standard_errors, is_point=False),
    )


def _in_users_order(matrix: Array, packing: Packing, x: Vector) -> Array:
    """Leaf by leaf, and in a complex leaf the real parts before the imaginary ones."""
    rows: dict[int, np.ndarray] = {}
    end = 0
    for group, joined in zip(packing.groups, x, strict=True):
        start, end = end, end + vectors.real_size([joined])
        indices = np.arange(start, end).reshape(-1, joined.size)
        ends = np.cumsum([math.prod(packing.shapes[leaf]) for leaf in group])
        rows.update(zip(group, np.split(indices, ends[:-1], axis=1), strict=True))
    order = np.concatenate([rows[leaf].ravel() for leaf in sorted(rows)])
    return matrix if np.all(np.diff(order) > 0) else matrix[np.ix_(order, order)]


def _aux_at(objective: Objective, x: Vector) -> Any:
    return objective.value(x)[1]
