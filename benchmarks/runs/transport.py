"""What the default stop costs beside `tol=1e-6` where the first gradient is small already."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks.tables import print_table

# The kind of cloud, its points, and the weight of the entropy. Normal clouds have outliers, which
# make the dual badly conditioned.
SETTINGS = [
    *(("uniform", *setting) for setting in [(100, 0.1), (300, 0.01), (300, 0.003), (1000, 0.02)]),
    *(("normal", *setting) for setting in [(100, 0.1), (300, 0.3), (300, 0.1), (300, 0.02)]),
]


def dual(potentials: jax.Array, distances: jax.Array, entropy: float) -> jax.Array:
    """Of entropic optimal transport between two clouds of equal weights."""
    u, v = jnp.split(potentials, 2)
    plan = jnp.exp((u[:, None] + v - distances) / entropy)
    return entropy * jnp.mean(plan) - jnp.mean(u) - jnp.mean(v)


def costs(cloud: str, points: int, entropy: float, method: str) -> list[int]:
    first, second = getattr(np.random.default_rng(0), cloud)(size=(2, points, 2))
    problem = dual, np.zeros(2 * points), (((first[:, None] - second) ** 2).sum(2), entropy)
    results = [jaxcg.minimize(*problem, method=method, tol=tol) for tol in (1e-6, None)]
    assert all(result.success for result in results)
    return [int(result.nfev + 2 * result.njev) for result in results]


def rows() -> Iterator[list[Any]]:
    for method in ("auto", "mls"):
        for setting in SETTINGS:
            with_tol, default = costs(*setting, method)
            yield [method, *setting, with_tol, default, default / with_tol]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header = ["method", "cloud", "points", "entropy", "cost with `tol`", "by default", "ratio"]
    print_table("Optimal transport from zeros", header, rows())
