"""L1 penalties, against scikit-learn and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso, LogisticRegression

import jaxcg

TARGET = np.array([3.0, -0.5, 0.2, -2.0])


def half_distance(x, target=TARGET):
    return jnp.sum((x - target) ** 2) / 2


def shrunk(target, weight):
    return jnp.sign(target) * jnp.maximum(abs(target) - weight, 0)


def regression(columns):
    random = np.random.default_rng(columns)
    table = random.normal(size=(60, columns)) + random.normal(size=(60, 1))
    return table, table[:, :3] @ [2, -1, 0.5] + random.normal(size=60) + 1


@pytest.mark.parametrize(("method", "columns"), [("auto", 6), ("auto", 80), ("mls", 80)])
def test_the_lasso_with_a_free_intercept(method, columns):
    table, measured = regression(columns)
    result = jaxcg.minimize(
        lambda p: jnp.mean((table @ p["slopes"] + p["intercept"] - measured) ** 2) / 2,
        {"slopes": np.zeros(columns), "intercept": 0.0},
        method=method,
        l1={"slopes": 0.2, "intercept": None},
    )
    fit = Lasso(0.2, tol=1e-14, max_iter=10**5).fit(table, measured)
    assert result.success and result.standard_errors is None
    np.testing.assert_array_equal(result.x["slopes"] == 0, fit.coef_ == 0)
    np.testing.assert_allclose(result.x["slopes"], fit.coef_, atol=1e-6)
    assert result.x["intercept"] == pytest.approx(fit.intercept_, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*penalty.*")
def test_logistic_regression():
    table, measured = regression(40)
    signs = np.sign(measured)
    result = jaxcg.minimize(
        lambda w: jnp.sum(jnp.logaddexp(0, -signs * (table @ w))), np.zeros(40), l1=2
    )
    options = {"l1_ratio": 1, "fit_intercept": False}
    # scikit-learn 1.10 has changed how the penalty is given.
    has_alpha = "alpha" in LogisticRegression().get_params()
    if has_alpha:
        options |= {"alpha": 2, "solver": "newton-cd"}
    else:
        options |= {"C": 1 / 2, "penalty": "l1", "solver": "liblinear"}
    fit = LogisticRegression(tol=1e-12, max_iter=10**5, **options).fit(table, signs)
    np.testing.assert_array_equal(result.x == 0, fit.coef_[0] == 0)
    np.testing.assert_allclose(result.x, fit.coef_[0], atol=1e-6)


def test_the_value_has_the_penalty_and_the_gradient_has_not():
    for budget in (1, 100):
        result = jaxcg.minimize(half_distance, [1.0, 1, -1, 0], l1=[1.0, 1, 0, 0.5], maxiter=budget)
        penalty = abs(result.x) @ np.array([1, 1, 0, 0.5])
        assert result.fun == pytest.approx(float(half_distance(result.x) + penalty), rel=1e-13)
        np.testing.assert_allclose(result.jac, result.x - TARGET, atol=1e-13)
    np.testing.assert_allclose(result.x, [2, 0, 0.2, -1.5], 1e-12)


def test_an_entry_stops_at_zero_before_it_changes_its_sign():
    seen, start = [], -np.sign(TARGET) / 10
    options = {"method": "mls", "l1": 0.1, "tol": 1e-9}
    result = jaxcg.minimize(half_distance, start, callback=seen.append, **options)
    signs = np.sign([start, *(iterate.x for iterate in seen)])
    assert len(seen) > 1 and np.all(signs[1:] * signs[:-1] >= 0)
    np.testing.assert_allclose(result.x, shrunk(TARGET, 0.1), atol=1e-9)
    at_start = jaxcg.minimize(half_distance, start, maxiter=0, **options)
    np.testing.assert_allclose(at_start.jac, start - TARGET, atol=1e-13)


@pytest.mark.parametrize("tol", [None, 1e-3])
def test_an_entry_just_on_the_wrong_side_of_zero_is_no_answer(tol):
    target = np.tile(TARGET, 20)
    answer = np.asarray(shrunk(target, 1))
    for distance in (1e-4, 1e-12, 1e-30):
        start = np.append(-distance, answer[1:])
        result = jaxcg.minimize(half_distance, start, target, l1=1, tol=tol)
        assert result.success
        np.testing.assert_allclose(result.x, answer, atol=1e-3)


def test_with_bounds_on_either_side_of_zero():
    bounds = jaxcg.Bounds(np.array([-1, -2, 0.1, -0.5]), np.array([1, -0.3, 1, 4]))
    result = jaxcg.minimize(half_distance, np.zeros(4), l1=1, bounds=bounds)
    np.testing.assert_array_equal(result.x, [1, -0.3, 0.1, -0.5])


def test_with_a_constraint():
    """The multiplier shifts the target, which is then shrunk."""
    total = jaxcg.Constraint(jnp.sum, equals=2)
    result = jaxcg.minimize(half_distance, np.zeros(4), l1=1, constraints=total)
    assert result.success and result.multipliers == pytest.approx(0.5) and result.x[1] == 0
    np.testing.assert_allclose(result.x, [2.5, 0, 0, -0.5], atol=1e-9)


def test_a_path_compiles_once_and_starts_warm(compilations):
    table, measured = regression(80)

    def solve(weight, state=None):
        def loss(w):
            return jnp.mean((table @ w - measured) ** 2) / 2

        return jaxcg.minimize(loss, np.zeros(80), l1=weight, state=state)

    weights = np.geomspace(3, 0.1, 50).tolist()
    result = solve(weights[1], solve(weights[0]).state)
    before = len(compilations)
    for weight in weights[2:]:
        earlier, result = result, solve(weight, result.state)
        assert result.success
    cold = solve(weights[-1])
    assert len(compilations) == before and result.nfev - earlier.nfev < cold.nfev
    np.testing.assert_allclose(result.x, cold.x, atol=1e-6)


def test_derivatives_are_those_of_soft_thresholding():
    def solved(target, weight):
        result = jaxcg.minimize(half_distance, np.zeros(4), target, l1=weight)
        return result.x, result.fun

    def by_hand(target, weight):
        x = shrunk(target, weight)
        return x, half_distance(x, target) + weight * jnp.sum(abs(x))

    found, expected = (jax.jit(jax.jacrev(f, (0, 1)))(TARGET, 1.0) for f in (solved, by_hand))
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-9)


@pytest.mark.parametrize(
    ("x0", "l1", "error", "words"),
    [
        (np.zeros(4), -1, ValueError, "at least 0"),
        (np.zeros(4), np.ones(3), ValueError, "`l1`.*shape"),
        (np.zeros(4, complex), 1, TypeError, "complex leaf"),
    ],
)
def test_a_wrong_call(x0, l1, error, words):
    with pytest.raises(error, match=words):
        jaxcg.minimize(lambda x: jnp.sum(abs(x) ** 2), x0, l1=l1)


def test_a_traced_weight_that_is_negative_is_no_success():
    solve = jax.jit(
        lambda w: jaxcg.minimize(half_distance, 0 * TARGET, l1=w, method="fr", tol=1e-6)
    )
    assert solve(1.0).success and solve(-1.0).status == jaxcg.Status.NONFINITE_VALUE


def test_the_message_about_a_kink_suggests_l1():
    result = jaxcg.minimize(lambda x: half_distance(x) + jnp.sum(abs(x)), np.ones(4))
    assert not result.success and "`l1`" in result.message
