"""Without `tol` a saddle or a maximum is left behind, and a flat minimum is accepted."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import logistic_problem

import jaxcg
from jaxcg import Status

TIMES = np.linspace(0, 5, 60)
PRODUCT = np.outer([1, 2, 3], [1, -1, 2])


def decays(p):
    times = TIMES.astype(p.dtype)
    data = 3 * jnp.exp(-0.4 * times) + 2 * jnp.exp(-2.5 * times)
    return jnp.sum((p[0] * jnp.exp(-p[1] * times) + p[2] * jnp.exp(-p[3] * times) - data) ** 2)


def variance_component(x):
    q = 1 + 4 * x[0] ** 2
    return 12 * jnp.log(q) + 48 * jnp.log(1 + 0.38 / q)


# All take six unknowns, so that one program serves. Those that a loss ignores must not move.
OBJECTIVES = {
    "maximum": lambda x: jnp.cos(x[0]),
    "flat maximum": lambda x: 1 - x[0] ** 6 + x[0] ** 8,
    "pointed maximum": lambda x: 1 - jnp.abs(x[0]) ** 1.5 + x[0] ** 4,
    "saddle": lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4,
    "oblique": lambda x: (x[0] + x[1] - 2) ** 2 + 1e-3 * ((x[0] - x[1]) ** 2 - 1) ** 2,
    "inflection": lambda x: x[0] ** 3 + x[0] ** 4,
    "factors": lambda x: jnp.sum((jnp.outer(x[:3], x[3:]) - PRODUCT.astype(x.dtype)) ** 2),
    "decays": decays,
    "redundant": lambda x: jnp.cosh(x[0] + x[1] - 1),
    "log cosh": lambda x: jnp.sum(jnp.log(jnp.cosh(x[:2] - jnp.array([0.1, 0.2], x.dtype)))),
    "variance": variance_component,
    "penalty": lambda x: 1e3 * jax.nn.relu(x[0] - x[1]) + (x[0] - 12) ** 2 + 1.3 * (x[1] - 8) ** 2,
}


@functools.partial(jax.jit, static_argnames=("method", "lower"))
def run(index, x0, units, factor, method, lower):
    def loss(x):
        return factor * jax.lax.switch(index, list(OBJECTIVES.values()), x / units)

    return jaxcg.minimize(loss, x0, method=method, bounds=jaxcg.Bounds(lower))


@pytest.fixture(scope="module", params=["auto", "mls"])
def method(request):
    return request.param


@pytest.fixture(scope="module", params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    return request.param


@pytest.fixture(scope="module")
def run_in_units(method, dtype):
    def run_in_units(name, start, lower=None):
        """Solve in natural units and four others. Return each result with its natural `x`."""
        random, runs = np.random.default_rng(0), []
        for span in (0, 2, 2, 4, 4):
            *units, factor = dtype(10 ** random.uniform(-span, span, 7))
            x0 = dtype([*start, *[0.7] * (6 - len(start))] * np.array(units))
            result = run(list(OBJECTIVES).index(name), x0, dtype(units), factor, method, lower)
            np.testing.assert_array_equal(result.x[len(start) :], x0[len(start) :])
            runs.append((result, np.array(result.x / dtype(units))[: len(start)]))
        return runs

    return run_in_units


@pytest.fixture(scope="module")
def solve(run_in_units):
    def solve(name, start, lower=None):
        """Return the five answers, all of which must be successes."""
        results, answers = zip(*run_in_units(name, start, lower), strict=True)
        assert all(result.success for result in results), results
        return np.array(answers)

    return solve


def test_a_start_on_a_maximum(solve):
    np.testing.assert_allclose(np.abs(solve("maximum", [0])), np.pi, rtol=1e-4)


@pytest.mark.parametrize(("name", "least_at"), [("flat", 0.75**0.5), ("pointed", 0.375**0.4)])
def test_a_maximum_whose_hessian_is_zero_or_infinite(run_in_units, name, least_at):
    result, answer = run_in_units(f"{name} maximum", [0])[0]
    assert result.success and abs(answer) == pytest.approx(least_at, rel=1e-3)


@pytest.mark.parametrize("start", [[1, 0], [0, 0]])
def test_a_path_that_runs_into_a_saddle(solve, start):
    np.testing.assert_allclose(np.abs(solve("saddle", start)) - [0, 0.5**0.5], 0, atol=2e-4)


def test_a_gentle_fall_that_no_single_unknown_shows(solve):
    np.testing.assert_allclose(np.sort(solve("oblique", [3, 3])) - [0.5, 1.5], 0, atol=5e-3)


@pytest.mark.parametrize("start", [0, 1])
def test_a_point_of_inflection(solve, start):
    np.testing.assert_allclose(solve("inflection", [start]), -0.75, rtol=1e-4)


def test_factors_that_start_at_zero(solve):
    for x in solve("factors", [0] * 6):
        np.testing.assert_allclose(np.outer(x[:3], x[3:]), PRODUCT, rtol=1e-3)


def test_terms_that_start_alike(solve):
    np.testing.assert_allclose(
        np.sort(solve("decays", [1] * 4)[:, 1::2]) / [0.4, 2.5], 1, rtol=1e-3
    )


@pytest.mark.parametrize("start", [0, 1])
def test_a_maximum_on_a_bound(solve, start):
    """The slope in `q` is zero where 12 (q + 0.38) = 48 · 0.38."""
    np.testing.assert_allclose(solve("variance", [start], lower=0), (0.14 / 4) ** 0.5, rtol=2e-3)


def test_a_redundant_unknown(solve):
    np.testing.assert_allclose(solve("redundant", [1, -2]).sum(1), 1, atol=1e-4)


def test_a_value_that_rounds_to_zero(solve):
    np.testing.assert_allclose(solve("log cosh", [1, 0]) - [0.1, 0.2], 0, atol=1e-3)


@pytest.mark.parametrize("start", [[1, 0], [3, 7]])
def test_a_stall_against_a_steep_kink_is_no_success(run_in_units, start):
    """Every run reaches the kink, and there either finds the minimum or reports a stall."""
    loss = OBJECTIVES["penalty"]
    for result, x in run_in_units("penalty", start):
        assert x[0] == pytest.approx(x[1], rel=1e-2)
        assert loss(x) < loss(np.array(start, float))
        if result.success:
            np.testing.assert_allclose(x, (12 + 1.3 * 8) / 2.3, rtol=1e-2)
        else:
            assert result.status in (Status.SEARCH_FAILED, Status.PRECISION_LIMIT)
            assert "kink" in result.message


@pytest.mark.parametrize("entries", [1, 2, 3000])
def test_one_falling_direction_among_thousands(method, dtype, entries):
    way = np.random.default_rng(0).normal(size=3000) * (np.arange(3000) < entries)

    def loss(x, way, weights):
        along = way @ (x - 1)
        return weights @ (x - 1 - along * way) ** 2 + (along**2 - 1) ** 2

    arrays = dtype(way / np.linalg.norm(way)), dtype(np.geomspace(1, 100, 3000))
    result = jaxcg.minimize(loss, np.ones(3000, dtype), arrays, method=method)
    assert result.success and result.fun < 1e-5


def test_a_budget_that_ends_during_the_check_is_no_success(method):
    """The first-order stop returns the point that it was checking, and can go on later."""
    loss, start = logistic_problem()
    solve = functools.partial(jaxcg.minimize, loss, start, method=method, jac=jax.grad(loss))
    whole = solve(maxfev=1000)
    for spare in range(1, 5):
        cut = solve(maxfev=int(whole.nfev) - spare)
        assert cut.status == Status.MAX_EVALUATIONS and cut.nfev <= whole.nfev - spare
        np.testing.assert_allclose(cut.fun, whole.fun, rtol=1e-12)
        np.testing.assert_allclose(cut.jac, jax.grad(loss)(cut.x), atol=1e-14)
        assert solve(maxfev=1000, state=cut.state).success


def test_the_steps_of_the_check_are_no_part_of_the_history():
    def loss(x):
        return OBJECTIVES["saddle"](x), 2 * x

    seen = []
    result = jaxcg.minimize(loss, [1.0, 0.0], has_aux=True, history=True, callback=seen.append)
    np.testing.assert_array_equal(result.history.nit, np.arange(result.nit + 1))
    assert [report.nit for report in seen] == list(range(1, result.nit + 1))
    values = result.history.fun[~result.history.estimated]
    assert np.all(np.diff(values) <= 1e-15) and values[-1] == result.fun
    np.testing.assert_array_equal(seen[-1].x, result.x)
    np.testing.assert_array_equal(result.aux, 2 * result.x)
    assert result.fun == pytest.approx(-0.25)


def test_no_iteration_is_left_to_leave_a_maximum():
    result = jaxcg.minimize(jnp.cos, 0.0, maxiter=0)
    assert (result.status, result.nit, result.x) == (Status.MAX_ITERATIONS, 0, 0)
