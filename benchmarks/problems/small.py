"""Fits and other problems of a few unknowns, in raw units, each from many starts or data sets.

The least value of each comes from a closed form, or from SciPy in well-chosen units. Make them with
float64 enabled. Their functions compute in whichever precision is enabled when they are called.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, special

from benchmarks.precision import with_x64

_Function = Callable[[Any, Any], Array]


class Family(NamedTuple):
    """Run `k` minimises `loss(x, data[k])` from `starts[k]`."""

    loss: _Function
    starts: np.ndarray
    data: np.ndarray
    low_enough: np.ndarray
    """A run is right if it ends at this value or below."""
    residuals: _Function | None = None
    """If the loss is their sum of squares."""
    reach: float = np.inf
    """And if no unknown has moved further than this."""
    too_low: float = -np.inf
    """Below this, it has left the well that it started in."""

    def is_right(self, x: Any) -> np.ndarray:
        """In float64. JAX remembers the precision in which it has traced a NumPy array, so judge a
        solve in float32 with a second draw from the same seed."""
        x = np.asarray(x, float)
        with with_x64(True):
            values = np.asarray(jax.vmap(self.loss)(x, self.data))
        is_near = np.abs(x - self.starts).max(1) <= self.reach
        return (self.too_low < values) & (values <= self.low_enough) & is_near


def _of_squares(residuals: _Function, starts: Any, data: Any, low_enough: Any) -> Family:
    return Family(lambda x, y: jnp.sum(residuals(x, y) ** 2), starts, data, low_enough, residuals)


def _without_data(
    loss: Callable[[Any], Array], starts: Any, low_enough: Any, **more: Any
) -> Family:
    return Family(lambda x, _: loss(x), starts, np.zeros(len(starts)), low_enough, **more)


def _least(loss: _Function, start: Any, data: np.ndarray) -> np.ndarray:
    both = jax.jit(jax.value_and_grad(loss))
    return np.array([optimize.minimize(both, start, (row,), jac=True).fun for row in data])


def _curve(
    model: Callable[[Any], Array], truth: Any, sigma: Any, starts: np.ndarray, random: Any
) -> Family:
    """One noisy curve, fitted from each start."""
    truth = np.array(truth)
    measured = np.asarray(model(truth)) + sigma * random.normal(size=np.shape(model(truth)))

    def residuals(x: Any, y: Any) -> Array:
        return (model(x) - y) / sigma

    best = optimize.least_squares(lambda u: residuals(u * truth, measured), np.ones_like(truth))
    return _of_squares(residuals, starts, np.tile(measured, (len(starts), 1)), 2 * best.cost + 0.1)


def calendar(random: Any, count: int = 40) -> Family:
    """A parabola in the calendar year, from zeros."""
    years = np.arange(1990.0, 2021)
    powers = np.vander(years, 3, increasing=True)
    data = (years - 2000) ** 2 / 20 + random.normal(size=(count, years.size))
    least = np.linalg.lstsq(np.vander(years - 2005, 3), data.T)[1]
    return _of_squares(lambda x, y: powers @ x - y, np.zeros((count, 3)), data, 1.05 * least)


def survival(random: Any, count: int = 20) -> Family:
    """Weibull regression on a treatment, and on a covariate of 30,000 ± 10."""
    is_treated, spread = random.random((count, 2000)) < 0.5, random.normal(0, 10, (count, 2000))
    times = np.exp(1 - 0.7 * is_treated + 0.03 * spread) * random.weibull(1.5, spread.shape)

    def loss(x: Any, table: Any) -> Array:
        log_time, treatment, covariate = table
        z = jnp.exp(x[3]) * (log_time - (x[0] + x[1] * treatment + x[2] * covariate))
        return jnp.sum(jnp.exp(z) - z - x[3])

    raw, tidy = (np.stack([np.log(times), is_treated, v], 1) for v in (spread + 3e4, spread / 10))
    return Family(loss, np.zeros((count, 4)), raw, _least(loss, np.zeros(4), tidy) + 0.02)


def decays(random: Any, count: int = 40) -> Family:
    """Three exponentials with close rates, and no noise. Two that merge leave 1.6e-4."""
    times, truth = np.linspace(0, 1.5, 30), np.array([0.2, 1.1, 1.7, 0.8, 2.5, 6])

    def model(x: Any) -> Array:
        return x[:3] @ jnp.exp(-x[3:, None] * times)

    starts = truth * np.exp(random.uniform(-1, 1, (count, 6)))
    return _of_squares(lambda x, y: model(x) - y, starts, np.tile(model(truth), (count, 1)), 1e-10)


def budget(random: Any, count: int = 40) -> Family:
    """The portfolio of least variance, with its budget as a penalty of weight 1e5."""
    returns = random.normal(size=(count, 40, 10)) * random.uniform(0.008, 0.05, (count, 1, 10))

    def residuals(x: Any, table: Any) -> Array:
        return jnp.append(table @ x, 1e5**0.5 * (jnp.sum(x) - 1))

    least = 1 / np.linalg.inv(returns.mT @ returns).sum((1, 2))
    return _of_squares(residuals, np.full((count, 10), 0.1), returns, 1.003 * least)


def lines(random: Any, count: int = 40) -> Family:
    """Three emission lines on a continuum in cgs units, each started within its own width."""
    wavelengths = np.linspace(6500, 6650, 600)
    truth = np.array([2e-16, 2e-15, 6e-16, 6548, 6562.8, 6583.4, 2.5, 3, 2.5, 1e-16])

    def flux(x: Any) -> Array:
        return x[:3] @ jnp.exp(-(((wavelengths - x[3:6, None]) / x[6:9, None]) ** 2) / 2) + x[9]

    starts = truth * random.lognormal(0, 0.4, (count, 10))
    starts[:, 3:6] = truth[3:6] + random.uniform(-2, 2, (count, 3))
    return _curve(flux, truth, 2e-17, starts, random)


def clash(random: Any, count: int = 30) -> Family:
    """Two Lennard-Jones atoms, from far too close to far apart."""
    starts = np.geomspace(0.05, 4, count)[:, None]
    return _without_data(lambda r: 4 * (r[0] ** -12 - r[0] ** -6), starts, -0.9999)


def cluster(random: Any, count: int = 10) -> Family:
    """Thirteen Lennard-Jones atoms near an icosahedron, two of them almost on top of each other."""
    golden, sigma = (1 + 5**0.5) / 2, 0.34
    corners = [np.roll([0, a, b * golden], k) for a in (1, -1) for b in (1, -1) for k in range(3)]
    atoms = 0.195 * np.array([[0, 0, 0], *corners]) + random.normal(0, 0.02, (count, 13, 3))
    atoms[:, 1] = atoms[:, 2] + 0.02 / 3**0.5
    one, other = np.triu_indices(13, 1)

    def energy(x: Any) -> Array:
        x = x.reshape(13, 3)
        attraction = (sigma**2 / jnp.sum((x[one] - x[other]) ** 2, axis=1)) ** 3
        return 4 * jnp.sum(attraction**2 - attraction)

    # The icosahedron has −44.3, and other bound clusters a little more.
    return _without_data(energy, atoms.reshape(count, -1), -36, reach=2)


def ions(random: Any, count: int = 30) -> Family:
    """Two ions in a well at 1.9361. Behind a wall at 0.99, their energy falls for ever."""

    def energy(x: Any) -> Array:
        r = jnp.linalg.norm(x[3:] - x[:3])
        return 1800 * jnp.exp(-r / 0.3) - 30 / r**6 - 28.8 / r

    starts = np.outer(np.linspace(1.3, 6, count), [0, 0, 0, 0.6, 0.8, 0])
    return _without_data(energy, starts, -12.61, too_low=-12.62)


def angles(random: Any) -> Family:
    """Two periodic unknowns, from points that are stationary but for rounding."""
    starts = np.pi / 4 * np.array([[a, b] for a in (-2, 0, 2, 4) for b in (0, 1)])
    return _without_data(
        lambda x: -3 - 1.5 * jnp.sin(2 * x[0]) * jnp.sin(4 * x[1]), starts, -4.499, reach=10
    )


def process(random: Any, count: int = 12) -> Family:
    """A Gaussian process's hyperparameters, in logarithms. In float32 its likelihood is noisy."""
    times = np.linspace(0, 5, 60)
    data = np.sin(2 * times) + random.normal(0, 0.05, (count, 60))

    def loss(x: Any, y: Any) -> Array:
        lags = np.subtract.outer(times, times) / jnp.exp(x[1])
        kernel = jnp.exp(x[0] - lags**2 / 2) + jnp.exp(2 * x[2]) * jnp.eye(60)
        return (y @ jnp.linalg.solve(kernel, y) + jnp.linalg.slogdet(kernel)[1]) / 2

    return Family(loss, np.zeros((count, 3)), data, _least(loss, [0, 0, -2], data) + 0.02)


def arrhenius(random: Any, count: int = 30) -> Family:
    """A rate constant over 60 K, with the prefactor in 1/s and the energy in J/mol."""
    kelvins, truth = np.linspace(290, 350, 25), np.array([1e10, 6e4])

    def rate(x: Any) -> Array:
        return x[0] * jnp.exp(-x[1] / (8.314 * kelvins))

    starts = truth * random.lognormal(0, [2, 0.1], (count, 2))
    return _curve(rate, truth, 0.02 * np.asarray(rate(truth)), starts, random)


def dose(random: Any, count: int = 30) -> Family:
    """Hill's curve, of counts against mol/l."""
    doses, truth = np.geomspace(1e-9, 1e-4, 30), np.array([5000, 3e-7, 1.2, 200])
    starts = truth * random.lognormal(0, 0.7, (count, 4))
    return _curve(lambda x: x[0] / (1 + (x[1] / doses) ** x[2]) + x[3], truth, 50, starts, random)


def dispersion(random: Any, count: int = 20) -> Family:
    """A negative binomial on counts with too little spread. Its dispersion falls towards the
    Poisson limit, until the formula is all rounding."""
    data = random.binomial(10, 0.4, (count, 200)).astype(float)

    def loss(x: Any, y: Any) -> Array:
        mean, size, log_gamma = jnp.exp(x[0]), jnp.exp(-x[1]), jax.scipy.special.gammaln
        ways = log_gamma(y + size) - log_gamma(size) - log_gamma(y + 1)
        odds = size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))
        return -jnp.sum(ways + odds)

    means = data.mean(1, keepdims=True)
    limit = np.sum(means - data * np.log(means) + special.gammaln(data + 1), axis=1)
    return Family(loss, np.zeros((count, 2)), data, limit + 1)


def pixels(random: Any, count: int = 8000) -> Family:
    """A decay in each pixel of a scan. A quarter hold only noise, and may end in any way."""
    times, has_signal = np.linspace(0.01, 0.16, 16), np.arange(count) % 4 > 0
    truth = random.uniform([500, 0.03, 0], [3000, 0.15, 50], (count, 3))
    truth[~has_signal, 0] = 0

    def residuals(x: Any, y: Any) -> Array:
        return x[0] * jnp.exp(-times / x[1]) + x[2] - y

    clean = np.asarray(jax.vmap(residuals)(truth, np.zeros((count, 16))))
    data = np.abs(clean + random.normal(0, 15, clean.shape))
    at_truth = np.where(has_signal, np.sum((clean - data) ** 2, axis=1), np.inf)
    starts = np.column_stack([data[:, 0], np.full(count, 0.06), np.full(count, 10.0)])
    return _of_squares(residuals, starts, data, at_truth)


ALL = (calendar, survival, decays, budget, lines, clash, ions, angles, process, arrhenius, dose)
