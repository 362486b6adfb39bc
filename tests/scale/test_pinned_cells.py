"""Grids in which a large weight holds some cells in place."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxcg

f32, f64 = np.float32, np.float64
DOWN, ACROSS = np.mgrid[:80, :80] / 80
OUTSIDE_HOLE = np.ones((80, 80))
OUTSIDE_HOLE[15:65, 20:60] = 0
DISC = 1.0 * ((DOWN - 0.5) ** 2 + (ACROSS - 0.4) ** 2 < 0.04)
DOTS = 1.0 * (np.random.default_rng(0).random((80, 80)) < 0.01)
WAVE = 2 + np.sin(5 * DOWN) * np.cos(3 * ACROSS)


def stretch(u):
    return jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)


def held(u, weights, target):
    return stretch(u) + jnp.sum(weights * (u - target) ** 2)


def by_sparse_solve(weights, target):
    difference = sparse.diags([-1.0, 1.0], [0, 1], (79, 80))
    square = difference.T @ difference
    matrix = sparse.kronsum(square, square) + sparse.diags(weights.ravel())
    return spsolve(matrix.tocsc(), (weights * target).ravel()).reshape(80, 80)


@functools.partial(jax.jit, static_argnums=0)
def solve(method, start, weights, target):
    return jaxcg.minimize(held, start, (weights, target), method=method)


@pytest.mark.parametrize("method", ["auto", "mls"])
@pytest.mark.parametrize(
    ("dtype", "weight"), [(f32, 1e4), (f32, 1e8), (f64, 1e2), (f64, 1e8), (f64, 1e12)]
)
def test_the_weight_changes_neither_the_success_nor_much_the_cost(method, dtype, weight):
    for mask, target in [(OUTSIDE_HOLE, 1 + 0 * WAVE), (OUTSIDE_HOLE, WAVE), (DOTS, WAVE)]:
        light, heavy = (
            solve(method, dtype(0 * mask), dtype(w * mask), dtype(target)) for w in (1, weight)
        )
        assert heavy.success and heavy.njev < 2.5 * light.njev
        exact = by_sparse_solve(weight * mask, target)
        np.testing.assert_allclose(heavy.x, exact, atol=1e-3 if dtype is f32 else 1e-5)


@pytest.mark.parametrize("method", ["auto", "mls"])
@pytest.mark.parametrize("weight", [1e8, 1e9])
def test_a_start_at_the_answer_returns_its_value(method, weight):
    data = f32(weight * OUTSIDE_HOLE), f32(WAVE)
    exact = by_sparse_solve(weight * OUTSIDE_HOLE, WAVE)
    result = solve(method, f32(exact), *data)
    assert result.success and result.fun == pytest.approx(float(held(result.x, *data)), rel=1e-5)
    np.testing.assert_allclose(result.x, exact, atol=1e-4)


@pytest.mark.parametrize("target", [1 + 0 * WAVE, WAVE], ids=["flat", "wave"])
def test_a_weight_beyond_float32_gives_a_true_value_and_a_status(target):
    """With the diagonal alone, whose common factor would wander into overflow."""
    data = f32(1e12 * OUTSIDE_HOLE), f32(target)
    result = jaxcg.minimize(held, np.zeros((80, 80), f32), data, scale=True, maxfev=300)
    assert result.fun == pytest.approx(float(held(result.x, *data)), rel=1e-5) and result.fun < 200
    assert result.status in list(jaxcg.Status)


def pinned(loss, start=0 * WAVE):
    state = jaxcg.minimize(loss, start, method="mls", tol=0, maxiter=0).state
    return state["mls"]["trail"]["scale"]["coarse"]["0"]["is_pinned"]


def test_the_held_cells_are_found_and_no_others():
    np.testing.assert_array_equal(pinned(lambda u: held(u, 1e3 * DISC, WAVE)), DISC)


@pytest.mark.parametrize(
    "loss",
    [
        lambda u: stretch(u) + 1e6 * jnp.sum(DISC[1:] * jnp.diff(u, axis=0) ** 2),
        lambda u: stretch(u) + 1e6 * (jnp.sum(DISC * u) - 1) ** 2,
        lambda u: held(u, 1e6, WAVE),
        lambda u: held(u, DISC, WAVE),
    ],
    ids=["stiff material", "a held sum", "all alike", "a light weight"],
)
def test_cells_that_are_stiff_in_other_ways_keep_their_levels(loss):
    assert not pinned(loss).any()


def test_a_penalty_that_holds_fewer_cells_at_the_end():
    floor = f32(1 - 8 * ((DOWN - 0.5) ** 2 + (ACROSS - 0.5) ** 2))

    def membrane(u):
        return stretch(jnp.pad(u, 1))

    result = jaxcg.minimize(
        lambda u: membrane(u) + 1e3 * jnp.sum(jax.nn.relu(floor - u) ** 2), 0 * floor
    )
    exact = jaxcg.minimize(membrane, floor, bounds=jaxcg.Bounds(floor)).x
    assert result.success and result.njev < 1000
    np.testing.assert_allclose(result.x, exact, atol=1e-3)
