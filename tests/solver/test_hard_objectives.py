"""Objectives that trip other optimizers, for each method in both precisions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import RULES, rosenbrock

import jaxcg
from benchmarks.peers.by_name import one_of
from jaxcg import Status

ROWS = np.random.default_rng(0).normal(size=(50, 3))


@jax.custom_jvp
def wrong_gradient(x):
    return jnp.sum((x - 1) ** 2)


wrong_gradient.defjvp(lambda x, dx: (wrong_gradient(*x), jnp.sum(-2 * (x[0] - 1) * dx[0])))


def least_squares(x):
    rows = ROWS.astype(x.dtype)
    return jnp.sum((rows[:, :2] @ x - rows[:, 2]) ** 2)


OBJECTIVES = {
    "barrier": lambda x: jnp.sum(x - 7 * jnp.log(x)),
    "overflow": lambda x: jnp.sum(jnp.cosh(x - 1)),
    "huber": lambda x: jnp.sum(optax.huber_loss(x - 500)),
    "bowl": lambda x: jnp.sum((x - 2) ** 2),
    "cone": lambda x: jnp.sqrt(jnp.sum(x**2)),
    "quadratic": lambda x: (x[0] - 1) ** 2 + 10 * (x[1] - 1) ** 2 + (x[0] - 1) * (x[1] - 1),
    "rosenbrock": rosenbrock,
    "zero at the start": lambda x: jnp.sum((x - 3) ** 2 - 9),
    "least squares": least_squares,
    "slope": lambda x: -jnp.sum(x),
    "cliff": lambda x: -jnp.sum(jnp.exp(x)),
    "kink": lambda x: jnp.abs(x[0] - 0.3),
    "ridge": lambda x: 10 * jnp.abs(x[0] - x[1]) + (x[0] + x[1] - 20) ** 2 / 100,
    "wrong gradient": wrong_gradient,
}


def any_objective(x, index, factor, size, shift):
    """One function for all, so that each method compiles once."""
    return factor * jax.lax.switch(index, list(OBJECTIVES.values()), x / size) + shift


# `ssbroyden` runs all the code of `ssbfgs`.
@pytest.fixture(scope="module", params=[m for m in jaxcg.METHODS if m != "ssbfgs"])
def method(request):
    return request.param


@pytest.fixture(scope="module", params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    return request.param


@functools.partial(jax.jit, static_argnums=0)
def run(method, index, x0, args, maxiter, maxfev):
    method = method or one_of(RULES, index)
    result = jaxcg.minimize(any_objective, x0, args, method=method, maxiter=maxiter, maxfev=maxfev)
    return result, jax.value_and_grad(any_objective)(result.x, *args), any_objective(x0, *args)


@pytest.fixture(scope="module")
def solve(method, dtype):
    chosen = (None, RULES.index(method)) if method in RULES else (method, 0)

    def solve(name, x0, factor=1, size=1, shift=0, maxiter=10**5, maxfev=10**6):
        args = (list(OBJECTIVES).index(name), *map(dtype, (factor, size, shift)))
        result, (value, gradient), first = run(
            *chosen, size * np.array(x0, dtype), args, maxiter, maxfev
        )
        if np.isfinite(first):
            noise = 100 * np.finfo(dtype).eps
            np.testing.assert_allclose(result.fun, value, rtol=noise, atol=noise * factor)
            np.testing.assert_allclose(
                result.jac, gradient, rtol=1e-3, atol=30 * noise * factor / size
            )
            assert result.fun <= first + noise * abs(first)
        assert result.x.dtype == dtype
        return result

    return solve


def assert_solved(result, expected, dtype):
    assert result.success, result
    # On Rosenbrock, a gradient of 1e-8 of the first (744) over a curvature of 0.4 allows 2.6e-5.
    np.testing.assert_allclose(result.x, expected, rtol=3e-5 if dtype is np.float64 else 2e-3)


def test_a_trial_outside_the_domain_is_too_long(solve, dtype):
    assert_solved(solve("barrier", [30, 0.01]), 7, dtype)
    assert_solved(solve("overflow", [30, -20]), 1, dtype)


def test_equal_successive_gradients(solve, dtype):
    assert_solved(solve("huber", [0, 0]), 500, dtype)


def test_a_start_at_the_minimum(solve):
    result = solve("bowl", [2, 2])
    assert (result.success, result.nit, result.x.tolist()) == (True, 0, [2, 2])
    assert result.nfev <= 10


@pytest.mark.parametrize(
    ("name", "x0", "status", "word"),
    [
        ("bowl", [np.nan, 1], Status.NONFINITE_START, "x0"),
        ("barrier", [-1, 1], Status.NONFINITE_VALUE, "value"),
        ("cone", [0, 0], Status.NONFINITE_GRADIENT, "gradient"),
    ],
)
def test_a_start_that_is_not_finite(solve, name, x0, status, word):
    result = solve(name, x0)
    assert (result.status, result.nit, result.nfev) == (status, 0, 1)
    assert word in result.message
    np.testing.assert_array_equal(result.x, x0)


@pytest.mark.parametrize("name", ["quadratic", "rosenbrock"])
def test_scale_changes_neither_answer_nor_cost(solve, method, dtype, name):
    def costs(factor, size):
        """`bb` is chaotic: a tiny change of its start can change its cost tenfold, at any scale."""
        results = [solve(name, [-1.2 + k / 1e4, 3], factor, size) for k in range(5)]
        assert_solved(results[0], size, dtype)
        return [result.nfev for result in results]

    plain = costs(1, 1)
    for factor, size in [(1e7, 1), (1e-7, 1), (1, 1e6), (1, 1e-6)]:
        scaled = costs(factor, size)
        assert min(scaled) <= 2 * max(plain) + (100 if method == "bb" else 15)


def test_a_shifted_value(solve, method, dtype):
    assert_solved(solve("zero at the start", [0, 0]), 3, dtype)
    result = solve("rosenbrock", [-1.2, 1], shift=1e6)
    if method == "bb" and dtype is np.float32:  # Its search reads values, which are 0.06 apart.
        assert result.success and rosenbrock(result.x) < 1e-4
    else:
        assert_solved(result, 1, dtype)


@pytest.mark.parametrize("name", ["slope", "cliff"])
def test_unbounded_below(solve, name):
    result = solve(name, [0, 1])
    assert result.status == Status.UNBOUNDED
    assert "unbounded" in result.message
    assert result.nfev < 400
    assert np.isfinite(result.x).all()


def test_a_kink(solve):
    result = solve("kink", [2, 0])
    assert abs(result.x[0] - 0.3) < 1e-4


def test_a_stall_on_a_ridge_is_no_success(solve):
    result = solve("ridge", [1, 0], maxiter=500)
    if result.success:
        np.testing.assert_allclose(result.x, 10, rtol=1e-2)
    else:
        assert result.status in (
            Status.SEARCH_FAILED,
            Status.PRECISION_LIMIT,
            Status.MAX_ITERATIONS,
        )
    # Either way it has come down to the ridge, from a distance of 1.
    assert abs(result.x[0] - result.x[1]) < 1e-2


def test_a_gradient_of_the_wrong_sign(solve):
    result = solve("wrong gradient", [3, 5])
    assert result.status == Status.SEARCH_FAILED
    assert "jac" in result.message


@pytest.mark.parametrize("maxiter", [0, 3])
def test_the_budget_of_iterations(solve, maxiter):
    result = solve("rosenbrock", [-1.2, 1], maxiter=maxiter)
    assert (result.status, result.nit) == (Status.MAX_ITERATIONS, maxiter)


def test_the_budget_of_evaluations(solve):
    for maxfev in range(1, 25):
        result = solve("rosenbrock", [-1.2, 1], maxfev=maxfev)
        assert result.status == Status.MAX_EVALUATIONS
        assert maxfev - 2 <= result.nfev <= maxfev
        assert result.fun < 24 or maxfev < 5


def test_a_fit_with_residuals_ends_at_the_rounding_floor(solve, dtype):
    exact = np.linalg.lstsq(ROWS[:, :2], ROWS[:, 2])[0]
    for factor in (1, 1e9):
        assert_solved(solve("least squares", [5, 5], factor), exact, dtype)
    assert_solved(solve("least squares", exact), exact, dtype)
