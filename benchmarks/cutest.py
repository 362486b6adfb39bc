"""Run solvers on the 182 CUTEst problems, and store each result as it comes.

    python -m benchmarks.cutest --solvers auto mls cg_descent --problems ROSENBR WOODS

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

from benchmarks import problems, solvers, store
from benchmarks.peers import PEERS
from benchmarks.problems import Problem
from benchmarks.solvers import PAPER_METHODS
from benchmarks.timing import best_times

TOL, MAXFEV = 1e-6, 20_000
# On smaller problems a peer's time is that of calling the objective from the host.
TIMED_FROM = 50
COUNTS, TIMES = store.RESULTS / "cutest.csv", store.RESULTS / "cutest_times.csv"


@functools.lru_cache(maxsize=1)
def _judge(fun: Any) -> Any:
    return jax.jit(jax.value_and_grad(fun))


def count(solver: str, problem: Problem) -> dict[str, Any]:
    """One test of success for all: the gradient is recomputed at the returned point."""
    outcome = solvers.build(solver, problem, TOL, MAXFEV)()
    value, gradient = _judge(problem.fun)(jnp.asarray(outcome.x))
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
    seconds, _ = best_times({solver: solvers.build(solver, problem, TOL, MAXFEV)}, 0.1)[solver]
    return {"seconds": f"{seconds:.3g}"}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    ours = ["auto", "lbfgs", *PAPER_METHODS, "optax:mls", "mls/strong-wolfe", "mls/published"]
    parser.add_argument("--solvers", nargs="+", default=[*ours, *PEERS])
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
