"""Problems with an L1 penalty. Each minimises `fun(x) + Σ weights·|x|` from zeros."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.datasets import load_breast_cancer, load_digits


class Sparse(NamedTuple):
    fun: Callable[[Array], Array]
    weights: Any
    """With the shape of the unknowns."""


def _fiftieth_of_most(fun: Callable[[Array], Array], size: int) -> Sparse:
    """A weight as large as the steepest slope at zero would make the answer zero."""
    steepest = float(jnp.max(jnp.abs(jax.grad(fun)(jnp.zeros(size)))))
    return Sparse(fun, np.full(size, steepest / 50))


def lasso(rows: int = 400, columns: int = 2000) -> Sparse:
    """Each column is a moving sum of eight, so neighbours are correlated."""
    random = np.random.default_rng(0)
    walks = random.normal(size=(rows, columns + 8)).cumsum(axis=1)
    table = (walks[:, 8:] - walks[:, :-8]) / np.sqrt(8)
    truth = random.normal(size=columns) * (random.random(columns) < 0.02)
    measured = table @ truth + random.normal(size=rows)
    return _fiftieth_of_most(lambda w: jnp.mean((table @ w - measured) ** 2) / 2, columns)


def raw_logistic() -> Sparse:
    """Breast cancer data that are not standardised. The first unknown is a free intercept."""
    table, labels = load_breast_cancer(return_X_y=True)
    signs = 2 * labels - 1

    def loss(w: Array) -> Array:
        return jnp.sum(jnp.logaddexp(0, -signs * (w[0] + table @ w[1:])))

    return Sparse(loss, np.append(0, np.ones(table.shape[1])))


def words(vocabulary: int = 30_000, texts: int = 8000) -> Sparse:
    """Texts of 25 words each, drawn by Zipf's law, in two classes."""
    random, frequencies = np.random.default_rng(0), 1 / np.arange(1, vocabulary + 1)
    drawn = random.choice(vocabulary, (texts, 25), p=frequencies / frequencies.sum())
    truth = 2 * random.normal(size=vocabulary) * (random.random(vocabulary) < 0.1)
    signs = np.sign(truth[drawn].sum(axis=1) + random.logistic(size=texts))
    return Sparse(
        lambda w: jnp.sum(jnp.logaddexp(0, -signs * w[drawn].sum(axis=1))), np.ones(vocabulary)
    )


def spikes(samples: int = 50_000) -> Sparse:
    """Deconvolution of a sparse signal from a Gaussian blur."""
    random = np.random.default_rng(0)
    transfer = np.exp(-8 * (np.pi * np.fft.rfftfreq(samples)) ** 2)

    def blurred(signal: Any) -> Array:
        return jnp.fft.irfft(transfer * jnp.fft.rfft(signal), samples)

    truth = random.normal(size=samples) * (random.random(samples) < 0.02)
    recorded = blurred(truth) + 0.005 * random.normal(size=samples)
    return _fiftieth_of_most(lambda x: jnp.sum((blurred(x) - recorded) ** 2) / 2, samples)


def softmax() -> Sparse:
    """Ten digits from their raw pixels."""
    pixels, digits = load_digits(return_X_y=True)

    def loss(w: Array) -> Array:
        return -jnp.sum(jax.nn.log_softmax(pixels @ w)[np.arange(digits.size), digits])

    return Sparse(loss, np.full((64, 10), 3.0))


ALL = (lasso, raw_logistic, words, spikes, softmax)
