"""`minimize`: check the call, stage it, run the loop, and name the outcome."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._formats import choice_of_auto, from_stored, solver_contents, stored_solver_state
from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm, assemble
from jaxcg._iteration.space import Space
from jaxcg._iteration.vectors import Vector
from jaxcg._problem import arguments
from jaxcg._problem.objective import stage_objective, stage_preconditioner
from jaxcg._problem.parameters import Layout, as_parameters
from jaxcg._problem.staging import compiled, is_traced
from jaxcg._solver import derivatives
from jaxcg._solver.conclusion import conclude
from jaxcg._solver.history import in_order
from jaxcg._solver.loop import Run, open_run
from jaxcg._solver.result import Iteration, Result, Status
from jaxcg._solver.state import State, first_state
from jaxcg._solver.stopping import Limits
from jaxcg._solver.watching import Watcher, drive
from jaxcg.methods._table import METHODS, Method, automatic, resolve_method
from jaxcg.searches._protocol import Search
from jaxcg.searches._table import resolve_search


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
    **unsupported: Any,
) -> Result:
    """Minimise a smooth function without constraints.

    Works called plainly and under `jit`, `vmap` and `grad`. Numerical trouble never raises: it
    gives a `status` and the best point so far.

    Args:
        fun: `fun(x, *args)`, written with JAX, which returns a real scalar.
        x0: the start: any pytree of real or complex arrays. A flat list of numbers is a vector.
        args: further arguments of `fun` and `jac`. A sweep over their values compiles once.
        method: a name from `METHODS`, an object from `jaxcg.methods`, or a rule of your own.
        line_search: "wolfe", "strong-wolfe", "backtracking", "armijo", "nonmonotone",
            "published", or an object from `jaxcg.searches`. None is the best for the method.
        tol: success means that the gradient's norm is at most this. With None, it must be below
            1e-6 and 1e-8 of its first value, or as small as rounding permits.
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
        **unsupported: only there to explain what replaces SciPy's other arguments.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> result = jaxcg.minimize(lambda x: jnp.sum(x - 7 * jnp.log(x)), [30.0], method="mls")
        >>> print(result.success, f"{result.x[0]:.3f}")
        True 7.000
    """
    arguments.reject_unknown(unsupported, _KEYWORDS)
    arguments.check_functions(fun, jac, callback)
    name, chosen = resolve_method(method)
    search = resolve_search(line_search, name)
    parameters = as_parameters(x0)
    layout = Layout.of(parameters)
    x = layout.flatten(parameters, "`x0`")
    dtype = vectors.scalar_dtype(x)
    limits = Limits(arguments.as_tolerance(tol, dtype), *arguments.as_budgets(maxiter, maxfev))
    rows = arguments.history_rows(history, maxiter)
    saved = None if state is None else solver_contents(state, name)
    if chosen is None:
        chosen = automatic(vectors.real_size(x)) if saved is None else choice_of_auto(saved)

    args = args if isinstance(args, tuple) else (args,)
    objective = stage_objective(fun, layout, x, args, jac=jac, has_aux=has_aux)
    space = Space(stage_preconditioner(preconditioner, layout, x))
    order, fuses = arguments.as_norm(norm), name in METHODS
    algorithm = assemble(objective, space, chosen, search, x, order, fuses)
    start = x
    if saved is not None:
        start = from_stored(saved, jax.eval_shape(first_state, algorithm, x))

    # No derivative goes through the loop. Those of the solution are attached below.
    fixed, start = _constant(algorithm), _constant(start)
    origin = start.x if isinstance(start, State) else start
    run, limits = compiled(_open, (fixed, _Rows(rows)), start, limits)
    run, stopped = drive(fixed, run, origin, limits, layout, Watcher(callback, progress))
    point, (value, aux, gradient), status, counts = conclude(fixed, run, limits, stopped)

    if is_traced(algorithm):
        converged = status == Status.CONVERGED.value
        point = derivatives.solution(algorithm, point, converged)
        value = derivatives.value(algorithm, point, converged, value)
        aux = derivatives.aux(algorithm, point, aux) if has_aux else None
    return Result(
        x=layout.unflatten(_shard_like(point, x)),
        fun=value,
        jac=layout.unflatten(vectors.conjugate(gradient)),
        aux=aux,
        **counts._asdict(),
        status=status,
        history=run.history and in_order(run.history),
        state=stored_solver_state(
            State(run.x, run.descent, run.control.descent, run.control.progress, counts, run.best),
            name,
        ),
    )


_KEYWORDS = list(inspect.signature(minimize).parameters)[:-1]


@jax.tree_util.register_static
class _Rows(int):
    """The size of the history, which must not be traced."""


def _constant(tree: Any) -> Any:
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def _open(
    fixed: tuple[Algorithm, _Rows], start: Vector | State, limits: Limits
) -> tuple[Run, Limits]:
    algorithm, rows = fixed
    state = start if isinstance(start, State) else first_state(algorithm, start)
    limits = limits._replace(
        maxiter=limits.maxiter + state.counts.nit,
        maxfev=None if limits.maxfev is None else limits.maxfev + state.counts.nfev,
    )
    # The run is updated in place, so it must share no memory with what the user holds.
    return jax.tree.map(jnp.copy, open_run(algorithm, state, int(rows))), limits


def _shard_like(vector: Vector, like: Vector) -> Vector:
    """The compiler may have spread the parameters as the data are. Put them back as they came."""
    if is_traced(vector, like):
        return vector
    return [
        jax.device_put(leaf, other.sharding) if len(other.sharding.device_set) > 1 else leaf
        for leaf, other in zip(vector, like, strict=True)
    ]
