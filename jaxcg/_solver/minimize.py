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

    It looks for a local solution of this problem, in which all but `fun` is optional::

        minimise      fun(x, *args) + Σ l1·|x|
        subject to    lower ≤ x ≤ upper          (bounds)
                      lower ≤ c(x) ≤ upper       (constraints)

    JAX supplies the derivatives. By default it runs Newton's method on a few unknowns, and a
    quasi-Newton or conjugate gradient method on many. It works called plainly and under `jit` and
    `vmap`. `grad` differentiates the solution with respect to `args`, the limits, and whatever
    `fun` closes over.

    Numerical trouble never raises. It gives a `status` and the best point so far, so check
    `result.success`, and read `result.message` if that is false.

    Args:
        fun: the loss, `fun(x, *args)`. It is written with JAX and returns a real scalar.
        x0: the start, which is any pytree of real or complex arrays. Integers become floats, and a
            flat list of numbers is one vector. Booleans, keys, functions and strings in it are
            passed to `fun` unchanged.
        args: further arguments of `fun` and `jac`, which act as if closed over. A sweep over
            floats or arrays compiles once.
        method: a name from `METHODS`, "newton", an object from `jaxcg.methods`, or a rule of your
            own (see `jaxcg.methods.Products`). "auto" chooses by the number of unknowns and the
            cost of `fun`. Without `tol`, on few unknowns, it is Newton's method, which then also
            checks and may finish the answer of any other method. So pass `tol` to compare methods.
        line_search: "wolfe", "strong-wolfe", "backtracking", "armijo", "nonmonotone", an object
            from `jaxcg.searches`, or "published" for the search of the method's paper. None is
            "wolfe", or "nonmonotone" for the method "bb".
        tol: with a number, success means that the gradient's norm is at most this. With None, it
            means that `x` is a local minimiser for every practical purpose, in whatever units, and
            no saddle.
        norm: the order of the norm for `tol`, over all leaves together. The default is the
            largest absolute entry.
        maxiter: the most iterations in this call. If `maxfev` is None too, None is 100,000.
        maxfev: the most points at which this call evaluates `fun`.
        jac: a gradient of your own, as `jac(x, *args)`, or True if `fun` returns
            `(value, gradient)`. With None, JAX differentiates `fun`.
        has_aux: whether `fun` returns `(value, aux)`. `result.aux` is then `aux` at the answer.
        preconditioner: a function `(x, vector) -> vector` that stands in for the inverse Hessian
            times `vector`. It must be symmetric and positive definite.
        callback: a function that is called with an `Iteration` after each one. Returning True, or
            raising `StopIteration`, stops the run.
        progress: whether to show a progress bar.
        history: True records the last 4,096 iterations in `result.history`, and a number records
            that many.
        state: `result.state` of an earlier call with the same `method`, to go on from there. `x0`
            then gives only the structure. Counts go on too, while budgets apply to each call.
        scale: whether to learn a preconditioner during the solve. True learns a scale for each
            unknown, and "multilevel" does so on every level of a grid or mesh too. A `Graph` names
            a mesh that cannot be read from `fun`. None is "multilevel" where `fun` couples the
            neighbours in a large leaf, and otherwise True. With a preconditioner or the
            "published" search, None is False.
        bounds: `jaxcg.Bounds(lower, upper)`, or one of SciPy's forms. `fun` is never called outside
            them, and the stopping tests apply to the projected gradient.
        constraints: a `jaxcg.Constraint`, one of SciPy's forms, or a list or dictionary of them.
            They hold at the answer, but not on the way. `tol` then applies to the gradient of the
            Lagrangian, and to each violation.
        l1: the weights of a penalty `Σ weight·|x|`. Give a number, or a pytree like `x0` or a
            prefix of it, with None for what has no penalty. Zeros of the answer are exact.
        **unsupported: any other keyword raises an error, which for one of SciPy's says what
            replaces it.

    Returns:
        A `Result`, with the answer in `x`.

    Example:
        Fit a decay to data, with the unknowns in a dictionary:

        >>> import jax.numpy as jnp, jaxcg
        >>> def misfit(p, t, measured):
        ...     return jnp.sum((p["height"] * jnp.exp(-p["rate"] * t) - measured) ** 2)
        >>> t = jnp.linspace(0, 4, 9)
        >>> measured = 3 * jnp.exp(-0.5 * t)
        >>> result = jaxcg.minimize(misfit, {"height": 1.0, "rate": 1.0}, args=(t, measured))
        >>> print(result.success, f"{result.x['height']:.3f} {result.x['rate']:.3f}")
        True 3.000 0.500

        Run one method until no entry of the gradient is above a tolerance:

        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> result = jaxcg.minimize(loss, jnp.zeros(2), method="mls", tol=1e-3)
        >>> print(result.success, result.x.round(2))
        True [1. 2.]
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


# The names of all arguments but `**unsupported`, from which an error suggests the nearest.
_KEYWORDS = list(inspect.signature(minimize).parameters)[:-1]
