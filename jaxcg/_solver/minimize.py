"""`minimize`: check the call, stage it, run the loop, and name the outcome."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.checks import is_traced
from jaxcg._base.stored import from_stored
from jaxcg._base.vectors import Vector
from jaxcg._iteration.algorithm import Algorithm, assemble
from jaxcg._iteration.scale import plain_scale
from jaxcg._iteration.space import Space
from jaxcg._problem import options
from jaxcg._problem.bounds import as_box
from jaxcg._problem.cost import cost
from jaxcg._problem.grids import Grids, by_shape, coupled_axes
from jaxcg._problem.objective import Objective, stage_objective, stage_preconditioner
from jaxcg._problem.packing import Packing
from jaxcg._problem.parameters import Layout, as_parameters
from jaxcg._problem.placement import batch_size, placed_for, shard_like, with_transfers
from jaxcg._problem.staging import compiled
from jaxcg._solver import derivatives, formats
from jaxcg._solver.conclusion import conclude
from jaxcg._solver.history import in_order
from jaxcg._solver.result import Iteration, Result, Status
from jaxcg._solver.state import (
    Run,
    State,
    blank_candidate,
    first_state,
    open_run,
    with_used_entries,
)
from jaxcg._solver.stopping import Limits
from jaxcg._solver.watching import Watcher, drive
from jaxcg.methods._automatic import as_stored, by_cost
from jaxcg.methods._table import METHODS, Method, name_of, resolve_method
from jaxcg.searches._protocol import Search
from jaxcg.searches._table import is_published, resolve_search


@with_transfers
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "auto",
    line_search: str | Search | None = None,
    tol: float | Array | None = None,
    norm: float = jnp.inf,
    maxiter: int | Array | None = None,
    maxfev: int | Array | None = None,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
    preconditioner: Callable[[Any, Any], Any] | None = None,
    callback: Callable[[Iteration], Any] | None = None,
    progress: bool = False,
    history: bool | int = False,
    state: dict[str, Any] | None = None,
    scale: bool | str | None = None,
    bounds: Any = None,
    **unsupported: Any,
) -> Result:
    """Minimise a smooth function, within bounds if there are any.

    Works called plainly and under `jit`, `vmap` and `grad`. Numerical trouble never raises: it
    gives a `status` and the best point so far.

    Args:
        fun: `fun(x, *args)`, written with JAX, which returns a real scalar.
        x0: the start: any pytree of real or complex arrays. A flat list of numbers is a vector.
            Booleans, keys, functions and strings in it ride along unchanged.
        args: further arguments of `fun` and `jac`, which act as if closed over. A sweep over
            floats or arrays compiles once.
        method: a name from `METHODS`, an object from `jaxcg.methods`, or a rule of your own.
        line_search: "wolfe", "strong-wolfe", "backtracking", "armijo", "nonmonotone",
            "published", or an object from `jaxcg.searches`. None is the best for the method.
        tol: success means that the gradient's norm is at most this. With None, it means that
            `x` is a minimiser for every practical purpose, in whatever units, and no saddle.
        norm: the order of that norm, over all leaves together.
        maxiter: the most iterations in this call. With no budget at all, 100,000.
        maxfev: the most evaluated points in this call.
        jac: `jac(x, *args)` for the gradient, or True if `fun` returns (value, gradient).
        has_aux: whether `fun` returns (value, aux).
        preconditioner: `(x, vector) -> vector`, a positive definite stand-in for the inverse
            Hessian.
        callback: called with an `Iteration` after each one. Returning True, or raising
            StopIteration, stops the run.
        progress: show a progress bar.
        history: record the last 4,096 iterations, or as many as the number given.
        state: `result.state` of an earlier call, to go on from there. `x0` then gives only the
            structure. Counts go on too, while budgets apply to each call.
        scale: True learns each unknown's scale during the solve, and "multilevel" does so on
            every level of a grid too. None is the latter where `fun` couples the neighbours in a
            large leaf, and else True. It is False with a preconditioner or the "published" search.
        bounds: `jaxcg.Bounds(lower, upper)`, or one of SciPy's forms. `fun` is never called outside
            them, and the stopping tests apply to the projected gradient.
        **unsupported: only there to explain what replaces SciPy's other arguments.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> result = jaxcg.minimize(lambda x: jnp.sum(x - 7 * jnp.log(x)), [30.0], method="mls")
        >>> print(result.success, f"{result.x[0]:.3f}")
        True 7.000
    """
    options.reject_unknown(unsupported, _KEYWORDS)
    options.check_functions(fun, jac, callback)
    options.check_scale(scale, preconditioner)
    name, chosen = resolve_method(method)
    search, order = resolve_search(line_search, name), options.as_norm(norm)
    parameters = as_parameters(x0)
    layout = Layout.of(parameters)
    leaves = layout.flatten(parameters, "`x0`")
    saved = None if state is None else formats.solver_contents(state, name)
    packing = (Packing.apart if options.is_multilevel(scale) else Packing.of)(leaves)
    packing = packing if saved is None else formats.packing_of(saved, leaves)
    layout, given = replace(layout, packing=packing), packing.join(leaves)
    dtype = vectors.scalar_dtype(given)
    limits = Limits(options.as_tolerance(tol, dtype), *options.as_budgets(maxiter, maxfev))
    rows = options.history_rows(history, maxiter)
    box = as_box(bounds, layout)

    args = args if isinstance(args, tuple) else (args,)
    x, objective = placed_for(
        given,
        (box, limits),
        lambda x: stage_objective(fun, layout, x, args, jac=jac, has_aux=has_aux),
    )
    if chosen is None and saved is not None:
        chosen = as_stored(saved)
    elif chosen is None:
        assert objective.with_gradient is not None
        problems = batch_size(x, objective, box, limits)
        chosen = by_cost(vectors.real_size(x), cost(objective.with_gradient), problems)
    space = Space(stage_preconditioner(preconditioner, layout, x), box)
    if scale is None and (preconditioner is not None or (is_published(line_search) and not saved)):
        scale = False
    grids = _grids(scale, saved, objective, x, packing)
    settings: Any = {
        "grids": grids,
        "default_stop": tol is None,
        "norm": order,
        "fuses": name in METHODS,
    }
    algorithm = assemble(objective, space, chosen, search, x, **settings)
    start = x if saved is None else _resumed(saved, algorithm, x)

    # No derivative goes through the loop. Those of the solution are attached afterwards.
    fixed, start = _constant(algorithm), _constant(start)
    origin = start.x if isinstance(start, State) else start
    run, limits = compiled(_open, (fixed, _Rows(rows)), start, limits)
    run, stopped = drive(fixed, run, origin, limits, layout, Watcher(callback, progress))
    point, found, status = compiled(conclude, fixed.space, run, stopped)
    if has_aux and tol is None:  # The candidate keeps no aux data, so that no state depends on it.
        found = found._replace(aux=compiled(_aux_at, fixed.objective, point))
    if is_traced(algorithm):
        converged = status == Status.CONVERGED.value
        point, found = derivatives.attach(algorithm, point, found, converged, run.descent.scale)
    return Result(
        x=layout.unflatten(shard_like(point, given)),
        fun=found.value,
        jac=layout.unflatten(vectors.conjugate(found.gradient), is_point=False),
        aux=found.aux,
        **run.control.counts._asdict(),
        status=status,
        history=run.history and in_order(run.history),
        state=formats.stored_solver_state(run.state(), name),
        method=name_of(chosen) if name == "auto" else name,
        scale="multilevel" if any(grids or ()) else grids is not None,
        _has_tol=tol is not None,
    )


_KEYWORDS = list(inspect.signature(minimize).parameters)[:-1]


@jax.tree_util.register_static
class _Rows(int):
    """The size of the history, which must not be traced."""


def _grids(scale: Any, saved: Any, objective: Objective, x: Vector, packing: Packing) -> Grids:
    """A state goes on with the scale that it has, unless the call asks for more."""
    had = saved and formats.grids_of(saved)
    if scale is None:
        return had if saved else coupled_axes(objective.value, x, packing)
    if not options.is_multilevel(scale):
        return ((),) * len(x) if scale else None
    alone = zip(by_shape(x), packing.groups, strict=True)
    return had if any(had or ()) else tuple(() if group[1:] else axes for axes, group in alone)


def _aux_at(objective: Objective, x: Vector) -> Any:
    return objective.value(x)[1]


def _constant(tree: Any) -> Any:
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def _resumed(saved: dict[str, Any], algorithm: Algorithm, x: Vector) -> State:
    """The call may ask for a scale that the state lacks, and `tol` may have come or gone."""
    template = jax.eval_shape(first_state, algorithm, x)
    adds_scale = algorithm.grids is not None and algorithm.grids != formats.grids_of(saved)
    if adds_scale:
        saved = formats.without_scale(saved)
        template = template._replace(vectors=template.vectors._replace(scale=None))
    is_checking = algorithm.default_stop and "candidate" in saved
    if not is_checking:
        template, saved = template._replace(candidate=None), formats.without_candidate(saved)
    state = from_stored(saved, template)
    if adds_scale:
        state = state._replace(
            vectors=state.vectors._replace(scale=plain_scale(state.x, algorithm.grids or ()))
        )
    if algorithm.default_stop and not is_checking:
        state = state._replace(candidate=blank_candidate(algorithm, state.x))
    return state


def _open(
    fixed: tuple[Algorithm, _Rows], start: Vector | State, limits: Limits
) -> tuple[Run, Limits]:
    algorithm, rows = fixed
    state = start if isinstance(start, State) else first_state(algorithm, start)
    limits = limits._replace(
        maxiter=limits.maxiter + state.counts.nit,
        maxfev=None if limits.maxfev is None else limits.maxfev + state.counts.nfev,
    )
    if any(algorithm.grids or ()) and not isinstance(start, State):
        state = with_used_entries(algorithm, state, limits.maxfev)
    run = shards.vary(open_run(algorithm, state, int(rows)), shards.varying_axes(state.x))
    # The run is updated in place, so it must share no memory with what the user holds.
    return jax.tree.map(jnp.copy, run), limits
