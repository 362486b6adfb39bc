"""Whole runs, step for step, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from common import PAPER_METHODS, QUASI_NEWTON, iterates, logistic_problem, sharing
from numpy.linalg import norm
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import jaxcg
from jaxcg.methods import LBFGS, Coefficients
from jaxcg.searches import StrongWolfe

LOSS, START = logistic_problem()
f, slopes = jax.jit(LOSS), jax.jit(jax.grad(LOSS))
RULES = [name for name in jaxcg.METHODS if name not in QUASI_NEWTON]


def gradient(x):
    return np.asarray(slopes(x))


def backtrack(shrink, allowed):
    def search(_, x, g, d):
        step = 1.0
        while f(x + step * d) - f(x) > allowed(step, g, d):
            step *= shrink
        return step

    return search


GHANBARI = backtrack(0.9, lambda a, g, d: 0.25 * a * (g @ d) - 0.45 * a**2 * (d @ d))
BACKTRACKING = {
    "mls": backtrack(0.5, lambda a, g, d: -1e-4 * a**2 * norm(d) ** 4),
    **dict.fromkeys(["shs", "shs-cd", "mfr", "sprp"], GHANBARI),
}
# δ, σ, and whether the slope is bounded from above too.
WOLFE = {
    "cmls": (0.1, 0.9, False),
    "scd": (0.01, 0.1, True),
    "mdy": (0.001, 0.9, False),
    "ali": (1e-4, 0.1, True),
}


@pytest.mark.parametrize("name", BACKTRACKING)
def test_a_paper_with_a_backtracking_search(name):
    path, _ = iterates(LOSS, START, 12, method=name, line_search="published")
    expected = reference.solve(name, gradient, np.asarray(START), BACKTRACKING[name], 12)
    np.testing.assert_allclose(path, expected, atol=1e-10)


@pytest.mark.parametrize("name", WOLFE)
def test_a_paper_with_a_wolfe_search(name):
    """These papers accept any step that meets their conditions, so NumPy checks and takes ours."""
    path, result = iterates(LOSS, START, 12, method=name, line_search="published", history=True)
    delta, sigma, is_strong = WOLFE[name]

    def search(k, x, g, d):
        step = float(result.history.step[k + 1])
        slope = gradient(x + step * d) @ d
        rise = f(x + step * d) - f(x)
        approximate = name == "cmls" and rise <= 0 and slope <= (2 * delta - 1) * (g @ d)
        assert rise <= delta * step * (g @ d) or approximate
        assert sigma * (g @ d) <= slope <= (-sigma * (g @ d) if is_strong else np.inf)
        return step

    expected = reference.solve(name, gradient, np.asarray(START), search, 12)
    np.testing.assert_allclose(path, expected, atol=1e-10)


@pytest.mark.parametrize("name", [n for n in RULES if n not in BACKTRACKING | WOLFE])
def test_any_other_rule_with_armijos_search(name):
    path, _ = iterates(LOSS, START, 8, method=sharing(name), line_search="armijo")
    armijo = backtrack(0.5, lambda a, g, d: 1e-4 * a * (g @ d))
    expected = reference.solve(name, gradient, np.asarray(START), armijo, 8)
    np.testing.assert_allclose(path, expected, atol=1e-9)


@pytest.mark.parametrize(("method", "memory"), [(LBFGS(3), 3), ("auto", 100)])
def test_lbfgs_follows_the_two_loop_recursion(method, memory):
    path, result = iterates(LOSS, START, 12, method=method, line_search="armijo", history=True)
    assert len(path) == 12
    x, pairs = np.asarray(START), []
    for point, step in zip(path, np.asarray(result.history.step[1:]), strict=True):
        new = x + step * reference.two_loops(gradient(x), pairs[-memory:])
        np.testing.assert_allclose(point, new, atol=1e-10)
        pairs.append((new - x, gradient(new) - gradient(x)))
        x = new


def test_scd_and_mfr_are_one_method():
    paths = [
        iterates(LOSS, START, 12, method=sharing(m), line_search="armijo")[0]
        for m in ("scd", "mfr")
    ]
    np.testing.assert_allclose(*paths, atol=1e-10)


# `shs` picks HS or steepest descent by the sign of `g·d`, which after an exact step is rounding.
@pytest.mark.parametrize("name", [name for name in jaxcg.METHODS if name != "shs"])
def test_exact_steps_end_a_quadratic_in_n(name):
    weights = jnp.array([1.0, 2, 5, 11, 30])
    result = jaxcg.minimize(
        lambda x: jnp.sum(weights * (x - 1) ** 2),
        jnp.zeros(5),
        method=sharing(name),
        line_search=StrongWolfe(delta=1e-12, sigma=1e-10),
        maxiter=5,
        tol=1e-7,
        scale=False,
    )
    assert result.success == (name != "bb")


def test_the_default_search_takes_one_evaluation_per_step_on_a_quadratic():
    weights = np.geomspace(1, 100, 300)
    path, result = iterates(lambda x: jnp.sum(weights * x**2) / 2, jnp.ones(300), 25, method="mls")
    assert len(path) == 25
    x, d = np.ones(300), -weights
    for point in path:  # Linear conjugate gradients.
        g = weights * x
        x = x + (g @ g) / (d @ (weights * d)) * d
        d = -weights * x + norm(weights * x) ** 2 / (g @ g) * d
        np.testing.assert_allclose(point, x, atol=1e-7)
    assert result.nfev <= 25 + 5


@pytest.mark.parametrize("bad", [jnp.nan, jnp.inf, Coefficients(beta=0.0, theta=-1.0)])
def test_a_direction_that_is_not_finite_or_climbs_is_replaced_and_counted(bad):
    path, result = iterates(LOSS, START, 6, method=lambda p: bad, line_search="armijo")
    steepest, plain = iterates(LOSS, START, 6, method=lambda p: 0.0, line_search="armijo")
    np.testing.assert_allclose(path, steepest, atol=1e-14)
    assert (result.restarts, plain.restarts) == (5, 0)


def test_a_rule_of_ones_own():
    own = iterates(LOSS, START, 8, method=lambda p: p.gg / p.pp)[0]
    np.testing.assert_allclose(own, iterates(LOSS, START, 8, method="FR")[0], atol=1e-13)


@pytest.mark.parametrize("name", PAPER_METHODS)
def test_logistic_regression_agrees_with_scikit_learn(name):
    rows, labels = load_breast_cancer(return_X_y=True)
    rows = (rows - rows.mean(0)) / rows.std(0)
    fit = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(rows, labels)

    def loss(p):
        margins = (2 * labels - 1) * (rows @ p["w"] + p["b"])
        return jnp.sum(jnp.logaddexp(0, -margins)) + p["w"] @ p["w"] / 2

    result = jaxcg.minimize(loss, {"w": np.zeros(30), "b": 0}, method=sharing(name))
    assert result.success
    np.testing.assert_allclose(result.x["w"], fit.coef_[0], atol=1e-5)
    np.testing.assert_allclose(result.x["b"], fit.intercept_[0], atol=1e-5)
