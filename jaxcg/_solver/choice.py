"""Which solvers a call gets, and with what settings. docs/choosing.md has the rules in words."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcg._base import vectors
from jaxcg._constraints.schedule import FOR_FIRST_ORDER, FOR_NEWTON
from jaxcg._constraints.solver import AugmentedLagrangian
from jaxcg._constraints.staging import as_objective
from jaxcg._first_order import formats
from jaxcg._first_order.solver import FirstOrder
from jaxcg._first_order.stop.checked_rest import CheckedRest
from jaxcg._first_order.stop.rest import Rest
from jaxcg._first_order.stop.seam import Stop
from jaxcg._first_order.stop.tolerance import Tolerance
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
from jaxcg._solver.formats import Stage, state_of_stage
from jaxcg._solver.problem import Problem
from jaxcg._tracing.cost import has_loop_of_unknown_length, operation_count
from jaxcg._tracing.smoothness import Smoothness
from jaxcg.methods._automatic import as_stored, by_cost
from jaxcg.methods._quasi_newton import QuasiNewton
from jaxcg.methods._table import METHODS, NEWTON, Method, name_of, resolve_method
from jaxcg.searches._protocol import Search
from jaxcg.searches._table import is_published, resolve_search

# Up to here a Hessian is cheaper than the check of the first-order stop, or not much dearer.
_MOST_TO_CHECK = 64
# Newton's method saves time or trouble up to the first size, and on cheap objectives up to the
# second. There, the cost of a gradient times the number of unknowns must stay below the third.
_FEW, _FEW_IF_CHEAP, _CHEAP = 20, 40, 1e8
# Penalties slow a first-order method down far more than Newton's, so with constraints it pays for
# longer, as long as the Hessians of a batch take little memory.
_FEW_IF_CONSTRAINED, _CHEAP_IF_CONSTRAINED, _MOST_HESSIAN_ENTRIES = 400, 2e9, 2e7
# XLA takes many minutes and gigabytes to compile the Hessian of a gradient with more operations,
# as a long Python loop gives.
_MOST_OPERATIONS = 10_000
# All Hessian-vector products of a batch are taken at once up to this cost, which bounds memory.
_MOST_AT_ONCE = 2e8


class Request(NamedTuple):
    """What the user has asked of the solver."""

    name: str
    method: Method | None
    """None where the choice among the first-order methods is ours."""
    search: Search
    is_published: bool
    scale: bool | str | Graph | None
    has_first_order_options: bool

    @staticmethod
    def of(method: Any, line_search: Any, scale: Any, preconditioner: Any) -> "Request":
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
    """The solvers in the order in which they run, and what the result says of the first."""

    solvers: dict[Stage, Any]
    method: str
    scale: bool | str


def choose(problem: Problem, request: Request) -> Plan:
    if problem.constrained is None:
        return _stages(problem, request)
    plan = _stages(replace(problem, history_rows=0), request)
    loss, constraints, _ = problem.constrained
    space = problem.space._replace(preconditioner=None)
    for stage, inner in plan.solvers.items():
        schedule = FOR_NEWTON if stage == Stage.NEWTON else FOR_FIRST_ORDER
        plan.solvers[stage] = AugmentedLagrangian(
            inner, problem.objective, loss, constraints, space, schedule, problem.history_rows
        )
    return plan


def _stages(problem: Problem, request: Request) -> Plan:
    known = _smoothness(problem, request)
    least = Smoothness.OWN_GRADIENT if request.name == NEWTON else Smoothness.PIECEWISE
    # A state with a candidate may be in the middle of the first-order stop.
    if known is None or known < least or "candidate" in (problem.saved or {}):
        is_opaque = known is not None and known < Smoothness.PIECEWISE
        plan = _first_order(problem, request, Stage.FIRST, may_be_noisy=is_opaque)
        if is_opaque and _may_review(problem):
            plan.solvers[Stage.REVIEW] = Review(_newton(problem, ByDifferences()))
        return plan
    if request.name == NEWTON or _prefers_newton(problem, request):
        plan = Plan({}, NEWTON, False)
    else:
        plan = _first_order(problem, request, Stage.FIRST, has_newton_check=True)
    plan.solvers[Stage.NEWTON] = _newton(problem, _exact_hessians(problem))
    if known != Smoothness.SMOOTH:
        plan.solvers.update(_first_order(problem, request, Stage.FALLBACK).solvers)
    return plan


def _smoothness(problem: Problem, request: Request) -> Smoothness | None:
    """None where Newton's method is out of the question, whatever the trace says."""
    dtypes = [problem.objective.value.output_types[0].dtype, *(leaf.dtype for leaf in problem.x)]
    has_half_precision = any(jnp.finfo(dtype).bits < 32 for dtype in dtypes)
    may_check = problem.limits.tol is None and vectors.real_size(problem.x) <= _MOST_TO_CHECK
    is_wanted = request.name == NEWTON
    is_wanted |= problem.constrained is not None and _prefers_newton(problem, request)
    if has_half_precision or not (may_check or is_wanted):
        return None
    if request.name != NEWTON and _operations(problem) > _MOST_OPERATIONS:
        return None
    parts = [problem.objective]
    if problem.constrained is not None:  # The penalty's own joints do not mislead Newton's method.
        parts = [problem.constrained.loss, as_objective(problem.constrained.constraints, problem.x)]
    return min(part.smoothness(len(problem.x)) for part in parts)


def _operations(problem: Problem) -> int:
    assert problem.objective.with_gradient is not None
    return operation_count(problem.objective.with_gradient)


def _prefers_newton(problem: Problem, request: Request) -> bool:
    if request.name != "auto" or request.has_first_order_options:
        return False
    if problem.saved is not None:
        return state_of_stage(problem.saved, Stage.FIRST) is None
    n = vectors.real_size(problem.x)
    if problem.constrained is not None and n > _FEW:
        fits = n <= _FEW_IF_CONSTRAINED and problem.batch_size * n * n <= _MOST_HESSIAN_ENTRIES
        return fits and n * problem.gradient_cost <= _CHEAP_IF_CONSTRAINED
    return n <= _FEW or (n <= _FEW_IF_CHEAP and n * problem.gradient_cost <= _CHEAP)


def _may_review(problem: Problem) -> bool:
    """A loop of unknown length is an adaptive solver as a rule, whose differences are noise."""
    n, tol = vectors.real_size(problem.x), problem.limits.tol
    has_layer = problem.constrained is not None or problem.penalty is not None
    is_adaptive = has_loop_of_unknown_length(problem.objective.value)
    return tol is None and n <= _MOST_TO_CHECK and not (has_layer or is_adaptive)


def _exact_hessians(problem: Problem) -> Exact:
    cost = vectors.real_size(problem.x) * problem.gradient_cost * problem.batch_size
    return Exact(at_once=cost <= _MOST_AT_ONCE)


def _newton(problem: Problem, hessians: Hessians) -> Newton:
    objective, x = problem.objective, problem.x
    assert objective.with_gradient is not None
    space = problem.space._replace(preconditioner=None)
    eps, has_joints = objective.eps(x), problem.constrained is not None
    setting = Setting(objective.with_gradient, space, problem.norm, eps, hessians, has_joints)
    return Newton(setting, problem.history_rows)


def _first_order(
    problem: Problem,
    request: Request,
    stage: Stage,
    has_newton_check: bool = False,
    may_be_noisy: bool = False,
) -> Plan:
    saved = state_of_stage(problem.saved, stage)
    method = request.method or _automatic(problem, saved)
    hierarchies = _hierarchies(problem, request, saved)
    stop: Stop = CheckedRest(isinstance(method, QuasiNewton), may_be_noisy)
    if problem.limits.tol is not None:
        stop = Tolerance()
    elif has_newton_check:
        stop = Rest(isinstance(method, QuasiNewton))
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
    return Plan({stage: FirstOrder(algorithm, problem.history_rows, stop)}, name, scale)


def _automatic(problem: Problem, saved: dict[str, Any] | None) -> Method:
    if saved is not None:
        return as_stored(saved)
    return by_cost(vectors.real_size(problem.x), problem.gradient_cost, problem.batch_size)


def _hierarchies(
    problem: Problem, request: Request, saved: dict[str, Any] | None
) -> Hierarchies | None:
    """A state goes on with the scale that it has, unless the call asks for more."""
    x, packing, function = problem.x, problem.layout.packing_of_vectors, problem.objective.value
    had = formats.coarse_shapes(saved) if saved else None
    is_multilevel = isinstance(request.scale, str)
    if had is not None and (request.scale is None or (is_multilevel and any(had))):
        return scales.as_stored(had, x, packing, function)
    if request.scale is None:
        return None if saved or request.is_published else scales.by_trace(function, x, packing)
    return scales.as_asked(request.scale, x, packing, function)
