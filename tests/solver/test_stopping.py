"""What success means."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SEARCHES, logistic_problem, rosenbrock, sharing

import jaxcg
from jaxcg import Status

RANDOM = np.random.default_rng(0)
ROWS = RANDOM.normal(size=(100_000, 6)) * np.geomspace(1, 10, 6)
TARGETS = ROWS @ np.arange(1, 7) + RANDOM.normal(size=len(ROWS))


def misfit(x, rows, targets, factor):
    return factor * jnp.sum((rows @ x - targets) ** 2)


@pytest.mark.parametrize("method", ["auto", "mls", "shs-cd", "scd", "mdy", "ali", "bb"])
def test_a_float32_loss_over_many_rows(method):
    exact = np.linalg.lstsq(ROWS, TARGETS)[0]
    for factor in (1, 1 / len(ROWS), 1e-12, 1e5):
        args = tuple(map(np.float32, (ROWS, TARGETS, factor)))
        result = jaxcg.minimize(misfit, np.zeros(6, "float32"), args, method=sharing(method))
        assert result.success
        # `ali` crawls. That error in the flattest unknown is still under a rounding of the loss.
        np.testing.assert_allclose(result.x, exact, atol=3e-4 if method == "ali" else 1e-4)


@pytest.mark.parametrize(
    ("search", "dtype"), [("wolfe", np.float64), *((search, np.float32) for search in SEARCHES)]
)
def test_a_tolerance_out_of_reach(search, dtype):
    args = tuple(map(dtype, (ROWS[:200], TARGETS[:200], 1 / 200)))
    result = jaxcg.minimize(misfit, np.zeros(6, dtype), args, line_search=search, tol=1e-30)
    assert result.status == Status.PRECISION_LIMIT
    assert "precision" in result.message
    assert result.nit < 200
    exact = np.linalg.lstsq(ROWS[:200], TARGETS[:200])[0]
    np.testing.assert_allclose(result.x, exact, atol=10 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("norm", [1, 3, np.inf])
def test_success_means_the_norm_that_was_asked_for(norm):
    loss, x0 = logistic_problem(n=50)
    options = {"method": "mls", "tol": 1e-4, "norm": norm}
    result = jaxcg.minimize(loss, x0, **options)
    earlier = jaxcg.minimize(loss, x0, maxiter=result.nit - 1, **options)
    after, before = (np.linalg.norm(jax.grad(loss)(r.x), norm) for r in (result, earlier))
    assert (result.success, earlier.success) == (True, False)
    assert after <= 1e-4 < before


def test_the_default_reaches_a_millionth_from_far_away():
    result = jaxcg.minimize(rosenbrock, [-120, 100])
    assert result.success
    assert np.abs(jax.grad(rosenbrock)(result.x)).max() <= 1e-6


def test_a_tolerance_is_not_rounded_up_to_float32():
    assert float(np.float32(0.1)) > 0.1
    assert not jaxcg.minimize(lambda x: 0.1 * x, np.float32(0), tol=0.1, maxiter=0).success


def test_limits_may_be_traced():
    def solve(tol, maxiter):
        return jaxcg.minimize(rosenbrock, [-1.2, 1], tol=tol, maxiter=maxiter)

    result = jax.vmap(solve)(jnp.array([1e-1, 1e-8, 1e-8]), jnp.array([100, 100, 3]))
    assert result.success.tolist() == [True, True, False]
    assert 3 == result.nit[2] < result.nit[0] < result.nit[1]
