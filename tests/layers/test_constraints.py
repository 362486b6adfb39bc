"""Constrained problems whose answers are known, and the ways in which a solve can end."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import alike, rosenbrock

import jaxcg
from jaxcg import Bounds, Constraint, Status
from jaxcg._constraints import constants, judging
from jaxcg._problem.box import Box

INF = np.inf


def square(x):
    return jnp.sum(x**2)


# Three unknowns and two rows each, so that one program serves all. A row of zeros has no effect.
LOSSES = alike(
    square=square,
    negative_square=lambda x: -square(x),
    utility=lambda x: -0.05 * x[0] ** 0.64 - 0.4 * x[1] ** 0.36,
    rosenbrock=lambda x: rosenbrock(x[:2]),
    volume=lambda x: -jnp.prod(x),
    constant=lambda x: 0 * x[0],
    linear=lambda x: -x[0] - x[1],
    cubic=lambda x: (x[0] - 1) * (x[0] - 2) * (x[0] - 3) + x[2],
)
ROWS = alike(
    first_twice=lambda x: jnp.array([x[0], x[0]]),
    sum_twice=lambda x: jnp.array([1, 2]) * jnp.sum(x),
    circle=lambda x: jnp.array([square(x[:2]), x[1]]),
    hyperbola=lambda x: jnp.array([x[0] ** 2 - x[1] ** 2, 0]),
    girth=lambda x: jnp.array([x[0] + 2 * x[1] + 2 * x[2], 0]),
    logarithm=lambda x: jnp.array([jnp.log(x[0]), 0]),
    difference=lambda x: jnp.array([x[0] - x[1], 0]),
    cone=lambda x: jnp.array([x[2] ** 2 - square(x[:2]), square(x)]),
)


def solve(loss, rows, start, lower, upper, box=(-INF, INF), factors=(1, 1, 1), dtype=float):
    """Return the result, and its point in the problem's own units.

    `factors` change the units of the loss, of the rows and of the first unknown.
    """
    of_loss, of_rows, of_first = jnp.asarray(np.array(factors, dtype))
    units = jnp.array([of_first, 1, 1], dtype)
    lower, upper = (of_rows * np.full(2, side, dtype) for side in (lower, upper))
    result = jaxcg.minimize(
        lambda z: of_loss * LOSSES[loss](z / units),
        units * np.array(start, dtype),
        constraints=Constraint(lambda z: of_rows * ROWS[rows](z / units), lower, upper),
        bounds=Bounds(*(units * np.full(3, side, dtype) for side in box)),
    )
    return result, np.asarray(result.x / units)


# These bounds fix the third unknown at zero.
IN_PLANE = [-INF, -INF, 0], [INF, INF, 0]
KNOWN = {
    "redundant": (("square", "sum_twice", [0, 0, 0], [3, 6], [3, 6]), [1, 1, 1]),
    "small slopes": (
        ("utility", "sum_twice", [2500, 500, 0], [5000, -INF], [5000, INF], (0, [5000, 5000, 0])),
        [3901.692, 1098.308, 0],
    ),
    "circle": (
        ("rosenbrock", "circle", [0.5, 0.5, 0], [1, -INF], [1, INF], IN_PLANE),
        [0.786415, 0.617698, 0],
    ),
    "symmetric start": (
        ("negative_square", "sum_twice", [2, 2, 0], -INF, [10, INF], (0, [100, 100, 0])),
        [10, 0, 0],
    ),
    "no slope": (("square", "hyperbola", [0, 0, 0], [1, 0], [1, 0]), [1, 0, 0]),
    "falls outside": (("volume", "girth", [10, 10, 10], -INF, 72, (0, INF)), [24, 12, 12]),
    # The penalty alone makes zero a minimum, from the side on which the solve arrives.
    "maximum on a limit": (
        ("negative_square", "first_twice", [-1, 0, 0], 0, 1, ([-INF, 0, 0], [INF, 0, 0])),
        [1, 0, 0],
    ),
    # The loss holds the last unknown on its bound, where the rows have no slope in it.
    "held where infeasible": (
        ("cubic", "cone", [0, 0, 0], [0, 4], INF, (0, 5)),
        [0, 2**0.5, 2**0.5],
    ),
}


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_known_answer(name, dtype):
    problem, answer = KNOWN[name]
    result, x = solve(*problem, dtype=dtype)
    assert result.success and result.x.dtype == result.multipliers.dtype == dtype
    tolerance = 1e-6 if dtype == np.float64 else 2e-5
    np.testing.assert_allclose(np.sort(abs(x)), np.sort(answer), tolerance, tolerance)


@pytest.mark.parametrize("name", ["small slopes", "circle", "falls outside", "redundant"])
def test_units_change_neither_the_answer_nor_much_the_cost(name):
    plain, answer = solve(*KNOWN[name][0])
    for factors in [*(1 + (1e6 - 1) * np.eye(3)), *(1 + (1e-6 - 1) * np.eye(3)), (1, 1e-10, 1)]:
        result, x = solve(*KNOWN[name][0], factors=factors)
        assert result.success, factors
        np.testing.assert_allclose(x, answer, 1e-7, 1e-7)
        # An unknown that starts at zero shows no unit, so the solve must find that out.
        assert result.nfev <= (3 if name == "redundant" else 1.1) * plain.nfev, factors


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_without_a_feasible_point_the_violation_is_least(dtype):
    result, x = solve("square", "first_twice", [3, 1, 0], [1, -INF], [INF, 0], dtype=dtype)
    assert result.status == Status.INFEASIBLE and result.nfev < 100
    np.testing.assert_allclose([x[0], result.violation], 0.5, 1e-3)


def test_a_row_that_is_not_finite_is_named():
    constraints = {"fine": Constraint(jnp.sum, 0), "broken": Constraint(jnp.log, 0)}
    result = jaxcg.minimize(square, [-1.0, 2.0], constraints=constraints)
    assert result.status == Status.NONFINITE_CONSTRAINT
    assert "constraints['broken']" in result.message and "fine" not in result.message


def test_a_start_moves_off_a_bound_where_a_row_is_not_finite():
    result, x = solve("square", "logarithm", [0, 1, 1], [1, 0], INF, (0, INF))
    assert result.success
    np.testing.assert_allclose(x, [np.e, 0, 0], atol=1e-9)


def test_limits_that_never_bind_cost_little():
    """The two runs differ after a step that meets a wall, which only one of them cuts back."""
    result, x = solve("rosenbrock", "circle", [-1.2, 1, 0], -INF, 100, IN_PLANE)
    free = jaxcg.minimize(
        lambda x: rosenbrock(x[:2]), [-1.2, 1, 0], bounds=Bounds(*map(np.array, IN_PLANE))
    )
    assert result.success and result.nfev <= 1.2 * free.nfev
    assert not result.multipliers.any() and result.violation == 0
    np.testing.assert_allclose(x, [1, 1, 0], atol=1e-9)


def test_a_constant_loss_gives_a_feasible_point():
    result, x = solve("constant", "circle", [3, 1, 0], [1, 0.9], [1, INF])
    assert result.success and x[1] >= 0.9 - 1e-11 and square(x[:2]) == pytest.approx(1, abs=1e-11)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_feasible_ray_is_no_success(dtype):
    """In float32, rounding the penalty may hide the slope before the loss passes for unbounded."""
    result = solve("linear", "difference", [1, 2, 0], 0, 0, IN_PLANE, dtype=dtype)[0]
    is_hidden = dtype is np.float32 and result.status == Status.PRECISION_LIMIT
    assert result.status == Status.UNBOUNDED or is_hidden


def test_traced_limits_in_the_wrong_order_give_a_status():
    def status(lower):
        return jaxcg.minimize(square, [1.0], constraints=Constraint(jnp.sum, lower, 1)).status

    found = jax.vmap(status)(jnp.array([0.5, 2.0]))
    assert found.tolist() == [Status.CONVERGED, Status.INVALID_BOUNDS]


def drawn(seed, n, dtype):
    """Return a convex problem that is built around its answer and multipliers, in random units.

    A third of the rows are linear equalities, a third bind, and a third do not.
    """
    random, count = np.random.default_rng(seed), 6
    answer, normals = random.normal(size=n), random.normal(size=(count, n))
    curvatures = np.geomspace(1, 30, n)
    bends, pulls = (
        np.repeat([0, 0.3, 0.3], 2),
        np.repeat([1, 1, 0], 2) * random.uniform(0.2, 2, count),
    )
    pulls[0] *= -1
    units, of_rows = 10 ** random.uniform(-3, 3, n), 10 ** random.uniform(-4, 4, count)
    of_loss, slopes = 10 ** random.uniform(-4, 4), -pulls @ normals
    given = jax.tree.map(
        lambda array: jnp.asarray(np.asarray(array, dtype)),
        (answer, normals, curvatures, bends, units, of_rows, of_loss, slopes),
    )

    def loss(z):
        answer, _, curvatures, _, units, _, of_loss, slopes = given
        return of_loss * jnp.sum(
            curvatures * (z / units - answer) ** 2 + slopes * (z / units - answer)
        )

    def rows(z):
        answer, normals, _, bends, units, of_rows, _, _ = given
        return of_rows * (normals @ (z / units - answer) + bends * square(z / units - answer))

    limits = np.repeat([0, -INF, -INF], 2), of_rows * np.repeat([0, 0, 1], 2)
    start = (units * (answer + 2 * random.normal(size=n))).astype(dtype)
    problem = {"fun": loss, "x0": start, "constraints": Constraint(rows, *limits)}
    return problem, units, answer, of_loss / of_rows, -pulls


@pytest.mark.parametrize(
    ("method", "n", "dtype"),
    [
        ("auto", 7, np.float64),
        ("auto", 7, np.float32),
        ("mls", 70, np.float64),
        ("lbfgs", 70, np.float32),
    ],
)
def test_problems_that_are_built_around_their_answers(method, n, dtype):
    for seed in range(12):
        problem, units, answer, of_multipliers, multipliers = drawn(seed, n, dtype)
        result = jaxcg.minimize(**problem, method=method)
        assert result.success, seed
        tolerance = 1e-5 if dtype == np.float64 else 5e-3
        np.testing.assert_allclose(result.x / units, answer, atol=tolerance, err_msg=str(seed))
        found = result.multipliers / of_multipliers
        np.testing.assert_allclose(found, multipliers, atol=10 * tolerance, err_msg=str(seed))
        assert not found[-2:].any()


def test_the_penalty_of_a_fine_field_is_in_proportion_to_its_stiffness():
    """A penalty that is a thousand times as stiff makes each round several times as long."""

    def tension(u):
        return sum(square(jnp.diff(jnp.pad(u, 1), axis=axis)) for axis in (0, 1))

    volume, start = Constraint(jnp.mean, equals=1), np.zeros((200, 200), np.float32)
    result = jaxcg.minimize(tension, start, constraints=volume, method="mls")
    # Under a unit load, a square membrane's mean height is 0.03514 of its side squared.
    stiffness = 2 / 0.03514 * (200 / 201) ** 4
    assert result.success and result.multipliers == pytest.approx(stiffness, rel=1e-3)
    weights = result.state["mls"]["constrained"]["rounds"]["weights"]
    (penalty,) = jax.tree.leaves(weights["penalties"])
    assert stiffness < penalty < 30 * stiffness


@pytest.mark.parametrize(("penalty", "is_hidden"), [(8e11, True), (8e9, False)])
def test_noise_in_a_multiplier_may_not_outweigh_the_slope_of_the_loss(penalty, is_hidden):
    """This is a packing of discs in float32 that seems converged at a gradient of 1.5.

    Rounding its one binding row changes the merit function by `penalty·(eps·2.4e-3)²`, which is 55
    or 0.55 roundings of the loss.
    """
    zero, eps = jnp.zeros(1), float(np.finfo("float32").eps)
    constraints = SimpleNamespace(eps=eps, limits=Box([zero], [zero + 1]))
    rules = judging.Rules(constants.FOR_NEWTON, constraints, None)
    rounds = SimpleNamespace(
        weights=SimpleNamespace(penalties=[zero + penalty]), sizes=SimpleNamespace(loss=0.009)
    )
    point = SimpleNamespace(rows=[zero])
    assert judging._hides_loss(rules, rounds, point, [zero + 2.4e-3], -0.001) == is_hidden


@pytest.mark.parametrize("tuned", [constants.FOR_NEWTON, constants.FOR_FIRST_ORDER])
def test_rows_in_half_precision_must_still_be_met_to_two_roundings(tuned):
    """With float32's count of roundings, x ≥ 1 and x ≤ 0.5 in bfloat16 both passed at 0.75."""
    tight, loose, touching, _ = constants.precision(tuned, 2.0**-7, has_tol=False)
    assert max(tight, loose, touching) == 2.0**-6
