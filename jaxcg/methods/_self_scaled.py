"""Self-scaled BFGS (Oren and Luenberger) and Broyden (Al-Baali), as Urbán, Stefanou and Pons (2025)
use them on physics-informed networks. With `v = s/(s·y) − Hy/(y·Hy)`, the inverse Hessian becomes

    [H − Hy(Hy)ᵀ/(y·Hy) + φ (y·Hy) vvᵀ]/τ + ssᵀ/(s·y),    φ = (1 − θ)/(1 + aθ)

where `b = s·H⁻¹s/(s·y)`, `h = y·Hy/(s·y)` and `a = bh − 1`. BFGS has θ = 0 and τ = 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector
from jaxcg.methods._quasi_newton import Precondition, QuasiNewton, SecantPair

# The matrix then takes 800 MB in float64, and a pass over it longer than most objectives do.
MOST_UNKNOWNS = 10_000
# Below so many roundings `a` is zero: `Hy` is parallel to `s`, and every θ gives the same matrix.
_ROUNDINGS = 100


@dataclass(frozen=True)
class SSBFGS(QuasiNewton):
    """θ = 0 and τ = min(1, 1/b): the matrix grows whenever it has made the step too short."""

    name = "ssbfgs"
    keeps_matrix = True

    def parameters(self, a: Array, b: Array, h: Array, n: int) -> tuple[Array, Array]:
        """θ and τ."""
        return jnp.zeros_like(a), jnp.minimum(1, 1 / b)

    def empty_memory(self, zeros: Vector) -> "InverseHessian":
        n, dtype = vectors.real_size(zeros), vectors.scalar_dtype(zeros)
        if n > MOST_UNKNOWNS:
            raise ValueError(
                f"Self-scaled methods keep a matrix, and take {MOST_UNKNOWNS:,} unknowns at most, "
                f"not {n:,}. Use `lbfgs`."
            )
        return InverseHessian(jnp.zeros((n, n), dtype), jnp.zeros((), dtype))

    def remember(
        self, memory: "InverseHessian", pair: SecantPair, precondition: Precondition
    ) -> "InverseHessian":
        (s, split), (y, _) = vectors.join(pair.s), vectors.join(pair.y)
        is_first, scale = pair.is_valid & (memory.scale == 0), pair.sy / pair.yy

        def first_guess() -> Array:
            identity = jnp.eye(s.size, dtype=s.dtype)
            guess = jax.vmap(lambda e: vectors.join(precondition(split(e)))[0])(identity)
            return scale * guess

        matrix = shards.switch(is_first, [lambda: memory.matrix, first_guess], memory)
        hy = vectors.times(matrix, y)
        yhy = vectors.times(y, hy)
        # The first step was not taken along `−Hp`, so `b` follows from its length along `−Pp`.
        b, h = jnp.where(is_first, pair.sbs / scale, pair.sbs) / pair.sy, yhy / pair.sy
        a = jnp.maximum(b * h - 1, 0)
        theta, tau = self.parameters(a, b, h, s.size)
        phi = (1 - theta) / (1 + a * theta)

        # Unit vectors keep the outer products symmetric, and within float32's range.
        is_valid = pair.is_valid & (yhy > 0) & (tau > 0) & jnp.isfinite(phi / tau)
        removed = jnp.where(is_valid, hy / jnp.sqrt(yhy), 0)
        added = jnp.where(is_valid, s / jnp.sqrt(pair.sy), 0)
        v = jnp.where(is_valid, jnp.sqrt(h) * added - removed, 0)
        kept = matrix - jnp.outer(removed, removed) + jnp.where(is_valid, phi, 0) * jnp.outer(v, v)
        matrix = kept * jnp.where(is_valid, 1 / tau, 1) + jnp.outer(added, added)
        return InverseHessian(matrix, jnp.where(is_valid, scale, memory.scale))


@dataclass(frozen=True)
class SSBroyden(SSBFGS):
    """Al-Baali's choice of θ from the Broyden family, with the τ that goes with it."""

    name = "ssbroyden"

    def parameters(self, a: Array, b: Array, h: Array, n: int) -> tuple[Array, Array]:
        rho = jnp.minimum(1, h * (1 - jnp.sqrt(a / (1 + a))))
        theta = jnp.maximum((rho - 1) / a, jnp.minimum(1 / rho, (1 - b) / b))
        theta = jnp.where(a > _ROUNDINGS * jnp.finfo(a.dtype).eps, theta, 0)
        sigma, plain = 1 + a * theta, jnp.minimum(1, 1 / b)
        q = jnp.abs(sigma) ** (1 / (1 - n)) if n > 1 else jnp.ones_like(a)
        tau = jnp.where(
            theta <= 0, jnp.minimum(plain * q, sigma), plain * jnp.minimum(q, 1 / theta)
        )
        return theta, tau


@stored_as("matrix scale")
class InverseHessian(NamedTuple):
    matrix: Array
    scale: Array
    """`s·y/(y·y)` of the last pair. Zero while nothing is remembered."""

    def forget(self, when: Array) -> "InverseHessian":
        return self._replace(scale=jnp.where(when, 0, self.scale))

    def map_vectors(self, function: Callable[[Vector], Vector]) -> "InverseHessian":
        return self

    def direction(self, gradient: Vector, precondition: Precondition) -> Vector:
        """`−H g`. The preconditioner has gone into the first matrix."""
        g, split = vectors.join(gradient)
        return split(-vectors.times(self.matrix, g))
