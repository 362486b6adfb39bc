"""Problems whose unknowns are samples of a field or a signal. Each takes the side of its grid."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.datasets import load_sample_image

from benchmarks.problems.applied import as_problem
from benchmarks.problems.problem import Problem


def photograph(side: int, name: str = "flower.jpg") -> Array:
    square = load_sample_image(name)[:, 100:527]
    return jax.image.resize(square.mean(axis=2) / 255, (side, side), "linear")


def landscape(random: Any, shape: tuple[int, ...], low: float, high: float, knots: int) -> Array:
    return jax.image.resize(random.uniform(low, high, [knots] * len(shape)), shape, "linear")


def slope_squared(u: Array) -> Array:
    corner = u[:-1, :-1]
    return (u[1:, :-1] - corner) ** 2 + (u[:-1, 1:] - corner) ** 2


def variation(u: Array, smoothing: float) -> Array:
    return jnp.sum(jnp.sqrt(slope_squared(u) + smoothing))


def layered_medium(side: int) -> Problem:
    """Steady heat flow, with conductivities from 10⁻² to 10²."""

    def energy(u: Array, conductivity: Array) -> Array:
        flow = jnp.sum(conductivity * slope_squared(jnp.pad(u, 1))) / 2
        return flow + jnp.sum(u**4 - 10 * u) / side**2

    exponents = landscape(np.random.default_rng(0), (side + 1, side + 1), -2, 2, 10)
    return as_problem(energy, np.zeros((side, side)), 10**exponents)


def soap_film(side: int) -> Problem:
    """A minimal surface."""

    def area(u: Array, frame: Array) -> Array:
        surface = frame.at[1:-1, 1:-1].set(u)
        return jnp.mean(jnp.sqrt(1 + (side + 1) ** 2 * slope_squared(surface)))

    t = np.linspace(0, 1, side + 2)
    return as_problem(area, np.zeros((side, side)), 0.3 * np.outer(np.sin(5 * t), np.cos(4 * t)))


def inpainting(side: int) -> Problem:
    """Over half of a photograph is missing, in large patches."""

    def loss(u: Array, image: Array, is_known: Array) -> Array:
        return jnp.sum(is_known * (u - image) ** 2) / 2 + 0.05 * variation(u, 1e-2)

    image = photograph(side)
    is_known = landscape(np.random.default_rng(0), image.shape, 0, 1, 14) > 0.55
    return as_problem(loss, jnp.where(is_known, image, 0.5), image, is_known)


def optical_flow(side: int) -> Problem:
    """A smooth motion between two frames, with its components last."""

    def loss(w: Array, down: Array, across: Array, change: Array) -> Array:
        residual = down * w[..., 0] + across * w[..., 1] - change
        roughness = jnp.sum(jnp.diff(w, axis=0) ** 2) + jnp.sum(jnp.diff(w, axis=1) ** 2)
        return jnp.mean(jnp.sqrt(1 + residual**2)) + 0.05 * roughness

    frame = jax.image.resize(photograph(48, "china.jpg"), (side, side), "cubic")
    random, slopes = np.random.default_rng(0), [side * slope for slope in jnp.gradient(frame)]
    change = sum(slope * landscape(random, frame.shape, -1, 1, 4) for slope in slopes)
    return as_problem(loss, np.zeros((side, side, 2)), *slopes, change)


def deblurring(side: int) -> Problem:
    """The slow directions are the finest ones, so levels have nothing to gain."""

    def blurred(u: Array, response: Array) -> Array:
        return jnp.fft.irfft2(response * jnp.fft.rfft2(u), u.shape)

    def loss(u: Array, response: Array, seen: Array) -> Array:
        return jnp.sum((blurred(u, response) - seen) ** 2) / 2 + 1e-4 * variation(u, 1e-2)

    falls = np.exp(-2 * (2 * np.pi * np.fft.fftfreq(side)) ** 2)
    response = jnp.outer(falls, falls[: side // 2 + 1])
    noise = np.random.default_rng(0).normal(0, 0.002, (side, side))
    seen = blurred(photograph(side), response) + noise
    return as_problem(loss, seen, response, seen)


def trend(side: int) -> Problem:
    """The smooth logarithm of a Poisson rate, at side² times."""

    def loss(x: Array, counts: Array) -> Array:
        return jnp.sum(jnp.exp(x) - counts * x) + 0.3 * x.size * jnp.sum(jnp.diff(x) ** 2)

    random = np.random.default_rng(0)
    counts = random.poisson(np.exp(landscape(random, (side**2,), -3, 1, 40)))
    return as_problem(loss, np.zeros(side**2), counts)


def denoising(side: int) -> Problem:
    """Every pixel has a datum, which leaves the levels little to do."""

    def loss(u: Array, noisy: Array) -> Array:
        return jnp.sum((u - noisy) ** 2) / 2 + 0.15 * variation(u, 1e-5)

    noisy = photograph(side) + np.random.default_rng(0).normal(0, 0.1, (side, side))
    return as_problem(loss, noisy, noisy)


def obstacle(side: int) -> Problem:
    """A membrane that sags onto a dome."""

    def energy(u: Array) -> Array:
        return jnp.sum(slope_squared(jnp.pad(u, 1))) / 2 + jnp.sum(u) / side**2

    t = np.linspace(0, 1, side + 2)[1:-1]
    dome = jnp.asarray(0.3 - 4 * ((t[:, None] - 0.5) ** 2 + (t - 0.45) ** 2))
    return Problem(energy, jnp.maximum(dome, 0), bounds=(dome, jnp.asarray(np.inf)))


SEVEN = (layered_medium, soap_film, inpainting, optical_flow, deblurring, trend, denoising)
