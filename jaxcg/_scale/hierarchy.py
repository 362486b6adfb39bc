"""The levels on which a leaf's scale is learned.

`Q` interpolates from a coarse level to the finest. The scale learns a diagonal `D` on each level,
and their sum `Σ Q D Qᵀ` is Bramble, Pasciak and Xu's preconditioner. A hierarchy holds the
transfers `Q` and nothing that is learned, so all kinds share one way of learning.

| kind | coarse levels |
|---|---|
| `Diagonal` | none |
| `Pyramid` | a grid with half the cells along each axis, again and again |
| `MeshLevels` | aggregates of neighbouring nodes, then aggregates of those |

`Reshaped` lets either of the last two serve a leaf that the objective sees in another shape.
"""

from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base.vectors import Vector


class Hierarchy(Protocol):
    """A pytree. Its leaf is real: a complex one has its two parts along a first axis.

    The coarse levels are a list of arrays, whose layout is the hierarchy's own affair.
    """

    def restrict(self, fine: Array) -> Vector:
        """`Qᵀ fine` for every coarse level."""

    def prolong(self, coarse: Vector) -> Array:
        """The sum over the coarse levels of `Q coarse`."""

    def details(self, fine: Array) -> tuple[Array, Vector]:
        """The smooth part of `fine`, and what each coarse level's local means add to those of the
        next. Prolonged, these details give that smooth part."""

    def rough_signs(self, random: Array) -> Array:
        """±1, with many neighbours unlike. `random` has random signs, and the leaf's shape."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Diagonal:
    """The finest level alone."""

    def restrict(self, fine: Array) -> Vector:
        return []

    def prolong(self, coarse: Vector) -> Array:
        return jnp.zeros(())

    def details(self, fine: Array) -> tuple[Array, Vector]:
        return jnp.zeros_like(fine), []

    def rough_signs(self, random: Array) -> Array:
        """Zeros, since no entry has neighbours."""
        return jnp.zeros_like(random)
