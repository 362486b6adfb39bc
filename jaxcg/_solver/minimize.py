"""`minimize`: prepare the problem, solve it, and finish the result."""

import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._problem import options
from jaxcg._problem.placement import with_transfers
from jaxcg._run.result import Iteration, Result
from jaxcg._run.watching import Watcher
from jaxcg._scale.graph import Graph
from jaxcg._solver import formats
from jaxcg._solver.choice import Request, choose
from jaxcg._solver.finish import finish
from jaxcg._solver.layers import with_constraints, with_penalty
from jaxcg._solver.problem import prepare
from jaxcg._solver.solve import solve
from jaxcg.methods._table import Method
from jaxcg.searches._protocol import Search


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
    scale: bool | str | Graph | None = None,
    bounds: Any = None,
    constraints: Any = (),
    l1: Any = None,
    **unsupported: Any,
) -> Result:
    """Minimise a smooth function, within any bounds and constraints.

    Works called plainly and under `jit`, `vmap` and `grad`. Numerical trouble never raises: it
    gives a `status` and the best point so far.

    Args:
        fun: `fun(x, *args)`, written with JAX, which returns a real scalar.
        x0: the start: any pytree of real or complex arrays. A flat list of numbers is a vector.
            Booleans, keys, functions and strings in it ride along unchanged.
        args: further arguments of `fun` and `jac`, which act as if closed over. A sweep over
            floats or arrays compiles once.
        method: "newton", a name from `METHODS`, an object from `jaxcg.methods`, or a rule of your
            own. Without `tol`, on few unknowns, "auto" is Newton's method, which also checks the
            answers of the others.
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
            every level of a grid or mesh too. None is the latter where `fun` couples the neighbours
            in a large leaf, and else True. It is False with a preconditioner or the "published"
            search. A `Graph` names a mesh that cannot be read from `fun`.
        bounds: `jaxcg.Bounds(lower, upper)`, or one of SciPy's forms. `fun` is never called outside
            them, and the stopping tests apply to the projected gradient.
        constraints: a `jaxcg.Constraint`, one of SciPy's forms, or a list or dictionary of them.
            They hold at the answer, but not on the way. `tol` then applies to the gradient of the
            Lagrangian, and to each violation.
        l1: the weights of a penalty `Σ weight·|x|`: a number, or a pytree like `x0` or a prefix of
            it, with None for what has no penalty. Zeros of the answer are exact.
        **unsupported: only there to explain what replaces SciPy's other arguments.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> result = jaxcg.minimize(lambda x: jnp.sum(x - 7 * jnp.log(x)), [30.0], method="mls")
        >>> print(result.success, f"{result.x[0]:.3f}")
        True 7.000
    """
    options.reject_unknown(unsupported, _KEYWORDS)
    options.check_functions(fun, jac, callback)
    request = Request.of(method, line_search, scale, preconditioner)
    problem = prepare(
        fun,
        x0,
        args,
        jac=jac,
        has_aux=has_aux,
        bounds=bounds,
        preconditioner=preconditioner,
        scale=scale,
        tol=tol,
        norm=norm,
        maxiter=maxiter,
        maxfev=maxfev,
        history=history,
        saved=None if state is None else formats.solver_contents(state, request.name),
    )
    problem = with_constraints(with_penalty(problem, l1), constraints)
    plan = choose(problem, request)
    solution = solve(problem, plan, Watcher(callback, progress))
    return finish(problem, plan, solution, request.name)


_KEYWORDS = list(inspect.signature(minimize).parameters)[:-1]
