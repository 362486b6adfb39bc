"""The forms of constraints, and how they combine with the other arguments."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxcg
from jaxcg import Constraint, Status

TARGET = np.array([2.0, 1.0, -1.0])
# The nearest point with x₀ + x₁ + x₂ = 1 and x₀ ≤ 1, and the multipliers of those two rows.
NEAREST, MULTIPLIERS = np.array([1.0, 1.0, -1.0]), [0.0, -2.0]
MATRIX = np.array([[1.0, 1, 1], [1, 0, 0]])


def distance(x, target=TARGET):
    return jnp.sum((x - target) ** 2)


def in_ball(radius=1.0):
    return Constraint(lambda x: jnp.sum(x**2), upper=radius**2)


@pytest.mark.parametrize(
    ("constraints", "signs"),
    [
        (
            [
                {"type": "eq", "fun": lambda x: sum(x) - 1},
                {"type": "ineq", "fun": lambda x, most: [most - x[0]], "args": (1,)},
            ],
            -1,
        ),
        (optimize.LinearConstraint(MATRIX, [1, -np.inf], 1), 1),
        (optimize.LinearConstraint(sparse.csr_array(MATRIX), [1, -np.inf], 1), 1),
        (optimize.NonlinearConstraint(lambda x: [sum(x), x[0]], [1, -np.inf], 1), 1),
        (Constraint(lambda x: {"a": sum(x), "b": x[0]}, {"a": 1, "b": None}, 1), 1),
    ],
)
def test_each_form(constraints, signs):
    result = jaxcg.minimize(distance, np.zeros(3), constraints=constraints)
    assert result.success and result.hess_inv is None and result.standard_errors is None
    np.testing.assert_allclose(result.x, NEAREST, atol=1e-9)
    found = np.hstack(jax.tree.leaves(result.multipliers))
    np.testing.assert_allclose(signs * found, MULTIPLIERS, atol=1e-8)


@pytest.mark.parametrize(
    ("constraints", "error", "words"),
    [
        (Constraint(jnp.sum, 2, 1), ValueError, "`constraints` must have lower ≤ upper"),
        (Constraint(jnp.sin, np.zeros(2)), ValueError, "`constraints`.*shape"),
        (Constraint(jnp.sum), ValueError, "no limit. Write"),
        (Constraint(jnp.sum, 0, equals=1), ValueError, "both `equals`"),
        ([{"type": "geq", "fun": jnp.sum}], ValueError, r"`constraints\[0\]`.*'ineq' for"),
        (Constraint(lambda x: x > 0, 0), TypeError, "in place of a comparison"),
        (Constraint(np.linalg.norm, 0), TypeError, "jax.numpy in place of NumPy"),
        (jnp.sum, TypeError, "no constraint.*jaxcg.Constraint"),
        (jaxcg.Bounds(0, 1), TypeError, "Pass it as `bounds`"),
        (optimize.LinearConstraint(np.ones((1, 2)), 0), ValueError, "2 columns for 3 unknowns"),
        (
            optimize.LinearConstraint(MATRIX, 0, keep_feasible=True),
            ValueError,
            "only `bounds` hold",
        ),
    ],
)
def test_a_wrong_call(constraints, error, words):
    with pytest.raises(error, match=words):
        jaxcg.minimize(distance, np.zeros(3), constraints=constraints)


@pytest.mark.parametrize("keyword", ["constraints", "l1"])
@pytest.mark.parametrize("factory", [jaxcg.mls, jaxcg.optimizer])
def test_the_optax_form_names_the_remedy(factory, keyword):
    with pytest.raises(TypeError, match=f"`{keyword}`.*jaxcg.minimize"):
        factory(**{keyword: in_ball()})


@pytest.mark.parametrize("method", ["auto", "mls"])
def test_counts_callbacks_history_and_aux_are_those_of_the_loss(method):
    calls, seen = [], []

    def loss(p):
        jax.debug.callback(lambda: calls.append(None))
        return distance(p["x"]), 2 * p["x"]

    result = jaxcg.minimize(
        loss,
        {"x": np.ones(3)},
        method=method,
        constraints=Constraint(lambda p: jnp.sum(p["x"] ** 2), upper=1),
        has_aux=True,
        history=True,
        callback=seen.append,
    )
    x = result.x["x"]
    assert result.success and result.nfev == len(calls)
    np.testing.assert_allclose(x, TARGET / 6**0.5, 1e-8)
    np.testing.assert_allclose([*result.aux, *result.jac["x"]], [*2 * x, *2 * (x - TARGET)], 1e-14)
    assert [it.nit for it in seen] == list(range(1, result.nit + 1))
    values = [distance(it.x["x"]) for it in seen]
    np.testing.assert_allclose([it.fun for it in seen], values, 1e-6)
    np.testing.assert_allclose(result.history.fun[1:], values, 1e-6)
    assert "multipliers" in repr(pickle.loads(pickle.dumps(result)))


def test_a_callback_stops_the_run():
    result = jaxcg.minimize(
        distance, np.ones(3), constraints=in_ball(), callback=lambda it: it.nit == 3
    )
    assert result.status == Status.STOPPED_BY_CALLBACK and result.nit == 3


@pytest.mark.parametrize(("method", "n"), [("auto", 3), ("mls", 3), ("lbfgs", 90)])
def test_budgets_hold_and_a_run_in_pieces_gets_there(method, n):
    target = np.resize(TARGET, n)

    def solve(**more):
        options = {"method": method, "constraints": in_ball(), "maxfev": 1000} | more
        return jaxcg.minimize(distance, np.ones(n), target, **options)

    whole = solve()
    for budget in range(2, 12):
        cut = solve(maxfev=budget)
        assert cut.status == Status.MAX_EVALUATIONS and cut.nfev <= budget
        assert cut.fun == pytest.approx(float(distance(cut.x, target)), rel=1e-14)
    result = solve(maxiter=2)
    assert result.status == Status.MAX_ITERATIONS
    while result.status == Status.MAX_ITERATIONS:
        result = solve(maxiter=2, state=result.state)
    assert result.success and result.nit <= whole.nit + 3
    np.testing.assert_allclose(result.x, target / np.linalg.norm(target), 1e-7)


def test_a_sweep_over_a_limit_compiles_once_and_starts_warm(compilations):
    def solve(radius, state=None):
        return jaxcg.minimize(distance, np.ones(3), constraints=in_ball(radius), state=state)

    result = solve(1.1, solve(1.0).state)
    before = len(compilations)
    for radius in (1.2, 1.3, 3.0, 1.4):
        result = solve(radius, result.state)
        assert result.success
        np.testing.assert_allclose(result.x, min(radius / 6**0.5, 1) * TARGET, 1e-8)
    assert len(compilations) == before
    assert solve(1.401, result.state).nfev - result.nfev < solve(1.401).nfev


def test_a_state_goes_on_with_constraints_added_or_taken_away():
    free = jaxcg.minimize(distance, np.ones(3))
    held = jaxcg.minimize(distance, np.ones(3), constraints=in_ball(), state=free.state)
    np.testing.assert_allclose(held.x, TARGET / 6**0.5, 1e-8)
    np.testing.assert_allclose(jaxcg.minimize(distance, np.ones(3), state=held.state).x, TARGET)


@pytest.mark.parametrize("method", ["auto", "mls"])
def test_tol_applies_to_the_lagrangian_and_to_the_violation(method):
    counts = []
    for tol in (1e-2, 1e-10):
        result = jaxcg.minimize(distance, np.ones(3), method=method, constraints=in_ball(), tol=tol)
        assert result.success and result.violation <= tol
        assert np.abs(result.jac - result.multipliers * 2 * result.x).max() <= tol
        counts.append(result.nfev)
    assert counts[0] < counts[1]


def test_complex_unknowns():
    unit = Constraint(lambda z: z.real**2 + z.imag**2, equals=1)
    result = jaxcg.minimize(
        lambda z: jnp.sum(abs(z - 3 - 4j) ** 2), np.array([1j]), constraints=unit
    )
    assert result.success and result.x[0] == pytest.approx(0.6 + 0.8j)


@pytest.mark.parametrize(
    ("mode", "method", "n"),
    [(jax.jacfwd, "auto", 3), (jax.jacrev, "auto", 3), (jax.jacrev, "mls", 90)],
)
def test_derivatives_of_the_nearest_point_in_a_ball(mode, method, n):
    """The derivatives are taken with respect to `args`, a closed-over value and a limit."""

    def solved(target, stiffness, radius):
        limits = [in_ball(radius), Constraint(lambda x: x[0], upper=5)]
        result = jaxcg.minimize(
            lambda x, target: stiffness * distance(x, target),
            np.ones(n),
            target,
            method=method,
            constraints=limits,
        )
        return result.x, result.fun, *result.multipliers

    def by_hand(target, stiffness, radius):
        length = jnp.linalg.norm(target)
        multiplier = -stiffness * (length - radius) / radius
        return (
            radius * target / length,
            stiffness * (length - radius) ** 2,
            multiplier,
            0 * multiplier,
        )

    inputs = np.resize(TARGET, n), 3.0, 0.7
    found, expected = (jax.jit(mode(f, (0, 1, 2)))(*inputs) for f in (solved, by_hand))
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(one, other, 1e-5, 1e-7)
