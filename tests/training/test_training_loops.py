"""What happens to an optimizer in real loops."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from batches import BATCHES, squares
from common import ONE_OF_EACH, logistic_problem, rosenbrock, train

import jaxcg

LOSS, START = logistic_problem()


def train_on(opt, batches, from_state=False):
    def step(carry, batch):
        x, state = carry
        if from_state:
            value, grad = optax.value_and_grad_from_state(squares)(x, batch, state=state)
        else:
            value, grad = jax.value_and_grad(squares)(x, batch)
        updates, state = opt.update(grad, state, x, value=value, value_fn=squares, batch=batch)
        return (x + updates, state), updates

    (x, state), updates = jax.lax.scan(step, (jnp.zeros(5), opt.init(jnp.zeros(5))), batches)
    chex.assert_tree_all_finite(state._replace(value=0.0))
    # The noise in the targets has variance 1.
    assert squares(x, BATCHES) < 1.2
    return updates, state


@pytest.mark.parametrize(
    ("method", "search"), [*((m, None) for m in ONE_OF_EACH), ("auto", "wolfe")]
)
def test_far_past_convergence_in_float32(method, search):
    def loss(x):
        return rosenbrock(x) / 10 + jnp.sum(x**2)

    opt = jaxcg.optimizer(method, line_search=search)
    path, losses, state = train(opt, loss, jnp.array([-1.2, 1, 2], "float32"), 500)
    chex.assert_tree_all_finite((path, state._replace(value=0.0)))
    assert np.diff(losses).max() <= 4e-7 * losses[-1]
    assert np.abs(jax.grad(loss)(path[-1])).max() < 1e-2


@pytest.mark.parametrize(("method", "search"), [("mls", "backtracking"), ("lbfgs", "wolfe")])
@pytest.mark.parametrize("from_state", [False, True])
def test_a_new_batch_each_step(method, search, from_state):
    _, state = train_on(jaxcg.optimizer(method, line_search=search), BATCHES, from_state)
    assert state.info.objective_changed


@pytest.mark.parametrize("search", ["backtracking", "wolfe"])
def test_a_batch_that_gives_nan(search):
    batches = BATCHES.copy()
    batches[[0, 7], 0, 0] = np.nan
    updates, _ = train_on(jaxcg.mls(line_search=search), batches)
    moved = np.any(updates != 0, axis=1)
    assert moved[:9].tolist() == [False, *[True] * 6, False, True]


@pytest.mark.parametrize(
    ("clip", "search"), [(optax.clip(0.05), "wolfe"), (optax.clip_by_global_norm(0.1), None)]
)
def test_clipping_earlier_in_the_chain(clip, search):
    losses = train(optax.chain(clip, jaxcg.mls(line_search=search)), LOSS, START, 60)[1]
    assert np.diff(losses).max() <= 1e-12
    assert losses[-1] < 1.0001 * jaxcg.minimize(LOSS, START).fun


def test_a_projection_after_the_update():
    rows, targets = BATCHES[0, :, :-1], BATCHES[0, :, :-1] @ [1, -1, 2, 0.5, -0.3]

    def loss(x):
        return jnp.sum((rows @ x - targets) ** 2)

    opt, x = jaxcg.mls(value_fn=loss), jnp.ones(5)
    state, update = opt.init(x), jax.jit(opt.update)
    for _ in range(100):
        updates, state = update(jax.grad(loss)(x), state, x)
        x = optax.projections.projection_non_negative(x + updates)
    best = scipy.optimize.nnls(rows, targets)[1] ** 2
    assert min(loss(jnp.zeros(5)), loss(jnp.ones(5))) > 5 * best
    assert loss(x) < 1.05 * best


@pytest.mark.parametrize(("method", "search"), [("lbfgs", "backtracking"), ("mls", "wolfe")])
def test_frozen_leaves(method, search):
    def loss(p):
        return LOSS(jnp.concatenate([p["frozen"], p["free"]]))

    params = {"frozen": START[:3], "free": START[3:]}
    freeze = optax.masked(optax.set_to_zero(), {"frozen": True, "free": False})
    opt = optax.chain(freeze, jaxcg.optimizer(method, line_search=search))
    path = train(opt, loss, params, 40)[0]
    np.testing.assert_array_equal(path["frozen"][-1], START[:3])
    best = jaxcg.minimize(lambda free: loss(params | {"free": free}), START[3:]).x
    np.testing.assert_allclose(path["free"][-1], best, atol=1e-5)


def test_updates_without_jit_compile_once(compilations):
    opt, x = jaxcg.mls(), jnp.zeros(5)
    state = opt.init(x)
    for index, batch in enumerate(BATCHES[:5]):
        value, grad = jax.value_and_grad(squares)(x, batch)
        updates, state = opt.update(
            grad, state, x, value=value, value_fn=lambda x, batch=batch: squares(x, batch)
        )
        x += updates
        if index == 0:
            compilations.clear()
    assert not compilations


def test_the_method_takes_over_again_when_two_compilations_differ_by_rounding():
    opt, x = jaxcg.mls(value_fn=LOSS), START
    state, changed = opt.init(x), []
    for k in range(8):
        value = LOSS(x) * (1 + 20 * np.finfo(float).eps) + (k == 2)
        updates, state = opt.update(jax.grad(LOSS)(x), state, x, value=value)
        x += updates
        changed.append(bool(state.info.objective_changed))
    assert changed[2] and not any(changed[4:])


def test_decayed_weights_on_a_fixed_loss_are_reported():
    """With the decay, the updates point uphill."""
    opt = optax.chain(
        optax.add_decayed_weights(0.5), jaxcg.mls(value_fn=lambda w: (w - 3) ** 2 / 2)
    )
    w, state, update = jnp.float32(2.5), opt.init(jnp.float32(2.5)), jax.jit(opt.update)
    for _ in range(3):
        updates, state = update(w - 3, state, w)
        assert state[1].info.failed and abs(updates) < 1e-6


def test_a_fixed_loss_that_cannot_be_lowered_is_reported():
    """The unknowns' scales differ by more than float32 can bridge without `scale`."""

    def loss(p):
        mean, between, within = p
        total = within + 4 * between
        misfit = (2e-6 + 4 * (mean - 3e-3) ** 2) / total
        return 3 * jnp.log(within) + 3e-6 / within + jnp.log(total) + misfit

    opt = jaxcg.auto(bounds=jaxcg.Bounds(np.array([-np.inf, 0, 1e-10])))
    _, losses, state = train(opt, loss, jnp.array([0, 1, 1], "float32"), 200)
    assert state.info.failed or losses[-1] < -50.56


def test_a_start_on_a_singular_bound():
    path = train(
        jaxcg.mls(bounds=jaxcg.Bounds(0)), lambda x: x - 3 * jnp.log(x), jnp.zeros(()), 12
    )[0]
    assert path[-1] == pytest.approx(3)
