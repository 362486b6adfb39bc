"""Applied problems of other kinds, on which no constant of the solver was chosen."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn import datasets

from benchmarks.problems.applied import as_problem, with_intercept, zipf
from benchmarks.problems.problem import Problem


def robust_regression() -> Problem:
    """A pseudo-Huber fit to the diabetes data as measured, with the squares of its features."""
    features, targets = datasets.load_diabetes(return_X_y=True, scaled=False)

    def loss(w: Array, features: Array, targets: Array) -> Array:
        return jnp.sum(jnp.sqrt(400 + (features @ w - targets) ** 2)) + w[:-1] @ w[:-1] / 2

    return as_problem(loss, np.zeros(21), with_intercept(np.c_[features, features**2]), targets)


def tournament(n: int = 5000) -> Problem:
    """Bradley-Terry strengths, where a few players have most of the games."""
    random = np.random.default_rng(0)
    home, away, skill = zipf(random, n, 50_000), zipf(random, n, 50_000), random.normal(size=n)
    signs = np.sign(skill[home] - skill[away] + random.logistic(size=home.size))

    def loss(x: Array, home: Array, away: Array, signs: Array) -> Array:
        return jnp.sum(jnp.logaddexp(0, -signs * (x[home] - x[away]))) + x @ x / 2

    return as_problem(loss, np.zeros(n), home, away, signs)


def gaussian_mixture(components: int = 3) -> Problem:
    """Means, log widths and weights for the wine data as measured."""
    wines = datasets.load_wine().data
    means = wines[:: len(wines) // components][:components]
    x0 = np.r_[means.ravel(), np.tile(np.log(wines.std(0)), components), np.zeros(components)]

    def loss(x: Array, wines: Array) -> Array:
        means, log_widths = x[:-components].reshape(2, components, -1)
        squares = ((wines[:, None] - means) * jnp.exp(-log_widths)) ** 2
        likelihoods = jax.nn.log_softmax(x[-components:]) - jnp.sum(squares / 2 + log_widths, 2)
        return -jnp.sum(jax.nn.logsumexp(likelihoods, 1))

    return as_problem(loss, x0, wines)


def springs(n: int = 3000) -> Problem:
    """Points in the plane, joined to near neighbours by springs of very different stiffness."""
    random = np.random.default_rng(0)
    rest = np.stack(np.divmod(np.arange(n), 50), 1) + 0.2 * random.normal(size=(n, 2))
    first = np.tile(np.arange(n - 51), 3)
    second = first + np.repeat([1, 50, 51], n - 51)
    lengths = np.linalg.norm(rest[first] - rest[second], axis=1) * random.uniform(
        0.9, 1.1, first.size
    )

    def loss(x: Array, first: Array, second: Array, lengths: Array, stiffness: Array) -> Array:
        points = x.reshape(n, 2)
        stretch = jnp.linalg.norm(points[first] - points[second], axis=1) - lengths
        return jnp.sum(stiffness * stretch**2) / 2 + jnp.sum((points - rest) ** 2) / 200

    return as_problem(
        loss, rest.ravel(), first, second, lengths, 10 ** random.uniform(-1, 2, first.size)
    )


def phase_field(side: int = 128) -> Problem:
    """An Allen-Cahn energy in a rough field, where all unknowns are alike."""
    field = np.random.default_rng(0).normal(size=(side, side))

    def loss(x: Array, field: Array) -> Array:
        u = x.reshape(side, side)
        squares = (u - jnp.roll(u, 1, 0)) ** 2 + (u - jnp.roll(u, 1, 1)) ** 2
        return jnp.sum(2 * squares + (u**2 - 1) ** 2 / 40 - field * u / 4)

    return as_problem(loss, np.zeros(side * side), field)


ALL = (robust_regression, tournament, gaussian_mixture, springs, phase_field)
