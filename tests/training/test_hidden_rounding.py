"""Losses that are coarser than their dtype, and `info.failed` where nothing can be learned."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from batches import BATCHES, at, run, squares, with_bits

import jaxcg
from jaxcg._training.profile import Profile, judge


def ten_bit_product(a, b, *axes, **options):
    return jax.lax.dot_general(with_bits(a, 10), with_bits(b, 10), *axes, **options)


LAYERS = {
    "float32": {},
    "bfloat16": {"dtype": "bfloat16"},
    "float16": {"dtype": "float16"},
    "ten bits": {"dot_general": ten_bit_product},
}


@functools.cache
def losses_of_seeds(kind):
    """Return each seed's loss after 300 updates, and whether any but the first few failed."""
    model = nn.Sequential([nn.Dense(32, **LAYERS[kind]), nn.gelu, nn.Dense(1, **LAYERS[kind])])

    def loss(params, inputs):
        targets = jnp.sin(inputs[..., 0]) + inputs[..., 1] * inputs[..., 2] / 2
        return jnp.mean((model.apply(params, inputs)[..., 0] - targets) ** 2)

    def train(seed):
        inputs = jax.random.normal(jax.random.key(seed), (300, 32, 10), "float32")
        path, states = run(jaxcg.mls(), loss, model.init(jax.random.key(~seed), inputs[0]), inputs)
        return loss(at(path, -1), inputs[:50]), states.info.failed[2:].any()

    return jax.lax.map(train, jnp.arange(30))


@pytest.mark.parametrize("kind", list(LAYERS)[1:])
def test_coarse_layers_learn_as_float32_does_on_every_seed(kind):
    (losses, failed), (usual, _) = losses_of_seeds(kind), losses_of_seeds("float32")
    assert losses.max() < 1.5 * usual.max() < 0.2 and not failed.any()
    assert np.median(losses) == pytest.approx(np.median(usual), rel=0.25)


def test_a_fit_that_has_reached_its_rounding_still_learns_a_new_task():
    model = nn.Sequential([nn.Dense(32, dtype="bfloat16"), nn.gelu, nn.Dense(1, dtype="bfloat16")])

    def loss(params, batch):
        return jnp.mean((model.apply(params, batch[0])[..., 0] - batch[1]) ** 2)

    inputs = np.float32(np.random.default_rng(0).normal(size=(4000, 32, 10)))
    targets = 3 + np.concatenate([inputs[:3200, :, 0] / 2, np.sin(2 * inputs[3200:, :, 1])])
    path = run(jaxcg.mls(), loss, model.init(jax.random.key(0), inputs[0]), (inputs, targets))[0]
    assert loss(at(path, 3199), (inputs[:50], targets[:50])) < 1e-3
    assert loss(at(path, -1), (inputs[-50:], targets[-50:])) < 0.15


def test_a_rate_that_rounding_swallows_grows_again():
    """As in a checkpoint whose rate had collapsed."""

    def loss(x, batch):
        return squares(with_bits(x, 7), batch)

    batches = np.float32(np.tile(BATCHES, (15, 1, 1)))
    path, states = run(jaxcg.mls(), loss, np.full(5, 3, "float32"), batches[:4])
    state = at(states, -1)
    state.carried["course"]["next_step"] *= 1e-5
    path = run(jaxcg.mls(), loss, path[-1], batches, state)[0]
    assert loss(path[-1], batches) < 1.2


def test_a_gradient_that_leads_uphill_is_reported():
    def loss(x, batch):
        return squares(2 * jax.lax.stop_gradient(x) - x, batch)

    path, states = run(jaxcg.mls(), loss, np.zeros(5), BATCHES)
    assert squares(path[-1], BATCHES) >= squares(path[1], BATCHES)
    assert states.info.failed[10:].all()


def test_a_loss_that_stops_answering_is_reported_until_it_answers_again():
    def loss(x, batch):
        value, is_stuck = squares(x, batch[0]), batch[1]
        return value + is_stuck * jax.lax.stop_gradient(squares(0 * x, batch[0]) - value)

    is_stuck = np.repeat([0.0, 1, 0], [100, 700, 600])
    path, states = run(jaxcg.mls(), loss, np.zeros(5), (np.tile(BATCHES, (7, 1, 1)), is_stuck))
    failed = states.info.failed
    assert not failed[:100].any() and failed[700:800].all() and not failed[1200:].any()
    assert squares(path[-1], BATCHES) < 1.2


SHARES = np.linspace(0, 1, 9)


@pytest.mark.parametrize(
    ("values", "predicted", "error"),
    [
        # The minimum is at half of the step, so the right one is a third: 1 − 3 = −2.
        (1 - SHARES + SHARES**2, 1, -2),
        (1 - SHARES + SHARES**2 / 3, 1, 0),
        # A kink and a wall are no rounding, however small the predicted fall.
        (1 + np.abs(SHARES - 0.25), 1e-3, -2),
        (1 + np.exp(20 * SHARES), 1e-3, -2),
        (1 + 1e-3 * np.array([0, 1, -1, 2, 0, 1, 0, 2, 3]), 1e-3, 1),
        # The same zigzag under a large predicted fall is a wave of the loss itself.
        (1 + 1e-3 * np.array([0, 1, -1, 2, 0, 1, 0, 2, 3]), 1, -2),
        # A jump at the start is rounding, unless the step is so long that it reaches a plateau.
        (1 + 0.01 * (SHARES > 0), 1e-3, 1),
        (1 - 0.01 * (SHARES > 0), 1e-3, 1),
        (1 + 0.01 * (SHARES > 0), 0.05, -2),
        # Below zero, a true parabola is followed, and one that opens downwards is not.
        (-SHARES + SHARES**2 / 6, 1, 0.5),
        (-SHARES - SHARES**2 / 16, 1, -1),
        (5 - SHARES - SHARES**2 / 16, 1, 1),
    ],
)
def test_the_verdict_on_a_line_that_is_known_in_closed_form(values, predicted, error):
    verdict = judge(Profile(jnp.array(values), jnp.bool_(True), predicted), 1e-7)
    assert verdict.is_informative and verdict.log_error == pytest.approx(error, abs=1e-9)
