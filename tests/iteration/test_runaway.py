"""No step throws an unknown away. A `jac` keeps Newton's method out of these."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SEARCHES

import jaxcg


def atoms(r):
    return 4 * jnp.sum(r**-12 - r**-6)


def solve_all(fun, starts, **options):
    return jax.lax.map(lambda x: jaxcg.minimize(fun, x, jac=jax.grad(fun), **options), starts)


@pytest.mark.parametrize(
    ("method", "search"), [("auto", None), ("bb", None), *(("mls", name) for name in SEARCHES[:3])]
)
def test_an_atom_does_not_land_on_the_plateau(method, search):
    """With `tol`, the plateau's vanishing gradient would also pass for success."""
    starts = np.geomspace(0.03, 0.9, 20)[:, None]
    result = solve_all(atoms, starts, method=method, line_search=search, tol=1e-5)
    np.testing.assert_allclose(np.abs(result.x), 2 ** (1 / 6), rtol=1e-4)


@pytest.mark.parametrize("method", ["auto", "mls"])
def test_nor_when_its_clash_hides_the_rest_of_a_large_cluster(method):
    lattice = 0.37 * np.stack(np.mgrid[:4, :4, :3], -1).reshape(-1, 3)
    starts = np.float32(lattice + np.random.default_rng(0).normal(0, 0.03, (4, 48, 3)))
    starts[:, 1] = starts[:, 20] + 0.012
    one, other = np.triu_indices(48, 1)
    result = solve_all(
        lambda x: atoms(jnp.linalg.norm(x[one] - x[other], axis=1) / 0.34), starts, method=method
    )
    assert np.all(result.fun < -190) and np.abs(result.x).max() < 2


def test_an_angle_stays_near_when_its_gradient_grows_from_rounding():
    result = solve_all(
        lambda x: -3 - 1.5 * jnp.sin(2 * x[0]) * jnp.sin(4 * x[1]),
        np.array([[np.pi / 2, 0], [0, np.pi / 4]]),
        method="mls",
    )
    np.testing.assert_allclose(result.fun, -4.5)
    assert np.abs(result.x).max() < 2 * np.pi


def test_a_first_probe_that_is_far_too_good_is_doubted():
    def ions(r):
        return 1800 * jnp.exp(-r / 0.3) - 30 / r**6 - 28.8 / r

    assert jaxcg.minimize(ions, 1.95, method="mls", tol=1e-8).x == pytest.approx(1.9361, 1e-4)


def test_weights_stay_moderate_when_the_loss_vanishes():
    rows = np.random.default_rng(0).normal(size=(100, 3))
    signed = np.sign(rows @ [1, 2, 3])[:, None] * rows
    result = solve_all(lambda w: jnp.logaddexp(0, -signed @ w).sum(), np.zeros((1, 3)))
    assert result.success.all() and np.abs(result.x).max() < 1e6
