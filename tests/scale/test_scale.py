"""The learned scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from common import iterates, logistic_problem, sharing, train

import jaxcg
from benchmarks.precision import with_x64
from benchmarks.problems import small as small_problems
from jaxcg._scale.learning import learn
from jaxcg._scale.multilevel import Hierarchies

LOSS, START = logistic_problem()
RANDOM = np.random.default_rng(0)
UNITS = 10 ** RANDOM.uniform(-1.5, 1.5, 300)
COUPLING = np.eye(300) + RANDOM.normal(size=(300, 300)) / 60


def badly_scaled(x, units=UNITS):
    return jnp.sum(jnp.logaddexp(0, COUPLING @ (x / units)) + (x / units) ** 2)


def taught(pairs):
    x = [jnp.zeros(len(pairs[0][0]))]
    scale = Hierarchies.diagonal(x).plain_scale(x)
    for s, y in pairs:
        pair = [jnp.asarray(s)], [jnp.asarray(y)], []
        yes = jnp.bool_(True)
        scale = learn(Hierarchies.diagonal(x), scale, yes, jnp.float64(1), lambda pair=pair: pair)
        scale = scale._replace(next_pair=scale.steps)
    return scale


def test_the_units_are_the_fourth_root_of_the_weighted_moments():
    steps = RANDOM.normal(size=(12, 6))
    pairs = list(zip(steps, steps @ np.cov(RANDOM.normal(size=(6, 20))), strict=True))
    found = taught(pairs).units[0]
    expected = reference.units(pairs)
    np.testing.assert_allclose(found / found[0], expected / expected[0], rtol=1e-5)


def test_a_diagonal_hessian_is_found_and_a_uniform_one_is_left_alone():
    steps, curvatures = RANDOM.normal(size=(4, 50)), np.geomspace(1, 30, 50)
    (diagonal,) = taught([(s, curvatures * s) for s in steps]).diagonal([jnp.zeros(50)])
    # In the first pair the flattest entries of `y` are near the floor, which biases them a little.
    np.testing.assert_allclose(diagonal * curvatures, diagonal[0], rtol=1e-2)
    assert taught([(s, 2 * s - np.roll(s, 1) / 2 - np.roll(s, -1) / 2) for s in steps]).power == 0


@pytest.mark.parametrize("method", ["mls", "shs-cd", "scd", "mdy", "ali", "tths", "auto"])
def test_it_saves_most_evaluations_where_units_differ(method):
    options = {"method": sharing(method), "tol": 1e-5, "maxfev": 2000}
    learned, plain = (
        jaxcg.minimize(badly_scaled, np.zeros(300), scale=s, **options) for s in (None, False)
    )
    assert learned.success
    assert 8 * learned.nfev < plain.nfev


@pytest.mark.parametrize(("method", "search"), [("mls", "wolfe"), ("auto", "strong-wolfe")])
def test_the_scale_is_unused_where_all_units_are_alike(method, search):
    """With a scale, a quasi-Newton method leaps more readily, so it gets a search that does not."""
    learned, plain = (
        iterates(
            lambda x: badly_scaled(x, 1.0),
            np.zeros(300),
            6,
            method=method,
            line_search=search,
            scale=scale,
        )[0]
        for scale in (None, False)
    )
    assert len(learned) == 6
    np.testing.assert_allclose(learned, plain, atol=1e-9)


@pytest.mark.parametrize("method", ["mls", "auto"])
def test_the_scale_is_a_change_of_variables(method):
    """Where the start shows the units, the iterates do not depend on them."""

    def path(units):
        return (
            iterates(lambda x: LOSS(x / units), START * units, 5, method=method, scale=True)[0]
            / units
        )

    np.testing.assert_allclose(
        path(np.geomspace(1e-8, 1e8, 8)), path(np.geomspace(1e7, 1e-9, 8)), atol=1e-4
    )


@pytest.mark.parametrize(("method", "search"), [("mls", "backtracking"), ("lbfgs", "wolfe")])
def test_the_optax_form_takes_the_steps_of_minimize(method, search):
    options, x0 = {"line_search": search, "scale": True}, jnp.zeros(300)
    path, _, state = train(jaxcg.optimizer(method, **options), badly_scaled, x0, 10)
    assert state.carried["trail"]["scale"]["power"] > 0
    expected = iterates(badly_scaled, x0, 10, method=method, **options)[0]
    np.testing.assert_allclose(path / UNITS, expected / UNITS, atol=1e-5)


def test_when_the_scale_is_on_and_what_it_holds():
    def state(**options):
        solve = jax.eval_shape(
            lambda x: jaxcg.minimize(badly_scaled, x, method="mls", **options), UNITS
        )
        return solve.state["mls"]["trail"]

    assert "scale" not in state(line_search="published")
    assert "scale" not in state(preconditioner=lambda x, v: v)
    assert "scale" not in jaxcg.mls().init(START).carried["trail"]
    assert "scale" in state(line_search="published", scale=True)
    assert sum(leaf.size > 1 for leaf in jax.tree.leaves(state()["scale"])) == 2


def test_a_solve_with_a_scale_resumes_and_batches():
    def solve(units=UNITS, **options):
        return jaxcg.minimize(
            badly_scaled, np.zeros(300), (units,), method="mls", tol=1e-5, **options
        )

    whole = solve(maxiter=12)
    np.testing.assert_array_equal(solve(maxiter=5, state=solve(maxiter=7).state).x, whole.x)
    batch = jax.vmap(lambda units: solve(units, maxiter=12).x)(np.stack([UNITS, UNITS[::-1]]))
    np.testing.assert_allclose(batch[0] / UNITS, whole.x / UNITS, atol=1e-5)

    unscaled = solve(maxiter=7, scale=False).state
    assert "scale" not in solve(maxiter=1, state=unscaled).state["mls"]["trail"]
    late = solve(state=unscaled, scale=True)
    assert late.success and late.nit < 100


def test_a_spectrum_in_cgs_units_is_fitted_although_its_gradient_cannot_be_squared():
    """Amplitudes of 1e-16 stand beside wavelengths of 6,500, and have slopes beyond 1e19."""
    spectrum, judge = (small_problems.lines(np.random.default_rng(5), 40) for _ in range(2))

    def fit(start):
        return jaxcg.minimize(
            spectrum.loss, start, np.float32(spectrum.data[0]), tol=0, maxiter=150
        )

    with with_x64(False):
        ends = jax.lax.map(fit, np.float32(spectrum.starts)).x
    assert judge.is_right(ends).sum() >= 32  # About one start in ten loses the weak line.
