"""Processor time to trace and compile, beside a loop around `optax.lbfgs`. Run nothing else."""

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg
from benchmarks.tables import print_table
from jaxcg._tracing import smoothness, staging

TOL = 1e-6
CALLS: dict[str, dict[str, Any]] = {
    "the default call": {},
    "with `tol`": {"tol": TOL},
    "`mls` with `tol`": {"tol": TOL, "method": "mls"},
}


def rosenbrock() -> tuple[Callable[..., Any], Any]:
    return lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), np.zeros(10)


def network(leaves: int, widths: int) -> tuple[Callable[..., Any], Any]:
    """XLA compiles like kernels once, which favours the peer if all layers have one width."""
    random = np.random.default_rng(0)
    inputs = random.normal(size=(32, 8))

    def loss(layers: Any) -> jax.Array:
        outputs = functools.reduce(
            lambda h, layer: jnp.tanh(h @ layer[0] + layer[1]), layers, inputs
        )
        return jnp.mean((outputs[:, :8] - jnp.sin(inputs)) ** 2)

    shapes = itertools.pairwise(8 + k % widths for k in range(leaves // 2 + 1))
    return loss, [(random.normal(size=shape) / 3, np.zeros(shape[1])) for shape in shapes]


def optax_lbfgs(fun: Callable[..., Any], x0: Any) -> Any:
    optimizer = optax.lbfgs()

    def step(carry: Any) -> Any:
        x, state = carry
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state

    def goes_on(carry: Any) -> jax.Array:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 1000) & (optax.tree.norm(grad) > TOL))

    return jax.lax.while_loop(goes_on, step, (x0, optimizer.init(x0)))[0]


def seconds(solve: Callable[[Any], Any], x0: Any) -> float:
    jax.clear_caches()
    staging._jitted.cache_clear()
    smoothness._of_programs.cache_clear()
    start = time.process_time()
    jax.jit(solve).lower(x0).compile()
    return time.process_time() - start


def rows(title: str, fun: Any, x0: Any, calls: list[str], rounds: int) -> Iterator[list[Any]]:
    solvers = [functools.partial(optax_lbfgs, fun)]
    solvers += [lambda x, name=name: jaxcg.minimize(fun, x, **CALLS[name]).x for name in calls]
    peer, *ours = np.min([[seconds(solve, x0) for solve in solvers] for _ in range(rounds)], axis=0)
    return ([title, name, own, own / peer] for name, own in zip(calls, ours, strict=True))


def table() -> Iterator[list[Any]]:
    yield from rows("Rosenbrock, 10 unknowns", *rosenbrock(), list(CALLS), rounds=4)
    for leaves, widths, rounds in ((40, 1, 2), (40, 4, 2), (300, 1, 1)):
        title = f"a network of {leaves} leaves, widths: {widths}"
        yield from rows(title, *network(leaves, widths), list(CALLS)[:1], rounds)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_table("Tracing and compiling", ["problem", "call", "seconds", "/ optax.lbfgs"], table())
