"""No step throws an unknown away. A `jac` keeps Newton's method out of these."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SEARCHES, logistic_problem
from scalars import LINE, arrays, edit, expect

import jaxcg
from benchmarks.problems import small as small_problems
from jaxcg._iteration import runaway
from jaxcg._scale.scale import first_scale
from jaxcg.searches._protocol import ACCEPTED, LEAPT, NEEDS_SLOPE, Trial, first_state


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


def test_a_weak_line_seldom_leaves_its_data():
    """Without the limit on early steps, a quarter of these end elsewhere."""
    family = small_problems.lines(np.random.default_rng(1), count=100)
    result = jax.lax.map(
        lambda run: jaxcg.minimize(family.loss, *run, method="mls"), (family.starts, family.data)
    )
    assert family.is_right(result.x).mean() >= 0.88


def test_a_value_that_cancels_to_zero_is_not_taken_for_a_plateau():
    """CUTEst's ARWHEAD. Its last steps leave the value at exactly zero."""

    def loss(x):
        return jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)

    starts = np.linspace(0.6, 2, 20)[:, None] * np.ones(5000)
    assert solve_all(loss, starts, method="mls", tol=1e-6).success.mean() >= 0.75


@pytest.mark.parametrize(("method", "search"), [("auto", None), ("mls", None), ("mls", "armijo")])
def test_a_gradient_that_is_too_large_by_a_factor_still_leads_to_the_minimum(method, search):
    """As when `fun` takes the mean and `jac` the sum."""
    loss, start = logistic_problem()
    result = jaxcg.minimize(
        lambda x: loss(x) / 40,
        start,
        jac=jax.grad(loss),
        method=method,
        line_search=search,
        tol=1e-5,
    )
    assert result.success and result.nfev < 1000


def test_a_step_must_gain_two_fifths_of_what_its_slopes_imply():
    """From a value of 10 and a slope of −2, a step of 2 to a slope of −1 implies a gain of 3."""
    for value, has_run_away in [(8.7, False), (8.9, True), (10, True), (11, False)]:
        assert runaway.has_run_away(LINE, arrays(Trial(2, value, -1))) == has_run_away


def test_an_early_step_extrapolates_far_only_on_a_parabola():
    def after(step, value, slope, **fields):
        scale = edit(first_scale([jnp.ones(2)]), **{"steps": 7} | fields)
        state, trial = first_state(LINE, LEAPT, 99), arrays(Trial(step, value, slope))
        return runaway.held_back(LINE, scale, state, state, trial)

    expect(after(4, 5.99, 0), action=NEEDS_SLOPE, step=3)
    expect(after(3, 5, -1.9), action=ACCEPTED, step=3)
    for kept in (after(4, 5.999, 0), after(2.9, 5, 0), after(3, 5, 1), after(4, 11, 0)):
        expect(kept, action=LEAPT, step=99)
    for fields in ({"steps": 0}, {"steps": 8}, {"power": 0}):
        expect(after(4, 5.99, 0, **fields), action=LEAPT, step=99)
