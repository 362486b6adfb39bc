"""The problems on which time and memory are measured. Data go in as arguments, for every solver."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits, load_sample_image

from benchmarks.problems.problem import Problem


def softmax(dtype: type = np.float64) -> Problem:
    """Regularised multinomial regression on scikit-learn's digits, with 650 unknowns."""
    images, labels = load_digits(return_X_y=True)
    features = np.c_[images / 16, np.ones(len(images))]

    def loss(w: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
        logits = features @ w.reshape(65, 10)
        misfit = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
        return jnp.mean(misfit) + 5e-5 * jnp.sum(w**2)

    return Problem(loss, jnp.zeros(650, dtype), (jnp.asarray(features, dtype), jnp.asarray(labels)))


def quartic_loss(x: jax.Array, weights: jax.Array) -> jax.Array:
    return jnp.sum(weights * (x - 1) ** 2 / 2 + (x - 1) ** 4 / 4)


def quartic(n: int = 10**6, dtype: type = np.float64) -> Problem:
    """Separable and as cheap as an objective can be, so the solver's own work shows."""
    weights = jnp.asarray(np.geomspace(1, 300, n), dtype)
    return Problem(quartic_loss, jnp.zeros(n, dtype), (weights,))


def membrane(side: int = 1024, dtype: type = np.float64) -> Problem:
    """A loaded membrane of uneven tension on a stiffening bed. Neighbours are coupled."""
    random = np.random.default_rng(0)
    tension = 10 ** jax.image.resize(random.uniform(-1, 1.5, (32, 32)), (side, side), "linear")

    def loss(x: jax.Array, tension: jax.Array, load: jax.Array) -> jax.Array:
        u = x.reshape(side, side)
        squares = (u[1:, :-1] - u[:-1, :-1]) ** 2 + (u[:-1, 1:] - u[:-1, :-1]) ** 2
        return jnp.sum(tension[:-1, :-1] * squares) / 2 + jnp.sum(u**2 / 2 + u**4 / 4 - load * u)

    data = jnp.asarray(tension, dtype), jnp.asarray(3 * random.normal(size=(side, side)), dtype)
    return Problem(loss, jnp.zeros(side * side, dtype), data)


def denoising(side: int = 1024, dtype: type = np.float64) -> Problem:
    """Smoothed total variation on a photograph with added noise."""
    photo = load_sample_image("china.jpg").mean(axis=2) / 255
    clean = np.asarray(jax.image.resize(photo, (side, side), "linear"))
    noisy = jnp.asarray(clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape), dtype)

    def loss(x: jax.Array, noisy: jax.Array) -> jax.Array:
        u = x.reshape(side, side)
        down, across = u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]
        return jnp.sum((u - noisy) ** 2) / 2 + 0.3 * jnp.sum(jnp.sqrt(down**2 + across**2 + 1e-3))

    return Problem(loss, noisy.ravel(), (noisy,))


def curve_fits(count: int = 4096) -> Problem:
    """Fits of `a·exp(−b·t) + c` to noisy decays. `x0` and `args` have a leading batch axis."""
    random = np.random.default_rng(0)
    times = np.linspace(0, 4, 32)
    a, b, c = random.uniform([1, 0.5, -1], [3, 2, 1], (count, 3)).T[:, :, None]
    data = a * np.exp(-b * times) + c + 0.05 * random.normal(size=(count, times.size))

    def loss(x: jax.Array, data: jax.Array) -> jax.Array:
        return jnp.sum((x[0] * jnp.exp(-x[1] * times) + x[2] - data) ** 2)

    return Problem(loss, jnp.tile(jnp.array([1.0, 1.0, 0.0]), (count, 1)), (jnp.asarray(data),))
