"""`jaxcg.mls()` on batches that have made line searches diverge. All in float32."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from batches import at, run, squares, with_bits
from common import import_nnx

import jaxcg
from benchmarks.problems import training as training_tasks
from benchmarks.problems.training import (
    cross_entropy,
    dense_layers,
    perceptron,
    shuffled_rows,
    single,
)

IMAGES, LABELS = training_tasks.digits()
EVERY_ROW = np.arange(1280)


def network_loss(layers, rows):
    return cross_entropy(perceptron(layers, IMAGES[rows]), LABELS[rows])


def network(seed=0):
    return dense_layers(np.random.default_rng(seed), 64, 32, 10)


def rows(steps, size):
    return shuffled_rows(np.random.default_rng(1), 1280, steps, size)


def scores_in_training(loss, judge, params, batches, count):
    """Return `judge(params)` after each of `count` equal stretches of training."""
    opt = jaxcg.mls()

    def stretch(carry, batches):
        carry = at(run(opt, loss, carry[0], batches, carry[1]), -1)
        return carry, judge(carry[0])

    stretches = jax.tree.map(lambda leaf: leaf.reshape(count, -1, *leaf.shape[1:]), batches)
    return jax.lax.scan(stretch, (params, opt.init(params)), stretches)[1]


def on_all_digits(layers):
    return network_loss(layers, EVERY_ROW)


def test_batches_that_can_be_fitted_exactly():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(1000, 5))
    signs = np.sign(inputs @ random.normal(size=5) + random.logistic(size=1000))
    signed = single(signs[:, None] * inputs)

    def loss(w, rows):
        return jnp.mean(jnp.logaddexp(0, -signed[rows] @ w))

    start, everything = single(np.zeros(5)), np.arange(1000)
    path = run(jaxcg.mls(), loss, start, random.integers(0, 1000, (2000, 8)))[0]
    assert loss(path[-1], everything) < 1.03 * jaxcg.minimize(loss, start, everything).fun


def test_one_example_a_step():
    """Nine equal batches in a row look like a fixed loss, whose minimum is infinite."""
    tenth = np.where(np.arange(3000) % 10 == 9, -1, 1)
    orders = [tenth, np.roll(tenth, 1), *map(np.random.default_rng(0).permutation, 4 * [tenth])]

    def weights(labels):
        return run(jaxcg.mls(), lambda w, y: jnp.logaddexp(0, -y * w), single(0), labels)[0]

    paths = jax.vmap(weights)(single(orders))
    np.testing.assert_allclose(paths[:2, [500, -1]], np.log(9), atol=0.2)
    # In a random order the last few labels move the weight by 0.3, so take its usual place.
    errors = np.abs(np.median(paths[:, 1500:], axis=1) - np.log(9))
    # Sixteen equal batches at the start are not taken back, so that run must return from 40.
    is_long = np.argmin(orders, axis=1) >= 16
    assert is_long.sum() == 1 and paths[is_long].max() > 30
    assert errors[~is_long].max() < 0.2 and errors[is_long].max() < 0.6


@pytest.mark.parametrize(("share", "size"), [(0.01, 1), (0.002, 4)])
def test_a_rare_class(share, size):
    """Most batches have next to no gradient, and must not set the rate for the others."""
    random = np.random.default_rng(0)
    signed = np.where(random.random((8, 20_000, size)) < share, -1, 1)
    signed = single(signed * random.normal(1, 0.02, signed.shape))

    def weights(signed):
        return run(jaxcg.mls(), lambda w, y: jnp.logaddexp(0, -y * w).mean(), single(0), signed)[0]

    np.testing.assert_allclose(jax.vmap(weights)(signed)[:, -1], -np.log(share), rtol=0.3)


def test_a_long_run():
    losses = scores_in_training(network_loss, on_all_digits, network(), rows(12_000, 32), 120)
    assert losses[29:].max() < 0.01


@pytest.mark.parametrize(
    "disguise", [lambda f: f - 1e4, lambda f: f.astype("bfloat16")], ids=["shifted", "bfloat16"]
)
def test_a_loss_with_few_digits(disguise):
    def loss(layers, rows):
        return disguise(network_loss(layers, rows))

    assert scores_in_training(loss, on_all_digits, network(), rows(3000, 32), 10)[4:].max() < 0.01


def test_a_loss_in_other_units_gives_the_same_run():
    def losses(unit):
        def loss(layers, rows):
            return unit * network_loss(layers, rows)

        return scores_in_training(loss, on_all_digits, network(), rows(60, 32), 6)

    # Other units than powers of two change the rounding, which training can amplify to some 3%.
    tiny, usual, huge = jax.lax.map(losses, single([2**-27, 1, 2**27]))
    np.testing.assert_allclose([tiny, huge], [usual, usual], rtol=1e-4)
    assert usual[-1] < 0.5


def test_dropout_and_batch_norm():
    nnx = import_nnx()
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Linear(64, 32, rngs=rngs),
        nnx.BatchNorm(32, rngs=rngs),
        nnx.relu,
        nnx.Dropout(0.2, rngs=rngs),
        nnx.Linear(32, 10, rngs=rngs),
    )
    optimizer = nnx.Optimizer(model, jaxcg.mls(), wrt=nnx.Param)

    @nnx.scan(in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)
    def train(both, rows):
        model, optimizer = both

        def loss(model):
            return cross_entropy(model(IMAGES[rows]), LABELS[rows])

        graph, _, others = nnx.split(nnx.clone(model), nnx.Param, ...)
        value, grads = nnx.value_and_grad(loss)(model)
        optimizer.update(
            model,
            grads,
            value=value,
            value_fn=lambda p: loss(nnx.merge(graph, p, others, copy=True)),
        )
        return both

    train((model, optimizer), rows(1500, 128))
    model.eval()
    assert cross_entropy(model(IMAGES[:1280]), LABELS[:1280]) < 0.02


def test_a_long_run_on_few_examples_keeps_what_the_network_knew():
    """Their loss soon rounds to zero, and from then on the gradient is rounding too."""
    order = np.random.default_rng(0).permutation(len(LABELS))
    known, few = order[:1500], order[1500:1600]
    adam = optax.with_extra_args_support(optax.adam(3e-3))
    trained = at(run(adam, network_loss, network(), known[rows(2000, 32)])[0], -1)

    def accuracy_and_size(layers):
        is_right = perceptron(layers, IMAGES[known]).argmax(1) == LABELS[known]
        return jnp.stack([is_right.mean(), optax.tree.norm(layers)])

    batches = few[np.random.default_rng(1).integers(0, 100, (20_000, 16))]
    accuracy, size = scores_in_training(network_loss, accuracy_and_size, trained, batches, 100)[-1]
    assert accuracy > 0.94 and size < 1.6 * optax.tree.norm(trained)


@pytest.mark.parametrize("hidden", [(), (32,)], ids=["linear", "network"])
def test_a_policy_gradient_whose_batches_have_no_minimum(hidden):
    """REINFORCE on a bandit with ten arms. Adam at a rate of 0.01 reaches about 0.96."""
    random, opt = np.random.default_rng(0), jaxcg.mls()
    payoffs, unseen = single(random.normal(size=(8, 10)) / 3), single(random.normal(size=(2000, 8)))

    def policy(layers, contexts):
        return jax.nn.log_softmax(perceptron(layers, contexts, jnp.tanh))

    def step(carry, key):
        (layers, state), keys = carry, jax.random.split(key, 3)
        contexts = jax.random.normal(keys[0], (64, 8), "float32")
        chosen = np.arange(64), jax.random.categorical(keys[1], policy(layers, contexts))
        rewards = (contexts @ payoffs)[chosen] + 0.3 * jax.random.normal(keys[2], (64,), "float32")

        def loss(layers):
            return -jnp.mean((rewards - rewards.mean()) * policy(layers, contexts)[chosen])

        value, grads = jax.value_and_grad(loss)(layers)
        updates, state = opt.update(grads, state, layers, value=value, value_fn=loss)
        return (optax.apply_updates(layers, updates), state), None

    start = dense_layers(random, 8, *hidden, 10)
    start = start if hidden else optax.tree.zeros_like(start)

    def share_of_best(key):
        layers = jax.lax.scan(step, (start, opt.init(start)), jax.random.split(key, 2000))[0][0]
        rewards = unseen @ payoffs
        return jnp.sum(jnp.exp(policy(layers, unseen)) * rewards) / rewards.max(1).sum()

    shares = jax.lax.map(share_of_best, jax.random.split(jax.random.key(0), 5))
    assert shares.mean() > 0.95 and shares.min() > 0.92


def test_a_short_last_batch():
    def loss(layers, batch):
        logits, used = perceptron(layers, IMAGES[batch]), single(batch < 1284)
        each = optax.softmax_cross_entropy_with_integer_labels(logits, LABELS[batch])
        return jnp.sum(used * each) / jnp.sum(used)

    random, padding = np.random.default_rng(0), np.arange(1284, 1408)
    batches = np.reshape([[*random.permutation(1284), *padding] for _ in range(40)], (-1, 128))
    losses = scores_in_training(loss, on_all_digits, network(), batches, len(batches))
    assert (losses[10::11] / losses[9::11]).max() < 2 and losses[-1] < 0.02


@pytest.mark.parametrize("when", [100, 400])
def test_one_wild_batch(when):
    random = np.random.default_rng(0)
    inputs = np.stack([random.normal(size=(600, 16)), np.ones((600, 16))], -1)
    tame = single(np.dstack([inputs, inputs @ [2, 1] + 0.1 * random.normal(size=(600, 16))]))
    path = run(jaxcg.mls(), squares, single([0, 0]), tame.at[when, :, -1].add(1e4))[0]
    losses = jax.vmap(squares, (0, None))(path[when - 1 :], tame[:50])
    assert losses.max() < 0.1 and losses[-1] < 0.012


def test_a_model_that_is_trained_already():
    random = np.random.default_rng(0)
    labels = jnp.where(random.random(1280) < 0.2, random.integers(0, 10, 1280), LABELS[:1280])

    def loss(layers, rows):
        penalty = 1e-3 * optax.tree.norm(layers, squared=True)
        return cross_entropy(perceptron(layers, IMAGES[rows], jnp.tanh), labels[rows]) + penalty

    fit = jaxcg.minimize(loss, network(), EVERY_ROW, tol=1e-4, maxiter=300)
    losses = scores_in_training(loss, lambda p: loss(p, EVERY_ROW), fit.x, rows(1000, 16), 500)
    assert losses.max() < 1.25 * fit.fun and losses[-1] < 1.03 * fit.fun


def test_a_start_on_a_plateau():
    """Adam at its best rate, 0.01, is the yardstick."""
    loss, params, batches, held_out = training_tasks.recommender(0)
    batches = at(batches, slice(600))
    adam = run(optax.with_extra_args_support(optax.adam(0.01)), loss, params, batches)[0]
    ours = scores_in_training(loss, lambda p: loss(p, held_out), params, batches, 6)
    assert ours[-1] < 1.05 * loss(at(adam, -1), held_out) < loss(params, held_out) / 2


@pytest.mark.parametrize("noise", [0.01, 1.0])
def test_decayed_weights_before_it_act_as_before_adam(noise):
    """The gradient `w − 3` and the decay `w/2` cancel at 2."""
    opt = optax.chain(optax.add_decayed_weights(0.5), jaxcg.mls())
    centres = single(np.random.default_rng(0).normal(3, noise, 2000))
    path = run(opt, lambda w, centre: (w - centre) ** 2 / 2, single(2.5), centres)[0]
    # At the larger noise a single iterate scatters by 0.1.
    assert path[1000:].mean() == pytest.approx(2, abs=0.05)


def test_the_state_grows_by_no_vector():
    sizes = [leaf.size for leaf in jax.tree.leaves(jaxcg.mls().init(np.zeros(1000)))]
    assert sizes.count(1000) == 4 and max(sizes) == 1000


MISFITS = [
    lambda outputs, targets: (outputs - targets) ** 2,
    lambda outputs, targets: jnp.abs(outputs - targets),
    lambda outputs, targets: jnp.logaddexp(0, -jnp.sign(targets) * outputs),
    lambda outputs, targets: jax.nn.relu(1 - jnp.sign(targets) * outputs),
    lambda outputs, targets: jnp.exp(outputs) - jnp.abs(targets) * outputs,
]
ACTIVATIONS = [lambda h: h, jnp.tanh, jax.nn.relu]
# Of float32, of float16 and a GPU's matrix products, and of bfloat16.
MANTISSA_BITS = [23, 10, 7]


@functools.partial(jax.jit, static_argnums=0)
def random_training(size, layers, inputs, targets, batches, misfit, activation, precision, unit):
    def rounded(array):
        roundings = [functools.partial(with_bits, bits=bits) for bits in MANTISSA_BITS]
        return jax.lax.switch(precision, roundings, array)

    def loss(layers, rows):
        (first, bias), (second, offset) = jax.tree.map(rounded, layers)
        hidden = jax.lax.switch(activation, ACTIVATIONS, rounded(inputs[rows]) @ first + bias)
        outputs = rounded(rounded(hidden) @ second + offset)
        return unit * jnp.mean(jax.lax.switch(misfit, MISFITS, outputs[:, 0], targets[rows]))

    def judge(layers):
        return loss(layers, np.arange(len(inputs))) / unit

    return judge(layers), scores_in_training(loss, judge, layers, batches[:, :size], 20)


@pytest.mark.parametrize("size", [1, 3, 128])
def test_the_loss_never_runs_away_on_random_models(size):
    # At size 1, draw 137 is a hinge loss on which a hundred batches in a row have no gradient.
    # In 330 dead units make many batches alike, and in 467 and 1826 the first batches all agree.
    hard = [137, 330, 467, 1826]
    for seed in [*hard, *range(int(os.environ.get("JAXCG_DRAWS", 15)))]:
        random = np.random.default_rng([size, seed])
        inputs = random.standard_t(5, size=(600, 6)) * 10 ** random.uniform(-1.5, 0, 6)
        targets = np.tanh(inputs @ random.normal(size=6) * 3) + random.normal()
        targets += random.choice([0, 0.1, 1, 3]) * random.standard_t(5, size=600)
        kinds = random.integers(len(MISFITS)), random.integers(len(ACTIVATIONS))
        layers = jax.tree.map(lambda leaf: leaf / 2, dense_layers(random, 6, 8, 1))
        data = single(inputs), single(targets), random.integers(0, 600, (2000, size))
        unit = single(10 ** random.uniform(-8, 8))
        kinds = *kinds, 0 if seed in hard else int(random.integers(len(MANTISSA_BITS)))
        first, later = random_training(size, layers, *data, *kinds, unit)
        margin = abs(first) + 1e-3
        assert later.max() < first + 3 * margin, (seed, kinds)
        assert later[-5:].min() < first + 0.1 * margin, (seed, kinds)
