"""The optimizers inside other packages."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import import_nnx, logistic_problem, train
from flax.training.train_state import TrainState

import jaxcg

LOSS, START = logistic_problem()
INPUTS = np.random.default_rng(0).normal(size=(30, 3)).astype("float32")
TARGETS = INPUTS @ np.float32([[1], [-2], [3]]) + 4


def misfit(predictions):
    return jnp.mean((predictions - TARGETS) ** 2)


def test_flax_train_state():
    model = nn.Dense(1)

    def loss(params):
        return misfit(model.apply(params, INPUTS))

    params = model.init(jax.random.key(0), INPUTS)
    state = TrainState.create(apply_fn=model.apply, params=params, tx=jaxcg.mls(value_fn=loss))
    step = jax.jit(lambda s: s.apply_gradients(grads=jax.grad(loss)(s.params)), donate_argnums=0)
    for _ in range(10):
        state = step(state)
    assert loss(state.params) < 1e-8


@pytest.mark.parametrize("method", ["mls", "auto"])
def test_flax_nnx(method):
    nnx = import_nnx()
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, jaxcg.optimizer(method), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        graph, _ = nnx.split(model)
        value, grads = nnx.value_and_grad(lambda m: misfit(m(INPUTS)))(model)
        optimizer.update(
            model,
            grads,
            value=value,
            grad=grads,
            value_fn=lambda p: misfit(nnx.merge(graph, p)(INPUTS)),
        )

    for _ in range(10):
        step(model, optimizer)
    assert misfit(model(INPUTS)) < 1e-8


def test_equinox_with_none_leaves():
    model = eqx.nn.MLP(3, 1, 8, 1, jnp.tanh, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_inexact_array)

    def loss(params):
        return misfit(jax.vmap(eqx.combine(params, static))(INPUTS))

    assert train(jaxcg.mls(), loss, params, 100)[1][-1] < 1e-3 * loss(params)


def test_inject_hyperparams():
    injected = optax.inject_hyperparams(jaxcg.mls)(t=1.0)
    path = train(injected, LOSS, START, 6)[0]
    np.testing.assert_allclose(path, train(jaxcg.mls(t=1.0), LOSS, START, 6)[0], atol=1e-12)

    state = injected.init(START)
    state.hyperparams["t"] = jnp.array(500.0)
    assert np.abs(train(injected, LOSS, START, 6, state)[0] - path).max() > 1e-4

    sized = optax.inject_hyperparams(jaxcg.lbfgs, static_args="memory")(memory=3)
    assert train(sized, LOSS, START, 6)[1][-1] < LOSS(START)
    assert optax.inject_hyperparams(jaxcg.optimizer)("mls").init(START).inner_state.count == 0


def test_apply_if_finite():
    opt = optax.apply_if_finite(jaxcg.mls(), 3)
    path, _, state = train(opt, LOSS, START, 4)
    np.testing.assert_allclose(path, train(jaxcg.mls(), LOSS, START, 4)[0], atol=1e-12)
    updates, state = opt.update(START * jnp.nan, state, path[-1], value_fn=LOSS)
    assert (state.notfinite_count, np.abs(updates).max()) == (1, 0)


def test_multi_steps_with_a_loss_over_all_its_batches():
    parts = [lambda x: 2 * LOSS(x) - jnp.sum(x), jnp.sum]
    opt = optax.MultiSteps(jaxcg.mls(value_fn=LOSS), 2)
    x, state, update = START, opt.init(START), jax.jit(opt.update)
    for part in 4 * parts:
        updates, state = update(jax.grad(part)(x), state, x)
        x += updates
    np.testing.assert_allclose(x, train(jaxcg.mls(), LOSS, START, 4)[0][-1], atol=1e-5)
