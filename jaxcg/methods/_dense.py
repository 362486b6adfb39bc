"""L-BFGS that never forgets, for the few unknowns at which a matrix is cheaper than pairs.

The inverse Hessian is `scale·WᵀPW + B`: `W` is what the updates have done to the first guess
`scale·P`, where `P` is the preconditioner, and `B` is what they have added. Keeping the two apart
lets that guess be scaled anew in every step, which plain BFGS cannot do and which saves about a
tenth of its evaluations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector
from jaxcg.methods._quasi_newton import Precondition, QuasiNewton, SecantPair


@dataclass(frozen=True)
class DenseBFGS(QuasiNewton):
    """The method that `auto` picks for small problems. It has no name in the table."""

    name = "bfgs"
    keeps_matrix = True

    def empty_memory(self, zeros: Vector) -> "Matrices":
        blank = jnp.zeros(2 * (vectors.real_size(zeros),), vectors.scalar_dtype(zeros))
        return Matrices(blank, blank, jnp.zeros((), blank.dtype))

    def remember(
        self, memory: "Matrices", pair: SecantPair, precondition: Precondition
    ) -> "Matrices":
        return memory.including(pair)


@stored_as("projection learned scale")
class Matrices(NamedTuple):
    """The memory of `DenseBFGS`. Rows and columns are in the order of `vectors.join`."""

    projection: Array
    """`W`, the product of the factors `I − ysᵀ/(s·y)` of all secant pairs."""
    learned: Array
    """`B`, the part of the inverse Hessian that does not depend on the first guess."""
    scale: Array
    """The factor of the first guess, which is `s·y/(y·y)` of the latest pair. The stored layout has
    no flag for an empty memory, so zero stands for that: see `is_empty`.
    """

    @property
    def is_empty(self) -> Array:
        """Whether nothing is remembered, whatever the other fields still hold."""
        return self.scale == 0

    def forget(self, when: Array) -> "Matrices":
        # `including` resets the matrices of an empty memory, which spares a pass over them here.
        return self._replace(scale=jnp.where(when, 0, self.scale))

    def including(self, pair: SecantPair) -> "Matrices":
        """Return the memory after the BFGS update with this pair, if the pair is valid."""
        s, y, sy, yy, _, when = pair
        is_empty = self.is_empty
        w = jnp.where(is_empty, jnp.eye(len(self.projection), dtype=sy.dtype), self.projection)
        b = jnp.where(is_empty, 0, self.learned)
        scaled_step, change = (
            jnp.where(when, vectors.join(s)[0] / sy, 0),
            jnp.where(when, vectors.join(y)[0], 0),
        )
        # Products with `w` and `b` themselves would make XLA store those first.
        wy = jnp.where(is_empty, change, vectors.times(self.projection, change))
        by = jnp.where(is_empty, 0, vectors.times(self.learned, change))
        # BFGS adds a symmetric term of rank two to `B`, the outer product of `half` and
        # `scaled_step` plus its transpose.
        half = (jnp.where(when, sy, 0) + vectors.times(change, by)) / 2 * scaled_step - by
        return Matrices(
            projection=w - jnp.outer(wy, scaled_step),
            learned=b + jnp.outer(half, scaled_step) + jnp.outer(scaled_step, half),
            scale=jnp.where(when, sy / yy, self.scale),
        )

    def map_vectors(self, function: Callable[[Vector], Vector]) -> "Matrices":
        return self

    def direction(self, gradient: Vector, precondition: Precondition) -> Vector:
        """Return `−H·gradient`."""
        g, split = vectors.join(gradient)
        reduced = vectors.join(precondition(split(vectors.times(self.projection, g))))[0]
        guessed = self.scale * vectors.times(reduced, self.projection)
        return split(-guessed - vectors.times(self.learned, g))
