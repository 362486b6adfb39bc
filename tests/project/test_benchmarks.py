"""The arithmetic behind the published figures."""

import importlib
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from common import ROOT

from benchmarks import store
from benchmarks.problems import functions
from benchmarks.runs import cutest, large, papers, report


@pytest.mark.parametrize(
    "name", sorted(path.stem for path in ROOT.glob("benchmarks/runs/[a-z]*.py"))
)
def test_a_command_finds_its_module_and_all_that_it_imports(name):
    try:
        module = importlib.import_module(f"benchmarks.{name}")
    except ModuleNotFoundError as error:
        assert error.name.split(".")[0] not in ("benchmarks", "jaxcg")
        pytest.skip(f"{error.name} comes with the `benchmarks` extra")
    assert module.__doc__ and '__name__ == "__main__"' in Path(module.__file__).read_text()


def test_a_profile_worked_by_hand():
    scores = {"a": {"p": 2.0, "q": 9.0}, "b": {"p": 8.0, "q": 3.0, "r": 1.0}}
    expected = [[1, 3, np.inf, np.inf], [1, 1, 4, np.inf]]
    np.testing.assert_array_equal(report.profile(scores, "ab", "pqrs"), expected)
    assert report.ratio(scores, "a", "b", "pqrs") == pytest.approx((3 / 4) ** 0.5)


def test_the_newest_stored_row_counts(tmp_path):
    for nfev in (1, 2):
        store.append(tmp_path / "rows.csv", {"solver": "a", "problem": "p", "nfev": nfev})
    assert store.read(tmp_path / "rows.csv")["a", "p"]["nfev"] == "2"


@pytest.mark.parametrize("solver", ["mls", "optax:mls", "optax_lbfgs", "scipy_cg"])
def test_success_is_judged_from_outside(solver):
    problem = functions.load("Rosenbrock", 2)
    assert cutest.count(solver, problem)["solved"] == 1
    assert (
        cutest.count(solver, problem._replace(fun=lambda x: jnp.sum(jnp.abs(x - jnp.pi) + x / 2)))[
            "solved"
        ]
        == 0
    )


def test_a_papers_experiment_prints_our_count_beside_theirs(capsys):
    # Conjugate gradients end a quadratic with two distinct curvatures in two steps.
    printed = {("Diagonal 4", 100): (58,)}
    papers._compare("ALI", {"fr": "fr"}, printed, line_search="strong-wolfe", tol=1e-5)
    assert "| Diagonal 4 | 100 | 2 (58) |" in capsys.readouterr().out


def test_the_large_solve_at_a_small_size(capsys):
    large.main(100)
    assert "CONVERGED" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "n", "value"),
    [
        ("Rosenbrock", 2, 24.2),
        ("Freudenstein-Roth", 2, 400.5),
        ("Powell singular", 4, 215),
        ("Wood", 4, 19192),
        ("Brown almost-linear", 10, 273.248),
        ("Trigonometric", 10, 7.07576e-3),
        ("Boundary value", 10, 7.88519e-4),
        ("Broyden tridiagonal", 10, 21),
        ("Variably dimensioned", 10, 2198551.16),
        ("Penalty I", 4, 885.063),
        ("Penalty II", 4, 2.34001),
    ],
)
def test_the_known_value_at_the_standard_start(name, n, value):
    problem = functions.load(name, n)
    assert problem.fun(problem.x0) == pytest.approx(value, rel=1e-5)
