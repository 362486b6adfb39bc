"""Run solvers on the 182 unconstrained or the 102 bounded CUTEst problems, and store each result.

    python -m benchmarks.cutest --solvers auto mls cg_descent --problems ROSENBR WOODS
    python -m benchmarks.cutest --bounded

Results that are stored already are skipped, unless `--again` is given. `--time` times the solves
of 50 unknowns or more that succeeded; run nothing else meanwhile. `python -m benchmarks.report`
prints the tables.
"""

import argparse
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from tqdm import tqdm

from benchmarks import store
from benchmarks.peers import by_name as solvers
from benchmarks.peers.by_name import PAPER_METHODS
from benchmarks.peers.unconstrained import BOUNDED_PEERS, PEERS, projected_norm
from benchmarks.problems import cutest as problems
from benchmarks.problems.problem import Problem
from benchmarks.timing import best_times

TOL, MAXFEV, BOUNDED_MAXFEV = 1e-6, 20_000, 5000
# On smaller problems a peer's time is that of calling the objective from the host.
TIMED_FROM = 50
COUNTS, TIMES = store.RESULTS / "cutest.csv", store.RESULTS / "cutest_times.csv"
BOUNDED_COUNTS = store.RESULTS / "cutest_bounded.csv"


@functools.lru_cache(maxsize=1)
def _judge(fun: Any) -> Any:
    return jax.jit(jax.value_and_grad(fun))


def count(solver: str, problem: Problem) -> dict[str, Any]:
    """One test of success for all: the gradient is recomputed at the returned point."""
    maxfev = MAXFEV if problem.bounds is None else BOUNDED_MAXFEV
    outcome = solvers.build(solver, problem, TOL, maxfev)()
    x = jnp.asarray(outcome.x)
    value, gradient = _judge(problem.fun)(x)
    norm = float(projected_norm(x, gradient, problem.bounds))
    is_inside = problem.bounds is None or bool(jnp.all(jnp.clip(x, *problem.bounds) == x))
    return {
        "n": problem.x0.size,
        "solved": int(norm <= TOL and is_inside and int(outcome.nfev) <= maxfev),
        "claimed": int(outcome.claims_success),
        "nfev": int(outcome.nfev),
        "njev": int(outcome.njev),
        "value": f"{float(value):.10g}",
        "gradient": f"{norm:.3g}",
    }


def time(solver: str, problem: Problem) -> dict[str, Any]:
    seconds, _ = best_times({solver: solvers.build(solver, problem, TOL, MAXFEV)}, 0.1)[solver]
    return {"seconds": f"{seconds:.3g}"}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    unscaled = (
        f"unscaled:{name}" for name in ("auto", "lbfgs", *PAPER_METHODS, "mls/strong-wolfe")
    )
    ours = ["auto", "mls", *unscaled, "optax:mls", "mls/published"]
    parser.add_argument("--solvers", nargs="+")
    parser.add_argument("--problems", nargs="+", metavar="NAME")
    parser.add_argument("--bounded", action="store_true")
    parser.add_argument("--again", action="store_true")
    parser.add_argument("--time", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")

    path, measure = (TIMES, time) if options.time else (COUNTS, count)
    names, chosen = problems.NAMES, [*ours, *PEERS]
    if options.bounded:
        path, names, chosen = BOUNDED_COUNTS, problems.BOUNDED, ["auto", "mls", *BOUNDED_PEERS]
    names, chosen = options.problems or names, options.solvers or chosen
    done = {} if options.again else store.read(path)
    jobs = [(s, name) for name in names for s in chosen if (s, name) not in done]
    if options.time:
        counts = store.read(COUNTS)
        solved = {job for job, row in counts.items() if row["solved"] == "1"}
        jobs = [job for job in jobs if job in solved and int(counts[job]["n"]) >= TIMED_FROM]
    for index, (solver, name) in enumerate(bar := tqdm(jobs)):
        bar.set_description(f"{name} {solver}")
        store.append(
            path, {"solver": solver, "problem": name} | measure(solver, problems.load(name))
        )
        if index % 100 == 99:
            jax.clear_caches()


if __name__ == "__main__":
    main()
