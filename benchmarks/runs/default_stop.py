"""The evaluations of the default call on large problems, beside those of a call with `tol`.

That `tol` is the one of `benchmarks.applied`.
"""

from collections.abc import Iterator
from typing import Any

import jaxcg
from benchmarks.precision import with_x64
from benchmarks.problems import applied as applied_problems
from benchmarks.problems import grids as grid_problems
from benchmarks.problems.problem import Problem
from benchmarks.runs.applied import tolerance
from benchmarks.tables import print_table

SIDE = 128
GRIDS = ("soap_film", "inpainting", "optical_flow", "denoising")
APPLIED = ("text_logistic", "crossed_poisson", "ratings", "raw_softmax")


def make(name: str) -> Problem:
    if name in GRIDS:
        return getattr(grid_problems, name)(SIDE)
    return getattr(applied_problems, name)()


def evaluations(problem: Problem, tol: float | None) -> int | str:
    result = jaxcg.minimize(problem.fun, problem.x0, problem.args, tol=tol)
    return int(result.nfev) if result.success else "–"


def rows() -> Iterator[list[Any]]:
    for name in (*GRIDS, *APPLIED):
        row: list[Any] = [name]
        for is_double in (False, True):
            with with_x64(is_double):
                problem = make(name)
                row += [evaluations(problem, tol) for tol in (None, tolerance(problem))]
        yield row


if __name__ == "__main__":
    header = ["problem", "float32", "with `tol`", "float64", "with `tol`"]
    print_table("Evaluations of the default call", header, rows())
