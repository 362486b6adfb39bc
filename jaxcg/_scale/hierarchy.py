"""The levels on which a leaf's scale is learned.

A *transfer* `Q` interpolates from a coarse level to the finest. To *prolong* is to multiply by `Q`,
and to *restrict* is to multiply by `Qᵀ`. The scale learns a diagonal `D` on each level, and their
sum `Σ Q D Qᵀ` is Bramble, Pasciak and Xu's preconditioner. A *hierarchy* holds one leaf's transfers
and nothing that is learned, so all kinds share one way of learning.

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
    """The transfers of one leaf, as a pytree.

    It works on real arrays: a complex leaf has its two parts along a first axis. The coarse levels
    are a list of arrays, whose layout each kind chooses for itself.
    """

    def restrict(self, fine: Array) -> Vector:
        """Return `Qᵀ fine` for every coarse level."""

    def prolong(self, coarse: Vector) -> Array:
        """Return the sum over the coarse levels of `Q coarse`."""

    def details(self, fine: Array) -> tuple[Array, Vector]:
        """Return the smooth part of `fine`, and its detail on each coarse level.

        A level's *detail* is what its local means add to those of the next coarser one. Prolonged,
        the details give the smooth part.
        """

    def rough_signs(self, random: Array) -> Array:
        """Return ±1 for each entry, so that many neighbours differ in sign.

        The survey moves the entries that way. `random` has random signs, and the leaf's shape.
        """


@jax.tree_util.register_static
@dataclass(frozen=True)
class Diagonal:
    """The `Hierarchy` of a leaf that has no coarse levels."""

    def restrict(self, fine: Array) -> Vector:
        return []

    def prolong(self, coarse: Vector) -> Array:
        return jnp.zeros(())

    def details(self, fine: Array) -> tuple[Array, Vector]:
        return jnp.zeros_like(fine), []

    def rough_signs(self, random: Array) -> Array:
        """Return zeros, since no entry has neighbours."""
        return jnp.zeros_like(random)
