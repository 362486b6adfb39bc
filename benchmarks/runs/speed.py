"""Wall time, compile time and memory, on whatever device JAX finds. Run nothing else meanwhile."""

import contextlib
import functools
import importlib.util
import io
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks.peers import by_name as solvers
from benchmarks.peers.unconstrained import projected_norm
from benchmarks.problems import workloads
from benchmarks.problems.problem import Problem
from benchmarks.tables import print_table, run_parts
from benchmarks.timing import best_times

OURS_AND_OPTAX = ("mls", "auto", "optax_lbfgs")
WORKLOADS = (workloads.softmax, workloads.denoising, workloads.membrane, workloads.quartic)
# float32 cannot reach 1e-6 on these problems.
TOLERANCES = {np.float64: 1e-6, np.float32: 1e-4}
_BARE_STEPS = 50
_FASTEST_ON_HOST = ("cg_descent_memory0", "cg_descent", "scipy_lbfgsb")


def _compile(name: str, problem: Problem, tol: float = 1e-6, maxfev: int = 2000) -> Any:
    function = (
        _bare_steps(problem) if name == "bare" else solvers.jitted(name, problem, tol, maxfev)
    )
    return function.lower(problem.x0, *problem.args).compile()


def _bare_steps(problem: Problem) -> Any:
    """Gradient steps of fixed length: the least that any solver can spend on a gradient."""

    def steps(x: jax.Array, *args: Any) -> jax.Array:
        gradient = jax.grad(problem.fun)
        return jax.lax.fori_loop(0, _BARE_STEPS, lambda _, x: x - 1e-3 * gradient(x, *args), x)

    return jax.jit(steps)


def _bind(program: Any, problem: Problem) -> Any:
    return functools.partial(program, problem.x0, *problem.args)


def _vectors(program: Any, problem: Problem, *kinds: str) -> float:
    analysis = program.memory_analysis()
    return sum(getattr(analysis, f"{kind}_size_in_bytes") for kind in kinds) / problem.x0.nbytes


def solves() -> None:
    has_peers = importlib.util.find_spec("pycgdescent") is not None
    for dtype, tol in TOLERANCES.items():
        # The solvers that run on the host have no float32.
        names = (*OURS_AND_OPTAX, "unscaled:mls")
        if has_peers and dtype is np.float64:
            names = (*names, *_FASTEST_ON_HOST)
        for workload in WORKLOADS:
            problem = workload(dtype=dtype)
            runs = {name: solvers.build(name, problem, tol, 1000) for name in names}
            timed = best_times(runs | {"bare": _bind(_compile("bare", problem), problem)}, 3)
            bare = timed.pop("bare")[0] / _BARE_STEPS
            rows = []
            for name, (seconds, found) in timed.items():
                gradient = jax.grad(problem.fun)(jnp.asarray(found.x), *problem.args)
                solved = "yes" if jnp.max(jnp.abs(gradient)) <= tol else "no"
                per_gradient = seconds / int(found.njev) / bare
                rows.append([name, solved, seconds, found.nfev, found.njev, per_gradient])
            print_table(
                f"{workload.__name__}, n = {problem.x0.size}, {dtype.__name__}, to {tol}",
                ["solver", "solved", "seconds", "nfev", "njev", "time per gradient / bare step"],
                rows,
            )


def bounded() -> None:
    problem = workloads.membrane()
    problem = problem._replace(bounds=(jnp.asarray(-0.2), jnp.asarray(0.3)))
    names = ("auto", "mls", "scipy_lbfgsb")
    timed = best_times({name: solvers.build(name, problem, 1e-6, 1000) for name in names}, 3)

    def row(name: str, seconds: float, found: Any) -> list[Any]:
        x = jnp.asarray(found.x)
        norm = projected_norm(x, jax.grad(problem.fun)(x, *problem.args), problem.bounds)
        return [name, float(norm), seconds, found.njev, timed["scipy_lbfgsb"][0] / seconds]

    print_table(
        f"membrane between two walls, n = {problem.x0.size}",
        ["solver", "projected gradient", "seconds", "njev", "speed-up on L-BFGS-B"],
        (row(name, *outcome) for name, outcome in timed.items()),
    )


def compilation() -> None:
    def afresh(name: str, problem: Problem, tol: Any = 1e-6) -> Any:
        jax.clear_caches()
        return _compile(name, problem, tol)

    def rows() -> Iterator[list[Any]]:
        for workload in (workloads.softmax, workloads.denoising):
            problem = workload()
            names = (*OURS_AND_OPTAX, "unscaled:mls")
            runs = {name: functools.partial(afresh, name, problem) for name in names}
            runs["auto, no tol"] = functools.partial(afresh, "auto", problem, None)
            timed = best_times(runs, np.inf, rounds=2)
            for name, (seconds, program) in timed.items():
                relative = seconds / timed["optax_lbfgs"][0]
                yield [
                    workload.__name__,
                    name,
                    seconds,
                    relative,
                    _vectors(program, problem, "temp"),
                ]

    header = ["problem", "solver", "seconds", "/ optax_lbfgs", "scratch, in vectors"]
    print_table("Tracing and compiling", header, rows())


def batch() -> None:
    problem = workloads.curve_fits()
    runs = {
        name: _bind(jax.jit(jax.vmap(solvers.jitted(name, problem, 1e-6, 2000))), problem)
        for name in OURS_AND_OPTAX
    }
    best_times(runs, rounds=1)
    timed = best_times(runs, 4, rounds=40)
    print_table(
        f"{len(problem.x0)} curve fits under vmap",
        ["solver", "solved", "seconds", "speed-up on optax_lbfgs"],
        (
            [name, found.claims_success.sum(), seconds, timed["optax_lbfgs"][0] / seconds]
            for name, (seconds, found) in timed.items()
        ),
    )


def scaling() -> None:
    names = ("bare", *OURS_AND_OPTAX)

    def row(n: int, dtype: type) -> list[Any]:
        problem = workloads.quartic(n, dtype)
        programs = {name: _compile(name, problem, 0.0, _BARE_STEPS) for name in names}
        timed = best_times({name: _bind(programs[name], problem) for name in names}, 3)
        times = [t / int(getattr(found, "njev", _BARE_STEPS)) for t, found in timed.values()]
        memory = [_vectors(p, problem, "temp", "argument", "output") for p in programs.values()]
        return [
            f"{n:,}",
            *(f"{1e6 * t:,.1f} ({v:.0f})" for t, v in zip(times, memory, strict=True)),
        ]

    for dtype in TOLERANCES:
        title = f"quartic, {dtype.__name__}: µs per gradient (all memory, in vectors)"
        print_table(title, ["n", *names], (row(10**k, dtype) for k in range(2, 8)))


def plain_calls() -> None:
    def call(fun: Any, options: dict[str, Any], x0: jax.Array, *args: Any) -> Any:
        result = jaxcg.minimize(fun, x0, args, tol=1e-6, **options)
        return result.x, result.history

    def rows(label: str, problem: Problem) -> Iterator[list[Any]]:
        runs = {}
        for options in ({}, {"progress": True}, {"history": True}, {"callback": lambda _: None}):
            function = functools.partial(call, problem.fun, options)
            runs[f"plain {options}"] = _bind(function, problem)
            runs[f"jit {options}"] = _bind(jax.jit(function), problem)
        with contextlib.redirect_stderr(io.StringIO()):
            best_times(runs, rounds=1)
            timed = best_times(runs, 3)
        for form in ("plain", "jit"):
            yield [
                label,
                form,
                *(f"{1e3 * t:.4g}" for k, (t, _) in timed.items() if k.startswith(form)),
            ]

    print_table(
        "A repeated call, in ms",
        ["problem", "call", "alone", "progress", "history", "callback"],
        [
            *rows("quartic, n = 10", workloads.quartic(10)),
            *rows("quartic, n = 10⁶", workloads.quartic()),
        ],
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    run_parts(__doc__, solves, bounded, compilation, batch, scaling, plain_calls)
