"""Without `tol`: success means a minimiser, in any units, and comes soon after the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import alike, logistic_problem, rosenbrock
from scipy.optimize import nnls
from sklearn.datasets import load_breast_cancer

import jaxcg
from benchmarks.runs import unit_fits
from jaxcg import Status

f32, f64 = np.float32, np.float64
both = pytest.mark.parametrize("method", ["auto", "mls"])
RANDOM = np.random.default_rng(0)
ROWS = RANDOM.normal(size=(200, 5))
SIGNS = np.sign(ROWS @ RANDOM.normal(size=5) + RANDOM.logistic(size=200))


def logistic(w, rows, signs):
    return jnp.mean(jnp.logaddexp(0, -signs * (rows @ w)))


@pytest.mark.parametrize(("method", "scale"), [("auto", None), ("mls", None), ("auto", False)])
@pytest.mark.parametrize(
    ("truth", "start", "dtype"), [((5, 2e-9), (4, 3e-9), f32), ((1e-6, 3000), (8e-7, 4500), f64)]
)
def test_unknowns_in_very_different_units(method, scale, truth, start, dtype):
    times = np.linspace(0, 4 * truth[1], 50)
    times, data = dtype(times), dtype(truth[0] * np.exp(-times / truth[1]))

    def loss(p):
        return jnp.sum((p[0] * jnp.exp(-times / p[1]) - data) ** 2)

    result = jaxcg.minimize(loss, dtype(start), method=method, scale=scale)
    is_right = np.allclose(result.x, truth, rtol=1e-4, atol=0)
    assert result.success == is_right
    assert is_right or scale is False


@both
@pytest.mark.parametrize(("dtype", "span"), [(f32, 5), (f64, 9)])
def test_a_start_of_zeros_says_nothing_of_the_units(method, dtype, span):
    units = 10.0 ** (span * np.array([-1, 0, 1, 0.5, -0.5]))
    rows, targets = dtype(ROWS * units), dtype(ROWS.sum(1) + SIGNS)
    result = jaxcg.minimize(
        lambda w: jnp.sum((rows @ w - targets) ** 2), np.zeros(5, dtype), method=method
    )
    assert result.success
    np.testing.assert_allclose(result.x * units, np.linalg.lstsq(ROWS, targets)[0], atol=1e-4)


@both
@pytest.mark.parametrize(("model", "dtype", "k"), [("peak", f32, 5), ("two decays", f64, 9)])
def test_fits_in_random_units(model, dtype, k, method):
    found = unit_fits.tally(unit_fits.MODELS[model], method, 300, dtype, k, seed=1)
    assert not np.any(found.success & ~found.is_right)
    assert np.mean(found.success) >= 0.98
    assert method != "auto" or np.median(found.nfev) <= 30


def funnel(p):
    spread = (p[1] - p[2]) * jnp.exp(-p[0])
    return p[0] + (spread**2 + (p[1] - 1) ** 2 + (p[2] - 2) ** 2) / 2


# Of three unknowns, some of which a loss may ignore.
SMALL = alike(
    funnel=funnel,
    valley=lambda x: (x[0] - x[1]) ** 2 + 1e-9 * (x[0] + x[1] - 4) ** 2 + 1,
    nan_gradient=lambda x: jnp.where(x[0] > 1, 2 * jnp.sqrt(x[0]) - 1, x[0]) + (x[0] + 2) ** 2 / 2,
    offset=lambda x: (x[0] - 1e6) ** 2 + jnp.cosh(x[1] - 1),
    rosenbrock=lambda x: rosenbrock(x[:2]),
    singular=lambda x: jnp.sum(x[:2] ** 4),
    at_zero=lambda x: jnp.sum(jnp.cosh(x[:2])),
    line_of_minima=lambda x: jnp.cosh(x[0] + x[1] - 1),
    infinite_unknown=lambda x: 1 + jnp.exp(x[0]) + (x[1] - 2) ** 2,
    separable_classes=lambda x: jnp.sum(jnp.logaddexp(0, -x[:2])),
)


@both
def test_stiff_directions_do_not_hide_a_slope(method):
    assert not jaxcg.minimize(SMALL["funnel"], f32([0, 0, 1]), method=method).success


@pytest.mark.parametrize("constant", [20, 100, 1000])
def test_a_constant_does_not_make_such_a_slope_pass_for_an_exact_fit(constant):
    result = jaxcg.minimize(lambda p, c: funnel(p) + c, f32([0, 0, 1]), f32(constant))
    assert not result.success


def test_a_run_away_along_a_steep_valley():
    """CUTEst's 10FOLDTRLS has no minimum. Far out, rounding alone lifts it to 1e32."""

    def loss(x):
        sums = jnp.cumsum(x)
        return jnp.sum(sums[:-2]) + sums[-2] ** 4 + sums[-1] ** 10

    assert not jaxcg.minimize(loss, np.full(1000, 10.0), maxfev=2000).success


@both
def test_a_valley_that_no_single_unknown_shows(method):
    """At the start each gradient entry is below what rounding of `x` could cause."""
    result = jaxcg.minimize(SMALL["valley"], [1 + 1e-9, 1, 2], method=method)
    assert result.success
    np.testing.assert_allclose(result.x, 2, atol=1e-3)


@both
def test_a_slow_method_does_not_pass_for_a_stall(method):
    features, labels = load_breast_cancer(return_X_y=True)
    rows, signs = np.c_[features, np.ones(len(labels))], 2.0 * labels - 1

    def loss(w, rows, signs):
        return len(rows) * logistic(w, rows, signs) + w[:-1] @ w[:-1] / 2

    result = jaxcg.minimize(loss, np.zeros(31, f32), (f32(rows), f32(signs)), method=method)
    assert result.success and result.nfev < 6000
    assert loss(f64(result.x), rows, signs) == pytest.approx(53.7946, abs=1e-4)


@both
def test_a_likelihood_through_a_cholesky_factor(method):
    times = np.linspace(0, 10, 150)
    data = np.sin(times) + 0.05 * np.random.default_rng(0).normal(size=150)

    def loss(p, noise_floor):
        t, y = times.astype(p.dtype), data.astype(p.dtype)
        kernel = jnp.exp(2 * p[0] - ((t[:, None] - t) / jnp.exp(p[1])) ** 2 / 2)
        kernel += (jnp.exp(2 * p[2]) + noise_floor) * jnp.eye(len(t), dtype=p.dtype)
        factor = jnp.linalg.cholesky(kernel)
        whitened = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return whitened @ whitened / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    single, double = (
        jaxcg.minimize(loss, t([0, 0, -1]), 0.0, method=m)
        for t, m in ((f32, method), (f64, "auto"))
    )
    assert single.success and single.nfev < 400
    np.testing.assert_allclose(single.x, double.x, atol=1e-2)


@both
def test_matrix_products_of_ten_bits(method):
    targets = f32(
        np.eye(3)[np.random.default_rng(0).integers(3, size=200)] + (SIGNS > 0)[:, None] * [1, 0, 0]
    )

    def solve(bits, penalty):
        def loss(w):
            rows, weights = (jax.lax.reduce_precision(a, 8, bits) for a in (f32(ROWS), w))
            return penalty * jnp.sum(w**2) - jnp.mean(targets * jax.nn.log_softmax(rows @ weights))

        return jaxcg.minimize(loss, np.zeros((5, 3), f32), method=method if bits < 23 else "auto")

    coarse = solve(10, 1e-3)
    assert coarse.success
    np.testing.assert_allclose(coarse.x, solve(23, 1e-3).x, atol=5e-3)


@both
def test_few_evaluations_follow_the_answer(method):
    result = jaxcg.minimize(logistic, np.zeros(5, f32), (f32(ROWS), f32(SIGNS)), method=method)
    assert result.success and result.nfev <= 30
    assert np.abs(jax.grad(logistic)(f64(result.x), ROWS, SIGNS)).max() < 1e-5


@both
@pytest.mark.parametrize(("loss", "x0"), [logistic_problem(), (SMALL["rosenbrock"], [-1.2, 1, 0])])
def test_a_start_at_the_last_answer(method, loss, x0):
    cold = jaxcg.minimize(loss, x0, method=method)
    warm = jaxcg.minimize(loss, cold.x, method=method)
    assert warm.success and warm.nfev <= cold.nfev


def test_a_stall_at_a_kink_is_named_and_a_success_is_stationary():
    inputs = np.linspace(-1, 1, 30)[:, None]
    targets = np.sin(3 * inputs[:, 0]) + 0.1 * np.random.default_rng(0).normal(size=30)

    def loss(p):
        return jnp.mean((jax.nn.relu(inputs * p[0] + p[1]) @ p[2] - targets) ** 2)

    starts = np.random.default_rng(0).normal(size=(40, 3, 5))
    results = [jaxcg.minimize(loss, start, maxiter=2000) for start in starts]
    stalls = [r for r in results if r.status in (Status.PRECISION_LIMIT, Status.SEARCH_FAILED)]
    successes = [r for r in results if r.success]
    assert len(stalls) >= 3 and successes
    assert all("kink" in r.message for r in stalls)
    assert not any("float64" in r.message or "`tol`" in r.message for r in stalls)

    def least_subgradient(x):
        """A minimum may lie on a kink. Then a mean of the gradients on its two sides vanishes."""
        nearby = x + 1e-7 * np.random.default_rng(0).normal(size=(30, *x.shape))
        gradients = jax.vmap(jax.grad(loss))(nearby).reshape(30, -1).T
        return nnls(np.vstack([gradients, np.ones(30)]), np.r_[np.zeros(x.size), 1])[1]

    on_kinks = [r.x for r in successes if np.abs(r.jac).max() >= 1e-6]
    # Beside a kink, a success can leave a slope of 3e-5, along which the loss falls by some 1e-10.
    assert len(on_kinks) <= 1 and all(least_subgradient(x) < 1e-4 for x in on_kinks)


def test_a_message_advises_only_what_applies():
    result = jaxcg.minimize(logistic, np.zeros(5, f32), (f32(ROWS), f32(SIGNS)), tol=1e-30)
    assert "loosen `tol`" in result.message and "float64" in result.message


@both
def test_a_nan_gradient_on_the_way(method):
    result = jaxcg.minimize(SMALL["nan_gradient"], [4, 0, 0], method=method)
    assert result.status == Status.NONFINITE_GRADIENT
    assert "NaN" in result.message and "jnp.where" in result.message


@pytest.mark.parametrize("dtype", [f32, f64])
@pytest.mark.parametrize(
    ("name", "lowest"),
    {
        "singular": 0,
        "at_zero": 2,
        "line_of_minima": 1,
        "infinite_unknown": 1,
        "separable_classes": 0,
    }.items(),
)
def test_minima_that_have_no_size_or_no_curvature(name, lowest, dtype):
    result = jaxcg.minimize(SMALL[name], dtype([1, -2, 0]))
    assert result.success and result.nfev < 1000
    assert result.fun - lowest <= 10 * np.finfo(dtype).eps


def test_a_large_offset_does_not_excuse_another_unknown():
    result = jaxcg.minimize(SMALL["offset"], f32([1e6 + 30, 3, 0]))
    assert result.success
    assert result.x[1] == pytest.approx(1, abs=1e-4)
