"""Tables and performance profiles from the stored CUTEst results."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import store
from benchmarks.peers.by_name import PAPER_METHODS
from benchmarks.peers.unconstrained import BOUNDED_PEERS, PEERS
from benchmarks.problems import cutest as problems
from benchmarks.runs.cutest import BOUNDED_COUNTS, COUNTS, TIMED_FROM, TIMES
from benchmarks.tables import geometric_mean, print_table, run_parts

PICTURES = Path(__file__).parents[2] / "docs" / "pictures"
Scores = dict[str, dict[str, float]]
"""For each solver, its cost or time on each problem that it solved."""


def ratio(scores: Scores, solver: str, rival: str, names: Sequence[str]) -> float:
    ours, theirs = scores.get(solver, {}), scores.get(rival, {})
    return geometric_mean(
        ours[name] / theirs[name] for name in names if name in ours and name in theirs
    )


def profile(scores: Scores, solvers: Sequence[str], names: Sequence[str]) -> np.ndarray:
    """Dolan and Moré's ratios to the best solver, sorted, in one row per solver."""
    table = np.array([[scores[s].get(name, np.inf) for name in names] for s in solvers])
    best = table.min(axis=0)
    return np.sort(table / np.where(np.isfinite(best), best, 1), axis=1)


def draw(
    scores: Scores,
    solvers: Sequence[str],
    names: Sequence[str],
    what: str,
    file: str,
    dashed: Sequence[str] = PEERS + BOUNDED_PEERS,
) -> None:
    figure, axes = plt.subplots(figsize=(7.5, 4), layout="constrained")
    shares = np.arange(1, len(names) + 1) / len(names)
    for solver, ratios in zip(solvers, profile(scores, solvers, names), strict=True):
        style = {"linestyle": "--", "linewidth": 1.2} if solver in dashed else {"linewidth": 2}
        axes.step([1, *np.minimum(ratios, 1e9)], [0, *shares], where="post", label=solver, **style)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:.0f}")
    axes.set(xlim=(1, 64), ylim=(0, 1), ylabel=f"share of {len(names)} CUTEst problems")
    axes.set_xlabel(f"solved within this multiple of the best {what}")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(PICTURES / file, dpi=100)


def _costs(counts: dict[tuple[str, str], dict[str, str]]) -> tuple[Scores, dict[str, int]]:
    """Each solver's costs, and its number of false successes."""
    costs: Scores = {solver: {} for solver, _ in counts}
    false_successes = dict.fromkeys(costs, 0)
    for (solver, name), row in counts.items():
        false_successes[solver] += row["claimed"] == "1" and row["solved"] == "0"
        if row["solved"] == "1":
            costs[solver][name] = int(row["nfev"]) + 2 * int(row["njev"])
    return costs, false_successes


def bounded() -> None:
    costs, false_successes = _costs(store.read(BOUNDED_COUNTS))

    def figures(solver: str, names: Sequence[str]) -> list[object]:
        solved = sum(name in costs[solver] for name in names)
        return [solved, ratio(costs, solver, "scipy_lbfgsb", names)]

    everything, held_out = problems.BOUNDED, problems.BOUNDED_HELD_OUT
    print_table(
        f"The {len(everything)} bounded problems, and the {len(held_out)} held out",
        ["solver", "solved", "cost / L-BFGS-B", "held out: solved", "cost", "false successes"],
        ([s, *figures(s, everything), *figures(s, held_out), false_successes[s]] for s in costs),
    )
    print("\nauto fails on:", *(name for name in everything if name not in costs["auto"]))
    draw(costs, ("auto", "mls", *BOUNDED_PEERS), everything, "cost", "cost_bounded.png")


def unconstrained() -> None:
    counts = store.read(COUNTS)
    costs, false_successes = _costs(counts)
    times: Scores = {solver: {} for solver in costs}
    for (solver, name), row in store.read(TIMES).items():
        if name in costs[solver]:
            times[solver][name] = float(row["seconds"])
    large = sorted({name for (_, name), row in counts.items() if int(row["n"]) >= TIMED_FROM})

    def rows(solvers: Sequence[str], names: Sequence[str]) -> list[list[object]]:
        return [
            [
                solver,
                sum(name in costs[solver] for name in names),
                ratio(costs, solver, "cg_descent", names),
                ratio(costs, solver, "cg_descent_memory0", names),
            ]
            for solver in solvers
        ]

    header = ["solver", "solved", "cost / cg_descent", "cost / cg_descent_memory0"]
    ranked = sorted(costs, key=lambda solver: -len(costs[solver]))
    print_table(
        f"All {len(problems.NAMES)} problems",
        [*header, "false successes", f"time / cg_descent, n ≥ {TIMED_FROM}"],
        (
            [*row, false_successes[solver], ratio(times, solver, "cg_descent", large)]
            for solver, row in zip(ranked, rows(ranked, problems.NAMES), strict=True)
        ),
    )
    leaders = ["auto", "cg_descent", "optax_lbfgs", "mls", "cg_descent_memory0"]
    print_table(f"The {len(problems.HELD_OUT)} held out", header, rows(leaders, problems.HELD_OUT))
    others = [name for name in problems.NAMES if not name.startswith("DIXMAAN")]
    print_table(f"The {len(others)} outside the DIXMAAN family", header, rows(leaders, others))
    print("\nauto fails on:", *(name for name in problems.NAMES if name not in costs["auto"]))

    papers = [f"unscaled:{method}" for method in PAPER_METHODS]
    for group, solvers in (("peers", ("auto", "mls", *PEERS)), ("papers", papers)):
        draw(costs, solvers, problems.NAMES, "cost", f"cost_{group}.png")
        if all(times[solver] for solver in solvers):
            draw(times, solvers, large, "time", f"time_{group}.png")


if __name__ == "__main__":
    run_parts(__doc__, unconstrained, bounded)
