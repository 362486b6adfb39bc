"""What each workaround for XLA is worth on this CPU and this JAX. Run nothing else."""

import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax

import jaxcg
from benchmarks import workloads
from benchmarks.problems import Problem
from benchmarks.tables import print_table
from benchmarks.timing import best_times
from jaxcg._base import xla
from jaxcg._problem import staging


def _compiled(problem: Problem, wrap: Callable[..., Any] = lambda f: f) -> Any:
    def solve(x0: jax.Array, *args: Any) -> jax.Array:
        return jaxcg.minimize(problem.fun, x0, args, method="mls", tol=1e-6, maxiter=60).x

    return jax.jit(wrap(solve)).lower(problem.x0, *problem.args).compile()


def _seconds(problem: Problem, wrap: Callable[..., Any] = lambda f: f) -> float:
    program = _compiled(problem, wrap)
    return best_times({"": lambda: program(problem.x0, *problem.args)}, 1.5)[""][0]


def seconds_to_compile() -> float:
    problem, start = workloads.quartic(1000), time.perf_counter()
    _compiled(problem)
    return time.perf_counter() - start


def seconds_on_denoising() -> float:
    return _seconds(workloads.denoising())


def seconds_on_a_batch() -> float:
    return _seconds(workloads.curve_fits(), jax.vmap)


# The name of the special form, and what it is meant to lower.
MEASURES = [
    ("kernel", seconds_to_compile),
    ("kernel", seconds_on_a_batch),
    ("in_rows", seconds_on_denoising),
]


def without(name: str, measure: Callable[[], float]) -> float:
    choose = xla._choose

    def choose_others(*inputs: Any, **special: Any) -> Any:
        return choose(*inputs, **{key: f for key, f in special.items() if f.__name__ != name})

    staging._jitted.cache_clear()
    jax.clear_caches()
    with mock.patch.object(xla, "_choose", choose_others):
        return measure()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_table(
        f"JAX {jax.__version__}",
        ["form", "measure", "with", "without"],
        ([name, f.__name__, without("", f), without(name, f)] for name, f in MEASURES),
    )
