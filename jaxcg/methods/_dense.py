"""L-BFGS that never forgets, for the few unknowns at which a matrix is cheaper than pairs.

The inverse Hessian is `scale·WᵀPW + B`: `W` is what the updates have done to the first guess, and
`B` what they have added. Keeping the two apart lets that guess be scaled anew in every step,
which plain BFGS cannot do and which saves about a tenth of its evaluations.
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
    """What `auto` picks for small problems."""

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
    projection: Array
    """`W`"""
    learned: Array
    """`B`"""
    scale: Array

    def forget(self, when: Array) -> "Matrices":
        # `including` reads a zero scale as a clean slate, which spares a pass over the matrices.
        return self._replace(scale=jnp.where(when, 0, self.scale))

    def including(self, pair: SecantPair) -> "Matrices":
        s, y, sy, yy, _, when = pair
        is_clean = self.scale == 0
        w = jnp.where(is_clean, jnp.eye(len(self.projection), dtype=sy.dtype), self.projection)
        b = jnp.where(is_clean, 0, self.learned)
        unit, change = (
            jnp.where(when, vectors.join(s)[0] / sy, 0),
            jnp.where(when, vectors.join(y)[0], 0),
        )
        # Products with `w` and `b` themselves would make XLA store those first.
        wy = jnp.where(is_clean, change, vectors.times(self.projection, change))
        by = jnp.where(is_clean, 0, vectors.times(self.learned, change))
        half = (jnp.where(when, sy, 0) + vectors.times(change, by)) / 2 * unit - by
        return Matrices(
            projection=w - jnp.outer(wy, unit),
            learned=b + jnp.outer(half, unit) + jnp.outer(unit, half),
            scale=jnp.where(when, sy / yy, self.scale),
        )

    def map_vectors(self, function: Callable[[Vector], Vector]) -> "Matrices":
        return self

    def direction(self, gradient: Vector, precondition: Precondition) -> Vector:
        """`−H g`."""
        g, split = vectors.join(gradient)
        reduced = vectors.join(precondition(split(vectors.times(self.projection, g))))[0]
        guessed = self.scale * vectors.times(reduced, self.projection)
        return split(-guessed - vectors.times(self.learned, g))
