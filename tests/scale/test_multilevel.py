"""The scale on every level of a grid, and when the default call takes it."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from common import iterates, sharing, train
from numpy.linalg import norm
from scalars import algorithm

import jaxcg
from jaxcg._first_order.state import first_state, surveyed
from jaxcg._first_order.stop.tolerance import ToleranceStop
from jaxcg._scale import constants
from jaxcg._scale.multilevel import Hierarchies
from jaxcg._scale.pyramid import Pyramid
from jaxcg._tracing.grids import grids_of
from jaxcg._tracing.staging import stage
from jaxcg._tracing.views import View

RANDOM = np.random.default_rng(0)


def membrane(u, load=1.0, axes=(0, 1)):
    padded = jnp.pad(u, [(int(axis in axes),) * 2 for axis in range(u.ndim)])
    energy = sum(jnp.sum(jnp.abs(jnp.diff(padded, axis=axis)) ** 2) for axis in axes) / 2
    return energy + jnp.sum(jnp.exp(u.real) - 30 * load * u.real) / u.shape[axes[0]] ** 2


def interpolations(shape, axes):
    """Q for each level, by NumPy's own interpolation."""
    found, sides = [np.eye(np.prod(shape))], list(shape)
    while any(sides[axis] > 2 for axis in axes):
        factors = [np.eye(side) for side in sides]
        for axis in (axis for axis in axes if sides[axis] > 2):
            fine, sides[axis] = np.arange(sides[axis]), -(-sides[axis] // 2)
            centres = 2 * np.arange(sides[axis]) + 0.5
            factors[axis] = np.array([np.interp(fine, centres, e) for e in np.eye(sides[axis])]).T
        found.append(found[-1] @ functools.reduce(np.kron, factors))
    return found


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((1031,), (-1,)),
        ((37, 10), (-2, -1)),
        ((2, 9, 23), (-2, -1)),
        ((16, 19, 3), (-3, -2)),
        ((9, 12, 11), (-3, -2, -1)),
    ],
)
def test_the_pyramid_is_linear_interpolation(shape, axes):
    pyramid, fine = Pyramid(shape, axes), RANDOM.normal(size=shape)

    @jax.jit
    def transfers(fine):
        smooth, details = pyramid.details(fine)
        there_and_back = pyramid.prolong(pyramid.restrict(fine))
        return (
            there_and_back,
            pyramid.prolong(details) - smooth,
            pyramid.details(0 * fine + 1),
        )

    there_and_back, difference, (smooth, (first, others)) = transfers(fine)
    expected = sum(q @ (q.T @ fine.ravel()) for q in interpolations(shape, axes)[1:])
    np.testing.assert_allclose(there_and_back.ravel(), expected, atol=1e-9)
    np.testing.assert_allclose(difference, 0, atol=1e-12)
    # A constant has no detail, and is all on the coarsest level.
    np.testing.assert_allclose([np.abs(smooth - 1).max(), np.abs(first).max()], 0, atol=1e-12)
    assert np.count_nonzero(np.abs(others) > 1e-12) == interpolations(shape, axes)[-1].shape[1]


@pytest.mark.parametrize("name", ["mls", "scd", "tths"])
def test_a_rule_runs_in_the_scale_that_has_just_been_learned(name, monkeypatch):
    """NumPy learns a diagonal on each level, and takes the rule's step in those variables."""
    monkeypatch.setattr(constants, "GOOD_RATE", 1e-9)
    monkeypatch.setattr(constants, "SQUARE_FLOOR", 1e-20)  # It changes the steps by a thousandth.
    x, loss = RANDOM.normal(size=21) / 10, functools.partial(membrane, axes=(0,))
    options = {"method": sharing(name), "line_search": "armijo", "scale": "multilevel"}
    path = iterates(loss, x, 6, **options)[0]
    assert len(path) == 6
    qs, gradient = interpolations(x.shape, [0]), jax.jit(jax.grad(loss))
    ups = [np.linalg.lstsq(a, b)[0] for a, b in itertools.pairwise(qs)]
    pairs, all_levels = [], np.hstack(qs)
    for here, there in itertools.pairwise(path):
        s, g, p = here - x, np.asarray(gradient(here)), np.asarray(gradient(x))
        means = [s]
        for up in ups:
            means.append(up.T @ means[-1] / up.sum(0))
        details = [a - up @ b for a, up, b in zip(means, ups, means[1:], strict=False)]
        pairs.append((np.concatenate([*details, means[-1]]), all_levels.T @ (g - p)))
        root = np.linalg.cholesky(all_levels * reference.units(pairs) ** 2 @ all_levels.T)
        d = (
            root
            @ reference.direction(name, root.T @ g, root.T @ p, np.linalg.solve(root, s), 1, 1)[0]
        )
        np.testing.assert_allclose(d / norm(d), (there - here) / norm(there - here), atol=1e-5)
        x = here


@pytest.mark.parametrize("method", ["mls", "auto"])
def test_the_default_call_hardly_notices_the_resolution(method):
    coarse, fine = (jaxcg.minimize(membrane, np.zeros((n, n)), method=method) for n in (64, 199))
    assert coarse.success and fine.success and fine.scale == "multilevel"
    assert fine.njev < min(1.6 * coarse.njev, 150)
    assert np.abs(fine.jac).max() < 1e-8


def test_in_float32_and_a_batch_beside_leaves_that_are_no_grids():
    def loss(p, load):
        return membrane(p["u"], load, (1, 2)) + jnp.sum((p["mean"] - p["u"].mean((1, 2))) ** 2)

    def solve(load):
        x0 = {"u": jnp.zeros((2, 53, 47), "float32"), "mean": jnp.zeros(2, "float32")}
        return jaxcg.minimize(loss, x0, (load,), method="mls")

    result = jax.jit(jax.vmap(solve))(np.float32([1, -2]))
    assert result.success.all() and result.njev.max() < 110
    assert list(result.state["mls"]["trail"]["scale"]["coarse"]) == ["1"]
    np.testing.assert_allclose(result.x["mean"], result.x["u"].mean((2, 3)), rtol=1e-3)
    assert np.abs(result.jac["u"]).max() < 1e-4


def test_entries_without_a_gradient_do_not_move():
    """The frame is the boundary of Laplace's equation. Most of the first gradient is zero."""
    y, x = np.mgrid[-1:1:70j, -1:1:70j]
    is_inside, exact = np.maximum(abs(x), abs(y)) < 0.9, x * x - y * y

    def energy(u):
        u = jnp.where(is_inside, u, jax.lax.stop_gradient(u))
        return sum(jnp.sum(jnp.diff(u, axis=axis) ** 2) for axis in (0, 1))

    result = jaxcg.minimize(energy, np.where(is_inside, 0, exact), method="mls", tol=1e-8)
    assert result.success and result.scale == "multilevel" and result.nit < 90
    np.testing.assert_array_equal(result.x[~is_inside], exact[~is_inside])
    np.testing.assert_allclose(result.x, exact, atol=1e-6)


@pytest.mark.parametrize(("start", "jitter"), [(0, 1e-3), (50, 0.05)])
def test_unused_entries_are_found_within_a_thousandth_of_the_start(start, jitter):
    x = [jnp.full(20, start, float)]
    # Its gradient is zero where an entry has moved by more than 0.77 of that, as half do.
    near = algorithm(fun=lambda u: jnp.minimum(abs(u - start), 0.77 * jitter).sum(), n=20)
    near = dataclasses.replace(near, hierarchies=Hierarchies((Pyramid((20,), (-1,)),)))
    state = surveyed(near, first_state(near, ToleranceStop(), x), None)
    assert 7 <= state.vectors.scale.coarse[0].is_used.sum() <= 11 and state.counts.njev <= 3


def test_a_complex_grid():
    options = {"method": "lbfgs", "scale": "multilevel", "tol": 1e-8}
    result = jaxcg.minimize(membrane, np.full((40, 41), 1j), **options)
    assert result.success and result.njev < 70
    np.testing.assert_allclose(result.x.imag, 0, atol=1e-5)


def test_a_membrane_over_an_obstacle():
    t = np.linspace(-1, 1, 150)
    bounds = jaxcg.Bounds(0.3 - t[:, None] ** 2 - t**2)
    result = jaxcg.minimize(membrane, np.zeros((150, 150)), -0.1, bounds=bounds, tol=1e-8)
    assert result.success and result.njev < 130
    assert 0.05 < np.mean(result.x == bounds.lower) < 0.5


def test_an_easy_problem_never_tries_the_levels():
    def loss(u):
        return jnp.sum(jnp.cosh(u - jnp.sin(jnp.arange(200)))) + jnp.sum(jnp.diff(u) ** 2) / 4

    result = jaxcg.minimize(loss, np.zeros(200), method="mls", scale="multilevel", tol=1e-7)
    assert result.success and result.state["mls"]["trail"]["scale"]["tried"] == 0


def test_a_grid_whose_start_shows_very_different_units():
    """Broyden's banded function, which the diagonal alone solves in about sixty steps."""
    units = np.geomspace(1, 6e-6, 5000)

    def loss(x):
        z = x / units
        band = jnp.convolve(z + z * z, jnp.array([1.0, 0, 1, 1, 1, 1, 1]))[1:-5]
        return jnp.sum((2 * z + 5 * z**3 - band) ** 2)

    result = jaxcg.minimize(loss, units, method="mls", tol=1e-6)
    assert result.success and result.scale == "multilevel" and result.nit < 100


def test_levels_are_dropped_where_they_harm():
    """The data of a blur see the coarse levels well enough."""
    response = np.exp(-8 * np.sin(np.linspace(0, np.pi / 2, 101)) ** 2) + 0.01
    data = RANDOM.normal(size=200)

    def loss(u):
        return jnp.sum((jnp.fft.irfft(response * jnp.fft.rfft(u)) - data) ** 2)

    options = {"method": "mls", "scale": "multilevel", "tol": 0, "maxiter": 40}
    learned = jaxcg.minimize(loss, np.zeros(200), **options).state["mls"]["trail"]["scale"]
    assert learned["tried"] > 12 and learned["power"] < 3


@pytest.mark.parametrize(("method", "search"), [("mls", "backtracking"), ("lbfgs", "wolfe")])
def test_the_optax_form_takes_the_steps_of_minimize(method, search):
    options, x0 = {"line_search": search, "scale": "multilevel"}, jnp.zeros((17, 20))
    path = train(jaxcg.optimizer(method, **options), membrane, x0, 10)[0]
    expected = iterates(membrane, x0, 10, method=method, **options)[0]
    np.testing.assert_allclose(path, expected, atol=1e-5)


def test_a_state_goes_on_with_the_scale_that_it_has():
    def solve(**options):
        return jaxcg.minimize(membrane, np.zeros((64, 64)), method="mls", tol=1e-8, **options)

    np.testing.assert_array_equal(
        solve(maxiter=5, state=solve(maxiter=7).state).x, solve(maxiter=12).x
    )
    assert all(solve(maxfev=budget).nfev <= budget for budget in range(1, 6))
    diagonal = solve(maxiter=7, scale=True).state
    assert solve(maxiter=1, state=diagonal).scale is True
    late = solve(state=diagonal, scale="multilevel")
    assert late.success and late.scale == "multilevel" and late.nit < 60


def laplacian(u):
    return jax.scipy.signal.convolve2d(u, jnp.array([[0.0, 1, 0], [1, -4, 1], [0, 1, 0]]))


def heat(u):
    return jax.lax.scan(lambda v, _: (v + jnp.roll(v, 1, 1), None), u, length=3)[0]


ROWS = jnp.arange(300) % 70


@pytest.mark.parametrize(
    ("shape", "function", "halved"),
    [
        ((70, 80), lambda u: u[1:, 1:] - u[:-1, :-1], (-2, -1)),
        ((70, 80), lambda u: jnp.ones((72, 82)).at[1:-1, 1:-1].set(u)[2:] - jnp.ones(82), ()),
        ((70, 80), lambda u: jnp.diff(jnp.ones((72, 82)).at[1:-1, 1:-1].set(u)), (-1,)),
        ((70, 80), lambda u: jnp.diff(u.T), (-2,)),
        ((70, 80), lambda u: sum(jnp.gradient(u)), (-2, -1)),
        ((70, 80), laplacian, (-2, -1)),
        ((70, 80), heat, (-1,)),
        ((70, 80, 2), lambda w: jnp.diff(jnp.exp(w[..., 0]), axis=0), (-3,)),
        ((5000, 3), lambda q: jnp.diff(q @ jnp.ones((3, 2)), axis=0), (-2,)),
        ((5000,), lambda x: jnp.convolve(x, jnp.ones(5)), (-1,)),
        ((70, 80), lambda u: jax.lax.map(lambda row: row[1:] * row[0], u), ()),
        ((5000,), lambda x: jax.lax.scan(lambda total, v: (total + v, total), 0.0, x)[1], ()),
        ((70, 80), lambda u: jnp.roll(u, 1, 0) - jnp.roll(u, -1, 0), (-2,)),
        ((60, 60), jnp.diff, ()),
        ((70, 80), lambda w: jnp.diff(jnp.ones((70, 70)) @ w, axis=0), ()),
        ((70, 80), lambda e: e[ROWS] * e[ROWS[::-1]], ()),
        ((70, 80), lambda e: e[:, :40] * e[:, 40:], ()),
        ((70, 80), lambda u: u * jnp.sin(u), ()),
        ((64, 64, 3, 3), lambda k: jax.lax.conv(jnp.ones((64, 64, 9, 9)), k, (1, 1), "SAME"), ()),
    ],
)
def test_which_axes_the_default_call_halves(shape, function, halved):
    assert grid_in(function, shape) == (((0, 0, shape), halved) if halved else None)


def grid_in(function, shape):
    x = np.zeros(shape)
    large = (View(0, 0, shape),) if x.size >= 4096 else ()
    return grids_of(stage(lambda x: jnp.sum(function(x) ** 2), x).program, 1, large, 4096).get(0)


def both_ways(u):
    return jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)


def two_fields(x):
    return sum(both_ways(part.reshape(70, 80)) for part in jnp.split(x, [5600]))


@pytest.mark.parametrize(
    ("shape", "function", "start", "view", "halved"),
    [
        ((5600,), lambda x: both_ways(x.reshape(70, 80)), 0, (70, 80), (-2, -1)),
        ((5600,), lambda x: both_ways(x.reshape(70, 80, order="F")), 0, (80, 70), (-2, -1)),
        ((5600,), jax.jit(lambda x: both_ways(jnp.exp(x).reshape(70, 80))), 0, (70, 80), (-2, -1)),
        ((5600,), lambda x: both_ways(x.reshape(70, 80)) + jnp.diff(x), 0, (70, 80), (-2, -1)),
        ((5600, 1), lambda x: jnp.diff(x.reshape(70, 80)), 0, (70, 80), (-1,)),
        ((5603,), lambda x: x[0] * both_ways(x[2:-1].reshape(70, 80)), 2, (70, 80), (-2, -1)),
        ((11200,), two_fields, 0, (2, 70, 80), (-2, -1)),
        ((11200,), lambda x: both_ways(x.reshape(70, 80, 2)), 0, (70, 80, 2), (-3, -2)),
        ((70, 80), lambda u: both_ways(u.ravel().reshape(70, 80)), 0, (70, 80), (-2, -1)),
        ((5600,), lambda x: x.reshape(70, 80) @ jnp.ones((80, 80)), None, None, None),
        ((5600,), lambda x: both_ways(jnp.sort(x).reshape(70, 80)), None, None, None),
    ],
)
def test_the_grid_that_a_leaf_is_reshaped_to(shape, function, start, view, halved):
    assert grid_in(function, shape) == (view and ((0, start, view), halved))


@pytest.mark.parametrize("method", ["auto", "mls"])
def test_a_flat_vector_takes_the_steps_of_its_grid(method):
    options = {"method": method, "tol": 1e-8}
    shaped = jaxcg.minimize(membrane, np.zeros((70, 80)), **options)

    def solve(**more):
        return jaxcg.minimize(
            lambda x: membrane(x.reshape(70, 80)), np.zeros(5600), **options, **more
        )

    flat, resumed = solve(maxiter=1000), solve(maxiter=1000, state=solve(maxiter=7).state)
    assert flat.scale == "multilevel" and (flat.nit, flat.njev) == (shaped.nit, shaped.njev)
    assert resumed.scale == "multilevel" and resumed.nit == shaped.nit
    np.testing.assert_allclose(resumed.x, shaped.x.ravel(), atol=1e-9)


def test_a_complex_grid_within_a_flat_vector():
    def loss(x):
        return membrane(x[1:].reshape(64, 65)) + jnp.abs(x[0] - 2j) ** 2

    result = jaxcg.minimize(loss, np.full(4161, 1j), method="mls", tol=1e-7)
    assert result.success and result.njev < 100 and result.x[0] == pytest.approx(2j)
