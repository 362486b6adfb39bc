"""What each workaround for XLA is worth on this CPU and this JAX. Run nothing else."""

import contextlib
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax

import jaxcg
from benchmarks.problems import workloads
from benchmarks.problems.problem import Problem
from benchmarks.runs import compiling
from benchmarks.tables import print_table
from benchmarks.timing import best_times
from jaxcg._base import vectors, xla
from jaxcg._iteration import algorithm
from jaxcg._scale import learning, scale
from jaxcg._tracing import staging


def _compiled(problem: Problem, wrap: Callable[..., Any] = lambda f: f) -> Any:
    def solve(x0: jax.Array, *args: Any) -> jax.Array:
        options: Any = {"method": "mls", "scale": True, "tol": 1e-6, "maxiter": 60}
        return jaxcg.minimize(problem.fun, x0, args, **options).x

    return jax.jit(wrap(solve)).lower(problem.x0, *problem.args).compile()


def _seconds(problem: Problem, wrap: Callable[..., Any] = lambda f: f) -> float:
    program = _compiled(problem, wrap)
    return best_times({"": lambda: program(problem.x0, *problem.args)}, 1.5)[""][0]


def seconds_to_compile() -> float:
    problem, start = workloads.quartic(1000), time.perf_counter()
    _compiled(problem)
    return time.perf_counter() - start


def seconds_to_compile_a_network() -> float:
    loss, layers = compiling.network(leaves=40, widths=1)
    return compiling.seconds(lambda x: jaxcg.minimize(loss, x).x, layers)


def seconds_on_denoising() -> float:
    return _seconds(workloads.denoising())


def seconds_on_a_batch() -> float:
    return _seconds(workloads.curve_fits(), jax.vmap)


# Where each workaround is used, what stands in for it, and what it is meant to lower.
KERNEL = "in_one_kernel", [algorithm, learning, scale], lambda function, *inputs: function(*inputs)
SUMS = "reduce_together", [vectors], lambda terms, maxima: xla._apart(maxima, *terms)
PIECES = "split", [xla], xla._at_known_offsets
MEASURES = [
    (KERNEL, seconds_to_compile),
    (KERNEL, seconds_on_a_batch),
    (SUMS, seconds_on_denoising),
    (PIECES, seconds_to_compile_a_network),
]


def row(workaround: Any, measure: Callable[[], float]) -> list[Any]:
    name, users, plain = workaround
    figures = []
    for patched in ([], users):
        staging._jitted.cache_clear()
        jax.clear_caches()
        with contextlib.ExitStack() as stack:
            for module in patched:
                stack.enter_context(mock.patch.object(module, name, plain))
            figures.append(measure())
    return [name, measure.__name__, *figures]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_table(
        f"JAX {jax.__version__}",
        ["workaround", "measure", "with", "without"],
        (row(*case) for case in MEASURES),
    )
