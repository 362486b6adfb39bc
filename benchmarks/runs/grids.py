"""The multilevel scale beside the diagonal and the peers. For times, run nothing else meanwhile.

    python -m benchmarks.grids --only costs

A solve ends when the projected gradient's max-norm is 1e-6 of its first value, in float64.
"""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

from benchmarks.peers import by_name as solvers
from benchmarks.peers.unconstrained import projected_norm
from benchmarks.problems import grids as grid_problems
from benchmarks.problems.problem import Problem
from benchmarks.runs.applied import FAILURE, MAXFEV, PEERS
from benchmarks.runs.report import PICTURES
from benchmarks.tables import geometric_mean, print_table, run_parts
from benchmarks.timing import best_times

PEERS_PATIENCE, TURNS = 30, 20


def gradient_norm(problem: Problem, x: Any) -> float:
    x = x.reshape(problem.x0.shape)
    return float(projected_norm(x, jax.grad(problem.fun)(x, *problem.args), problem.bounds))


def built(solver: str, problem: Problem, maxfev: int = MAXFEV) -> Any:
    """The peers take a flat vector."""
    tol, (fun, x0, args, _) = 1e-6 * gradient_norm(problem, problem.x0), problem
    if solver in PEERS:
        problem = Problem(lambda x, *args: fun(x.reshape(x0.shape), *args), x0.ravel(), args)
    return solvers.build(solver, problem, tol, maxfev)


def is_solved(problem: Problem, found: Any) -> bool:
    return gradient_norm(problem, found.x) <= 1.05e-6 * gradient_norm(problem, problem.x0)


def cost(solver: str, problem: Problem) -> int:
    found = built(solver, problem)()
    return int(found.nfev + 2 * found.njev) if is_solved(problem, found) else FAILURE


def costs() -> None:
    columns = [(s, 128) for s in ("diagonal:auto", "auto", "diagonal:mls", "mls")] + [("auto", 512)]
    table = {
        make.__name__: [cost(solver, make(side)) for solver, side in columns]
        for make in grid_problems.SEVEN
    }
    ratios = [
        geometric_mean(row[a] / row[b] for row in table.values())
        for a, b in ((0, 1), (2, 3), (4, 1))
    ]
    rows = [
        *([name, *row] for name, row in table.items()),
        ["ratio", "", ratios[0], "", *ratios[1:]],
    ]
    print_table("Cost", ["problem", *(f"{solver} at {side}" for solver, side in columns)], rows)
    found = (built(solver, grid_problems.obstacle(512))() for solver in ("auto", "diagonal:auto"))
    rows = [[outcome.njev, outcome.claims_success] for outcome in found]
    print_table("The obstacle at side 512, with levels and without", ["gradients", "solved"], rows)


def plot() -> None:
    sides, (figure, axes) = (
        (64, 128, 256, 512),
        plt.subplots(figsize=(7.5, 4), layout="constrained"),
    )
    for solver in ("auto", "diagonal:auto", *PEERS):
        found = [cost(solver, grid_problems.soap_film(side)) for side in sides]
        style = "--" if solver in PEERS else "-"
        axes.plot(sides, [c if c != FAILURE else None for c in found], f"o{style}", label=solver)
    axes.set(xscale="log", yscale="log", xlabel="side of the grid", ylabel="nfev + 2 njev")
    axes.set_xticks(sides, sides)
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(PICTURES / "cost_grids.png", dpi=100)


def times() -> None:
    def row(problem: Problem) -> Iterator[Any]:
        ours, found = best_times({"": built("auto", problem)}, 5)[""]
        assert is_solved(problem, found)
        yield from (found.njev, ours)
        for peer in PEERS:
            seconds, trial = best_times({"": built(peer, problem, 30)}, rounds=1)[""]
            budget = int(PEERS_PATIENCE * ours / seconds * int(trial.nfev))
            seconds, found = best_times({"": built(peer, problem, budget)}, rounds=1)[""]
            yield f"{'' if is_solved(problem, found) else 'over '}{seconds / ours:.0f}"

    sides = {"soap_film": 1000, "layered_medium": 1000, "optical_flow": 707}
    rows = ([name, *row(getattr(grid_problems, name)(side))] for name, side in sides.items())
    header = ["problem", "gradients", "seconds", *(f"{peer} / auto" for peer in PEERS)]
    print_table("A million unknowns", header, rows)


def in_a_loop(function: Callable[..., Any], problem: Problem) -> Callable[[], Any]:
    """As the solver calls it. A call from the host would also pay for fresh memory."""

    def repeated(x: jax.Array, *args: Any) -> Any:
        def turn(_: int, carry: Any) -> Any:
            output = function(carry[0], *args)
            return carry[0].at[0, 0].add(0 * jax.tree.leaves(output)[0]), output

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, x, *args))
        return jax.lax.fori_loop(0, TURNS, turn, (x, blank))

    inputs = problem.x0, *problem.args
    return functools.partial(jax.jit(repeated).lower(*inputs).compile(), *inputs)


def overhead() -> None:
    """Whole solves of denoising, and otherwise the first 100 points."""

    def rows(name: str, problem: Problem, maxfev: int = 100) -> Iterator[list[Any]]:
        inputs, runs, facts = (problem.x0, *problem.args), {}, {}
        tol = 1e-6 * gradient_norm(problem, problem.x0)
        for solver in ("diagonal:auto", "auto"):
            start = time.process_time()
            program = solvers.jitted(solver, problem, tol, maxfev).lower(*inputs).compile()
            scratch = program.memory_analysis().temp_size_in_bytes / problem.x0.nbytes
            runs[solver] = functools.partial(program, *inputs)
            facts[solver] = time.process_time() - start, scratch
        for key, f in (("value", problem.fun), ("gradient", jax.value_and_grad(problem.fun))):
            runs[key] = in_a_loop(f, problem)
        timed = best_times(runs, 5)
        value, gradient = (timed.pop(key)[0] / TURNS for key in ("value", "gradient"))
        for solver, (seconds, found) in timed.items():
            own = seconds - int(found.njev) * gradient - int(found.nfev - found.njev) * value
            per_pass = (1e3 * t / int(found.njev) for t in (seconds, own))
            yield [name, solver, seconds, *per_pass, *facts[solver]]

    sagging = grid_problems.obstacle(1000)
    table = [
        *rows("soap_film", grid_problems.soap_film(1000)),
        *rows("layered_medium", grid_problems.layered_medium(1000)),
        *rows("denoising", grid_problems.denoising(1000), MAXFEV),
        *rows("obstacle", sagging, 60),
        *rows("the same, unbounded", sagging._replace(bounds=None), 60),
    ]
    header = [
        "problem",
        "solver",
        "seconds",
        "ms a pass",
        "of it the solver's",
        "compiling",
        "scratch",
    ]
    print_table("A million unknowns", header, table)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_parts(__doc__, costs, plot, times, overhead)
