"""`method="newton"` with each option of `minimize`, and which solvers a call gets."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import logistic_problem, rosenbrock
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jaxcg
from jaxcg import Status

LOSS, START = logistic_problem()
RANDOM = np.random.default_rng(0)


def newton(*arguments, **options):
    return jaxcg.minimize(*arguments, method="newton", **options)


def kinked(x):
    return jnp.abs(x[0] - 0.3) + (x[1] - 1) ** 2


def test_the_last_steps_are_those_of_the_textbook():
    seen = []
    result = newton(LOSS, START, callback=lambda it: seen.append(np.array(it.x)))
    assert len(seen) >= 4
    for x, then in zip(seen[-4:-1], seen[-3:], strict=True):
        expected = np.linalg.solve(jax.hessian(LOSS)(x), -jax.grad(LOSS)(x))
        np.testing.assert_allclose(then - x, expected, rtol=1e-5, atol=1e-14)
    assert result.success and result.method == "newton" and result.nit == len(seen)


def test_the_counts_are_exact():
    points = []

    def loss(x):
        jax.debug.callback(points.append, x)
        return rosenbrock(x)

    result = newton(loss, [-1.2, 1, 0])
    jax.effects_barrier()
    assert result.nfev == result.njev == len(points) and result.nhev == 3 * len(points)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-6), (np.float32, 0.01)])
@pytest.mark.parametrize("method", ["auto", "mls"])
def test_the_errors_of_a_badly_scaled_fit(method, dtype, rtol):
    years = np.arange(1990.0, 2021)
    powers, data = np.vander(years, 3), (years - 2000) ** 2 / 20 + RANDOM.normal(size=31)
    result = jaxcg.minimize(
        lambda x: jnp.sum((dtype(powers) @ x - dtype(data)) ** 2) / 2,
        np.zeros(3, dtype),
        method=method,
    )
    root = np.linalg.inv(np.linalg.qr(powers)[1])
    np.testing.assert_allclose(result.hess_inv, root @ root.T, rtol=2 * rtol)
    np.testing.assert_allclose(result.standard_errors, np.linalg.norm(root, axis=1), rtol=rtol)
    assert "standard_errors" in repr(result) and "hess_inv" in repr(result)
    assert "determine" not in result.message


def test_errors_whose_squares_float32_cannot_hold():
    result = newton(lambda x: jnp.sum(jnp.cosh(x / 1e-22 - 2)), np.float32([1e-22]))
    assert result.success
    np.testing.assert_allclose([result.x, result.standard_errors], [[2e-22], [1e-22]], rtol=1e-4)


def test_a_pytree_with_mixed_and_complex_leaves():
    """The solver joins the leaves `a` and `d`, so its order of the unknowns is not the user's."""
    start = {"a": np.ones(2), "b": np.float32(1), "c": np.ones(2, complex), "d": 0.0, "e": "rides"}
    root = RANDOM.normal(size=(12, 8))

    def loss(p):
        c = p["c"]
        flat = ravel_pytree([p["a"], jnp.float64(p["b"]), c.real, c.imag, p["d"]])[0]
        return jnp.sum((root @ (flat - jnp.arange(8))) ** 2) / 2, p["d"]

    result = newton(loss, start, has_aux=True)
    assert result.success and result.x["b"].dtype == np.float32 and result.x["e"] == "rides"
    np.testing.assert_allclose(result.x["c"], [3 + 5j, 4 + 6j], rtol=1e-5)
    assert result.aux == result.x["d"]
    expected = np.linalg.inv(root.T @ root)
    np.testing.assert_allclose(result.hess_inv, expected, rtol=1e-4, atol=1e-6)
    errors = np.sqrt(np.diag(expected))
    np.testing.assert_allclose(result.standard_errors["c"], errors[3:5] + 1j * errors[5:7], 1e-4)
    assert result.standard_errors["e"] is None


def test_bounds_on_correlated_unknowns():
    def solve(rows, targets):
        def loss(x):
            return jnp.where(
                jnp.all((x >= 0) & (x <= 1)), jnp.sum((rows @ x - targets) ** 2), jnp.nan
            )

        return newton(loss, jnp.full(6, 0.5), bounds=jaxcg.Bounds(0, 1))

    rows = RANDOM.normal(size=(50, 20, 1)) + 0.01 * RANDOM.normal(size=(50, 20, 6))
    targets = rows @ RANDOM.uniform(-1, 2, 6) + 0.01 * RANDOM.normal(size=(50, 20))
    result = jax.device_get(jax.vmap(solve)(rows, targets))
    assert result.success.all() and result.nfev.max() < 25
    for k in range(50):
        expected = optimize.lsq_linear(rows[k], targets[k], (0, 1), method="bvls")
        is_free = expected.active_mask == 0
        np.testing.assert_allclose(result.x[k], expected.x, atol=1e-7)
        np.testing.assert_array_equal(np.isin(result.x[k], [0, 1]), ~is_free)
        errors, free = np.zeros(6), rows[k][:, is_free]
        errors[is_free] = np.sqrt(np.diag(np.linalg.inv(2 * free.T @ free)))
        np.testing.assert_allclose(result.standard_errors[k], errors, rtol=1e-6)


def test_with_tol_only_the_gradient_counts():
    rough, fine = (newton(rosenbrock, [-1.2, 1], tol=tol) for tol in (1e-1, 1e-11))
    assert rough.success and fine.success and rough.nit < fine.nit
    assert 1e-11 < np.abs(rough.jac).max() <= 0.1 and np.abs(fine.jac).max() <= 1e-11
    assert newton(jnp.cos, 0.0, tol=1e-6).success
    beyond = newton(LOSS, START, tol=1e-30)
    assert beyond.status == Status.PRECISION_LIMIT and beyond.nfev < 30


@pytest.mark.parametrize("budget", ["maxiter", "maxfev"])
def test_a_budget_is_kept_and_the_run_goes_on(budget):
    whole = newton(rosenbrock, [-1.2, 1], history=100, **{budget: 1000})
    piece = newton(rosenbrock, [-1.2, 1], history=100, **{budget: 4})
    assert {"maxiter": piece.nit, "maxfev": piece.nfev}[budget] == 4
    assert budget in piece.message and piece.fun == pytest.approx(rosenbrock(piece.x))
    assert not piece.success
    while piece.status in (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS):
        piece = newton(rosenbrock, [0, 0], history=100, state=piece.state, **{budget: 4})
        assert piece.fun == pytest.approx(float(whole.history.fun[piece.nit]), rel=1e-6, abs=1e-20)
    assert piece.success and piece.nit == whole.nit and piece.nhev == whole.nhev


@pytest.mark.parametrize("method", ["auto", "mls"])
@pytest.mark.parametrize("loss", [rosenbrock, kinked])
def test_pieces_under_jit_cross_from_one_solver_to_the_next(loss, method):
    def solve(maxiter, state=None):
        return jaxcg.minimize(loss, [-1.2, 1], method=method, maxiter=maxiter, state=state)

    def piece(last):
        return jax.lax.cond(
            last.status == Status.MAX_ITERATIONS, solve, lambda *_: last, 1, last.state
        )

    whole, last, piece = solve(10**4), jax.jit(solve)(0), jax.jit(piece)
    chex.assert_trees_all_equal_structs(whole.state, solve(0).state, last.state)
    for _ in range(int(whole.nit) + 200):
        last = piece(last)
    assert last.success == (loss is rosenbrock) and last.nhev > 0
    np.testing.assert_allclose(last.x, whole.x, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "newton", "mls"])
def test_every_state_goes_on_with_or_without_tol(method):
    for first, then in ((None, 1e-9), (1e-1, None)):
        state = jaxcg.minimize(LOSS, START, method=method, tol=first, maxiter=3).state
        result = jaxcg.minimize(LOSS, 0 * START, method=method, tol=then, state=state, history=True)
        assert result.success and np.abs(result.jac).max() < 1e-8
        assert result.history.nit[0] == 3 and result.history.fun[0] < LOSS(START)


def test_derivatives_of_the_solution():
    def solution(a):
        return newton(lambda x: jnp.sum(jnp.exp(x) - a * x), jnp.zeros(2)).x

    np.testing.assert_allclose(jax.jacobian(solution)(jnp.array([2.0, 5])), np.diag([0.5, 0.2]))


def test_the_check_follows_the_iterates_of_a_named_method():
    checked, plain = (
        jaxcg.minimize(LOSS, START, method="mls", history=True, **tol)
        for tol in ({}, {"tol": 1e-7})
    )
    assert plain.nit > 1
    np.testing.assert_allclose(checked.history.fun[: plain.nit], plain.history.fun[:-1], 1e-12)
    assert checked.method == "mls" and 0 < checked.nhev <= 5 * 8
    assert plain.nhev == 0 and plain.hess_inv is None and plain.standard_errors is None


@pytest.mark.parametrize(
    "options",
    [{"tol": 1e-6}, {"line_search": "wolfe"}, {"scale": True}, {"preconditioner": lambda x, v: v}],
)
def test_options_of_the_first_order_methods_keep_their_meaning(options):
    assert jaxcg.minimize(LOSS, START, maxiter=1, **options).method == "bfgs"
    if "tol" not in options:
        with pytest.raises(ValueError, match=f"takes no `{next(iter(options))}`"):
            newton(LOSS, START, **options)


def test_there_is_no_optax_form():
    assert "newton" not in jaxcg.METHODS
    with pytest.raises(ValueError, match=r"no optax form.*jaxcg\.minimize"):
        jaxcg.optimizer("newton")


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_a_stopped_gradient_gets_the_first_order_stop(method):
    """The gradient is exact, but JAX's Hessian misses how the amplitude follows the rate."""
    times = np.linspace(0, 3, 20)

    def loss(rate):
        shape, data = jnp.exp(-rate * times), 2 * np.exp(-0.7 * times)
        return jnp.sum((jax.lax.stop_gradient(shape @ data / (shape @ shape)) * shape - data) ** 2)

    result = jaxcg.minimize(loss, 2.0, method=method)
    assert result.success and result.x == pytest.approx(0.7)
    assert (result.method, result.nhev, result.hess_inv) == ("bfgs", 0, None)


def test_a_first_order_method_takes_over_at_a_kink():
    result = jaxcg.minimize(kinked, [2.0, 3.0], maxfev=1000)
    assert 0 < result.nhev < 2 * result.njev and result.standard_errors is None
    np.testing.assert_allclose(result.x, [0.3, 1], atol=1e-4)


def test_an_ordinary_fit_compiles_one_solver():
    def loops(loss):
        return str(jax.make_jaxpr(lambda x: jaxcg.minimize(loss, x))(jnp.ones(2))).count("while[")

    assert loops(rosenbrock) == 1 < loops(kinked)


def test_a_lower_plateau_at_a_bound_does_not_lend_its_value_to_the_start():
    def step(x):
        return 1 - jnp.clip(1e4 * (x - 1.0001), 0, 0.5)

    result = jaxcg.minimize(step, 1.0, bounds=jaxcg.Bounds(0.9995, 1.0005))
    assert result.fun == pytest.approx(float(step(result.x)))
