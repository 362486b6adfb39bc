"""The layers, which turn a problem with an L1 penalty or constraints into a smooth one in a box."""

from dataclasses import replace
from typing import Any

from jaxcg._constraints.merit import blank_weights, stage_merit
from jaxcg._constraints.staging import stage_constraints
from jaxcg._iteration.space import Space
from jaxcg._l1.split import L1Penalty, SplitLayout
from jaxcg._l1.weights import as_weights
from jaxcg._solver import formats
from jaxcg._solver.formats import Layer
from jaxcg._solver.problem import Constrained, Problem
from jaxcg._solver.solve import constant
from jaxcg._tracing.staging import compiled


def with_penalty(problem: Problem, l1: Any) -> Problem:
    """Return the problem in the split vector, in which the L1 penalty is smooth.

    A problem without a penalty is returned as it is.
    """
    penalty = L1Penalty([] if l1 is None else as_weights(l1, problem.layout))
    if not penalty.penalised:
        return problem
    z, (preconditioner, box) = penalty.split(problem.x), problem.space
    return replace(
        problem,
        layout=SplitLayout(**vars(problem.layout), penalised=penalty.penalised),
        x=z,
        objective=penalty.objective(problem.objective, z),
        space=Space(
            preconditioner and penalty.preconditioner(preconditioner, z),
            penalty.box(box, problem.x),
        ),
        saved=formats.within(problem.saved, Layer.L1, problem.x, penalty.split),
        penalty=penalty,
    )


def with_constraints(problem: Problem, given: Any) -> Problem:
    """Return the problem whose objective is the merit function of the `given` constraints.

    A problem without constraints is returned as it is.
    """
    staged = stage_constraints(given, problem.layout, problem.x)
    if staged is None:
        return problem
    saved = formats.within(problem.saved, Layer.CONSTRAINTS, problem.x, lambda x: x)
    (constraints, rows), limits = staged, problem.limits
    # One evaluation is kept for the result, since the solvers never see the loss alone.
    limits = limits._replace(maxfev=None if limits.maxfev is None else limits.maxfev - 1)
    weights = compiled(blank_weights, constant(constraints), constant(problem.x))
    return replace(
        problem,
        objective=stage_merit(problem.objective, constraints, weights, problem.x),
        limits=limits,
        saved=saved,
        constrained=Constrained(problem.objective, constraints, rows),
    )
