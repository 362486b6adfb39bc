"""Running the solver of a plan."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import Vector
from jaxcg._run.seam import Outcome, Start
from jaxcg._run.watching import Watcher, drive
from jaxcg._solver import formats
from jaxcg._solver.choice import Plan
from jaxcg._solver.problem import Problem


class Solution(NamedTuple):
    outcome: Outcome
    state: dict[str, Any]
    units: Callable[[], Vector | None]
    """Only derivatives need them, so they are computed on demand."""


def solve(problem: Problem, plan: Plan, watcher: Watcher) -> Solution:
    # No derivative goes through a loop. Those of the solution are attached afterwards.
    solver, x, saved = constant((plan.solver, problem.x, problem.saved))
    start = Start(x, None) if saved is None else formats.start_of(saved, x)
    limits = problem.limits if start.counts is None else problem.limits.after(start.counts)
    run = solver.open(start, saved, limits)
    outcome, state, run = drive(solver, run, start.x, limits, problem.layout, watcher)
    return Solution(outcome, state, lambda: solver.units(run))


def constant(tree: Any) -> Any:
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree
