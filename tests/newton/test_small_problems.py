"""The default call on few unknowns must find the answer, or else say that it has not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import alike

import jaxcg
from benchmarks.precision import with_x64
from benchmarks.problems import small as small_problems

f32, f64 = np.float32, np.float64
both = pytest.mark.parametrize("method", ["auto", "mls"])
precisions = pytest.mark.parametrize("dtype", [f64, f32])


def family_of(name, **size):
    return getattr(small_problems, name)(np.random.default_rng(1), **size)


def solve_all(family, dtype, method="auto"):
    def solve(run):
        return jaxcg.minimize(family.loss, *run, method=method)

    with with_x64(dtype is f64):
        return jax.device_get(jax.lax.map(solve, (dtype(family.starts), dtype(family.data))))


@pytest.mark.parametrize(
    ("name", "dtype", "method"),
    [
        *((make.__name__, f32, "auto") for make in small_problems.ALL if make.__name__ != "decays"),
        *((name, f32, "mls") for name in ("calendar", "budget", "clash")),
        *((name, f64, "mls") for name in ("calendar", "angles")),
        *((name, f64, "auto") for name in ("calendar", "lines", "dispersion")),
        ("cluster", f32, "auto"),
    ],
)
def test_a_family_is_solved(name, dtype, method):
    result = solve_all(family_of(name), dtype, method)
    assert family_of(name).is_right(result.x).all() and result.success.all()


@precisions
def test_rates_that_merge_have_infinite_errors(dtype):
    result = solve_all(family_of("decays"), dtype)
    is_right = family_of("decays").is_right(result.x)
    assert result.success.all() and 0.75 <= is_right.mean() < 1
    np.testing.assert_array_equal(np.isinf(result.standard_errors).any(1), ~is_right)
    assert ["merged" in text for text in result.message] == list(~is_right)


def test_pixels_of_noise_end_soon():
    result = solve_all(family_of("pixels", count=1000), f32)
    assert family_of("pixels", count=1000).is_right(result.x).all()
    assert result.nfev.max() < 200 and np.median(result.nfev) <= 10


def test_a_formula_that_is_all_rounding_ends_soon():
    assert solve_all(family_of("dispersion"), f32).nfev.max() < 150


@both
def test_a_slope_behind_a_penalty_in_float32(method):
    variances = f32([0.005, 0.0125, 0.02]) ** 2
    result = jaxcg.minimize(
        lambda x: variances @ x**2 + 1e4 * (x.sum() - 1) ** 2, f32([1, 1, 1]) / 3, method=method
    )
    assert result.success
    np.testing.assert_allclose(result.x, 1 / variances / np.sum(1 / variances), rtol=1e-2)


RANDOM = np.random.default_rng(0)
ROWS, TIMES = RANDOM.normal(size=(60, 3)), np.linspace(0, 5, 60)
TARGETS, SIGNS = ROWS @ [1, 2, 3] + RANDOM.normal(size=60), np.sign(ROWS @ [1, 2, 3])
DECAY = 3 * np.exp(-TIMES) + 0.05 * RANDOM.normal(size=60)


def like(x, array):
    return array.astype(x.dtype)


def variance_that_vanishes(p):
    variance = 2 + jnp.exp(p[0])
    misfit = jnp.sum((like(p, ROWS[:, 0]) - p[1]) ** 2) / variance
    return misfit + 60 * jnp.log(variance) + (p[2] - 1) ** 2


UNDETERMINED = alike(
    inches_and_cm=lambda p: jnp.sum(
        (like(p, np.c_[ROWS[:, :2], 2.54 * ROWS[:, 0]]) @ p - like(p, TARGETS)) ** 2
    ),
    product=lambda p: jnp.sum(
        (p[0] * p[1] * jnp.exp(-p[2] * like(p, TIMES)) - like(p, DECAY)) ** 2
    ),
    separable=lambda p: jnp.sum(jnp.logaddexp(0, -like(p, SIGNS[:, None] * ROWS) @ p)),
    variance=variance_that_vanishes,
    unused=lambda p: jnp.cosh(p[0] - 3) + (p[2] - p[0]) ** 2,
)


@precisions
@pytest.mark.parametrize(
    ("name", "is_infinite", "largest"),
    [
        ("inches_and_cm", [1, 0, 1], 10),
        ("product", [1, 1, 0], 10),
        ("separable", [1, 1, 1], 1e4),
        ("variance", [1, 0, 0], 100),
        ("unused", [0, 1, 0], 10),
    ],
)
def test_what_the_data_do_not_determine(name, is_infinite, largest, dtype):
    result = jaxcg.minimize(UNDETERMINED[name], dtype([1, 2, 0.5]))
    assert result.success and "does not determine" in result.message
    np.testing.assert_array_equal(np.isinf(result.standard_errors), is_infinite)
    np.testing.assert_array_equal(np.isinf(np.diag(result.hess_inv)), is_infinite)
    assert result.nfev < 120 and np.abs(result.x).max() < largest


def test_the_errors_of_the_others_are_those_without_the_redundant_unknown():
    result = jaxcg.minimize(UNDETERMINED["inches_and_cm"], [1, 2, 0.5])
    expected = np.linalg.inv(2 * ROWS[:, :2].T @ ROWS[:, :2])[1, 1] ** 0.5
    assert result.standard_errors[1] == pytest.approx(expected, rel=1e-4)


@precisions
@pytest.mark.parametrize("tiny", [1e-12, 1e-25])
def test_a_start_that_is_tiny_by_chance_hides_no_slope(tiny, dtype):
    result = jaxcg.minimize(lambda x: jnp.sum(jnp.log(jnp.cosh(x - 3))), dtype([tiny, 3.0001]))
    assert result.success
    np.testing.assert_allclose(result.x, 3, atol=1e-3)


def test_a_rate_is_not_thrown_away_while_its_amplitude_grows():
    """NIST's BoxBOD from its far start, with the certified answer."""
    days, oxygen = np.array([1, 2, 3, 5, 7, 10]), np.array([109, 149, 149, 191, 213, 224])
    result = jaxcg.minimize(
        lambda b: jnp.sum((b[0] * (1 - jnp.exp(-b[1] * days)) - oxygen) ** 2), [1, 1]
    )
    np.testing.assert_allclose(result.x, [213.80940889, 0.54723748542], rtol=1e-8)


def test_an_unknown_whose_curvature_collapses_on_the_way():
    """While the fitted width grows by nine orders, the mean hardly matters."""
    incomes = f32(RANDOM.normal(52_000, 900, 500))

    def loss(p):
        return jnp.sum(((incomes - p[0]) * jnp.exp(-p[1])) ** 2 / 2 + p[1])

    result = jax.vmap(lambda x: jaxcg.minimize(loss, x))(f32(RANDOM.normal(size=(30, 2))))
    assert result.success.all()
    np.testing.assert_allclose(result.x[:, 0], incomes.mean(), atol=1)


@pytest.mark.parametrize("method", ["auto", "mls", "newton"])
def test_a_loss_that_is_straight_in_places(method):
    result = jaxcg.minimize(lambda x: optax.huber_loss(x, 500).sum(), [0, 3], method=method)
    assert result.success
    np.testing.assert_allclose(result.x, 500, atol=1e-6)


def test_an_unknown_that_is_flat_at_both_ends_of_a_step_keeps_the_value_true():
    """The points repel each other only when near, so the loss may not depend on one of them.

    If such a point were put back after a step, it could overlap others that have moved, and the
    reported value would not be that of the reported point.
    """
    first, second = np.triu_indices(12, 1)

    def loss(z):
        points = z[:-1].reshape(12, 2)
        overlaps = z[-1] ** 2 - jnp.sum((points[first] - points[second]) ** 2, axis=1)
        return 30 * jnp.sum(jnp.maximum(overlaps, 0) ** 2) - z[-1]

    for seed in range(8):
        start, seen = np.append(np.random.default_rng(seed).random(24), 0.1), []
        options = {"bounds": jaxcg.Bounds(0, 1), "callback": seen.append, "maxiter": 30}
        jaxcg.minimize(loss, start, method="newton", **options)
        assert seen, seed
        np.testing.assert_allclose([it.fun for it in seen], [loss(it.x) for it in seen], 1e-12)
