"""Every solver by name: a peer, `method` or `method/search`. Before a method, `optax:` asks for the
optax form, `unscaled:` for `scale=False` and `diagonal:` for `scale=True`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax

import jaxcg
from benchmarks.peers import unconstrained as peers
from benchmarks.peers.unconstrained import Outcome, Run
from benchmarks.problems.problem import Problem
from jaxcg.methods import Coefficients, Products
from jaxcg.methods._rule import Rule
from jaxcg.methods._table import BY_NAME

PAPER_METHODS = ("mls", "cmls", "shs", "shs-cd", "scd", "mdy", "ali")


def _loop_of(name: str) -> Callable[..., Outcome]:
    """The solver as a traceable function of `(fun, x0, tol, maxfev)`."""
    if name in peers.IN_JAX:
        return peers.IN_JAX[name]
    form, _, rest = name.rpartition(":")
    method, _, search = rest.partition("/")
    if form == "optax":
        return functools.partial(_training_loop, method, search or None)
    scale = {"": None, "unscaled": False, "diagonal": True}[form]
    return functools.partial(_minimize, method, search or None, scale=scale)


def build(name: str, problem: Problem, tol: float = 1e-6, maxfev: int = 20_000) -> Run:
    """Compile the solver for the problem, and return a function that runs one solve."""
    if name in peers.ON_HOST:
        return peers.ON_HOST[name](problem, tol, maxfev)
    inputs = (problem.x0, *problem.args)
    form, _, method = name.rpartition(":")
    if form == "unscaled" and method in PAPER_METHODS[1:] and problem.bounds is None:
        function = _paper_methods(problem.fun, tol, maxfev)
        inputs = (jnp.asarray(PAPER_METHODS.index(method)), *inputs)
    else:
        function = jitted(name, problem, tol, maxfev)
    program = function.lower(*inputs).compile()
    return lambda: jax.block_until_ready(program(*inputs))


def one_of(names: Sequence[str], index: jax.Array) -> Rule:
    """The named rule at `index`. A comparison of rules then compiles once, not once for each."""

    def coefficients(name: str, p: Products) -> tuple[jax.Array, ...]:
        answer = BY_NAME[name](p)
        beta, theta, _, restart = answer if isinstance(answer, tuple) else Coefficients(answer)
        return jnp.asarray(beta, p.gg.dtype), jnp.asarray(theta, p.gg.dtype), jnp.asarray(restart)

    def rule(p: Products) -> Coefficients:
        branches = [functools.partial(coefficients, name) for name in names]
        beta, theta, restart = jax.lax.switch(index, branches, p)
        return Coefficients(beta, theta, restart=restart)

    return rule


@functools.lru_cache(maxsize=1)
def _paper_methods(fun: Callable[..., Any], tol: float, maxfev: int) -> Any:
    def solve(index: jax.Array, x0: jax.Array, *args: Any) -> Outcome:
        rule = one_of(PAPER_METHODS, index)
        return _minimize(rule, None, lambda x: fun(x, *args), x0, tol, maxfev, scale=False)

    return jax.jit(solve)


def jitted(name: str, problem: Problem, tol: float, maxfev: int) -> Any:
    """A solver written in JAX, as a jitted function of the problem's start and arguments."""
    loop = _loop_of(name)
    if problem.bounds is not None:
        loop = functools.partial(loop, bounds=problem.bounds)
    return jax.jit(lambda x0, *args: loop(lambda x: problem.fun(x, *args), x0, tol, maxfev))


def _minimize(
    method: Any,
    search: str | None,
    fun: Callable[..., Any],
    x0: jax.Array,
    tol: float,
    maxfev: int,
    *,
    scale: bool | None = None,
    bounds: Any = None,
) -> Outcome:
    options = {"method": method, "line_search": search, "scale": scale}
    box = bounds and jaxcg.Bounds(*bounds)
    result = jaxcg.minimize(fun, x0, tol=tol, maxfev=maxfev, bounds=box, **options)
    return Outcome(result.x, result.nfev, result.njev, result.success)


def _training_loop(
    method: str, search: str | None, fun: Callable[..., Any], x0: jax.Array, tol: float, maxfev: int
) -> Outcome:
    optimizer = jaxcg.optimizer(method, line_search=search, value_fn=fun)

    def step(carry: Any) -> Any:
        x, state, value, grad, nfev = carry
        updates, state = optimizer.update(grad, state, x, value=value)
        x = optax.apply_updates(x, updates)
        # The next gradient is taken at a point that the search has counted.
        return x, state, *jax.value_and_grad(fun)(x), nfev + jnp.maximum(state.info.nfev, 1)

    x, state, _, grad, nfev = jax.lax.while_loop(
        lambda carry: peers.unfinished(*carry[3:], tol, maxfev),
        step,
        (x0, optimizer.init(x0), *jax.value_and_grad(fun)(x0), jnp.int32(1)),
    )
    return peers.outcome(x, grad, nfev, state.count + 1, tol)
