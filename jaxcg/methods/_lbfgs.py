"""Limited-memory BFGS.

With `R` the upper triangle of `sᵢ·yⱼ`, each loop of the two-loop recursion is one product with
`R⁻¹`. Keeping that inverse makes an update a few matrix-vector products, whatever the memory:
few kernels on one device, and few all-reduces on many.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.checks import check_size
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector
from jaxcg.methods._quasi_newton import Precondition, QuasiNewton, SecantPair


@dataclass(frozen=True)
class LBFGS(QuasiNewton):
    """Limited-memory BFGS.

    It approximates the inverse Hessian `H` from the latest secant pairs `(s, y)`, each a step and
    the change of gradient that it caused. `H` starts as `s·y/(y·y)` of the newest pair times the
    identity, the preconditioner or the learned scale. Each pair then updates it, oldest first::

        H ← (I − syᵀ/(s·y)) H (I − ysᵀ/(s·y)) + ssᵀ/(s·y)
        d ← −Hg

    Args:
        memory: how many pairs are kept. Each takes two vectors of the size of the unknowns. It sets
            the shape of an array, so it must be a Python integer and cannot be traced.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> method = jaxcg.methods.LBFGS(memory=5)
        >>> result = jaxcg.minimize(loss, jnp.zeros(2), method=method, tol=1e-3)
        >>> print(result.success, result.x.round(2))
        True [1. 2.]

    References:
        D. C. Liu and J. Nocedal, "On the limited memory BFGS method for large scale optimization",
        Mathematical Programming 45, 1989.
    """

    name = "lbfgs"
    keeps_matrix = False

    memory: int = 10

    def __post_init__(self) -> None:
        check_size("memory", self.memory)

    def empty_memory(self, zeros: Vector) -> "SecantPairs":
        dtype = vectors.scalar_dtype(zeros)
        rows = [jnp.broadcast_to(leaf, (self.memory, *leaf.shape)) for leaf in zeros]
        square = jnp.zeros((self.memory, self.memory), dtype)
        return SecantPairs(rows, rows, square, square[0], jnp.zeros((), dtype), jnp.int32(0))

    def remember(
        self, memory: "SecantPairs", pair: SecantPair, precondition: Precondition
    ) -> "SecantPairs":
        return memory.including(pair)


@stored_as("steps changes inverse curvatures scale slot")
class SecantPairs(NamedTuple):
    """The memory of `LBFGS`: the latest secant pairs, in a ring of slots."""

    steps: Vector
    """The steps `s`. Each leaf has a first axis with a row for each slot."""
    changes: Vector
    """The changes of gradient `y`, in the same form."""
    inverse: Array
    """`R⁻¹`, with rows and columns in the order of the slots. An unused slot has a zero row and
    column, which switches its pair off.
    """
    curvatures: Array
    """`s·y` of the pair in each slot."""
    scale: Array
    """The factor of the first guess at the inverse Hessian, which is `s·y/(y·y)` of the latest
    pair. An empty memory has zero, so its direction is zero and does not descend.
    """
    slot: Array
    """The slot that the next pair goes into, in place of the oldest."""

    def forget(self, when: Array) -> "SecantPairs":
        return self._replace(
            inverse=jnp.where(when, 0, self.inverse), scale=jnp.where(when, 0, self.scale)
        )

    def including(self, pair: SecantPair) -> "SecantPairs":
        """Return the memory with this pair in the next slot, if the pair is valid."""
        s, y, sy, yy, _, when = pair
        steps = vectors.set_row(self.steps, self.slot, s, when)
        changes = vectors.set_row(self.changes, self.slot, y, when)
        memory = self.curvatures.size
        is_new = when & (jnp.arange(memory, dtype=jnp.int32) == self.slot)
        # Dropping the first row and column of a triangle drops those of its inverse.
        kept = jnp.where(is_new[:, None] | is_new[None, :], 0, self.inverse)
        column = jnp.where(is_new, 1, -vectors.times(kept, vectors.row_products(steps, y))) / sy
        return SecantPairs(
            steps=steps,
            changes=changes,
            inverse=jnp.where(is_new[None, :], column[:, None], kept),
            curvatures=jnp.where(is_new, sy, self.curvatures),
            scale=jnp.where(when, sy / yy, self.scale),
            slot=jnp.where(when, (self.slot + 1) % memory, self.slot),
        )

    def map_vectors(self, function: Callable[[Vector], Vector]) -> "SecantPairs":
        return self._replace(steps=function(self.steps), changes=function(self.changes))

    def direction(self, gradient: Vector, precondition: Precondition) -> Vector:
        """Return `−H·gradient`, by the two loops of the recursion."""
        first = vectors.times(self.inverse, vectors.row_products(self.steps, gradient))
        reduced = precondition(vectors.add_rows(gradient, -first, self.changes))
        scaled = vectors.scale(-self.scale, reduced)
        residual = self.curvatures * first + vectors.row_products(self.changes, scaled)
        return vectors.add_rows(scaled, -vectors.times(self.inverse.T, residual), self.steps)
