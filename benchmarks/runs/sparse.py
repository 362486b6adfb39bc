"""L1 penalties, beside the same split done by hand and SciPy's L-BFGS-B on that split.

    python -m benchmarks.sparse

A cell is the cost to a millionth of the least subgradient at the start.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcg
from benchmarks.peers import by_name as solvers
from benchmarks.problems import sparse as sparse_problems
from benchmarks.problems.problem import Problem
from benchmarks.problems.sparse import Sparse
from benchmarks.tables import print_table

SHARE, BUDGET = 1e-6, 20_000


def split_by_hand(problem: Sparse) -> Problem:
    def loss(flat: Array) -> Array:
        parts = flat.reshape(2, *problem.weights.shape)
        return problem.fun(parts[0] - parts[1]) + jnp.sum(problem.weights * (parts[0] + parts[1]))

    start = jnp.zeros(2 * problem.weights.size)
    return Problem(loss, start, bounds=(start, start + jnp.inf))


def cost(result: Any, is_solved: Any) -> Any:
    return int(result.nfev + 2 * result.njev + 4 * getattr(result, "nhev", 0)) if is_solved else "–"


def cells(problem: Sparse) -> Iterator[Any]:
    start, split = np.zeros(problem.weights.shape), split_by_hand(problem)
    tol = SHARE * float(jnp.max(jnp.abs(jax.grad(problem.fun)(start)) - problem.weights))
    for method in ("auto", "mls"):
        options: dict[str, Any] = {"method": method, "tol": tol, "maxfev": BUDGET}
        ours = jaxcg.minimize(problem.fun, start, l1=problem.weights, **options)
        by_hand = jaxcg.minimize(split.fun, split.x0, bounds=jaxcg.Bounds(0), **options)
        yield f"{cost(ours, ours.success)} ({cost(by_hand, by_hand.success)})"
    peer = solvers.build("scipy_lbfgsb", split, tol, BUDGET)()
    yield cost(peer, peer.claims_success)
    default = jaxcg.minimize(problem.fun, start, l1=problem.weights)
    yield cost(default, default.success)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header = ["problem", "`auto` (by hand)", "`mls` (by hand)", "L-BFGS-B", "`auto` without `tol`"]
    rows = ([make.__name__, *cells(make())] for make in sparse_problems.ALL)
    print_table("L1 penalties", header, rows)
