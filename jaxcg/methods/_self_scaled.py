"""Self-scaled quasi-Newton methods, which keep the inverse Hessian `H` as a matrix.

Both make the update that the docstring of `SSBroyden` gives, whose letters the code uses. They
differ in two numbers: θ picks a member of Broyden's family, and τ scales the old matrix. Plain BFGS
has θ = 0 and τ = 1.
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
from jaxcg.methods._constants import MOST_UNKNOWNS, ROUNDINGS_OF_ZERO
from jaxcg.methods._quasi_newton import Precondition, QuasiNewton, SecantPair


@dataclass(frozen=True)
class SSBFGS(QuasiNewton):
    """The self-scaled BFGS method.

    It keeps the inverse Hessian `H` as a matrix, so it takes 10,000 unknowns at most. Before each
    update it enlarges the matrix if that has made the step too short::

        τ = min(1, s·y/(s·H⁻¹s))
        H ← (I − syᵀ/(s·y)) (H/τ) (I − ysᵀ/(s·y)) + ssᵀ/(s·y)
        d ← −Hg

    The first matrix is `s·y/(y·y)` times the identity, the preconditioner or the learned scale.

    References:
        S. S. Oren and D. G. Luenberger, "Self-scaling variable metric (SSVM) algorithms, part I",
        Management Science 20, 1974.

        M. Al-Baali, "Numerical experience with a class of self-scaling quasi-Newton algorithms",
        Journal of Optimization Theory and Applications 96, 1998.

        J. F. Urbán, P. Stefanou and J. A. Pons, "Unveiling the optimization process of physics
        informed neural networks: how accurate and competitive can PINNs be?", Journal of
        Computational Physics 523, 2025.
    """

    name = "ssbfgs"
    keeps_matrix = True

    def parameters(self, a: Array, b: Array, h: Array, n: int) -> tuple[Array, Array]:
        """Return θ and τ for `n` unknowns."""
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
        is_first, scale = pair.is_valid & memory.is_empty, pair.sy / pair.yy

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

        # Normalised vectors keep the outer products symmetric, and within float32's range.
        is_valid = pair.is_valid & (yhy > 0) & (tau > 0) & jnp.isfinite(phi / tau)
        removed = jnp.where(is_valid, hy / jnp.sqrt(yhy), 0)
        added = jnp.where(is_valid, s / jnp.sqrt(pair.sy), 0)
        v = jnp.where(is_valid, jnp.sqrt(h) * added - removed, 0)
        kept = matrix - jnp.outer(removed, removed) + jnp.where(is_valid, phi, 0) * jnp.outer(v, v)
        matrix = kept * jnp.where(is_valid, 1 / tau, 1) + jnp.outer(added, added)
        return InverseHessian(matrix, jnp.where(is_valid, scale, memory.scale))


@dataclass(frozen=True)
class SSBroyden(SSBFGS):
    """The self-scaled Broyden method.

    It keeps the inverse Hessian `H` as a matrix, so it takes 10,000 unknowns at most. It suits the
    full-batch training of small networks. Each update scales the matrix by `1/τ`, and takes the
    member θ of Broyden's family::

        H ← [H − Hy(Hy)ᵀ/(y·Hy) + φ (y·Hy) vvᵀ]/τ + ssᵀ/(s·y)
        d ← −Hg

        v = s/(s·y) − Hy/(y·Hy)      φ = (1 − θ)/(1 + aθ)
        b = s·H⁻¹s/(s·y)             h = y·Hy/(s·y)             a = bh − 1

    θ and τ are Al-Baali's, with `n` the number of unknowns::

        θ = max((ρ − 1)/a, min(1/ρ, (1 − b)/b))      ρ = min(1, h (1 − √(a/(1 + a))))
        τ = min(tq, σ) if θ ≤ 0, else t min(q, 1/θ)
        t = min(1, 1/b)      σ = 1 + aθ      q = |σ|^(1/(1 − n))

    The first matrix is `s·y/(y·y)` times the identity, the preconditioner or the learned scale.

    References:
        J. F. Urbán, P. Stefanou and J. A. Pons, "Unveiling the optimization process of physics
        informed neural networks: how accurate and competitive can PINNs be?", Journal of
        Computational Physics 523, 2025.
    """

    name = "ssbroyden"

    def parameters(self, a: Array, b: Array, h: Array, n: int) -> tuple[Array, Array]:
        rho = jnp.minimum(1, h * (1 - jnp.sqrt(a / (1 + a))))
        theta = jnp.maximum((rho - 1) / a, jnp.minimum(1 / rho, (1 - b) / b))
        theta = jnp.where(a > ROUNDINGS_OF_ZERO * jnp.finfo(a.dtype).eps, theta, 0)
        sigma, t = 1 + a * theta, jnp.minimum(1, 1 / b)
        q = jnp.abs(sigma) ** (1 / (1 - n)) if n > 1 else jnp.ones_like(a)
        tau = jnp.where(theta <= 0, jnp.minimum(t * q, sigma), t * jnp.minimum(q, 1 / theta))
        return theta, tau


@stored_as("matrix scale")
class InverseHessian(NamedTuple):
    """The memory of a self-scaled method."""

    matrix: Array
    """`H`, with a row for each real unknown in the order of `vectors.join`."""
    scale: Array
    """`s·y/(y·y)` of the latest secant pair. The stored layout has no flag for an empty memory, so
    zero stands for that: see `is_empty`.
    """

    @property
    def is_empty(self) -> Array:
        """Whether nothing is remembered, whatever the other fields still hold."""
        return self.scale == 0

    def forget(self, when: Array) -> "InverseHessian":
        return self._replace(scale=jnp.where(when, 0, self.scale))

    def map_vectors(self, function: Callable[[Vector], Vector]) -> "InverseHessian":
        return self

    def direction(self, gradient: Vector, precondition: Precondition) -> Vector:
        """Return `−H·gradient`. The preconditioner has already gone into the first matrix."""
        g, split = vectors.join(gradient)
        return split(-vectors.times(self.matrix, g))
