"""Building the user's result from a solver's outcome.

This undoes the layers for constraints and L1, attaches the derivatives of the solution, and turns
vectors back into pytrees.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.checks import is_traced
from jaxcg._base.stored import to_stored
from jaxcg._base.vectors import Vector
from jaxcg._constraints.conclusion import conclude, weights_in
from jaxcg._problem.objective import Objective
from jaxcg._problem.packing import Packing
from jaxcg._problem.placement import shard_like
from jaxcg._run.history import in_order
from jaxcg._run.limits import Counts
from jaxcg._run.result import Result, Status
from jaxcg._run.seam import Evaluation
from jaxcg._solver import derivatives, formats, multipliers
from jaxcg._solver.choice import Plan
from jaxcg._solver.formats import Layer
from jaxcg._solver.problem import Constrained, Problem
from jaxcg._solver.solve import Solution, constant
from jaxcg._tracing.staging import compiled


class _Answer(NamedTuple):
    """The parts of a result that depend on whether there are constraints."""

    x: Vector
    """The solution, which is still the split vector if there is an L1 penalty."""
    at_x: Evaluation
    """The objective's value, aux data and gradient there, without the constraints' terms."""
    counts: Counts
    """The numbers of iterations and evaluations."""
    state: dict[str, Any]
    """The stored state from which the solve can resume."""
    multipliers: Any = None
    """The Lagrange multipliers in the structure of `constraints`, or None without those."""
    violation: Array | None = None
    """The largest violation of a constraint, or None without constraints."""


def finish(problem: Problem, plan: Plan, solution: Solution, name: str) -> Result:
    """Return the result of a solve. `name` is that of the method that was asked for."""
    outcome, layout, curvature = solution.outcome, problem.layout, solution.outcome.curvature
    if problem.constrained is None:
        answer = _unconstrained(problem, solution)
    else:
        answer = _constrained(problem, problem.constrained, solution)
    x, at_x, state = answer.x, answer.at_x, answer.state
    if problem.penalty is not None:  # The Hessian is that of the split vector.
        x, at_x, curvature = problem.penalty.joined(x), problem.penalty.evaluation(x, at_x), None
        layout, state = layout.of_parameters, formats.around(state, Layer.L1, constant(x))
    return Result(
        x=layout.unflatten(shard_like(x, problem.given)),
        fun=at_x.value,
        jac=layout.unflatten(vectors.conjugate(at_x.gradient), is_point=False),
        aux=at_x.aux,
        **answer.counts._asdict(),
        status=outcome.status,
        history=outcome.history and in_order(outcome.history),
        state=formats.stored_solver_state(state, name),
        method=plan.method,
        scale=plan.scale,
        _has_tol=problem.limits.tol is not None,
        nhev=jnp.int32(0) if outcome.nhev is None else outcome.nhev,
        hess_inv=curvature and _in_users_order(curvature.hess_inv, layout.packing, x),
        standard_errors=curvature and layout.unflatten(curvature.standard_errors, is_point=False),
        multipliers=answer.multipliers,
        violation=answer.violation,
    )


def _unconstrained(problem: Problem, solution: Solution) -> _Answer:
    """Return the solver's own answer, with derivatives attached if the problem is traced."""
    outcome, objective = solution.outcome, problem.objective
    x, at_x = outcome.x, outcome.found
    if at_x.aux is None and objective.value.output_types[1] is not None:
        at_x = at_x._replace(aux=compiled(_aux_at, constant(objective), x))
    if is_traced(objective, problem.space):
        model, found = derivatives.Model(objective, problem.space), _found(solution)
        x = derivatives.solution(model, found)
        value = derivatives.least_value(model, found._replace(x=x), at_x.value)
        at_x = at_x._replace(value=value, aux=derivatives.aux(model, x, found.converged, at_x.aux))
        if problem.space.has_bounds:
            at_x = _with_gradient_attached(at_x, model, x, found)
    return _Answer(x, at_x, outcome.counts, solution.state)


def _constrained(problem: Problem, constrained: Constrained, solution: Solution) -> _Answer:
    """Return the answer in terms of the user's objective, with multipliers and derivatives.

    The solver has minimised the merit function, so the objective is evaluated once more.
    """
    (loss, constraints, rows), outcome = constrained, solution.outcome
    x, weights = outcome.x, weights_in(outcome.rounds, constraints)
    at_x, estimates, violation = compiled(conclude, constant((loss, constraints)), weights, x)
    if is_traced(loss, constraints, problem.space):
        merit, found = derivatives.Model(problem.objective, problem.space), _found(solution)
        x, value, change = multipliers.attach(merit, constraints, weights, found, at_x.value)
        model = merit._replace(objective=loss)
        at_x = at_x._replace(value=value, aux=derivatives.aux(model, x, found.converged, at_x.aux))
        at_x = _with_gradient_attached(at_x, model, x, found)
        estimates = vectors.subtract(estimates, change)
    counts = outcome.counts.plus_gradients(1)
    state = solution.state | {"counts": to_stored(counts)}
    state = formats.around(state, Layer.CONSTRAINTS, outcome.x)
    return _Answer(x, at_x, counts, state, rows.unflatten(estimates), violation)


def _with_gradient_attached(
    at_x: Evaluation, model: derivatives.Model, x: Vector, found: derivatives.Found
) -> Evaluation:
    return at_x._replace(gradient=derivatives.gradient(model, x, found.converged, at_x.gradient))


def _found(solution: Solution) -> derivatives.Found:
    outcome = solution.outcome
    converged = outcome.status == Status.CONVERGED.value
    return derivatives.Found(outcome.x, outcome.found.gradient, converged, solution.scaling())


def _in_users_order(matrix: Array, packing: Packing, x: Vector) -> Array:
    """Return a matrix over the solver's real unknowns, reordered to undo the packing.

    The user's order is leaf by leaf, and in a complex leaf the real parts before the imaginary
    ones.
    """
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
