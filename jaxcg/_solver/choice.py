"""Which solvers a call gets, and with what settings. docs/auto.md has the rules in words.

The answer is a *plan*: up to three solvers, each in a `Role` of its own.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._constraints.constants import FOR_FIRST_ORDER, FOR_NEWTON
from jaxcg._constraints.solver import AugmentedLagrangian
from jaxcg._constraints.staging import as_objective
from jaxcg._first_order import formats
from jaxcg._first_order.solver import FirstOrder
from jaxcg._first_order.stop.checked import CheckedStop
from jaxcg._first_order.stop.seam import Stop
from jaxcg._first_order.stop.tolerance import ToleranceStop
from jaxcg._first_order.stop.unchecked import UncheckedStop
from jaxcg._iteration.algorithm import assemble
from jaxcg._l1.crossing import stopping_at_zero
from jaxcg._newton.hessians import ByDifferences, Exact, Hessians
from jaxcg._newton.loop import Setting
from jaxcg._newton.review import Review
from jaxcg._newton.solver import Newton
from jaxcg._problem import options
from jaxcg._scale import choice as scales
from jaxcg._scale.graph import Graph
from jaxcg._scale.multilevel import Hierarchies
from jaxcg._solver import constants
from jaxcg._solver.formats import Role, state_of_role
from jaxcg._solver.problem import Problem
from jaxcg._tracing.cost import has_loop_of_unknown_length, operation_count
from jaxcg._tracing.smoothness import Smoothness
from jaxcg.methods._automatic import as_stored, by_cost
from jaxcg.methods._quasi_newton import QuasiNewton
from jaxcg.methods._table import METHODS, NEWTON, Method, name_of, resolve_method
from jaxcg.searches._protocol import Search
from jaxcg.searches._table import is_published, resolve_search


class Request(NamedTuple):
    """What the user has asked of the solver."""

    name: str
    """The method's name, which is "auto" where the choice is ours."""
    method: Method | None
    """The first-order method, or None where the choice among those is ours."""
    search: Search
    """The line search."""
    is_published: bool
    """Whether that is the search of the method's paper, which runs without our guards."""
    scale: bool | str | Graph | None
    """The option `scale`, or False if there is a preconditioner."""
    has_first_order_options: bool
    """Whether the call gives a line search, a preconditioner or a scale."""

    @staticmethod
    def of(method: Any, line_search: Any, scale: Any, preconditioner: Any) -> "Request":
        """Check and resolve these options of `minimize`."""
        scales.check_scale(scale, preconditioner)
        name, chosen = resolve_method(method)
        given = {"line_search": line_search, "preconditioner": preconditioner, "scale": scale}
        if name == NEWTON:
            options.reject_for_newton(given | {"scale": scale or None})
        return Request(
            name=name,
            method=chosen,
            search=resolve_search(line_search, name),
            is_published=is_published(line_search),
            scale=False if preconditioner is not None else scale,
            has_first_order_options=any(option is not None for option in given.values()),
        )


class Plan(NamedTuple):
    """The solvers of a call, and what the result says of the first."""

    solvers: dict[Role, Any]
    """The solver in each role, in the order in which they run."""
    method: str
    """The name of the first solver's method."""
    scale: bool | str
    """The first solver's learned scale: False for none, True for a diagonal, or "multilevel"."""


def choose(problem: Problem, request: Request) -> Plan:
    """Return the plan. With constraints, each solver is wrapped in the method of multipliers."""
    if problem.constrained is None:
        return _solvers(problem, request)
    plan = _solvers(replace(problem, history_rows=0), request)
    loss, constraints, _ = problem.constrained
    space = problem.space.without_preconditioner
    for role, inner in plan.solvers.items():
        schedule = FOR_NEWTON if role == Role.NEWTON else FOR_FIRST_ORDER
        plan.solvers[role] = AugmentedLagrangian(
            inner, problem.objective, loss, constraints, space, schedule, problem.history_rows
        )
    return plan


def _solvers(problem: Problem, request: Request) -> Plan:
    """Return the plan for the problem's objective, by how far its Hessian can be trusted."""
    smoothness = _smoothness(problem, request)
    least = Smoothness.OWN_GRADIENT if request.name == NEWTON else Smoothness.PIECEWISE
    # A state with a candidate may be in the middle of the first-order stop.
    if smoothness is None or smoothness < least or "candidate" in (problem.saved or {}):
        # Without a verdict, as on a large problem, the objective is taken to be an ordinary one.
        has_untrusted_hessian = smoothness is not None and smoothness < Smoothness.PIECEWISE
        plan = _first_order(problem, request, Role.FIRST, may_be_noisy=has_untrusted_hessian)
        if has_untrusted_hessian and _may_review(problem):
            plan.solvers[Role.REVIEW] = Review(_newton(problem, ByDifferences()))
        return plan
    if request.name == NEWTON or _prefers_newton(problem, request):
        plan = Plan({}, NEWTON, False)
    else:
        plan = _first_order(problem, request, Role.FIRST, has_newton_check=True)
    plan.solvers[Role.NEWTON] = _newton(problem, _exact_hessians(problem))
    if smoothness != Smoothness.SMOOTH:
        plan.solvers.update(_first_order(problem, request, Role.FALLBACK).solvers)
    return plan


def _smoothness(problem: Problem, request: Request) -> Smoothness | None:
    """Return how far the Hessian can be trusted.

    The answer is None where Newton's method is out of the question, whatever the trace says.
    """
    dtypes = [problem.objective.value.output_types[0].dtype, *(leaf.dtype for leaf in problem.x)]
    has_half_precision = any(jnp.finfo(dtype).bits < 32 for dtype in dtypes)
    may_check = (
        problem.limits.tol is None
        and vectors.real_size(problem.x) <= constants.MOST_UNKNOWNS_TO_CHECK
    )
    is_wanted = request.name == NEWTON
    is_wanted |= problem.constrained is not None and _prefers_newton(problem, request)
    if has_half_precision or not (may_check or is_wanted):
        return None
    if request.name != NEWTON and _operations(problem) > constants.MOST_OPERATIONS_FOR_HESSIAN:
        return None
    parts = [problem.objective]
    # The jumps of curvature in the constraints' penalty do not mislead Newton's method.
    if problem.constrained is not None:
        parts = [problem.constrained.loss, as_objective(problem.constrained.constraints, problem.x)]
    return min(part.smoothness(len(problem.x)) for part in parts)


def _operations(problem: Problem) -> int:
    assert problem.objective.with_gradient is not None
    return operation_count(problem.objective.with_gradient)


def _prefers_newton(problem: Problem, request: Request) -> bool:
    """Return whether Newton's method should make the whole solve, if the choice is ours.

    A resumed solve goes on with the solver that it began with.
    """
    if request.name != "auto" or request.has_first_order_options:
        return False
    if problem.saved is not None:
        return state_of_role(problem.saved, Role.FIRST) is None
    n = vectors.real_size(problem.x)
    if problem.constrained is not None and n > constants.MOST_UNKNOWNS_FOR_NEWTON:
        return (
            n <= constants.MOST_UNKNOWNS_IF_CONSTRAINED
            and problem.batch_size * n * n <= constants.MOST_HESSIAN_ENTRIES
            and n * problem.gradient_cost <= constants.MOST_HESSIAN_COST_IF_CONSTRAINED
        )
    return n <= constants.MOST_UNKNOWNS_FOR_NEWTON or (
        n <= constants.MOST_UNKNOWNS_IF_CHEAP
        and n * problem.gradient_cost <= constants.CHEAP_HESSIAN_COST
    )


def _may_review(problem: Problem) -> bool:
    """Return whether Newton's method on differences should review a first-order success.

    A loop of unknown length rules that out. It is usually an adaptive solver, whose differences are
    noise.
    """
    n, tol = vectors.real_size(problem.x), problem.limits.tol
    has_layer = problem.constrained is not None or problem.penalty is not None
    is_adaptive = has_loop_of_unknown_length(problem.objective.value)
    return tol is None and n <= constants.MOST_UNKNOWNS_TO_CHECK and not (has_layer or is_adaptive)


def _exact_hessians(problem: Problem) -> Exact:
    cost = vectors.real_size(problem.x) * problem.gradient_cost * problem.batch_size
    return Exact(at_once=cost <= constants.MOST_COST_AT_ONCE)


def _newton(problem: Problem, hessians: Hessians) -> Newton:
    objective, x = problem.objective, problem.x
    assert objective.with_gradient is not None
    space = problem.space.without_preconditioner
    eps, has_curvature_jumps = objective.eps(x), problem.constrained is not None
    setting = Setting(
        objective.with_gradient, space, problem.norm, eps, hessians, has_curvature_jumps
    )
    return Newton(setting, problem.history_rows)


def _first_order(
    problem: Problem,
    request: Request,
    role: Role,
    has_newton_check: bool = False,
    may_be_noisy: bool = False,
) -> Plan:
    """Return a plan of one first-order solver in `role`, with the stop that suits the call."""
    saved = state_of_role(problem.saved, role)
    method = request.method or _automatic(problem, saved)
    hierarchies = _hierarchies(problem, request, saved)
    stop: Stop = CheckedStop(isinstance(method, QuasiNewton), may_be_noisy)
    if problem.limits.tol is not None:
        stop = ToleranceStop()
    elif has_newton_check:
        stop = UncheckedStop(isinstance(method, QuasiNewton))
    objective = problem.objective
    if problem.penalty is not None and problem.constrained is None:
        objective = stopping_at_zero(objective, problem.penalty, problem.limits.tol, problem.x)
    algorithm = assemble(
        objective,
        problem.space,
        method,
        request.search,
        problem.x,
        hierarchies=hierarchies,
        guards_steps=not request.is_published,
        measures_point=stop.measures_point,
        norm=problem.norm,
        fuses=request.name in (*METHODS, NEWTON),
    )
    name = name_of(method) if request.method is None else request.name
    scale = "multilevel" if algorithm.has_levels else hierarchies is not None
    return Plan({role: FirstOrder(algorithm, problem.history_rows, stop)}, name, scale)


def _automatic(problem: Problem, saved: dict[str, Any] | None) -> Method:
    """Return the method that `auto` stands for: that of the state, or one chosen by cost."""
    if saved is not None:
        return as_stored(saved)
    return by_cost(vectors.real_size(problem.x), problem.gradient_cost, problem.batch_size)


def _hierarchies(
    problem: Problem, request: Request, saved: dict[str, Any] | None
) -> Hierarchies | None:
    """Return the hierarchies on which the scale is learned, or None if none is.

    A state goes on with the scale that it has, unless the call asks for more.
    """
    x, packing, function = problem.x, problem.layout.packing_of_vectors, problem.objective.value
    stored_shapes = formats.coarse_shapes(saved) if saved else None
    is_multilevel = isinstance(request.scale, str)
    if stored_shapes is not None and (
        request.scale is None or (is_multilevel and any(stored_shapes))
    ):
        return scales.as_stored(stored_shapes, x, packing, function)
    if request.scale is None:
        return None if saved or request.is_published else scales.by_trace(function, x, packing)
    return scales.as_asked(request.scale, x, packing, function)
