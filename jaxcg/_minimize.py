"""`minimize`: check the call, stage it, run the loop, and name the outcome."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _arguments as arguments
from jaxcg import _implicit as implicit
from jaxcg import _stopping as stopping
from jaxcg import _vectors as vectors
from jaxcg._history import in_order
from jaxcg._iteration import Algorithm, stage_rule
from jaxcg._layout import Layout, as_parameters
from jaxcg._loop import Point, Run, open_run
from jaxcg._objective import stage_objective, stage_preconditioner
from jaxcg._result import Iteration, Result, Status
from jaxcg._staging import compiled, is_traced
from jaxcg._state import State, first_state, from_stored, to_stored
from jaxcg._stopping import Limits
from jaxcg._vectors import Vector
from jaxcg._watching import Watcher, drive
from jaxcg.methods._table import Method, automatic, memory_of, resolve_method, scales_direction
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
        >>> print(result.success, result.x.round(3))
        True [7.]
    """
    arguments.reject_unknown(unsupported, _KEYWORDS)
    arguments.check_functions(fun, jac, callback)
    name, chosen = resolve_method(method)
    search = resolve_search(line_search, name, "wolfe")
    parameters = as_parameters(x0)
    layout = Layout.of(parameters)
    x = layout.flatten(parameters, "`x0`")
    dtype = vectors.scalar_dtype(x)
    limits = Limits(arguments.as_tolerance(tol, dtype), *arguments.as_budgets(maxiter, maxfev))
    chosen = automatic(vectors.real_size(x)) if chosen is None else chosen
    sizes = _Sizes(memory_of(chosen), arguments.history_rows(history, maxiter))

    args = args if isinstance(args, tuple) else (args,)
    algorithm = Algorithm(
        objective=stage_objective(fun, layout, x, args, {}, jac=jac, has_aux=has_aux),
        preconditioner=stage_preconditioner(preconditioner, layout, x),
        rule=stage_rule(chosen, dtype),
        search=search,
        scales_direction=scales_direction(chosen),
        norm=arguments.as_norm(norm),
    )
    start: Vector | State = x
    if state is not None:
        template = jax.eval_shape(functools.partial(_first_state, algorithm, sizes), x)
        start = from_stored(state, name, template)

    # No derivative goes through the loop. Those of the solution are attached below.
    fixed, start = (jax.lax.stop_gradient(t) if is_traced(t) else t for t in (algorithm, start))
    origin = start.x if isinstance(start, State) else start
    run, limits = compiled(_open, (fixed, sizes), start, limits)
    run, stopped = drive(fixed, run, origin, limits, layout, Watcher(callback, progress))
    answer, status, nfev, njev = _conclude(fixed, run, origin, limits, stopped)

    point, value, aux = answer.x, answer.value, answer.aux
    assert point is not None
    if is_traced(algorithm):
        converged = status == Status.CONVERGED.value
        point = implicit.solution(algorithm, point, converged)
        value = implicit.value(algorithm, point, converged, value)
        aux = implicit.aux(algorithm, point, aux) if has_aux else None
    return Result(
        x=layout.unflatten(_shard_like(point, x)),
        fun=value,
        jac=layout.unflatten(vectors.conjugate(answer.gradient)),
        aux=aux,
        nit=run.state.nit,
        nfev=nfev,
        njev=njev,
        restarts=run.state.restarts,
        status=status,
        history=run.history and in_order(run.history),
        state=to_stored(run.state._replace(nfev=nfev, njev=njev), name),
    )


_KEYWORDS = list(inspect.signature(minimize).parameters)[:-1]


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Sizes:
    memory: int
    history_rows: int


def _first_state(algorithm: Algorithm, sizes: _Sizes, x: Vector) -> State:
    preconditioned = algorithm.preconditioner is not None
    return first_state(x, sizes.memory, algorithm.search.window, preconditioned)


def _open(
    fixed: tuple[Algorithm, _Sizes], start: Vector | State, limits: Limits
) -> tuple[Run, Limits]:
    algorithm, sizes = fixed
    state = start if isinstance(start, State) else _first_state(algorithm, sizes, start)
    limits = limits._replace(
        maxiter=limits.maxiter + state.nit,
        maxfev=None if limits.maxfev is None else limits.maxfev + state.nfev,
    )
    # The run is updated in place, so it must share no memory with what the user holds.
    return jax.tree.map(jnp.copy, open_run(algorithm, state, sizes.history_rows)), limits


def _conclude(
    algorithm: Algorithm, run: Run, origin: Vector, limits: Limits, stopped: Any
) -> tuple[Point, Array, Array, Array]:
    """The point to return, the status, and the final counts."""
    state, status = run.state, run.status
    answer = run.last._replace(x=state.x)
    if not is_traced(status) and int(status) == Status.CONVERGED and float(run.offset) == 0:
        if bool(compiled(_all_finite, (), origin)):
            return answer, status, state.nfev, state.njev
    if limits.maxfev is not None:  # Only this budget can end a run between two iterates.
        answer = answer._replace(x=compiled(_along, (), state.x, run.offset, state.course.direction))
    if run.best is not None:
        keep = (status == Status.CONVERGED.value) | (answer.value < run.best.value)
        answer = optax.tree.where(keep, answer, run.best)

    probes = jnp.int32(0)
    stalled = (status == Status.PRECISION_LIMIT.value) | (status == Status.SEARCH_FAILED.value)
    if limits.tol is None and (is_traced(status) or stalled):
        if limits.maxfev is not None:
            stalled &= state.nfev + stopping.PROBES_OF_STATIONARITY <= limits.maxfev
        passed = compiled(_examine, algorithm, stalled, answer)
        status = jnp.where(passed, Status.CONVERGED.value, status)
        probes = jnp.where(stalled, stopping.PROBES_OF_STATIONARITY, probes)
    stopped &= status == Status.MAX_ITERATIONS.value
    status = jnp.where(stopped, Status.STOPPED_BY_CALLBACK.value, status)
    status = jnp.where(compiled(_all_finite, (), origin), status, Status.NONFINITE_START.value)
    return answer, status, state.nfev + probes, state.njev + probes


def _examine(algorithm: Algorithm, stalled: Array, point: Point) -> Array:
    def examine() -> Array:
        assert point.x is not None
        return stopping.is_stationary(algorithm, point.x, point.value, point.gradient)

    return jax.lax.cond(stalled, examine, lambda: jnp.bool_(False))


def _along(_: Any, x: Vector, step: Array, direction: Vector) -> Vector:
    return vectors.add_scaled(x, step, direction)


def _all_finite(_: Any, x: Vector) -> Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in x]))


def _shard_like(vector: Vector, like: Vector) -> Vector:
    """The compiler may have spread the parameters as the data are. Put them back as they came."""
    if is_traced(vector, like):
        return vector
    return [
        jax.device_put(leaf, other.sharding) if len(other.sharding.device_set) > 1 else leaf
        for leaf, other in zip(vector, like, strict=True)
    ]
