"""The minibatch rule against plain NumPy, its switches to and from the method, and its options."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from batches import BATCHES, at, run, squares
from common import train

import jaxcg

ZEROS = np.zeros(5)
FLAT = BATCHES.reshape(-1, 6)
LEAST = squares(np.linalg.lstsq(FLAT[:, :-1], FLAT[:, -1])[0], FLAT)


def by_the_manual(batches):
    """docs/minibatch-rule.md on least squares, where each line's minimum has a closed form."""
    x, v, m, drift = np.zeros((4, 5))
    base_rate, credit, slope, drift_slope, walk, persistence, b = 1e-4, 0, 0, 0, 0, 0, 1.35
    recent_max, usual = np.inf, 0
    for t, batch in enumerate(batches, 1):
        rows, targets = batch[:, :-1], batch[:, -1]
        whole = 2 * rows.T @ (rows @ x - targets) / len(rows)
        g, c = whole * min(1, 2 * recent_max / np.linalg.norm(whole)), 3 / (t + 2)
        recent_max = max(np.linalg.norm(g), (1 - c) * recent_max if t > 1 else 0)
        v = v + np.clip(0.01, 1 / t, 5 / t) * (g * g - v)
        u, metric = g / np.sqrt(v), np.sqrt(v / v.sum())
        most = np.sqrt(slope / (g @ u)) if t > 1 else 1
        usual += np.clip(0.01, 1 / t, 5 / t) * (g @ u - usual)
        slope += max(0.04, 1 / t) * (g @ u - slope)
        drift_slope += max(0.04, 1 / t) * (g @ drift - drift_slope)
        persistence += c * ((metric @ m**2 / walk if walk else 1) - persistence)

        right = 2 / 3 * (whole @ u) / (2 * np.mean((rows @ u) ** 2))
        credit += g @ u / usual / (1 if t < 30 else 16)
        error = np.inf
        while t == 1 and abs(error) > 0.3:
            error = np.clip(1 - base_rate / right, -2, 1)
            base_rate *= np.exp(error)
        if credit >= 1:
            credit = min(credit - 1, 1)
            weight = max(0.1, 2 / (t + 3), np.clip(0.01, 1 / t, 5 / t) * g @ u / usual)
            base_rate *= np.exp((t > 1) * weight * np.clip(1 - base_rate / right, -2, 1))

        r, a = base_rate * min(1, t / 15), 0.45 * min(1, persistence / 0.4) ** 3
        surplus = drift_slope / (a * r * slope / 2) - 2 * max(1 - persistence, 0)
        b = np.clip(b * np.exp(-1.5 * min(c, 0.04) * np.clip(surplus, -1, 1)), 0.27, 8)
        move = b * c * m - min(a + b * c, most) * r * u
        r *= 1 + max(a - most, 0) / b
        x, m, drift = x + move, (1 - c) * (m - r * u), (1 - c) * (drift + move)
        walk = (1 - c) ** 2 * (walk + r * r * metric @ u**2)
        yield x


@pytest.mark.parametrize(("method", "gives_value"), [("mls", True), ("auto", False)])
def test_the_steps_are_those_of_the_manual(method, gives_value):
    batches = BATCHES.copy()
    batches[150, :, -1] += 1e3  # This one is clipped.
    path, states = run(jaxcg.optimizer(method), squares, ZEROS, batches, gives_value=gives_value)
    assert np.abs(path[0]).max() > 0.1, "the first update is the method's"
    np.testing.assert_allclose(path[1], 0, atol=1e-12, err_msg="and the second takes it back")
    np.testing.assert_allclose(path[2:], list(by_the_manual(batches[2:])), atol=1e-7)
    assert states.info.objective_changed[1:].all() and not states.info.failed.any()
    assert 0 < states.info.nfev[50:].mean() < 0.45


@pytest.mark.parametrize("method", ["mls", "lbfgs"])
def test_the_method_takes_over_when_the_batches_stop(method):
    batches = np.concatenate([BATCHES[:100], np.repeat(BATCHES[100:101], 50, 0)])
    opt = jaxcg.optimizer(method)
    path, states = run(opt, squares, ZEROS, batches)
    turn = 100 + int(np.argmin(states.info.objective_changed[100:]))
    assert 108 < turn < 140 and not states.info.objective_changed[turn:].any()
    afresh = train(opt, lambda x: squares(x, BATCHES[100]), path[turn - 1], 4)[0]
    np.testing.assert_allclose(path[turn : turn + 4], afresh, atol=1e-9)


def test_a_loss_that_changes_now_and_then_stays_with_the_method():
    batches = np.repeat(BATCHES[:4], 20, 0)
    batches[40:, :, -1] *= 100
    path, states = run(jaxcg.mls(), squares, ZEROS, batches)
    assert np.flatnonzero(states.info.objective_changed).tolist() == [20, 40, 60]
    exact = np.linalg.lstsq(batches[-1, :, :-1], batches[-1, :, -1])[0]
    np.testing.assert_allclose(path[-1], exact, rtol=1e-6)


def test_equal_values_do_not_pass_for_a_fixed_loss():
    def loss(x, batch):
        return (squares(x, batch) + 200).astype("bfloat16")

    path, states = run(jaxcg.mls(), loss, ZEROS, np.tile(BATCHES, (3, 1, 1)))
    assert states.info.objective_changed[5:].all()
    assert np.all(np.diff(path[50:], axis=0) == 0, axis=1).sum() in range(1, 6), "it pauses seldom"


def test_a_batch_that_often_repeats_does_not_pass_for_a_fixed_loss():
    """Short repeats are a warning, so a later one of thirty does not restart the rule."""
    order = np.r_[np.repeat(np.arange(20), 5), np.full(30, 20), 21:40]
    states = run(jaxcg.mls(), squares, ZEROS, BATCHES[np.r_[50:60, order]])[1]
    assert states.info.objective_changed[1:].all()


def test_resuming_is_exact():
    path, states = run(jaxcg.mls(), squares, ZEROS, BATCHES)
    for cut in (0, 1, 70):
        saved = jax.tree.map(np.array, at(states, cut))
        resumed = run(jaxcg.mls(), squares, path[cut], BATCHES[cut + 1 : cut + 61], saved)[0]
        np.testing.assert_array_equal(resumed, path[cut + 1 : cut + 61])


def test_bounds():
    signed = BATCHES * [1, -1, 1, -1, 1, 1]
    path = run(jaxcg.mls(bounds=jaxcg.Bounds(0)), squares, np.ones(5), signed)[0]
    rows = signed.reshape(-1, 6)
    best = scipy.optimize.nnls(rows[:, :-1], rows[:, -1])[0]
    assert path.min() == 0 and (best == 0).sum() == 2
    assert squares(path[-1], rows) < 1.03 * squares(best, rows)


def test_a_preconditioner_replaces_the_running_size():
    """The columns are nearly equal, which no diagonal can mend."""
    mixing = np.eye(6)
    mixing[:5, :5] = 1 + 0.01 * np.eye(5)
    inverse = np.linalg.inv((FLAT @ mixing)[:, :-1].T @ (FLAT @ mixing)[:, :-1])
    batches = BATCHES * [1, -1, 1, -1, 1, 1] @ mixing
    plain, helped = (
        squares(run(jaxcg.mls(preconditioner=p), squares, ZEROS, batches)[0][-1], batches)
        for p in (None, lambda x, v: inverse @ v)
    )
    assert helped < 1.1 * LEAST < plain / 3


def test_frozen_leaves():
    def loss(p, batch):
        return squares(jnp.concatenate([p["frozen"], p["free"]]), batch)

    freeze = optax.masked(optax.set_to_zero(), {"frozen": True, "free": False})
    params = {"frozen": jnp.ones(2, "bfloat16"), "free": jnp.zeros(3)}
    path = run(optax.chain(freeze, jaxcg.mls()), loss, params, BATCHES)[0]
    assert np.all(path["frozen"] == 1) and loss(at(path, -1), FLAT) < 1.05 * LEAST


def test_complex_parameters():
    def loss(z, batch):
        return jnp.mean(jnp.abs(batch[..., :-1] @ z - (1 + 2j) * batch[..., -1]) ** 2) / 5

    assert loss(run(jaxcg.mls(), loss, ZEROS + 0j, BATCHES)[0][-1], FLAT) < 1.05 * LEAST


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_moves_too_small_for_half_precision_add_up(dtype):
    """A stiff unknown keeps the rate far below the spacing of the other."""

    def loss(p, noise):
        stiff, far = (leaf.astype("float32") for leaf in p)
        return 1e4 * (stiff - 1e-4 * noise) ** 2 + (far - 8.25) ** 2 / 100

    noise = np.float32(np.random.default_rng(0).normal(size=2000))
    path = run(jaxcg.mls(), loss, (jnp.zeros((), dtype), jnp.full((), 8, dtype)), noise)[0]
    assert path[1].dtype == dtype and abs(path[1][-1] - 8.25) < 0.1


@pytest.mark.parametrize(
    "wrapped",
    [
        lambda opt: optax.MultiSteps(opt, 2),
        lambda opt: optax.chain(optax.clip_by_global_norm(0.01), opt),
        lambda opt: optax.chain(opt, optax.ema(0.9)),
        lambda opt: optax.chain(opt, optax.scale_by_schedule(optax.cosine_decay_schedule(1, 600))),
    ],
    ids=["MultiSteps", "clipping", "ema", "schedule"],
)
def test_among_other_transformations(wrapped):
    path = run(wrapped(jaxcg.mls()), squares, ZEROS, np.tile(BATCHES, (3, 1, 1)))[0]
    assert squares(path[-1], FLAT) < 1.05 * LEAST


def test_a_batch_that_gives_nan_leaves_no_trace():
    batches = BATCHES.copy()
    spoilt = [0, 7, 50, 51, 52]
    batches[spoilt, 0, 0] = np.nan
    path, states = run(jaxcg.mls(), squares, ZEROS, batches)
    assert np.flatnonzero(states.info.failed).tolist() == spoilt
    chex.assert_tree_all_finite(states._replace(value=0.0))
    without = run(jaxcg.mls(), squares, ZEROS, np.delete(batches, spoilt, 0))[0]
    np.testing.assert_array_equal(np.delete(path, spoilt, 0), without)


@pytest.mark.parametrize("bounds", [None, jaxcg.Bounds(0)])
def test_steps_that_leave_the_domain_come_back(bounds):
    """A Poisson rate of 0.05, with no link function."""

    def loss(rate, counts):
        return jnp.mean(rate - counts * jnp.log(rate))

    random = np.random.default_rng(0)
    counts = random.poisson(0.05, (1500, 2)) + 1e-3 * random.random((1500, 2))
    path, states = run(jaxcg.mls(bounds=bounds), loss, jnp.ones(()), counts)
    assert states.info.failed.any()
    assert np.median(path[-300:]) == pytest.approx(0.05, rel=0.5)


def test_batches_without_a_gradient_set_no_rate():
    def loss(x, batch):
        return batch[0, 0] * squares(x, batch[:, 1:])

    weights = np.broadcast_to((np.arange(200) // 2 != 1)[:, None, None], (200, 16, 1))
    path = run(jaxcg.mls(), loss, ZEROS, np.concatenate([weights, BATCHES], 2))[0]
    np.testing.assert_array_equal(path[3], path[1])
    assert squares(path[-1], FLAT) < 1.1 * LEAST
