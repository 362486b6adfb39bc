"""Newton's method on differences, as a second opinion where there is no Hessian to trust."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status

YEARS = np.arange(1990.0, 2021)
POWERS = np.vander(YEARS, 3, increasing=True)
DATA = (YEARS - 2000) ** 2 / 20 + np.random.default_rng(0).normal(size=(12, YEARS.size))
LEAST = np.linalg.lstsq(np.vander(YEARS - 2005, 3), DATA.T)[1]


def parabola(x, data):
    """In float32, a first-order method seems converged at over ten times the least value."""
    return jnp.sum((np.float32(POWERS) @ x - data) ** 2)


def fit(data=DATA[0], **options):
    start, gradient = np.zeros(3, "float32"), jax.grad(parabola)
    return jaxcg.minimize(parabola, start, jnp.float32(data), jac=gradient, **options)


def test_a_flat_valley_between_stiff_walls_is_followed_to_its_end():
    results = jax.vmap(lambda data: fit(data, method="mls"))(jnp.float32(DATA))
    assert results.success.all() and not results.nhev.any() and results.standard_errors is None
    np.testing.assert_allclose(results.fun, LEAST, rtol=0.02)


def test_differences_stay_within_the_bounds_and_are_counted():
    points = []

    def on_host(x):
        points.append(np.array(x))
        residuals = np.float32(POWERS) @ points[-1] - np.float32(DATA[0])
        return residuals @ residuals, 2 * residuals @ np.float32(POWERS)

    def both(x):
        return jax.pure_callback(on_host, (x[0], x), x)

    upper = np.float32([np.inf, np.inf, 0.04])
    result = jaxcg.minimize(both, np.zeros(3, "f"), jac=True, bounds=jaxcg.Bounds(None, upper))
    assert result.success and result.x[2] == upper[2] == np.max(points, axis=0)[2]
    assert result.nfev == len(points)
    remainder = DATA[0] - 0.04 * YEARS**2
    least = np.linalg.lstsq(np.vander(YEARS - 2005, 2), remainder)[1][0]
    assert result.fun == pytest.approx(least, rel=0.02)


@pytest.mark.parametrize("budget", [{"maxiter": 1}, {"maxfev": 13}])
def test_a_solve_in_pieces_keeps_its_budgets_and_gets_as_low(budget):
    result = fit(history=200, **budget)
    assert not result.success
    for _ in range(200):
        if result.success:
            break
        before, result = result, fit(state=result.state, history=200, **budget)
        assert result.nit - before.nit <= budget.get("maxiter", np.inf)
        assert result.nfev - before.nfev <= budget.get("maxfev", np.inf)
        assert result.fun == pytest.approx(float(parabola(result.x, DATA[0])), rel=0.01)
    assert result.success and result.fun == pytest.approx(LEAST[0], rel=0.02)


def test_a_budget_that_ends_during_the_review_is_no_success():
    needed = int(fit(history=200, maxfev=1000).nfev)
    statuses = {int(fit(history=200, maxfev=short).status) for short in range(5, needed, 3)}
    assert statuses == {Status.MAX_EVALUATIONS}


def test_only_what_follows_a_clearly_lower_value_counts_as_iterations():
    seen = []
    result = fit(history=200, callback=lambda step: seen.append((int(step.nit), float(step.fun))))
    counts, values = np.transpose(seen)
    np.testing.assert_array_equal(counts, np.arange(1, result.nit + 1))
    np.testing.assert_array_equal(result.history.fun[1:], values)
    assert values[-1] == result.fun < 1.02 * LEAST[0]


def test_a_start_at_the_minimum_needs_no_iteration():
    result = fit(np.zeros(YEARS.size), history=200, maxiter=0)
    assert result.success and result.nit == 0 and not result.x.any()


@pytest.mark.parametrize("jac", [None, jax.grad(parabola)], ids=["exact", "differences"])
def test_a_bound_holds_although_rounding_turns_the_gradient_inward(jac):
    bounds = jaxcg.Bounds(None, np.float32([np.inf, np.inf, 0.04]))
    results = jax.vmap(
        lambda data: jaxcg.minimize(parabola, np.zeros(3, "f"), data, jac=jac, bounds=bounds)
    )(jnp.float32(DATA))
    least = np.linalg.lstsq(np.vander(YEARS - 2005, 2), (DATA - 0.04 * YEARS**2).T)[1]
    assert results.success.all()
    np.testing.assert_allclose(results.fun, least, rtol=0.02)
