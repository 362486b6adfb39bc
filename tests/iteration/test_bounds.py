"""Bounds, in `minimize` and the optax form."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from common import alike, logistic_problem, rosenbrock, train
from jax.scipy.special import xlogy

import jaxcg
from jaxcg import Bounds, Status
from jaxcg._tracing.jaxprs import equations

LOSS, START = logistic_problem()
RANDOM = np.random.default_rng(0)
ROWS, TARGETS = RANDOM.normal(size=(40, 20)) + 0.3, RANDOM.normal(size=40) + 1
NNLS = scipy.optimize.nnls(ROWS, TARGETS)[0]
both = pytest.mark.parametrize("method", ["auto", "mls"])


def least_squares(x):
    return jnp.sum((ROWS @ x - TARGETS) ** 2)


def bowl(x, centre=2.0):
    return jnp.sum(jnp.cosh(x - centre))


def watched(loss, seen):
    def with_record(x, *args):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return loss(x, *args)

    return with_record


@pytest.mark.parametrize(
    ("method", "search"),
    [
        *((m, None) for m in ("mls", "tths", "bb", "auto", "lbfgs", "ssbroyden")),
        ("shs", "strong-wolfe"),
        ("mls", "backtracking"),
    ],
)
def test_non_negative_least_squares_has_the_zeros_of_nnls(method, search):
    seen = []
    loss = watched(least_squares, seen)
    result = jaxcg.minimize(loss, np.ones(20), method=method, line_search=search, bounds=(0, None))
    assert result.success
    assert np.count_nonzero(NNLS) == 15
    np.testing.assert_array_equal(result.x == 0, NNLS == 0)
    np.testing.assert_allclose(result.x, NNLS, atol=1e-7 if search is None else 1e-5)
    np.testing.assert_allclose(result.jac, jax.grad(least_squares)(result.x), atol=1e-10)
    assert np.min(seen) >= 0


@both
def test_a_preconditioner_that_couples_the_entries(method):
    inverse = np.linalg.inv(ROWS.T @ ROWS)
    options = {"method": method, "preconditioner": lambda x, v: inverse @ v}
    result = jaxcg.minimize(least_squares, np.ones(20), bounds=Bounds(0), **options)
    assert result.success
    np.testing.assert_allclose(result.x, NNLS, atol=1e-7)


def test_a_start_outside_is_clipped_and_tol_is_on_the_projected_gradient():
    seen = []
    result = jaxcg.minimize(watched(bowl, seen), [5.0, -9], bounds=Bounds(-1, 1), tol=0)
    np.testing.assert_array_equal(seen[0], [1, -1])
    assert result.success and result.x.tolist() == [1, 1]
    np.testing.assert_allclose(result.jac, np.sinh(-1))


def test_equal_bounds_fix_entries():
    result = jaxcg.minimize(rosenbrock, [0.0, 0], bounds=Bounds([0.5, None], [0.5, None]))
    assert result.success and result.x[0] == 0.5 and result.x[1] == pytest.approx(0.25)
    result = jaxcg.minimize(rosenbrock, [0.0, 0], bounds=Bounds([3, 3], [3, 3]))
    assert (result.success, result.nit, result.x.tolist()) == (True, 0, [3, 3])


@both
def test_open_sides_change_nothing(method):
    free = jaxcg.minimize(LOSS, START, method=method)
    result = jaxcg.minimize(LOSS, START, method=method, bounds=Bounds(-np.inf, np.inf))
    assert result.success and result.nfev <= 1.1 * free.nfev
    np.testing.assert_allclose(result.x, free.x, atol=1e-7)


def test_no_sides_cost_nothing():
    def program(bounds):
        traced = jax.make_jaxpr(lambda x: jaxcg.minimize(LOSS, x, bounds=bounds, tol=1).x)(START)
        return [equation.primitive for equation in equations(traced.jaxpr)]

    assert program(Bounds()) == program(None)


SINGULAR = alike(
    root=lambda x: jnp.sum(x - jnp.sqrt(x)),
    entropy=lambda x: jnp.sum(xlogy(x, x) + x * np.array([0, 3, 9])),
    held=lambda x: jnp.sum(x + jnp.sqrt(x + np.array([0, 1, 1]))),
)


@both
@pytest.mark.parametrize("start", [0.0, 5.0])
@pytest.mark.parametrize(
    ("name", "answer"), [("root", 0.25), ("entropy", np.exp([-1, -4, -10])), ("held", 0)]
)
def test_a_gradient_that_is_not_finite_on_the_bound(method, start, name, answer):
    result = jaxcg.minimize(SINGULAR[name], np.full(3, start), method=method, bounds=Bounds(0))
    assert result.success
    np.testing.assert_allclose(result.x, answer, rtol=1e-4)


@both
@pytest.mark.parametrize("bend", [0.0, 1.0])
def test_a_linear_or_concave_objective_ends_in_a_corner(method, bend):
    weights = np.geomspace(1, 30, 50)

    def loss(x, bend):
        return -jnp.sum(weights * x * (1 - bend + bend * x))

    result = jaxcg.minimize(loss, np.ones(50), bend, method=method, bounds=Bounds(0, 100))
    assert result.success and result.nfev <= 20
    np.testing.assert_array_equal(result.x, 100)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_a_bound_that_the_dtype_cannot_hold(dtype):
    result = jaxcg.minimize(
        lambda x: bowl(x.astype("float32")), jnp.zeros(2, dtype), bounds=(None, 0.1)
    )
    assert result.success
    np.testing.assert_array_equal(result.x, jnp.full(2, 0.1, dtype))


@pytest.mark.parametrize(
    "bounds",
    [
        Bounds([0, 3, None], np.array([1, 4, np.inf])),
        [(0, 1), (3, 4), (None, None)],
        ((0, 1), (3, 4), (-np.inf, None)),
        np.array([[0, 1], [3, 4], [-9, 9]]),
        scipy.optimize.Bounds([0, 3, -np.inf], [1, 4, np.inf]),
        (jnp.array([0, 3, -9]), jnp.array([1, 4, 9])),
    ],
)
def test_every_form(bounds):
    np.testing.assert_allclose(
        jaxcg.minimize(bowl, np.zeros(3), bounds=bounds).x, [1, 3, 2], atol=1e-7
    )


@pytest.mark.parametrize("bounds", [[(0, 1), (3, 4)], ((None, 1), (3, None)), [(1, 1), (3, None)]])
def test_scipys_pairs_for_two_unknowns(bounds):
    assert jaxcg.minimize(bowl, np.zeros(2), bounds=bounds, tol=0).x.tolist() == [1, 3]


def test_a_prefix_of_a_pytree_broadcasts():
    x0 = {"layer": {"w": np.zeros((2, 3)), "b": 0.0}, "z": 0j, "mask": True, "none": np.zeros(0)}

    def loss(p):
        return bowl(p["layer"]["w"]) + bowl(p["layer"]["b"]) + jnp.abs(p["z"] - 1j) ** 2

    free = dict.fromkeys(x0)
    bounds = Bounds(free | {"layer": -1}, free | {"layer": {"w": np.array([0.5, 1, 3]), "b": None}})
    result = jaxcg.minimize(loss, x0, bounds=bounds)
    assert result.success
    np.testing.assert_allclose(result.x["layer"]["w"], [[0.5, 1, 2]] * 2, atol=1e-6)
    np.testing.assert_allclose([result.x["layer"]["b"], result.x["z"]], [2, 1j], atol=1e-6)


@pytest.mark.parametrize(
    ("x0", "bounds", "words"),
    [
        ([0.0, 0], Bounds(1, 0), "lower ≤ upper"),
        ([0.0, 0], Bounds(np.nan), "no NaN"),
        ([0.0, 0], Bounds(np.zeros(3)), "broadcasts to the leaf"),
        ([0j, 0], Bounds(0), "complex leaf"),
        ({"a": 0.0}, Bounds({"b": 0}), "structure of the parameters"),
        ([0.0, 0], ([0, 0], [1, 1]), "two readings.*jaxcg.Bounds"),
        ([0.0, 0], ([0, None], [1, None]), "two readings.*jaxcg.Bounds"),
        ([0.0, 0], ((0, 0), (None, None)), "two readings.*jaxcg.Bounds"),
        ([0.0, 0], [[0, 0], [1, 1]], "two readings.*jaxcg.Bounds"),
        ([0.0, 0], [(0, 1)] * 3, "for each entry.*jaxcg.Bounds"),
    ],
)
def test_wrong_bounds(x0, bounds, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxcg.minimize(bowl, x0, bounds=bounds)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_bound_too_small_for_its_dtype_still_keeps_zero_out(sign):
    bounds = Bounds(1e-50) if sign > 0 else Bounds(None, -1e-50)
    result = jaxcg.minimize(jnp.multiply, np.float32(sign), float(sign), bounds=bounds, tol=0)
    assert result.x == sign * np.finfo("float32").tiny


def test_a_batch_of_bounds_with_wrong_ones_among_them():
    bounds = Bounds(jnp.array([0.0, 3, 5, jnp.nan]), jnp.array([1.0, 4, 4, 1]))
    result = jax.vmap(lambda b: jaxcg.minimize(bowl, 0.0, bounds=b))(bounds)
    assert result.status.tolist() == [0, 0, Status.INVALID_BOUNDS, Status.INVALID_BOUNDS]
    assert result.x[:2].tolist() == [1, 3] and "`bounds`" in result.message[2]


def test_a_sweep_over_bounds_compiles_once(compilations):
    jaxcg.minimize(bowl, np.zeros(3), bounds=(0, 0.5))
    compilations.clear()
    answers = [
        np.asarray(jaxcg.minimize(bowl, np.zeros(3), bounds=(0, top)).x) for top in (1, np.inf)
    ]
    assert not compilations
    np.testing.assert_allclose(answers, [[1] * 3, [2] * 3], atol=1e-7)


def test_derivatives_follow_the_bounds_and_the_reduced_system():
    seen = []

    def loss(x, a):
        return jnp.sum((x - a) ** 2) + x[0] * x[1]

    def solve(a, top):
        result = jaxcg.minimize(watched(loss, seen), jnp.zeros(2), a, bounds=Bounds(0, [top, 9]))
        return result.x, result.fun

    def exact(a, top):
        x = jnp.array([top, a - top / 2])
        return x, loss(x, a)

    found, expected = (jax.jacrev(f, (0, 1))(2.0, 0.5) for f in (solve, exact))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), found, expected)
    assert np.max(seen, axis=0)[0] <= 0.5


@both
def test_resuming(method):
    def solve(top, **options):
        return jaxcg.minimize(LOSS, START, method=method, bounds=Bounds(-0.05, top), **options)

    state = solve(0.05, maxiter=2).state
    np.testing.assert_array_equal(solve(0.05, maxiter=3, state=state).x, solve(0.05, maxiter=5).x)
    for top in (0.01, 1.0):
        resumed = solve(top, state=solve(0.05).state)
        assert resumed.success and resumed.x.max() <= top
        np.testing.assert_allclose(resumed.x, solve(top).x, atol=1e-6)


@pytest.mark.parametrize(("method", "search"), [("mls", None), ("lbfgs", None), ("auto", "wolfe")])
def test_the_optax_form_finds_the_same_answer(method, search):
    opt = jaxcg.optimizer(method, line_search=search, bounds=Bounds(0))
    path = train(opt, least_squares, jnp.linspace(-1, 1, 20), 80)[0]
    assert path.min() >= 0
    np.testing.assert_array_equal(path[-1] == 0, NNLS == 0)
    np.testing.assert_allclose(path[-1], NNLS, atol=1e-6)


def test_updates_keep_the_box_on_minibatches_whatever_the_rounding():
    low, high = np.float32(0.1), np.float32(700.3)
    opt = jaxcg.mls(bounds=Bounds(0.1, 700.3))

    def step(carry, centre):
        x, state = carry

        def loss(x):
            return jnp.sum((x - centre) ** 2)

        updates, state = opt.update(jax.grad(loss)(x), state, x, value_fn=loss)
        return (optax.apply_updates(x, updates), state), (x, updates)

    x0 = np.float32(RANDOM.uniform(1, 600, 400))
    centres = np.float32(np.repeat([-2e4, 2e4], 200) + 100 * RANDOM.normal(size=(30, 400)))
    (x, _), (path, updates) = jax.lax.scan(step, (x0, opt.init(x0)), centres)
    sums = np.asarray(path) + np.asarray(updates)
    assert sums.min() >= low and sums.max() <= high
    np.testing.assert_array_equal(x, np.repeat([low, high], 200))
