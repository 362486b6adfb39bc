"""Run solvers on the 182 CUTEst problems, and store each result as it comes.

    python -m benchmarks.cutest --solvers auto mls cg_descent --problems ROSENBR WOODS

Results that are stored already are skipped, unless `--again` is given. `--time` times the solves
that succeeded; run nothing else meanwhile. `python -m benchmarks.report` prints the tables.
"""

import argparse
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from tqdm import tqdm

from benchmarks import problems, solvers, store
from benchmarks.peers import PEERS
from benchmarks.problems import Problem
from benchmarks.timing import best_time

TOL, MAXFEV = 1e-6, 20_000
PAPER_METHODS = ("mls", "cmls", "shs", "shs-cd", "scd", "mdy", "ali")
COUNTS, TIMES = store.RESULTS / "cutest.csv", store.RESULTS / "cutest_times.csv"


def count(solver: str, problem: Problem) -> dict[str, Any]:
    """One test of success for all: the gradient is recomputed at the returned point."""
    outcome = solvers.build(solver, problem, TOL, MAXFEV)()
    value, gradient = jax.jit(jax.value_and_grad(problem.fun))(jnp.asarray(outcome.x))
    norm = float(jnp.max(jnp.abs(gradient)))
    return {
        "n": problem.x0.size,
        "solved": int(norm <= TOL and int(outcome.nfev) <= MAXFEV),
        "claimed": int(outcome.claims_success),
        "nfev": int(outcome.nfev),
        "njev": int(outcome.njev),
        "value": f"{float(value):.10g}",
        "gradient": f"{norm:.3g}",
    }


def time(solver: str, problem: Problem) -> dict[str, Any]:
    seconds, _ = best_time(solvers.build(solver, problem, TOL, MAXFEV), patience=0.3)
    return {"seconds": f"{seconds:.3g}"}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--solvers", nargs="+", default=["auto", *PAPER_METHODS, "optax:mls", *PEERS]
    )
    parser.add_argument("--problems", nargs="+", default=problems.NAMES, metavar="NAME")
    parser.add_argument("--again", action="store_true")
    parser.add_argument("--time", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")

    path, measure = (TIMES, time) if options.time else (COUNTS, count)
    done = {} if options.again else store.read(path)
    jobs = [
        (s, name) for name in options.problems for s in options.solvers if (s, name) not in done
    ]
    if options.time:
        counts = store.read(COUNTS)
        jobs = [job for job in jobs if counts.get(job, {}).get("solved") == "1"]
    for index, (solver, name) in enumerate(bar := tqdm(jobs)):
        bar.set_description(f"{name} {solver}")
        store.append(
            path, {"solver": solver, "problem": name} | measure(solver, problems.load(name))
        )
        if index % 20 == 19:
            jax.clear_caches()


if __name__ == "__main__":
    main()
