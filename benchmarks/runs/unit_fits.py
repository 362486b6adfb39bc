"""Small curve fits in random units, with the default call: how often is it right, and says so?

    python -m benchmarks.unit_fits --count 100000

Each parameter and the loss is put in a unit drawn log-uniformly from 10^±k. The start is within 20%
of the truth. The reference is Gauss-Newton in float64 and natural units, on the same data.
"""

import argparse
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcg
from benchmarks.tables import print_table

TIMES = np.linspace(0.1, 4, 40)
# How close is right, relative to each parameter.
CLOSE = {np.float64: 1e-4, np.float32: 1e-2}
SETTINGS = ((np.float64, 9), (np.float32, 5), (np.float32, 0))


class Model(NamedTuple):
    curve: Callable[[Array, Array], Array]
    low: tuple[float, ...]
    high: tuple[float, ...]


MODELS = {
    "decay": Model(lambda p, t: p[0] * jnp.exp(-t / p[1]), (1, 0.5), (5, 2)),
    "offset decay": Model(lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2], (1, 0.5, 0.5), (3, 2, 1)),
    "peak": Model(
        lambda p, t: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2), (1, 1.5, 0.5), (3, 2.5, 0.9)
    ),
    "saturation": Model(lambda p, t: p[0] * t / (p[1] + t), (1, 0.3), (5, 2)),
    "growth": Model(
        lambda p, t: p[0] / (1 + jnp.exp(-p[1] * (t - p[2]))), (1, 1.5, 1.5), (5, 3, 2.5)
    ),
    "power law": Model(lambda p, t: p[0] * t ** p[1] + p[2], (1, 0.5, 0.5), (3, 2, 2)),
    "two decays": Model(
        lambda p, t: p[0] * jnp.exp(-t / p[1]) + p[2] * jnp.exp(-t / p[3]),
        (2, 0.2, 1, 1.5),
        (4, 0.4, 2, 3),
    ),
}
# No constant of the solver was chosen by looking at these.
HELD_OUT = {
    "resonance": Model(
        lambda p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3],
        (2, 1.5, 0.5, 0.5),
        (4, 2.5, 0.9, 1),
    ),
    "ringing": Model(
        lambda p, t: p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]),
        (1, 0.3, 1.5, 0.5),
        (3, 0.8, 2.5, 1),
    ),
    "dose response": Model(
        lambda p, t: p[0] / (1 + (p[1] / t) ** p[2]) + p[3], (2, 0.8, 1.5, 0.5), (4, 1.5, 3, 1)
    ),
}


class Fit(NamedTuple):
    start: Any
    units: Any
    loss_unit: Any
    data: Any


class Tally(NamedTuple):
    is_right: np.ndarray
    success: np.ndarray
    nfev: np.ndarray


def draw(model: Model, count: int, k: float, dtype: type, seed: int) -> tuple[Fit, np.ndarray]:
    """The fits, half of them to exact data, and their answers."""
    random = np.random.default_rng(seed)
    truth = random.uniform(model.low, model.high, (count, len(model.low)))
    clean = np.asarray(jax.vmap(model.curve, (0, None))(truth, TIMES))
    noise = random.choice([0, 0.01], (count, 1)) * random.normal(size=clean.shape)
    data = (clean + noise).astype(dtype)
    units = (10 ** random.uniform(-k, k, truth.shape)).astype(dtype)
    start = (truth * random.uniform(0.8, 1.2, truth.shape) * units).astype(dtype)
    fits = Fit(start, units, (10 ** random.uniform(-k, k, count)).astype(dtype), data)
    return fits, np.asarray(_reference(model)(truth, data.astype(float))) * units


@functools.cache
def _reference(model: Model) -> Callable[..., Array]:
    def gauss_newton(p: Array, data: Array) -> Array:
        def step(_: int, p: Array) -> Array:
            jacobian = jax.jacfwd(model.curve)(p, TIMES)
            residual = data - model.curve(p, TIMES)
            return p + jnp.linalg.solve(jacobian.T @ jacobian, jacobian.T @ residual)

        return jax.lax.fori_loop(0, 40, step, p)

    return jax.jit(jax.vmap(gauss_newton))


@functools.cache
def solver(model: Model, method: str) -> Callable[..., Any]:
    def solve(fit: Fit) -> jaxcg.Result:
        def loss(x: Array) -> Array:
            curve = model.curve(x / fit.units, TIMES.astype(x.dtype))
            return fit.loss_unit * jnp.sum((curve - fit.data) ** 2)

        return jaxcg.minimize(loss, fit.start, method=method)

    return jax.jit(functools.partial(jax.lax.map, solve))


def tally(model: Model, method: str, count: int, dtype: type, k: float, seed: int = 0) -> Tally:
    fits, answers = draw(model, count, k, dtype, seed)
    result = solver(model, method)(fits)
    # A width enters by its square, so its negative is the same fit.
    is_right = np.all(np.abs(np.abs(result.x / answers) - 1) <= CLOSE[dtype], axis=1)
    return Tally(is_right, np.asarray(result.success), np.asarray(result.nfev))


def _row(tallies: Iterable[Tally]) -> list[Any]:
    is_right, success, nfev = map(np.concatenate, zip(*tallies, strict=True))
    right, wrong = np.mean(is_right & success), int(np.sum(~is_right & success))
    return [len(nfev), f"{right:.2%}", wrong, int(np.median(nfev))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000, help="fits in each setting")
    parser.add_argument("--methods", nargs="+", default=["auto", "mls"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    each = options.count // (len(MODELS) + len(HELD_OUT))
    print_table(
        "Fits in random units",
        [
            "method",
            "dtype",
            "k",
            "models",
            "fits",
            "right and success",
            "false success",
            "median nfev",
        ],
        (
            [
                method,
                dtype.__name__,
                k,
                label,
                *_row(tally(m, method, each, dtype, k) for m in models.values()),
            ]
            for method in options.methods
            for dtype, k in SETTINGS
            for label, models in (("tuned on", MODELS), ("held out", HELD_OUT))
        ),
    )


if __name__ == "__main__":
    main()
