"""The levels of meshes beside the diagonal and the peers. For times, run nothing else meanwhile.

    python -m benchmarks.meshes --only costs

A solve ends when the gradient's max-norm is 1e-6 of its first value, in float64. Our times are
those of a plain call that has been compiled before, and that must find and build its levels.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import jaxcg
from benchmarks.peers import by_name as solvers
from benchmarks.problems import applied as applied_problems
from benchmarks.problems import meshes as mesh_problems
from benchmarks.problems.problem import Problem
from benchmarks.runs.applied import FAILURE, MAXFEV, PEERS, gradient_norm, tolerance
from benchmarks.tables import geometric_mean, print_table, run_parts
from benchmarks.timing import best_times
from jaxcg._scale import discovery

NODES, MORE_NODES, MOST_NODES = 10_000, 100_000, 500_000
PEERS_PATIENCE = 20


def solve(problem: Problem, tol: float | None, **options: Any) -> jaxcg.Result:
    return jaxcg.minimize(problem.fun, problem.x0, problem.args, tol=tol, **options)


def solve_anew(problem: Problem, tol: float | None) -> jaxcg.Result:
    discovery.forget()
    return solve(problem, tol)


def cost(problem: Problem, **options: Any) -> int:
    result = solve(problem, tolerance(problem), maxfev=MAXFEV, **options)
    return int(result.nfev + 2 * result.njev) if result.success else FAILURE


def costs() -> None:
    columns: list[dict[str, Any]] = [
        {"method": method, "scale": scale} for method in ("auto", "mls") for scale in (True, None)
    ]
    table = {}
    for make in mesh_problems.EIGHT:
        problem = make(NODES)
        table[make.__name__] = [*(cost(problem, **c) for c in columns), cost(make(MORE_NODES))]
    auto, mls, growth = (
        geometric_mean(row[a] / row[b] for row in table.values())
        for a, b in ((0, 1), (2, 3), (4, 1))
    )
    rows = [*([name, *row] for name, row in table.items()), ["ratio", "", auto, "", mls, growth]]
    header = ["problem", "auto, diagonal", "auto", "mls, diagonal", "mls", "auto, more nodes"]
    print_table("Cost", header, rows)


def _warm(runs: dict[str, Callable[[], Any]], patience: float = 15) -> dict[str, Any]:
    for run in runs.values():
        run()
    return best_times(runs, patience)


def times() -> None:
    def row(problem: Problem) -> Iterator[Any]:
        tol = tolerance(problem)
        runs = {way.__name__: functools.partial(way, problem, tol) for way in (solve_anew, solve)}
        (ours, found), (again, _) = _warm(runs).values()
        assert found.success
        yield from (found.njev, ours, again)
        for peer in PEERS:
            seconds, trial = best_times({"": solvers.build(peer, problem, tol, 40)}, rounds=2)[""]
            budget, seconds = int(trial.nfev), min(seconds, PEERS_PATIENCE * ours)
            # Its first points are slower than the rest, so a margin makes sure of the time.
            budget = int(1.2 * PEERS_PATIENCE * ours / seconds * budget)
            run = solvers.build(peer, problem, tol, budget)
            seconds, found = best_times({"": run}, rounds=1)[""]
            is_solved = gradient_norm(problem, found.x) <= 1.05 * tol
            yield f"{'' if is_solved else 'over '}{seconds / ours:.1f}"

    makers = mesh_problems.districts, mesh_problems.tent, mesh_problems.magnet
    rows = ([make.__name__, *row(make(MOST_NODES))] for make in makers)
    header = ["problem", "gradients", "seconds", "with the levels built"]
    print_table(f"{MOST_NODES:,} nodes", [*header, *(f"{peer} / auto" for peer in PEERS)], rows)


def sparse_newton(problem: Problem, tol: float) -> Callable[[], int]:
    """For a cantilever: full steps, with the Hessian assembled from the elements' own."""
    cells, volumes, to_gradient, is_free = problem.args
    components = problem.x0.shape[1]
    unknowns = np.add.outer(components * np.asarray(cells), np.arange(components))
    unknowns = unknowns.reshape(len(cells), -1)
    rows, columns = (a.ravel() for a in np.broadcast_arrays(unknowns[..., None], unknowns[:, None]))
    free = np.flatnonzero(np.broadcast_to(is_free, problem.x0.shape))
    gradient = jax.jit(jax.grad(problem.fun))
    stiffnesses = jax.jit(jax.vmap(jax.hessian(mesh_problems.element_energy)))

    def run() -> int:
        u, steps = np.zeros(problem.x0.shape), 0
        while jnp.abs(slope := gradient(u, *problem.args)).max() > tol:
            entries = np.ravel(stiffnesses(u[np.asarray(cells)], volumes, to_gradient))
            matrix = sparse.csc_array((entries, (rows, columns)))[free][:, free]
            # These settings suit a symmetric positive definite matrix, and are the fastest here.
            factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            u.ravel()[free] -= factors.solve(np.ravel(slope)[free])
            steps += 1
        return steps

    return run


def newton() -> None:
    def row(make: Callable[[int], Problem], nodes: int) -> list[Any]:
        problem = make(nodes)
        tol = tolerance(problem)
        runs = {"auto": lambda: solve_anew(problem, tol), "newton": sparse_newton(problem, tol)}
        (ours, found), (theirs, steps) = _warm(runs, 5).values()
        assert found.success
        return [make.__name__, problem.x0.size, found.njev, ours, steps, theirs]

    sizes = {mesh_problems.beam: (NODES, MORE_NODES), mesh_problems.block: (NODES, 4 * NODES)}
    rows = (row(make, nodes) for make in sizes for nodes in sizes[make])
    header = ["problem", "unknowns", "auto: gradients", "seconds", "Newton: steps", "seconds"]
    print_table("Beside a sparse Newton method", header, rows)


def harm() -> None:
    def row(name: str, problem: Problem) -> list[Any]:
        runs = {
            "diagonal": lambda: solve(problem, None, scale=True),
            "anew": lambda: solve_anew(problem, None),
            "again": lambda: solve(problem, None),
        }
        (usual, _), (anew, found), (again, _) = _warm(runs, 3).values()
        return [name, found.scale, usual, anew / usual, again / usual]

    names = "text_logistic", "crossed_poisson", "ratings"
    problems = {name: getattr(applied_problems, name)() for name in names}
    problems["friends"] = mesh_problems.friends(NODES)
    problems["smoothing"] = mesh_problems.smoothing(MORE_NODES)
    header = ["problem", "scale", "seconds with `scale=True`", "new indices", "the same indices"]
    print_table("The default call over that", header, (row(*pair) for pair in problems.items()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_parts(__doc__, costs, times, newton, harm)
