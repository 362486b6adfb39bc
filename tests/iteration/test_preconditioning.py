"""A preconditioner that the user gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import iterates, logistic_problem, sharing

import jaxcg
from jaxcg import Status

LOSS, START = logistic_problem()
FACTOR = np.eye(8) + 0.3 * np.tril(np.random.default_rng(1).normal(size=(8, 8)))


def fixed(_, vector):
    return FACTOR @ (FACTOR.T @ vector)


@pytest.mark.parametrize(
    ("method", "search"),
    [
        *((m, None) for m in jaxcg.METHODS if m != "ssbfgs"),
        ("mls", "published"),
    ],
)
def test_a_fixed_preconditioner_is_a_change_of_variables(method, search):
    options = {"method": method if search else sharing(method), "line_search": search}
    path = iterates(LOSS, START, 8, preconditioner=fixed, **options)[0]
    plain = iterates(lambda z: LOSS(FACTOR @ z), np.linalg.solve(FACTOR, START), 8, **options)[0]
    np.testing.assert_allclose(path, plain @ FACTOR.T, atol=1e-9)


def test_the_stopping_test_is_on_the_true_gradient():
    result = jaxcg.minimize(
        LOSS, START, method="mls", tol=1e-7, preconditioner=lambda x, v: v / 1e9
    )
    assert result.success
    assert np.abs(jax.grad(LOSS)(result.x)).max() <= 1e-7


@pytest.mark.parametrize("method", ["mls", "lbfgs"])
def test_one_that_depends_on_the_point(method):
    weights = np.geomspace(1, 1e6, 30)

    def loss(x):
        return jnp.sum(weights * (jnp.exp(x) - x))

    x0 = np.linspace(-1, 1, 30)
    result = jaxcg.minimize(
        loss, x0, method=method, preconditioner=lambda x, v: v / (weights * jnp.exp(x))
    )
    assert result.success
    assert result.nit < 20


@pytest.mark.parametrize("method", ["mls", "auto"])
def test_one_that_is_not_positive_definite(method):
    def solve(diagonal):
        return jaxcg.minimize(LOSS, START, method=method, preconditioner=lambda x, v: diagonal * v)

    for diagonal in (-np.ones(8), np.zeros(8), np.full(8, np.nan), np.array([1.0] * 7 + [-1])):
        result = solve(diagonal)
        assert result.status == Status.BAD_PRECONDITIONER
        assert "positive definite" in result.message
        assert result.fun == pytest.approx(LOSS(result.x))
        assert result.fun <= LOSS(START) + 1e-12
