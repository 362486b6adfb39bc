"""The five papers' own experiments, with their searches and stops, beside their printed figures.

Each cell gives iterations as "ours (printed)". A dash is a failure.
"""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import jaxcg
from benchmarks.peers.by_name import one_of
from benchmarks.problems import cutest as problems
from benchmarks.problems import functions
from benchmarks.tables import geometric_mean, print_table, run_parts
from jaxcg.methods import MDY, Coefficients, Products
from jaxcg.searches import Armijo, StrongWolfe

# Iterations of mfr, shs-cd, shs and sprp. Names in capitals are CUTEst's.
GHANBARI = {
    ("Brown almost-linear", 100): (24, 29, 29, 24),
    ("Trigonometric", 100): (589, 818, 239, 146),
    ("Brown almost-linear", 20): (1254, 833, 1898, 1680),
    ("Boundary value", 20): (1714, 1769, 7899, 2699),
    ("Penalty II", 20): (250, 899, 699, 4499),
    ("Linear, rank 1", 10): (42, 44, 35, 74),
    ("Broyden tridiagonal", 9): (109, 59, 54, 32),
    ("Variably dimensioned", 8): (45, 21, 21, 21),
    ("Powell singular", 8): (846, 526, 99999, 7899),
    ("BIGGS6", 6): (20999, 19999, 31999, 31899),
    ("Penalty I", 5): (11999, 11999, 8999, 6486),
    ("Broyden tridiagonal", 4): (119, 42, 37, 43),
    ("Brown almost-linear", 4): (122, 121, 168, 120),
    ("Boundary value", 4): (35, 27, 39, 32),
    ("Powell singular", 4): (667, 408, 679, 2369),
    ("BROWNDEN", 4): (239, 262, 262, 338),
    ("Wood", 4): (292, 198, 254, 209),
    ("KOWOSB", 4): (9995, 9899, 2999, 3044),
    ("GAUSSIAN", 3): (8, 6, 6, 8),
    ("BARD", 3): (715, 614, 1834, None),
    ("BOX3", 3): (597, 579, 599, 677),
    ("HELIX", 3): (19, 31, 30, 19),
    ("JENSMP", 2): (55, 20, 20, 21),
    ("Freudenstein-Roth", 2): (137, 37, 56, 68),
    ("Rosenbrock", 2): (238, 66, 175, 106),
    ("BEALE", 2): (74, 39, 45, 45),
    ("BROWNBS", 2): (None, 59, 59, 88),
}
RHOS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
# The paper's Table 1 swaps the labels of the first two.
AHMED_AL_NAEMI = {
    ("Wood", 10**3): (52, 30, 30, 28, 30, 28, 26),
    ("Powell singular", 10**4): (24, 56, 60, 33, 56, 40, 56),
    ("Rosenbrock", 10**5): (27, 27, 27, 27, 29, 30, 30),
    ("Cubic", 10**6): (16, 16, 16, 16, 16, 16, 16),
}
# Iterations of FR and ALI at n = 100, where 2001 is the paper's limit.
ALI = {
    "Freudenstein-Roth": (907, 426),
    "Rosenbrock": (1715, 1035),
    "Cubic": (2001, 2001),
    "Extended penalty": (28, 28),
    "Diagonal 1": (210, 185),
    "Generalized tridiagonal 1": (44, 41),
    "Extended tridiagonal 1": (1067, 896),
    "Three exponentials": (33, 22),
    "Diagonal 4": (58, 53),
    "Himmelblau": (26, 24),
    "Maratos": (1766, 1608),
    "Wood": (1875, 1823),
    "Quadratic QF1": (191, 194),
    "Extended tridiagonal 2": (81, 65),
    "Tridia": (571, 523),
    "Arwhead": (106, 103),
    "Nondquar": (2001, 2001),
    "Edensch": (44, 46),
    "Engval1": (50, 39),
}
_RENAMED = {"DIXMAANA": "DIXMAANA1", "DIXMAANE": "DIXMAANE1", "DIXMAANI": "DIXMAANI1"}


def _solve(name: str, n: int, **options: Any) -> jaxcg.Result:
    problem = problems.load(name) if name.isupper() else functions.load(name, n)
    # CUTEst starts this one elsewhere than Moré, Garbow and Hillstrom do.
    x0 = jnp.array([0.0, 10, 20]) if name == "BOX3" else problem.x0
    return jaxcg.minimize(problem.fun, x0, problem.args, scale=False, **options)


def _rules(*names: str) -> dict[str, Any]:
    return {name: one_of(names, jnp.asarray(index)) for index, name in enumerate(names)}


def _cell(result: jaxcg.Result, printed: Any = "") -> str:
    ours = str(result.nit) if result.success else "–"
    return ours if printed == "" else f"{ours} ({printed or '–'})"


def _compare(
    title: str, methods: dict[str, Any], printed: dict[Any, Sequence[Any]], **options: Any
) -> None:
    """Run every method on every problem, and relate each to the first."""
    results: dict[str, list[jaxcg.Result]] = {label: [] for label in methods}

    def row(name: str, n: int) -> list[Any]:
        for label, method in methods.items():
            results[label].append(_solve(name, n, method=method, norm=2, **options))
        latest = (found[-1] for found in results.values())
        return [name, n, *map(_cell, latest, printed[name, n])]

    def summary(label: str) -> list[Any]:
        pairs = list(zip(results[label], results[first], strict=True))
        both = [(a, b) for a, b in pairs if a.success and b.success]
        return [
            label,
            sum(bool(a.success) for a, _ in pairs),
            geometric_mean(float(a.nit / b.nit) for a, b in both),
            geometric_mean(float(a.nfev / b.nfev) for a, b in both),
        ]

    print_table(title, ["problem", "n", *methods], (row(*key) for key in printed))
    first = next(iter(methods))
    header = ["method", f"solved of {len(printed)}", f"iterations / {first}", f"nfev / {first}"]
    print_table(f"{title}: geometric means", header, map(summary, methods))


def li_chen_qu() -> None:
    catalogue, ratios, solved = problems.catalogue(), [], []

    def row(name: str, n: int, printed: dict[str, str]) -> list[Any]:
        result = _solve(name, n, method="cmls", line_search="published", tol=1e-6)
        solved.append(bool(result.success))
        if int(printed["nit"]):
            ratios.append(int(result.nit) / int(printed["nit"]))
        counts = (f"{getattr(result, key)} ({printed[key]})" for key in ("nfev", "njev"))
        return [name, n, _cell(result, printed["nit"]), *counts]

    with Path(__file__).with_name("li_chen_qu_table2.csv").open() as file:
        table = [
            (_RENAMED.get(r["problem"], r["problem"]), int(r["n"]), r) for r in csv.DictReader(file)
        ]
    rows = (
        row(name, n, r)
        for name, n, r in table
        if name in catalogue and catalogue[name].y0.size == n
    )
    print_table("Li, Chen and Qu: cmls", ["problem", "n", "iterations", "nfev", "njev"], rows)
    mean = geometric_mean(ratios)
    print(f"\nSolved {sum(solved)} of {len(solved)}; iterations / printed: {mean:.3f}")


def ghanbari() -> None:
    methods, search = _rules("mfr", "shs-cd", "shs", "sprp"), Armijo(0.25, 0.9, penalty=0.45)
    _compare("Ghanbari et al.", methods, GHANBARI, line_search=search, tol=1e-5)


def zeng_liu() -> None:
    methods = _rules("scd", "fr", "cd")
    unprinted = dict.fromkeys(GHANBARI, ("",) * 3)
    search = StrongWolfe(delta=0.01, sigma=0.1)
    _compare("Zeng and Liu", methods, unprinted, line_search=search, tol=1e-6, maxiter=9999)


def ahmed_al_naemi() -> None:
    methods = {f"ρ = {rho}": MDY(jnp.asarray(rho)) for rho in RHOS}
    _compare("Ahmed and Al-Naemi", methods, AHMED_AL_NAEMI, line_search="published", tol=1e-5)


def ali() -> None:
    def restarted_fr(p: Products) -> Coefficients:
        return Coefficients(beta=p.gg / p.pp, restart=jnp.abs(p.gp) >= 0.2 * p.gg)

    methods = {"fr": "fr", "ali": "ali", "fr with Powell's restart": restarted_fr}
    printed = {(name, 100): (*counts, "") for name, counts in ALI.items()}
    _compare("ALI", methods, printed, line_search=StrongWolfe(), tol=1e-5, maxiter=2000)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_parts(__doc__, li_chen_qu, ghanbari, zeng_liu, ahmed_al_naemi, ali)
