"""Derivatives of the solution, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import alike, rosenbrock

import jaxcg

RANDOM = np.random.default_rng(0)
ROWS, TARGETS = RANDOM.normal(size=(20, 4)), RANDOM.normal(size=20)
# Where the solve itself is beside the point, this compiles soonest.
CHEAP = {"method": "prp+", "scale": False, "tol": 1e-10}


def ridge(x, penalty, targets):
    return jnp.sum((ROWS @ x - targets) ** 2) + penalty * jnp.sum(x**2)


def exact(penalty, targets):
    x = jnp.linalg.solve(ROWS.T @ ROWS + penalty * jnp.eye(4), ROWS.T @ targets)
    return x, ridge(x, penalty, targets)


def through_args(penalty, targets):
    result = jaxcg.minimize(ridge, jnp.zeros(4), (penalty, targets), **CHEAP)
    return result.x, result.fun


def through_a_closure(penalty, targets):
    result = jaxcg.minimize(lambda x: ridge(x, penalty, targets), jnp.zeros(4))
    return result.x, result.fun


def assert_close(found, expected, atol=1e-6):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=atol), found, expected)


@pytest.mark.parametrize(
    ("jacobian", "solve"), [(jax.jacfwd, through_args), (jax.jacrev, through_a_closure)]
)
def test_ridge_regression(jacobian, solve):
    assert_close(jacobian(solve, (0, 1))(0.7, TARGETS), jacobian(exact, (0, 1))(0.7, TARGETS))


def test_under_jit_and_vmap():
    def slopes(solve):
        slope = jax.grad(lambda penalty: jnp.sum(solve(penalty, TARGETS)[0] ** 2))
        return jax.jit(jax.vmap(slope))(jnp.array([0.1, 3.0]))

    assert_close(slopes(through_args), slopes(exact))


def test_the_gradient_of_a_jitted_solve():
    assert_close(jax.jacrev(jax.jit(through_args))(0.7, TARGETS), jax.jacrev(exact)(0.7, TARGETS))


def test_second_derivatives():
    assert_close(jax.hessian(through_args)(0.7, TARGETS), jax.hessian(exact)(0.7, TARGETS))


def test_a_nonlinear_problem_with_aux_data_and_a_preconditioner():
    def solve(a):
        result = jaxcg.minimize(
            lambda p: (jnp.exp(p["x"]) - a * p["x"], {"square": p["x"] ** 2, "count": 1}),
            {"x": np.float32(0)},
            has_aux=True,
            preconditioner=lambda x, v: {"x": v["x"] / a},
        )
        return result.x["x"], result.fun, result.aux["square"]

    # x = log a.
    assert_close(
        jax.jacrev(solve)(np.float32(3)), (1 / 3, -np.log(3), 2 * np.log(3) / 3), atol=1e-5
    )


def test_complex_parameters():
    def solve(a):
        def loss(z):
            residual = (1 + 1j) * z - a**2
            return residual.real**2 + residual.imag**2

        return jaxcg.minimize(loss, 0j, **CHEAP).x

    assert_close(jax.jacfwd(solve)(2.0), 4 / (1 + 1j))


def test_the_start_does_not_move_the_solution():
    assert_close(jax.grad(lambda x0: jaxcg.minimize(rosenbrock, x0, **CHEAP).x[0])(jnp.zeros(2)), 0)


def test_an_unconverged_solve_has_no_derivative():
    def solve(a):
        result = jaxcg.minimize(lambda x: rosenbrock(x - a), jnp.zeros(2), maxiter=2, **CHEAP)
        return result.x[0], result.fun

    assert np.isnan(jax.jacfwd(solve)(2.0)).all()


@pytest.mark.parametrize(
    "loss",
    alike(
        line=lambda x, a: (x[0] + x[1] - a) ** 2, flat=lambda x, a: (x[0] - a) ** 4 + x[1] ** 2
    ).values(),
)
def test_a_singular_hessian_gives_no_number(loss):
    """In forward mode the singular system has a solution, so only its regularity tells."""
    result, change = jax.jvp(lambda a: jaxcg.minimize(loss, [0.3, 1], (a,)), (2.0,), (1.0,))
    assert result.success
    assert np.isnan(change.x).all()


def test_an_unused_derivative_costs_nothing():
    program = jax.jit(through_args).lower(0.7, TARGETS).as_text()
    with_derivative = jax.jit(jax.jacfwd(through_args)).lower(0.7, TARGETS).as_text()
    assert "threefry" in with_derivative
    assert "threefry" not in program


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.hessian])
def test_constant_data_need_no_derivative(derivative):
    """`sqrt` has an infinite one at zero, and `betainc` none in its first arguments."""
    weights, shapes = jnp.array([0.0, 1, 4]), jnp.ones(3)

    def loss(x, penalty, weights, shapes):
        targets = jax.scipy.special.betainc(shapes, shapes, 0.5)
        return jnp.sum((jnp.sqrt(weights) * (x - targets)) ** 2) + penalty * x**2

    found = derivative(lambda a: jaxcg.minimize(loss, 0.0, (a, weights, shapes), **CHEAP).x)(2.0)
    assert_close(found, derivative(lambda a: 2.5 / (5 + a))(2.0))


def test_a_value_from_the_host_with_a_gradient_in_jax():
    def value(x, a):
        return jax.pure_callback(
            lambda x, a: np.exp(x) - a * x, jax.ShapeDtypeStruct((), float), x, a
        )

    def solve(a):
        return jaxcg.minimize(value, 0.0, a, jac=lambda x, a: jnp.exp(x) - a, **CHEAP)

    assert_close(jax.grad(lambda a: solve(a).x)(4.0), 1 / 4)
    assert np.isnan(jax.grad(lambda a: solve(a).fun)(4.0))


def test_a_failed_solve_that_is_masked_out_leaves_the_others_gradient():
    def total(a, is_masked):
        def solve(data):
            result = jaxcg.minimize(lambda x: jnp.exp(x) - a * data * x, 0.0, **CHEAP)
            return jnp.where(result.success | ~is_masked, result.x + result.fun, 0)

        return jnp.sum(jax.vmap(solve)(jnp.array([1.0, jnp.nan, 2.0])))

    slope = jax.jit(jax.grad(total))
    # x = log(a·data), and the value's derivative is −data·x.
    assert_close(slope(4.0, True), 2 / 4 - np.log(4) - 2 * np.log(8))
    assert np.isnan(slope(4.0, False))


def test_unknowns_in_very_different_units():
    units = np.array([1e-6, 1, 1e6, 1e3])

    def solve(penalty):
        def loss(x):
            return ridge(jnp.sinh(x / units), penalty, TARGETS)

        return jnp.sinh(jaxcg.minimize(loss, units, bounds=(-9 * units, None)).x / units)

    assert_close(jax.jacrev(solve)(0.7), jax.jacrev(exact)(0.7, TARGETS)[0])


def test_the_gradient_at_a_bound_follows_the_data_and_the_bound():
    def gradient(centre, upper):
        def loss(x):
            return (x[0] - centre) ** 2 + (x[1] - x[0]) ** 2

        return jaxcg.minimize(loss, [0.0, 0], bounds=jaxcg.Bounds(None, [upper, 9]), **CHEAP).jac

    # Both unknowns end at `upper`, where the gradient is (2·(upper − centre), 0).
    assert_close(jax.jacrev(gradient, (0, 1))(3.0, 1.0), (np.array([-2, 0]), np.array([2, 0])))


def test_the_gradient_under_a_constraint_or_an_l1_penalty():
    def gradient(centre, **options):
        return jaxcg.minimize(lambda x: jnp.sum((x - centre) ** 2), np.zeros(2), **options).jac

    # On the line, each entry of the gradient is 1 − Σ centre.
    on_line = jaxcg.Constraint(jnp.sum, equals=1)
    found = jax.jacfwd(gradient)(np.array([3.0, 1]), constraints=on_line, method="newton")
    assert_close(found, -np.ones((2, 2)))
    # It is −weight where the entry is positive, and −2·centre where that is zero.
    found = jax.jacfwd(lambda c, weight: gradient(c, l1=weight, **CHEAP), (0, 1))
    assert_close(found(np.array([3.0, 0.1]), 1.0), (np.diag([0, -2]), np.array([-1, 0])))
