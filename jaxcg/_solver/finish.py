"""From a solver's outcome to the result that the user gets."""

from typing import Any

from jaxcg._base import vectors
from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import Vector
from jaxcg._problem.objective import Objective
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
    x, found = outcome.x, outcome.found
    if found.aux is None and objective.value.output_types[1] is not None:
        found = found._replace(aux=compiled(_aux_at, constant(objective), x))
    if is_traced(objective, problem.space):
        converged = outcome.status == Status.CONVERGED.value
        model = derivatives.Model(objective, problem.space)
        x, found = derivatives.attach(model, x, found, converged, solution.units())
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
    )


def _aux_at(objective: Objective, x: Vector) -> Any:
    return objective.value(x)[1]
