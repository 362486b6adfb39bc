"""`ssbfgs` and `ssbroyden`, by their identities and against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from common import iterates, logistic_problem

import jaxcg
from jaxcg.methods._quasi_newton import SecantPair
from jaxcg.methods._self_scaled import InverseHessian
from jaxcg.methods._table import BY_NAME

LOSS, START = logistic_problem()
both = pytest.mark.parametrize("name", ["ssbfgs", "ssbroyden"])


def updated(name, matrix, s, y, is_valid=True):
    scalars = map(jnp.float64, (s @ y, y @ y, s @ np.linalg.solve(matrix, s)))
    pair = SecantPair([jnp.asarray(s)], [jnp.asarray(y)], *scalars, jnp.bool_(is_valid))
    memory = InverseHessian(jnp.asarray(matrix), jnp.float64(1))
    return np.asarray(BY_NAME[name].remember(memory, pair, lambda vector: vector).matrix)


@both
def test_the_secant_equation_holds_and_the_matrix_stays_positive_definite(name):
    random, matrix = np.random.default_rng(0), np.eye(5)
    for _ in range(12):
        s = random.normal(size=5)
        y = np.cov(random.normal(size=(5, 12))) @ s * 10 ** random.uniform(-1, 1)
        expected, matrix = reference.self_scaled(name, matrix, s, y), updated(name, matrix, s, y)
        np.testing.assert_allclose(matrix, expected, rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(matrix @ y, s, atol=1e-9)
        assert np.linalg.eigvalsh(matrix).min() > 0


def test_without_scaling_it_is_bfgs():
    s, y = np.array([1.0, 2, 0]), np.array([3.0, 5, 1])  # b = 5/13, so τ = 1.
    left = np.eye(3) - np.outer(s, y) / 13
    np.testing.assert_allclose(
        updated("ssbfgs", np.eye(3), s, y), left @ left.T + np.outer(s, s) / 13
    )


@both
def test_degenerate_pairs(name):
    s = np.array([1.0, 2])
    np.testing.assert_allclose(updated(name, np.eye(2), s, s / 4), 4 * np.eye(2), atol=1e-12)
    np.testing.assert_allclose(updated(name, np.eye(1), s[:1], 3 * s[:1]), [[1 / 3]])
    np.testing.assert_array_equal(updated(name, np.eye(2), s, -s, is_valid=False), np.eye(2))


@both
def test_a_run_follows_the_reference(name):
    path, result = iterates(LOSS, START, 10, method=name, line_search="armijo", history=True)
    assert len(path) == 10
    gradient, x, matrix = jax.jit(jax.grad(LOSS)), np.asarray(START), np.eye(8)
    for k, point in enumerate(path):
        s = -float(result.history.step[k + 1]) * matrix @ gradient(x)
        np.testing.assert_allclose(point, x + s, atol=1e-9)
        y, x = np.asarray(gradient(x + s) - gradient(x)), x + s
        matrix = reference.self_scaled(name, matrix if k else matrix * (s @ y) / (y @ y), s, y)


def test_too_many_parameters_are_refused_at_once():
    with pytest.raises(ValueError, match="`lbfgs`"):
        jaxcg.ssbfgs().init(jnp.zeros(10_001))
