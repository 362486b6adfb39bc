"""Constraints, beside SLSQP, trust-constr, slsqp-jax and Ipopt. For times, run nothing else.

    python -m benchmarks.constrained --only applied

`small` stores a row for each solver and problem, and skips those that it has. `report` reads them.
"""

import argparse
import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

import jaxcg
from benchmarks import store
from benchmarks.peers import constrained as constrained_peers
from benchmarks.peers.constrained import PEERS, ours
from benchmarks.precision import with_x64
from benchmarks.problems import constrained as constrained_problems
from benchmarks.problems import constrained_cutest
from benchmarks.problems.constrained import Constrained
from benchmarks.problems.constrained_cutest import HELD_OUT, LARGE, SMALL
from benchmarks.runs.report import draw
from benchmarks.tables import print_table
from benchmarks.timing import best_times

ROWS = store.RESULTS / "constrained.csv"
BUDGET = 20_000
SOLVERS = {"auto": functools.partial(ours, maxfev=BUDGET), **PEERS}
# Its objective is a Python loop of 235 turns, which we do not compile within a quarter of an hour.
TOO_LONG_TO_COMPILE = {("auto", "HS105"), ("slsqp-jax", "HS105")}


def value_and_violation(problem: Constrained, x: Any) -> tuple[float, float]:
    """Worked out here, so that no solver judges itself."""
    flat, (lower, upper) = np.ravel(x), constrained_peers.sides(problem)
    x = jax.numpy.reshape(flat, problem.x0.shape)
    misses = [0, *(lower - flat), *(flat - upper)]
    if problem.equalities:
        misses.append(np.max(np.abs(problem.equalities(x))))
    if problem.inequalities:
        misses.append(-np.min(problem.inequalities(x)))
    return float(problem.fun(x)), float(np.max(misses))


def is_solved(value: float, violation: float, least: float) -> bool:
    return violation <= 1e-6 and value <= least + 1e-5 * max(1, abs(least))


def small(solvers: Sequence[str], names: Sequence[str] = SMALL) -> None:
    done = store.read(ROWS).keys() | TOO_LONG_TO_COMPILE
    for name in names:
        for solver in (solver for solver in solvers if (solver, name) not in done):
            problem = constrained_cutest.load(name)
            answer = SOLVERS[solver](problem)()
            value, violation = value_and_violation(problem, answer.x)
            row = {"solver": solver, "problem": name, "value": f"{value:.10g}"}
            row |= {"violation": f"{violation:.2e}", "points": answer.points, "nhev": answer.nhev}
            store.append(ROWS, row | {"claimed": int(answer.claims_success)})
        jax.clear_caches()


def report(solvers: Sequence[str]) -> None:
    stored = store.read(ROWS)
    points: dict[str, dict[str, float]] = {solver: {} for solver in solvers}
    for (solver, name), row in stored.items():
        outcome = float(row["value"]), float(row["violation"]), constrained_cutest.LEAST[name]
        if solver in points and is_solved(*outcome):
            points[solver][name] = int(row["points"])

    def summary(solver: str) -> list[Any]:
        own = {name: row for (one, name), row in stored.items() if one == solver}
        solved, held_out = points[solver], [n for n in HELD_OUT if n in points[solver]]
        elsewhere = sum(row["claimed"] == "1" and name not in solved for name, row in own.items())
        medians = (np.median([int(row[key]) for row in own.values()]) for key in ("points", "nhev"))
        held_out_points = np.median([int(own[name]["points"]) for name in HELD_OUT if name in own])
        return [solver, len(solved), elsewhere, *medians, len(held_out), held_out_points]

    header = ["solver", "solved", "success elsewhere", "median points", "median `nhev`"]
    header += [f"held out: solved of {len(HELD_OUT)}", "median points"]
    print_table(f"{len(SMALL)} small CUTEst problems", header, map(summary, solvers))
    draw(points, solvers, SMALL, "count of points", "points_constrained.png", dashed=tuple(PEERS))


def _outcome(result: jaxcg.Result) -> str:
    return f"{result.nfev:,}" if result.success else jaxcg.Status(int(result.status)).name


def applied(_: Sequence[str]) -> None:
    def row(make: Any) -> Iterator[Any]:
        problem = make()
        double = problem.solve()
        with with_x64(False):
            single = make().solve()
        yield from (make.__name__, problem.x0.size, double.method, f"{double.fun:.9g}")
        yield from (_outcome(double), int(double.nhev), _outcome(single))
        yield f"{abs(float(single.fun) / float(double.fun) - 1):.0e}"

    header = ["problem", "unknowns", "method", "value", "points", "`nhev`"]
    header += ["points in float32", "error of its value"]
    makers = constrained_problems.SEVEN + constrained_problems.OTHERS
    print_table("The default call", header, (list(row(make)) for make in makers))
    for is_double in (True, False):
        with with_x64(is_double):
            result = constrained_problems.droplet(1000).solve()
        print(
            f"droplet, 10⁶ unknowns, {result.x.dtype}: {_outcome(result)}, {result.njev} gradients"
        )


def times(solvers: Sequence[str]) -> None:
    """slsqp-jax would compile in every call, and is left out."""

    def row(make: Any) -> Iterator[Any]:
        problem = make()
        runs = {name: SOLVERS[name](problem) for name in on_host}
        runs["auto"]()
        timed = best_times(runs, patience=6)
        least = value_and_violation(problem, timed["auto"][1].x)[0]
        yield make.__name__
        for seconds, answer in timed.values():
            value, violation = value_and_violation(problem, answer.x)
            is_right = violation <= 1e-6 and value <= least + 1e-5 * abs(least)
            yield f"{seconds:.2g}" if is_right else "–"

    on_host = [name for name in solvers if name != "slsqp-jax"]
    makers = (
        constrained_problems.portfolio,
        constrained_problems.cart_pole,
        constrained_problems.chain,
    )
    print_table("Seconds", ["problem", *on_host], (list(row(make)) for make in makers))


def large(_: Sequence[str], names: Sequence[str] = LARGE) -> None:
    def row(name: str) -> list[Any]:
        problem = constrained_cutest.load(name)
        result = problem.solve(maxfev=BUDGET)
        rows = sum(leaf.size for leaf in jax.tree.leaves(result.multipliers))
        return [
            name,
            problem.x0.size,
            rows,
            _outcome(result),
            f"{result.fun:.7g}",
            float(result.violation),
        ]

    header = ["problem", "unknowns", "rows", "points", "value", "violation"]
    print_table("Large CUTEst problems", header, map(row, names))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (small, report, applied, times, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for part in options.only:
        parts[part](options.solvers)
