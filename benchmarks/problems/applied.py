"""Problems of the kinds that users bring: raw features, sparse counts, images and rough media.

Each takes a seed, and is built in the precision that JAX is set to.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from sklearn import datasets

from benchmarks.problems.problem import Problem


def as_problem(loss: Callable[..., Array], x0: Any, *data: Any) -> Problem:
    return Problem(loss, jnp.asarray(x0, float), tuple(map(jnp.asarray, data)))


def with_intercept(features: np.ndarray) -> np.ndarray:
    return np.column_stack([features, np.ones(len(features))])


def zipf(random: np.random.Generator, kinds: int, count: int, power: float = 1.0) -> np.ndarray:
    frequency = 1 / np.arange(1, kinds + 1) ** power
    return random.choice(kinds, count, p=frequency / frequency.sum())


def raw_logistic(seed: int = 0) -> Problem:
    """The breast cancer data as measured, with features from 10⁻³ to 10³."""
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    rows = np.random.default_rng(seed).random(len(labels)) < 0.9

    def loss(w: Array, features: Array, signs: Array) -> Array:
        return jnp.sum(jnp.logaddexp(0, -signs * (features @ w))) + w[:-1] @ w[:-1] / 2

    return as_problem(loss, np.zeros(31), with_intercept(features)[rows], 2.0 * labels[rows] - 1)


def raw_softmax(seed: int = 0) -> Problem:
    """Ten digits from pixel counts of 0 to 16."""
    images, labels = datasets.load_digits(return_X_y=True)
    rows = np.random.default_rng(seed).random(len(labels)) < 0.5

    def loss(w: Array, features: Array, targets: Array) -> Array:
        return w @ w / 2 - jnp.sum(targets * jax.nn.log_softmax(features @ w.reshape(65, 10)))

    return as_problem(loss, np.zeros(650), with_intercept(images)[rows], np.eye(10)[labels[rows]])


def text_logistic(seed: int = 0, n: int = 30_000) -> Problem:
    """Documents of twenty words, a few of them common and most rare."""
    random = np.random.default_rng(seed)
    words = zipf(random, n, 160_000).reshape(-1, 20)
    signs = np.sign(random.normal(size=n)[words].sum(1) + 2 * random.logistic(size=len(words)))

    def loss(w: Array, words: Array, signs: Array) -> Array:
        return jnp.sum(jnp.logaddexp(0, -signs * w[words].sum(1))) + w @ w / 2

    return as_problem(loss, np.zeros(n), words, signs)


def crossed_poisson(seed: int = 0, n: int = 12_000) -> Problem:
    """Counts with an intercept and two crossed random effects."""
    random = np.random.default_rng(seed)
    first, second = zipf(random, n, 60_000), zipf(random, n, 60_000)
    effects = 0.7 * random.normal(size=(2, n))
    counts = random.poisson(np.exp(1 + effects[0, first] + effects[1, second]))

    def loss(x: Array, first: Array, second: Array, counts: Array) -> Array:
        log_rate = x[0] + x[1 : n + 1][first] + x[n + 1 :][second]
        return jnp.sum(jnp.exp(log_rate) - counts * log_rate) + x[1:] @ x[1:]

    return as_problem(loss, np.zeros(2 * n + 1), first, second, counts.astype(float))


def ratings(seed: int = 0, n: int = 2500, rank: int = 5) -> Problem:
    """A low-rank factorisation of sparse ratings."""
    random = np.random.default_rng(seed)
    users, items = zipf(random, n, 40_000, 0.8), zipf(random, n, 40_000, 0.8)
    tastes, traits = random.normal(size=(2, n, rank))
    scores = (tastes[users] * traits[items]).sum(1) + 0.3 * random.normal(size=users.size)

    def loss(x: Array, users: Array, items: Array, scores: Array) -> Array:
        tastes, traits = x.reshape(2, n, rank)
        return jnp.sum(((tastes[users] * traits[items]).sum(1) - scores) ** 2) / 2 + x @ x

    return as_problem(loss, 0.1 * random.normal(size=2 * n * rank), users, items, scores)


def denoising(seed: int = 0, side: int = 192) -> Problem:
    """Smoothed total variation, where all unknowns are alike."""
    photo = datasets.load_sample_image("flower.jpg").mean(2)[100:, 200:][:side, :side] / 255
    noisy = photo + 0.1 * np.random.default_rng(seed).normal(size=photo.shape)

    def loss(x: Array, noisy: Array) -> Array:
        u = x.reshape(side, side)
        down, across = u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]
        return jnp.sum((u - noisy) ** 2) / 2 + 0.15 * jnp.sum(jnp.sqrt(down**2 + across**2 + 1e-5))

    return as_problem(loss, noisy.ravel(), noisy)


def layered_medium(seed: int = 0, side: int = 160) -> Problem:
    """Steady heat flow where the conductivity spans four decades."""
    coarse = np.random.default_rng(seed).uniform(-2, 2, (10, 10))
    conductivity = 10 ** np.asarray(jax.image.resize(coarse, (side + 1, side + 1), "linear"))

    def loss(x: Array, conductivity: Array) -> Array:
        u = jnp.pad(x.reshape(side, side), 1)
        squares = jnp.diff(u, axis=0)[:, :-1] ** 2 + jnp.diff(u, axis=1)[:-1] ** 2
        return jnp.sum(conductivity * squares) / 2 + jnp.sum(1e-3 * u**4 - 1e-2 * u)

    return as_problem(loss, np.zeros(side * side), conductivity)


def _tanh_network(random: np.random.Generator, sizes: Sequence[int]) -> tuple[Any, Array]:
    layers = [(random.normal(size=(m, n)) / m**0.5, np.zeros(n)) for m, n in pairwise(sizes)]
    x0, unravel = ravel_pytree(layers)

    def network(x: Array, inputs: Array) -> Array:
        *hidden, (weights, bias) = unravel(x)
        for matrix, offset in hidden:
            inputs = jnp.tanh(inputs @ matrix + offset)
        return inputs @ weights + bias

    return network, x0


def wide_network(seed: int = 0) -> Problem:
    """A classifier with 21,674 weights on 400 digits."""
    images, labels = datasets.load_digits(return_X_y=True)
    network, x0 = _tanh_network(np.random.default_rng(seed), [64, 128, 96, 10])

    def loss(x: Array, images: Array, targets: Array) -> Array:
        likelihoods = jnp.sum(targets * jax.nn.log_softmax(network(x, images)), 1)
        return 5e-5 * x @ x - jnp.mean(likelihoods)

    return as_problem(loss, x0, images[:400] / 16, np.eye(10)[labels[:400]])


def _collocation(
    seed: int, width: int, operator: Callable[..., Array], exact: Callable[[Array], Array]
) -> Problem:
    """A network that vanishes on the edge of the unit square, held to an equation inside it."""
    random = np.random.default_rng(seed)
    network, x0 = _tanh_network(random, [2, width, width, 1])
    points = jnp.asarray(random.random((256, 2)))

    def loss(x: Array, points: Array, source: Array) -> Array:
        def u(point: Array) -> Array:
            return 16 * jnp.prod(point * (1 - point)) * network(x, 2 * point - 1)[0]

        return jnp.mean((jax.vmap(lambda point: operator(u, point))(points) - source) ** 2)

    return as_problem(loss, x0, points, jax.vmap(lambda point: operator(exact, point))(points))


def _laplacian(u: Callable[[Array], Array], point: Array) -> Array:
    return jnp.trace(jax.jacfwd(jax.jacfwd(u))(point))


def pinn(seed: int = 0, width: int = 20) -> Problem:
    """`Δu − u³ = f`, by a physics-informed network."""
    return _collocation(
        seed,
        width,
        lambda u, point: _laplacian(u, point) - u(point) ** 3,
        lambda point: jnp.sin(jnp.pi * point[0]) * jnp.sin(2 * jnp.pi * point[1]),
    )


def burgers_pinn(seed: int = 0, width: int = 16) -> Problem:
    """The steady viscous Burgers equation `u (∂₁u + ∂₂u) − Δu/10 = f`, likewise."""
    return _collocation(
        seed,
        width,
        lambda u, point: u(point) * jnp.sum(jax.jacfwd(u)(point)) - _laplacian(u, point) / 10,
        lambda point: jnp.prod(jnp.sin(jnp.pi * point)) * jnp.exp(point[0] - 2 * point[1] ** 2),
    )


SEVEN = (
    raw_logistic,
    raw_softmax,
    text_logistic,
    crossed_poisson,
    ratings,
    denoising,
    layered_medium,
)
