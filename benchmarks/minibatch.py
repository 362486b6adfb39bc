"""Training with a new batch at every step: `jaxcg.mls()` beside `optax.lbfgs()` and Adam.

Each model sees 1,280 of scikit-learn's digits in batches of 128 for 30 epochs, in float32, with a
weight penalty of 5e-5. Adam gets the best of four rates for each model.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxcg
from benchmarks.tables import print_table
from benchmarks.timing import best_times

ROWS, BATCH, EPOCHS, SEEDS = 1280, 128, 30, 5
RATES = (1e-3, 3e-3, 1e-2, 3e-2)
Batch = tuple[jax.Array, jax.Array]


def classify(outputs: jax.Array, batch: Batch) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(outputs, batch[1]).mean()


def reconstruct(outputs: jax.Array, batch: Batch) -> jax.Array:
    return jnp.mean(jnp.sum((outputs - batch[0]) ** 2, axis=1))


def regress(outputs: jax.Array, batch: Batch) -> jax.Array:
    return jnp.mean((outputs[:, 0] - batch[1] / 3) ** 2)


def _convolution() -> list[Any]:
    layer = nn.Conv(8, (3, 3), padding="VALID")
    return [lambda x: x.reshape(-1, 8, 8, 1), layer, nn.relu, lambda x: x.reshape(len(x), -1)]


MODELS: dict[str, tuple[list[Any], Callable[[jax.Array, Batch], jax.Array]]] = {
    "64-64-10 tanh network": ([nn.Dense(64), nn.tanh, nn.Dense(10)], classify),
    "softmax regression": ([nn.Dense(10)], classify),
    "convolutional ReLU network": ([*_convolution(), nn.Dense(10)], classify),
    "64-16-64 autoencoder": ([nn.Dense(16), nn.tanh, nn.Dense(64)], reconstruct),
    "64-32-1 regression network": ([nn.Dense(32), nn.tanh, nn.Dense(1)], regress),
}


def train(name: str, make: Callable[[Any], Any], data: Batch, seed: Any, rate: Any) -> jax.Array:
    """The loss on all the data after training."""
    layers, misfit = MODELS[name]
    model, optimizer = nn.Sequential(layers), optax.with_extra_args_support(make(rate))

    def loss(params: Any, batch: Batch) -> jax.Array:
        penalty = 5e-5 * optax.tree.norm(params, squared=True)
        return misfit(model.apply(params, batch[0]), batch) + penalty

    def step(carry: Any, rows: jax.Array) -> tuple[Any, None]:
        params, state = carry
        batch = data[0][rows], data[1][rows]
        value, grad = jax.value_and_grad(loss)(params, batch)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=lambda p: loss(p, batch)
        )
        return (optax.apply_updates(params, updates), state), None

    first, shuffle = jax.random.split(jax.random.key(seed))
    order = jax.random.permutation(shuffle, jnp.tile(jnp.arange(ROWS), (EPOCHS, 1)), 1, True)
    params = model.init(first, data[0][:1])
    (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), order.reshape(-1, BATCH))
    return loss(params, data)


def compare(name: str, data: Batch) -> list[Any]:
    makers = {"mls": lambda _: jaxcg.mls(), "lbfgs": lambda _: optax.lbfgs(), "adam": optax.adam}
    runs = {k: jax.jit(functools.partial(train, name, make, data)) for k, make in makers.items()}

    def losses(optimizer: str, rate: float) -> np.ndarray:
        return np.array([runs[optimizer](seed, rate) for seed in range(SEEDS)])

    rate = min(RATES, key=lambda rate: losses("adam", rate).mean())
    found = {optimizer: losses(optimizer, rate) for optimizer in runs}
    times = best_times({k: functools.partial(run, 0, rate) for k, run in runs.items()}, 1, 5)
    cells = (f"{v.mean():.3g} ± {v.std():.1g} ({times[k][0]:.2f} s)" for k, v in found.items())
    return [name, *cells, float(found["mls"].mean() / found["adam"].mean())]


def rows() -> Iterator[list[Any]]:
    images, labels = load_digits(return_X_y=True)
    data = jnp.asarray(images[:ROWS] / 16, jnp.float32), jnp.asarray(labels[:ROWS])
    return (compare(name, data) for name in MODELS)


if __name__ == "__main__":
    header = ["model", "jaxcg.mls()", "optax.lbfgs()", "best Adam", "mls / Adam"]
    print_table(f"Final training loss over {SEEDS} seeds (time of one run)", header, rows())
