"""Models that are trained on minibatches, in float32. Each function takes a seed."""

import functools
from collections.abc import Callable
from itertools import pairwise
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from numpy.random import Generator, default_rng
from sklearn import datasets

CONTEXT = 32


class Task(NamedTuple):
    loss: Callable[[Any, Any], Array]
    """Of the parameters and a batch. The same function for every seed."""
    params: Any
    batches: Any
    """Stacked along the first axis."""
    held_out: Any


def single(array: Any) -> Array:
    return jnp.asarray(array, jnp.float32)


def normal(random: Generator, *shape: int, deviation: float | None = None) -> Array:
    return single(random.normal(size=shape) * (deviation or np.prod(shape[:-1]) ** -0.5))


def dense_layers(random: Generator, *widths: int) -> list[tuple[Array, Array]]:
    return [(normal(random, a, b), single(np.zeros(b))) for a, b in pairwise(widths)]


def product(inputs: Array, weights: Array) -> Array:
    """Weights in bfloat16 make a layer of that precision, as flax's `dtype` does."""
    if weights.dtype != jnp.bfloat16:
        return inputs @ weights
    return single(inputs.astype(weights.dtype) @ weights)


def with_bfloat16_layers(loss: Callable[[Any, Any], Array]) -> Callable[[Any, Any], Array]:
    """The parameters and the loss stay in float32."""

    def rounded(leaf: Array) -> Array:
        return leaf.astype(jnp.bfloat16) if leaf.ndim > 1 else leaf

    return lambda params, batch: loss(jax.tree.map(rounded, params), batch)


def perceptron(layers: Any, inputs: Array, activation: Any = jax.nn.relu) -> Array:
    for index, (weights, bias) in enumerate(layers):
        inputs = product(activation(inputs) if index else inputs, weights) + bias
    return inputs


def cross_entropy(logits: Array, labels: Array) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def shuffled_rows(random: Generator, rows: int, steps: int, size: int) -> Array:
    epochs = [random.permutation(rows) for _ in range(steps * size // rows + 1)]
    return jnp.asarray(np.concatenate(epochs)[: steps * size].reshape(steps, size))


@functools.cache
def digits() -> tuple[Array, Array]:
    images, labels = datasets.load_digits(return_X_y=True)
    return single(images / 16), jnp.asarray(labels)


def passages(random: Generator, *shape: int) -> Array:
    """Stretches of Python's reference manual, as ASCII codes."""
    words = " ".join(topics.values()).split()
    codes = np.frombuffer(" ".join(words).encode("ascii", "ignore"), np.uint8)
    starts = random.integers(0, codes.size - CONTEXT - 1, shape)
    return jnp.asarray(codes[np.add.outer(starts, np.arange(CONTEXT + 1))], jnp.int32)


def transformer(seed: int) -> Task:
    """Two blocks of width 48 that predict the next letter."""
    random, width, heads = default_rng(seed), 48, 3
    params: Any = {
        "letters": normal(random, 128, width, deviation=0.3),
        "places": normal(random, CONTEXT, width, deviation=0.1),
        "head": normal(random, width, 128, deviation=0.02),
    }
    params["blocks"] = [
        {
            "attend": normal(random, width, 3 * width),
            "mix": normal(random, width, width, deviation=0.02),
            "widen": normal(random, width, 4 * width),
            "narrow": normal(random, 4 * width, width, deviation=0.02),
            "gains": single(np.ones((2, width))),
        }
        for _ in range(2)
    ]

    def rms_norm(h: Array) -> Array:
        return h * jax.lax.rsqrt(jnp.mean(h**2, axis=-1, keepdims=True) + 1e-5)

    def loss(params: Any, text: Array) -> Array:
        h = single(params["letters"][text[:, :-1]] + params["places"])
        for block in params["blocks"]:
            projected = product(rms_norm(h) * block["gains"][0], block["attend"])
            parts = jnp.split(projected.reshape(-1, CONTEXT, heads, width), 3, axis=-1)
            attended = jax.nn.dot_product_attention(*parts, is_causal=True)
            h += product(attended.reshape(h.shape), block["mix"])
            wide = product(rms_norm(h) * block["gains"][1], block["widen"])
            h += product(jax.nn.relu(wide), block["narrow"])
        return cross_entropy(product(rms_norm(h), params["head"]), text[:, 1:])

    return Task(loss, params, passages(random, 1500, 16), passages(random, 512))


def diffusion(seed: int) -> Task:
    """A network that tells which noise was added to a point of a spiral."""
    random = default_rng(seed)

    def examples(*shape: int) -> tuple[Array, Array]:
        angle, level = 3 + 9 * random.random((*shape, 1)), random.random((*shape, 1)) ** 2
        noise = random.normal(size=(*shape, 2))
        seen = angle / 6 * np.concatenate([np.cos(angle), np.sin(angle)], -1) + level * noise
        return single(np.concatenate([seen, level, np.log(level + 1e-3) / 3], -1)), single(noise)

    def loss(layers: Any, batch: Any) -> Array:
        return jnp.mean((perceptron(layers, batch[0], jax.nn.gelu) - batch[1]) ** 2)

    return Task(loss, dense_layers(random, 4, 64, 64, 64, 2), examples(4000, 64), examples(8192))


def recommender(seed: int) -> Task:
    """Embeddings of 1,500 users and items, most of them rare. It starts on a plateau."""
    random, count = default_rng(seed), 1500
    tastes, traits = random.normal(size=(2, count, 4))
    popularity = np.arange(1, count + 1) ** -0.8

    def ratings(*shape: int) -> tuple[Array, Array, Array]:
        users, items = random.choice(count, (2, *shape), p=popularity / popularity.sum())
        stars = np.sum(tastes[users] * traits[items], -1) + 0.5 * random.normal(size=shape)
        return jnp.asarray(users), jnp.asarray(items), single(stars)

    def loss(tables: Any, batch: Any) -> Array:
        users, items, stars = batch
        return jnp.mean((jnp.sum(tables[0][users] * tables[1][items], -1) - stars) ** 2)

    tables = [normal(random, count, 8, deviation=0.1) for _ in range(2)]
    return Task(loss, tables, ratings(3000, 128), ratings(20_000))


def picture(seed: int) -> Task:
    """A network of sines from a pixel's place to its colour."""
    random = default_rng(seed)
    photo = datasets.load_sample_image("flower.jpg")[100:356:2, 200:456:2] / 255

    def pixels(*shape: int) -> tuple[Array, Array]:
        places = random.integers(0, 128, (*shape, 2))
        return single(15 * (places / 64 - 1)), single(photo[places[..., 0], places[..., 1]])

    def loss(layers: Any, batch: Any) -> Array:
        return jnp.mean((perceptron(layers, batch[0], jnp.sin) - batch[1]) ** 2)

    return Task(loss, dense_layers(random, 2, 64, 64, 64, 3), pixels(2000, 128), pixels(8192))


def raw_table(seed: int) -> Task:
    """The diabetes data, with a summed loss and targets in the hundreds. Judged on all rows."""
    random = default_rng(seed)
    patients, outcomes = map(single, datasets.load_diabetes(return_X_y=True))

    def loss(layers: Any, rows: Array) -> Array:
        return jnp.sum((perceptron(layers, patients[rows])[:, 0] - outcomes[rows]) ** 2)

    layers, count = dense_layers(random, 10, 16, 1), len(outcomes)
    return Task(loss, layers, jnp.asarray(random.integers(0, count, (2000, 16))), jnp.arange(count))


def recurrent(seed: int) -> Task:
    """A gated recurrent unit that predicts the next letter."""
    random, width = default_rng(seed), 48
    params = {
        "letters": normal(random, 128, 3 * width, deviation=0.3),
        "recur": normal(random, width, 3 * width),
        "head": normal(random, width, 128, deviation=0.05),
        "prior": single(np.zeros(128)),
    }

    def loss(params: Any, text: Array) -> Array:
        def cell(h: Array, letter: Array) -> tuple[Array, Array]:
            own, new = jnp.split(product(h, params["recur"]), 3, -1), jnp.split(letter, 3, -1)
            reset, keep = jax.nn.sigmoid(own[0] + new[0]), jax.nn.sigmoid(own[1] + new[1])
            h += keep * (jnp.tanh(new[2] + reset * own[2]) - h)
            return h, h

        blank = single(np.zeros((len(text), width)))
        states = jax.lax.scan(cell, blank, params["letters"][text[:, :16].T])[1]
        return cross_entropy(product(states, params["head"]) + params["prior"], text[:, 1:17].T)

    return Task(loss, params, passages(random, 1000, 16), passages(random, 1024))


def variational(seed: int) -> Task:
    """A variational autoencoder of digits."""
    random, (images, _) = default_rng(seed), digits()

    def loss(params: Any, batch: Any) -> Array:
        seen, noise = images[batch[0]], batch[1]
        mean, log_deviation = jnp.split(perceptron(params[0], seen), 2, -1)
        decoded = perceptron(params[1], mean + jnp.exp(log_deviation) * noise)
        divergence = (mean**2 + jnp.exp(2 * log_deviation) - 1) / 2 - log_deviation
        return jnp.mean(jnp.sum((decoded - seen) ** 2, -1) / (2 * 0.15**2) + divergence.sum(-1))

    params = [dense_layers(random, 64, 64, 16), dense_layers(random, 8, 64, 64)]
    batches = shuffled_rows(random, 1500, 2000, 32), single(random.normal(size=(2000, 32, 8)))
    unseen = jnp.tile(jnp.arange(1500, len(images)), 4)
    return Task(loss, params, batches, (unseen, single(random.normal(size=(unseen.size, 8)))))


def convolutional(seed: int) -> Task:
    """Three convolutions that take the noise off patches of a photograph."""
    random = default_rng(seed)
    photo = datasets.load_sample_image("china.jpg").mean(2) / 255
    windows = np.lib.stride_tricks.sliding_window_view(photo, (12, 12))

    def model(dtype: Any) -> nn.Module:
        first, second, last = (nn.Conv(width, (3, 3), dtype=dtype) for width in (12, 12, 1))
        return nn.Sequential([first, nn.relu, second, nn.relu, last])

    def patches(*shape: int) -> tuple[Array, Array]:
        clean = windows[tuple(random.integers(0, side, shape) for side in windows.shape[:2])]
        noisy = clean + 0.15 * random.normal(size=clean.shape)
        return single(noisy[..., None]), single(clean[..., None])

    def loss(params: Any, batch: Any) -> Array:
        dtype = params["params"]["layers_0"]["kernel"].dtype
        return jnp.mean((model(dtype).apply(params, batch[0]) - batch[1]) ** 2)

    params = model(jnp.float32).init(jax.random.key(seed), patches(1)[0])
    return Task(loss, params, patches(1000, 8), patches(1024))


def batch_norm(seed: int) -> Task:
    """A deep classifier of noisy digits, with each layer normalised over the batch."""
    random, (images, labels) = default_rng(seed), digits()

    def examples(*shape: int) -> tuple[Array, Array]:
        rows = random.integers(0, len(labels), shape)
        return images[rows] + 0.5 * single(random.normal(size=(*shape, 64))), labels[rows]

    def loss(params: Any, batch: Any) -> Array:
        h = batch[0]
        for (weights, bias), gain in zip(params["layers"], params["gains"], strict=False):
            h = jax.nn.relu(gain * jax.nn.standardize(product(h, weights), axis=0) + bias)
        return cross_entropy(perceptron(params["layers"][-1:], h), batch[1])

    layers = dense_layers(random, 64, 64, 64, 64, 10)
    params = {"layers": layers, "gains": single(np.ones((3, 64)))}
    return Task(loss, params, examples(2000, 32), examples(8192))


def mixture_density(seed: int) -> Task:
    """A network that gives a mixture of five Gaussians for the inverse of a wavy function."""
    random = default_rng(seed)

    def examples(*shape: int) -> tuple[Array, Array]:
        cause = random.uniform(-3, 3, (*shape, 1))
        effect = cause + 2 * np.sin(2 * cause) + 0.3 * random.normal(size=cause.shape)
        return single(effect), single(cause)

    def loss(layers: Any, batch: Any) -> Array:
        logits, means, log_deviations = jnp.split(perceptron(layers, batch[0], jnp.tanh), 3, -1)
        densities = jax.scipy.stats.norm.logpdf(batch[1], means, jnp.exp(log_deviations))
        return -jnp.mean(jax.nn.logsumexp(jax.nn.log_softmax(logits) + densities, axis=-1))

    return Task(loss, dense_layers(random, 1, 32, 32, 15), examples(3000, 32), examples(8192))


def _on_digits(layers: list[Any], misfit: Callable[..., Array], seed: int) -> Task:
    """Thirty epochs of 1,280 digits with a weight penalty, judged on those same digits."""
    (images, labels), model = digits(), nn.Sequential(layers)

    def loss(params: Any, rows: Array) -> Array:
        penalty = 5e-5 * optax.tree.norm(params, squared=True)
        return misfit(model.apply(params, images[rows]), images[rows], labels[rows]) + penalty

    params = model.init(jax.random.key(seed), images[:1])
    return Task(loss, params, shuffled_rows(default_rng(seed), 1280, 300, 128), jnp.arange(1280))


def _classify(outputs: Array, _: Array, labels: Array) -> Array:
    return cross_entropy(outputs, labels)


def _reconstruct(outputs: Array, images: Array, _: Array) -> Array:
    return jnp.mean(jnp.sum((outputs - images) ** 2, axis=1))


def _regress(outputs: Array, _: Array, labels: Array) -> Array:
    return jnp.mean((outputs[:, 0] - labels / 3) ** 2)


def _convolution() -> list[Any]:
    layer = nn.Conv(8, (3, 3), padding="VALID")
    return [lambda x: x.reshape(-1, 8, 8, 1), layer, nn.relu, lambda x: x.reshape(len(x), -1)]


TUNED_ON = [transformer, diffusion, recommender, picture, raw_table, recurrent, variational]
# Of the minibatch rule's constants, only the plain share was chosen with one of these in view.
UNSEEN = [convolutional, batch_norm, mixture_density]
ON_DIGITS = {
    name: functools.partial(_on_digits, layers, misfit)
    for name, layers, misfit in [
        ("64-64-10 tanh network", [nn.Dense(64), nn.tanh, nn.Dense(10)], _classify),
        ("softmax regression", [nn.Dense(10)], _classify),
        ("convolutional ReLU network", [*_convolution(), nn.Dense(10)], _classify),
        ("64-16-64 autoencoder", [nn.Dense(16), nn.tanh, nn.Dense(64)], _reconstruct),
        ("64-32-1 regression network", [nn.Dense(32), nn.tanh, nn.Dense(1)], _regress),
    ]
}
