"""Problems of a few unknowns, beside SciPy, iminuit and optimistix. For times, run nothing else.

    python -m benchmarks.small --only shares --seed 1

Every solver has its default stopping test and exact derivatives. Those for sums of squares get the
residuals, and sit out the other problems. A success at a wrong point is false, unless the solver
also says that the Hessian there is singular.
"""

import argparse
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import iminuit
import jax
import numpy as np
import optimistix
from scipy import optimize

import jaxcg
from benchmarks.precision import with_x64
from benchmarks.problems import small as small_problems
from benchmarks.problems.small import Family
from benchmarks.tables import geometric_mean, print_table
from benchmarks.timing import best_times

# optimistix has no default tolerances. These are about half the digits of each precision.
TOLERANCE = {np.float64: 1e-8, np.float32: 1e-4}
MAX_STEPS = 5000


class Answer(NamedTuple):
    x: Any
    success: Any
    warns: Any = False
    """Whether the solver has flagged a singular Hessian."""


_Solve = Callable[[Any, Any], Answer]


def ours(method: str, family: Family, dtype: type) -> _Solve:
    def solve(start: Any, row: Any) -> Answer:
        result = jaxcg.minimize(family.loss, start, row, method=method)
        return Answer(result.x, result.success, jax.numpy.isinf(result.standard_errors).any())

    return jax.jit(solve)


def _for_host(function: Callable[..., Any], dtype: type) -> Callable[..., Any]:
    compiled = jax.jit(function)
    return lambda x, row: jax.tree.map(np.float64, compiled(np.asarray(x, dtype), row))


def scipy_bfgs(family: Family, dtype: type) -> _Solve:
    both = _for_host(jax.value_and_grad(family.loss), dtype)

    def solve(start: Any, row: Any) -> Answer:
        result = optimize.minimize(both, np.float64(start), (row,), method="BFGS", jac=True)
        return Answer(result.x, result.success)

    return solve


def scipy_least_squares(family: Family, dtype: type) -> _Solve | None:
    if family.residuals is None:
        return None
    residuals, jacobian = (
        _for_host(f, dtype) for f in (family.residuals, jax.jacfwd(family.residuals))
    )

    def solve(start: Any, row: Any) -> Answer:
        result = optimize.least_squares(
            residuals, np.float64(start), jacobian, x_scale="jac", args=(row,), max_nfev=MAX_STEPS
        )
        return Answer(result.x, result.success)

    return solve


def minuit(family: Family, dtype: type) -> _Solve:
    loss, gradient = (_for_host(f, dtype) for f in (family.loss, jax.grad(family.loss)))

    def solve(start: Any, row: Any) -> Answer:
        fit = iminuit.Minuit(lambda x: loss(x, row), start, grad=lambda x: gradient(x, row))
        fit.precision = float(np.finfo(dtype).eps)
        fit.migrad(MAX_STEPS)
        return Answer(np.array(fit.values), fit.valid, not fit.accurate)

    return solve


def optimistix_bfgs(family: Family, dtype: type) -> _Solve:
    solver = optimistix.BFGS(TOLERANCE[dtype], TOLERANCE[dtype])
    return _of_optimistix(optimistix.minimise, family.loss, solver, MAX_STEPS)


def optimistix_lm(family: Family, dtype: type, max_steps: int = MAX_STEPS) -> _Solve | None:
    solver = optimistix.LevenbergMarquardt(TOLERANCE[dtype], TOLERANCE[dtype])
    return family.residuals and _of_optimistix(
        optimistix.least_squares, family.residuals, solver, max_steps
    )


def _of_optimistix(entry: Any, function: Any, solver: Any, max_steps: int) -> _Solve:
    def solve(start: Any, row: Any) -> Answer:
        found = entry(function, solver, start, row, max_steps=max_steps, throw=False)
        return Answer(found.value, found.result == optimistix.RESULTS.successful)

    return jax.jit(solve)


SOLVERS: dict[str, Callable[[Family, type], _Solve | None]] = {
    "`auto`": functools.partial(ours, "auto"),
    "`mls`": functools.partial(ours, "mls"),
    "SciPy's BFGS": scipy_bfgs,
    "SciPy's `least_squares`": scipy_least_squares,
    "iminuit": minuit,
    "optimistix's BFGS": optimistix_bfgs,
    "optimistix's Levenberg–Marquardt": optimistix_lm,
}


class Score(NamedTuple):
    share: float
    false_successes: int
    flagged: int
    seconds: float
    """Of one solve, once compiled."""


def score(solve: _Solve, family: Family, dtype: type) -> Score:
    """`family` must not be the one that `solve` has traced. See `Family.is_right`."""
    runs = list(zip(family.starts.astype(dtype), family.data.astype(dtype), strict=True))
    solve(*runs[0])
    seconds, answers = best_times({"all": lambda: [solve(*run) for run in runs]}, 0.3)["all"]
    x, success, warns = map(np.array, zip(*answers, strict=True))
    is_right = family.is_right(x)
    is_wrong = success & ~is_right
    counts = int(np.sum(is_wrong & ~warns)), int(np.sum(is_wrong & warns))
    return Score(float(np.mean(success & is_right)), *counts, seconds / len(runs))


def shares(seed: int) -> None:
    def draw() -> dict[str, Family]:
        return {make.__name__: make(np.random.default_rng(seed)) for make in small_problems.ALL}

    judges = draw()

    def rows(families: dict[str, Family], dtype: type) -> Iterator[list[Any]]:
        first: dict[str, Score] = {}
        for name, build in SOLVERS.items():
            solves = {key: build(family, dtype) for key, family in families.items()}
            scores = {key: score(s, judges[key], dtype) for key, s in solves.items() if s}
            first = first or scores
            share, false, flagged, _ = np.array(list(scores.values())).T
            time = geometric_mean(own.seconds / first[key].seconds for key, own in scores.items())
            each = (f"{scores[key].share:.0%}" if key in scores else "" for key in families)
            yield [name, f"{share.mean():.1%}", int(false.sum()), int(flagged.sum()), time, *each]

    for dtype in (np.float64, np.float32):
        families = draw()
        header = ["solver", "solved", "false successes", "flagged", "time / `auto`", *families]
        with with_x64(dtype is np.float64):
            print_table(f"Few unknowns, {dtype.__name__}", header, rows(families, dtype))


def batch(seed: int) -> None:
    family, judge = (small_problems.pixels(np.random.default_rng(seed)) for _ in range(2))
    inputs = np.float32(family.starts), np.float32(family.data)
    with with_x64(False):
        # optimistix's own budget of 256 steps ends the pixels of noise.
        solves = {
            "`auto`": lambda x, y: jaxcg.minimize(family.loss, x, y).x,
            "optimistix's Levenberg–Marquardt": lambda x, y: peer(x, y).x,
        }
        peer: Any = optimistix_lm(family, np.float32, max_steps=256)
        runs = {k: functools.partial(jax.jit(jax.vmap(s)), *inputs) for k, s in solves.items()}
        timed = best_times(runs, patience=15)
    rows = ([k, seconds, f"{judge.is_right(x).mean():.2%}"] for k, (seconds, x) in timed.items())
    print_table("8,000 pixels under vmap, float32", ["solver", "seconds", "right"], rows)


def sizes(seed: int) -> None:
    """What `auto`'s choice rests on: logistic regressions on correlated columns in raw units."""

    def row(n: int, count: int) -> list[Any]:
        random = np.random.default_rng(seed)
        table = random.normal(size=(count, n)) + random.normal(size=(count, 1))
        signs = np.sign(table @ random.normal(size=n) / n**0.5 + random.logistic(size=count))
        table = jax.numpy.asarray(signs[:, None] * table * 10 ** random.uniform(-2, 2, n))

        def run(**options: Any) -> Callable[[], Any]:
            def solve(table: Any) -> Any:
                def loss(w: Any) -> Any:
                    return jax.numpy.logaddexp(0, -table @ w).sum()

                return jaxcg.minimize(loss, np.zeros(n), **options).x

            return functools.partial(jax.jit(solve), table)

        timed = best_times({"newton": run(method="newton"), "bfgs": run(scale=True)})
        return [n, count, timed["newton"][0] / timed["bfgs"][0]]

    rows = (row(n, count) for n in (3, 10, 20, 40, 64) for count in (500, 10_000, 200_000))
    print_table("Newton's time over that of `bfgs` and its check", ["n", "rows", "ratio"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (shares, batch, sizes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for name in options.only:
        parts[name](options.seed)
