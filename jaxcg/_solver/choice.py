"""Which solver a call gets, and with what settings."""

from typing import Any, NamedTuple

from jaxcg._base import vectors
from jaxcg._first_order import formats
from jaxcg._first_order.solver import FirstOrder
from jaxcg._iteration.algorithm import assemble
from jaxcg._problem import options
from jaxcg._problem.cost import cost
from jaxcg._problem.grids import Grids, by_shape, coupled_axes
from jaxcg._problem.placement import batch_size
from jaxcg._solver.problem import Problem
from jaxcg.methods._automatic import as_stored, by_cost
from jaxcg.methods._table import METHODS, Method, name_of, resolve_method
from jaxcg.searches._protocol import Search
from jaxcg.searches._table import is_published, resolve_search


class Request(NamedTuple):
    """What the user has asked of the solver."""

    name: str
    method: Method | None
    """None where the choice is ours."""
    search: Search
    is_published: bool
    scale: bool | str | None

    @staticmethod
    def of(method: Any, line_search: Any, scale: Any, preconditioner: Any) -> "Request":
        options.check_scale(scale, preconditioner)
        name, chosen = resolve_method(method)
        search = resolve_search(line_search, name)
        scale = False if preconditioner is not None else scale
        return Request(name, chosen, search, is_published(line_search), scale)


class Plan(NamedTuple):
    """The solver, and what the result calls its method and its scale."""

    solver: FirstOrder
    method: str
    scale: bool | str


def choose(problem: Problem, request: Request) -> Plan:
    method = request.method or _automatic(problem)
    grids = _grids(problem, request)
    algorithm = assemble(
        problem.objective,
        problem.space,
        method,
        request.search,
        problem.x,
        grids=grids,
        default_stop=problem.limits.tol is None,
        norm=problem.norm,
        fuses=request.name in METHODS,
    )
    name = name_of(method) if request.name == "auto" else request.name
    scale = "multilevel" if any(grids or ()) else grids is not None
    return Plan(FirstOrder(algorithm, problem.history_rows), name, scale)


def _automatic(problem: Problem) -> Method:
    if problem.saved is not None:
        return as_stored(problem.saved)
    x, objective = problem.x, problem.objective
    assert objective.with_gradient is not None
    problems = batch_size(x, objective, problem.space.box, problem.limits)
    return by_cost(vectors.real_size(x), cost(objective.with_gradient), problems)


def _grids(problem: Problem, request: Request) -> Grids:
    """A state goes on with the scale that it has, unless the call asks for more."""
    x, saved, packing = problem.x, problem.saved, problem.layout.packing
    had = formats.grids_of(saved) if saved else None
    if request.scale is None and (saved or request.is_published):
        return had
    if request.scale is None:
        return coupled_axes(problem.objective.value, x, packing)
    if not options.is_multilevel(request.scale):
        return ((),) * len(x) if request.scale else None
    alone = zip(by_shape(x), packing.groups, strict=True)
    return had if any(had or ()) else tuple(() if group[1:] else axes for axes, group in alone)
