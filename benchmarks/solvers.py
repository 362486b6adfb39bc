"""Every solver by name: a peer, `method`, `method/search`, or `optax:method` for the optax form."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import jaxcg
from benchmarks import peers
from benchmarks.peers import Outcome, Run
from benchmarks.problems import Problem


def loop_of(name: str) -> Callable[..., Outcome] | None:
    """The solver as a traceable function of `(fun, x0, tol, maxfev)`, or None if it has none."""
    if name in peers.ON_HOST:
        return None
    if name in peers.IN_JAX:
        return peers.IN_JAX[name]
    method, _, search = name.removeprefix("optax:").partition("/")
    form = _training_loop if name.startswith("optax:") else _minimize
    return functools.partial(form, method, search or None)


def build(name: str, problem: Problem, tol: float = 1e-6, maxfev: int = 20_000) -> Run:
    """Compile the solver for the problem, and return a function that runs one solve."""
    loop = loop_of(name)
    if loop is None:
        return peers.ON_HOST[name](problem, tol, maxfev)
    inputs = (problem.x0, *problem.args)
    program = jitted(loop, problem, tol, maxfev).lower(*inputs).compile()
    return lambda: jax.block_until_ready(program(*inputs))


def jitted(loop: Callable[..., Outcome], problem: Problem, tol: float, maxfev: int) -> Any:
    """`loop` as a jitted function of the problem's start and arguments."""
    return jax.jit(lambda x0, *args: loop(lambda x: problem.fun(x, *args), x0, tol, maxfev))


def _minimize(
    method: str, search: str | None, fun: Callable[..., Any], x0: jax.Array, tol: float, maxfev: int
) -> Outcome:
    result = jaxcg.minimize(fun, x0, method=method, line_search=search, tol=tol, maxfev=maxfev)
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
