"""The default stop where Newton's method cannot help: many unknowns, or a `jac`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import alike, logistic_problem, rosenbrock
from sklearn.linear_model import Lasso

import jaxcg
from benchmarks.precision import with_x64
from benchmarks.problems import small as small_problems
from jaxcg import Status

f32, f64 = np.float32, np.float64
both = pytest.mark.parametrize("method", ["auto", "mls"])
precisions = pytest.mark.parametrize("dtype", [f64, f32])
STALLS = Status.SEARCH_FAILED, Status.PRECISION_LIMIT


def membrane(u):
    framed = jnp.pad(u, 1)
    stretch = jnp.sum(jnp.diff(framed, axis=0) ** 2) + jnp.sum(jnp.diff(framed, axis=1) ** 2)
    return stretch / 2 + jnp.mean(jnp.exp(u) - 9 * u)


def chain(x, depth):
    """Its first unknown starts on the ridge between two wells, and has no gradient there."""
    others, weights = x[1:], np.geomspace(1, 100, x.size - 1).astype(x.dtype)
    springs = weights @ (others - jnp.sin(weights)) ** 2 + 30 * jnp.sum(jnp.diff(others) ** 2)
    return springs + depth * (x[0] ** 2 - 1) ** 2


def with_jac(fun, x0, **options):
    return jaxcg.minimize(fun, x0, jac=jax.grad(fun), **options)


@both
@precisions
def test_a_large_solve_spends_little_on_its_check(method, dtype):
    result = jaxcg.minimize(membrane, np.zeros((120, 90), dtype), method=method, history=True)
    exact = jaxcg.minimize(membrane, np.zeros((120, 90)), tol=1e-13).x
    assert result.success and result.nfev < 2 * result.nit
    # The check may end with an iteration of its own, so it is counted from the row before.
    assert result.nfev - result.history.nfev[-2] <= 20
    np.testing.assert_allclose(result.x, exact, atol=2e-7 if dtype is f64 else 1e-4)


def test_a_million_unknowns_in_float32_succeed_although_their_gradient_is_rounding():
    result = jaxcg.minimize(membrane, np.zeros((1000, 1000), f32))
    # Starts that differ by 1e-9 take from 80 to 160 gradients.
    assert result.success and result.njev < 200


@both
@precisions
@pytest.mark.parametrize("depth", [1, 0.03])
def test_a_short_return_finds_the_way_down_from_a_ridge(method, dtype, depth):
    result = jaxcg.minimize(chain, np.zeros(3000, dtype), dtype(depth), method=method)
    assert result.success and abs(result.x[0]) == pytest.approx(1, abs=0.05)


@precisions
def test_large_factors_leave_zero(dtype):
    random = np.random.default_rng(0)
    table = dtype(random.normal(size=(200, 3)) @ random.normal(size=(3, 150)))
    result = jaxcg.minimize(
        lambda p: jnp.sum((p[:200] @ p[200:].T - table) ** 2), np.zeros((350, 3), dtype)
    )
    assert result.success
    np.testing.assert_allclose(result.x[:200] @ result.x[200:].T, table, atol=1e-3)


def test_a_heavy_penalty_at_the_start_does_not_excuse_the_other_unknowns():
    is_held = np.ones((80, 80), f32)
    is_held[15:65, 20:60] = 0

    def loss(u):
        stretch = jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)
        return stretch + 1e8 * jnp.sum(is_held * (u - 1) ** 2)

    result = jaxcg.minimize(loss, np.zeros((80, 80), f32), scale=True)
    assert result.success
    # An error of 1e-3 in the hole costs only as much as one rounding of a few held cells.
    np.testing.assert_allclose(result.x, 1, atol=3e-3)


@both
def test_a_lasso_stays_near_its_answer_and_the_message_names_the_kink(method):
    random = np.random.default_rng(0)
    rows, truth = f32(random.normal(size=(300, 1000))), np.r_[np.ones(20), np.zeros(980)]
    targets, largest = f32(rows @ truth), []

    def loss(x):
        jax.debug.callback(largest.append, jnp.abs(x).max())
        return jnp.sum((rows @ x - targets) ** 2) / 2 + 10 * jnp.abs(x).sum()

    result = jaxcg.minimize(loss, np.zeros(1000, f32), method=method)
    jax.effects_barrier()
    assert not result.success and np.max(largest) < 100
    assert result.message.index("kink") < (result.message + "jac").index("jac")
    np.testing.assert_allclose(
        result.x, Lasso(10 / 300, fit_intercept=False).fit(rows, targets).coef_, atol=0.1
    )


# Of three unknowns. None depends on the last, which must not move.
SMALL = alike(
    maximum=lambda x: jnp.cos(x[0]) + x[1] ** 2,
    saddle=lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4,
    hidden_saddle=lambda x: x[0] ** 2 - (x[1] / 1e4) ** 2 + (x[1] / 1e4) ** 4,
    oblique=lambda x: (x[0] + x[1] - 2) ** 2 + 1e-3 * ((x[0] - x[1]) ** 2 - 1) ** 2,
    inflection=lambda x: x[0] ** 3 + x[0] ** 4,
    valley=lambda x: rosenbrock(x[:2]),
    units=lambda x: jnp.cosh(x[0] - 1) + jnp.cosh(x[1] / 1e6 - 1),
    kink=lambda x: 1e3 * jax.nn.relu(x[0] - x[1]) + (x[0] - 12) ** 2 + 1.3 * (x[1] - 8) ** 2,
    funnel=lambda x: x[0] + ((x[1] - 1) * jnp.exp(-x[0])) ** 2 / 2 + (x[1] - 2) ** 2,
)


@both
@precisions
@pytest.mark.parametrize(
    ("name", "start", "least"),
    [
        ("maximum", [0, 1], -1),
        ("saddle", [1, 0], -0.25),
        ("saddle", [0, 0], -0.25),
        ("hidden_saddle", [1, 0], -0.25),
        ("oblique", [3, 3], 0),
        ("inflection", [0, 0], -27 / 256),
        ("valley", [30, -40], 0),
        ("units", [0, 0], 2),
    ],
)
def test_a_point_that_only_looks_like_a_minimum_is_left(name, start, least, method, dtype):
    result = with_jac(SMALL[name], dtype([*start, 0.7]), method=method)
    assert result.success and result.x[2] == dtype(0.7)
    assert result.fun == pytest.approx(least, abs=1e-10 if dtype is f64 else 1e-6)


@both
@precisions
def test_a_stall_is_no_success_and_returns_its_own_value(method, dtype):
    for name, start in [("kink", [1, 0, 0]), ("kink", [3, 7, 0]), ("funnel", [0, 0, 0])]:
        result = with_jac(SMALL[name], dtype(start), method=method)
        if result.success:
            assert name == "kink" and abs(result.x[0] - 22.4 / 2.3) < 0.1
        else:
            assert result.status in STALLS
        assert result.fun < SMALL[name](dtype(start))
        assert result.fun == pytest.approx(float(SMALL[name](result.x)), rel=1e-5)


def test_a_value_that_a_singular_solve_has_made_up_is_no_success():
    with with_x64(True):
        family = small_problems.process(np.random.default_rng(7), 250)

    def fit(data):
        return jaxcg.minimize(family.loss, np.zeros(3, f32), data, jac=jax.grad(family.loss))

    with with_x64(False):
        results = jax.lax.map(fit, f32(family.data))
    # The least value of each fit is about −125, and rounding alone makes values of −1e5 and below.
    is_made_up = results.fun < -1e3
    assert is_made_up.sum() > 10 and not results.success[is_made_up].any()
    assert results.success.mean() > 0.7


def test_the_steps_of_a_check_are_no_iterations():
    result = with_jac(SMALL["saddle"], [1.0, 0, 0], history=True)
    values = result.history.fun[~result.history.estimated]
    assert np.all(np.diff(values) <= 1e-15) and values[-1] == result.fun
    np.testing.assert_array_equal(result.history.nit, np.arange(result.nit + 1))


def test_leaving_a_maximum_takes_an_iteration():
    cut = with_jac(SMALL["maximum"], [0.0, 0, 0], maxiter=0)
    assert (cut.status, cut.nit, cut.fun) == (Status.MAX_ITERATIONS, 0, 1)
    assert with_jac(SMALL["maximum"], cut.x, maxiter=99, state=cut.state).fun == pytest.approx(-1)


@pytest.mark.parametrize(
    ("loss", "x0"), [(membrane, np.zeros((70, 64))), (lambda x: chain(x, 1), np.zeros(300))]
)
def test_one_iteration_at_a_time_gives_the_same_solve(loss, x0):
    solve = jax.jit(lambda k, state: jaxcg.minimize(loss, x0, method="mls", maxiter=k, state=state))
    piece = jaxcg.minimize(loss, x0, method="mls", maxiter=1)
    whole = solve(1000, piece.state)
    assert piece.status == Status.MAX_ITERATIONS
    while piece.status == Status.MAX_ITERATIONS:
        piece = solve(1, piece.state)
    assert piece.success and piece.nit == whole.nit
    np.testing.assert_array_equal(piece.x, whole.x)


def test_a_state_from_the_middle_of_a_check_goes_on_with_tol_from_the_best_point():
    loss, start = logistic_problem()
    whole = with_jac(loss, start, maxfev=1000)
    cut = with_jac(loss, start, maxfev=int(whole.nfev) - 3)
    resumed = with_jac(loss, start, state=cut.state, tol=1e-3, maxiter=0)
    assert cut.status == Status.MAX_EVALUATIONS and resumed.success
    np.testing.assert_array_equal(resumed.x, cut.x)


def test_a_check_that_is_resumed_again_and_again_does_not_pass_a_kink():
    piece = with_jac(SMALL["kink"], [1.0, 0, 0], maxfev=70)
    assert piece.status == Status.MAX_EVALUATIONS
    while piece.status == Status.MAX_EVALUATIONS and piece.nfev < 20_000:
        piece = with_jac(SMALL["kink"], piece.x, maxfev=70, state=piece.state)
    assert not piece.success


def test_a_check_that_fails_outside_the_domain_is_resumed_within_it():
    def loss(x):
        return jnp.where(jnp.all(x == 1), jnp.sum((x - 1) ** 2), jnp.nan)

    first = with_jac(loss, np.ones(3))
    again = with_jac(loss, first.x, state=first.state)
    assert not first.success and again.status == first.status
    assert again.fun == 0 and np.all(again.x == 1)


@precisions
def test_an_adaptive_solver_with_noise_ends_a_fit_soon(dtype):
    times, truth = np.linspace(0, 10, 30), np.array([1, 0.4, 1.2, 0.3])

    def populations(rates, rtol):
        def field(t, u, p):
            return jnp.array([p[0] - p[1] * u[1], p[3] * u[0] - p[2]]) * u

        return diffrax.diffeqsolve(
            *(diffrax.ODETerm(field), diffrax.Tsit5(), 0, 10, 0.1, jnp.array([5.0, 2]), rates),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol, rtol / 1000),
            max_steps=256,
            throw=False,
        ).ys

    random = np.random.default_rng(0)
    seen = np.asarray(populations(truth, 1e-6)) + 0.1 * random.normal(size=(30, 2))
    starts = dtype(truth * np.exp(0.1 * random.normal(size=(24, 4))))
    with with_x64(dtype is f64):
        fits = jax.lax.map(
            lambda x: jaxcg.minimize(lambda p: jnp.sum((populations(p, 1e-3) - seen) ** 2), x),
            starts,
        )
    # In float32 this loss has a noise of 0.002 under JAX 0.10, and of 0.005 under JAX 0.7.
    is_noisier = dtype is f32 and jax.__version_info__ < (0, 10)
    assert np.max(fits.njev) <= (1000 if is_noisier else 300) and np.mean(fits.success) > 0.9
    np.testing.assert_allclose(fits.x, np.broadcast_to(truth, (24, 4)), rtol=0.05)
    assert np.max(fits.fun) < 1.01 * np.median(fits.fun)


@precisions
def test_a_solved_state_stays_solved(dtype):
    first = with_jac(SMALL["units"], dtype([0, 0, 0]))
    reviewed = with_jac(SMALL["units"], first.x, state=first.state)
    assert reviewed.success and reviewed.nit == first.nit and (reviewed.x == first.x).all()
    # This budget has no room for a review, and so shows what the stop itself takes.
    again = with_jac(SMALL["units"], first.x, state=first.state, history=True, maxfev=4)
    assert again.success and (again.nit, again.nfev) == (first.nit, first.nfev + 1)
    assert again.history.fun[-1] == again.fun == first.fun


def test_levels_that_are_added_on_resuming_leave_a_fixed_frame_alone():
    is_inside = np.pad(np.ones((38, 38), bool), 1)

    def loss(u):
        return membrane(jnp.where(is_inside, u, jax.lax.stop_gradient(u)))

    first = jaxcg.minimize(loss, np.ones((40, 40)), scale=True, maxiter=3)
    result = jaxcg.minimize(loss, first.x, scale="multilevel", state=first.state)
    assert result.success and np.all(result.x[~is_inside] == 1)


def test_the_progress_bar_counts_the_check_and_names_it(capsys, monkeypatch):
    monkeypatch.setattr("jaxcg._run.constants.SECONDS_PER_PIECE", 0)
    monkeypatch.setattr("tqdm.std.time", iter(range(10**9)).__next__)
    result = jaxcg.minimize(membrane, np.zeros((70, 64)), progress=True)
    lines = capsys.readouterr().err.split("\r")
    assert len({line.split("nfev=")[1] for line in lines if "checking the answer" in line}) >= 5
    assert f"nfev={result.nfev}," in lines[-1] and "check" not in lines[-1]
