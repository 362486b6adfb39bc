"""Limited-memory BFGS, the one method that needs vectors of its own.

With `R` the upper triangle of `sᵢ·yⱼ`, each loop of the two-loop recursion is one product with
`R⁻¹`. Keeping that inverse makes an update a few matrix-vector products, whatever the memory:
few kernels on one device, and few all-reduces on many.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import check_size
from jaxcg._vectors import Vector


@dataclass(frozen=True)
class LBFGS:
    """Limited-memory BFGS, which keeps `2 * memory` vectors."""

    memory: int = 10

    def __post_init__(self) -> None:
        check_size("memory", self.memory)


class Pairs(NamedTuple):
    """The remembered steps and changes of gradient, in a ring. An unused slot has a zero row and
    column in `inverse`, which switches it off."""

    steps: Vector
    changes: Vector
    inverse: Array
    curvatures: Array
    scale: Array
    slot: Array


def no_pairs(zeros: Vector, memory: int) -> Pairs:
    dtype = vectors.scalar_dtype(zeros)
    rows = [jnp.broadcast_to(leaf, (memory, *leaf.shape)) for leaf in zeros]
    square = jnp.zeros((memory, memory), dtype)
    return Pairs(rows, rows, square, square[0], jnp.zeros((), dtype), jnp.int32(0))


def forget(pairs: Pairs, when: Array) -> Pairs:
    return pairs._replace(
        inverse=jnp.where(when, 0, pairs.inverse), scale=jnp.where(when, 0, pairs.scale)
    )


def remember(pairs: Pairs, s: Vector, y: Vector, sy: Array, yy: Array, when: Array) -> Pairs:
    """Replace the oldest pair, if this one has the positive curvature that BFGS needs."""
    when &= (sy > 0) & (yy > 0) & jnp.isfinite(1 / sy)
    steps = vectors.set_row(pairs.steps, pairs.slot, s, when)
    changes = vectors.set_row(pairs.changes, pairs.slot, y, when)
    memory = pairs.curvatures.size
    is_new = jnp.arange(memory, dtype=jnp.int32) == pairs.slot
    # Dropping the first row and column of a triangle drops those of its inverse.
    kept = jnp.where(is_new[:, None] | is_new[None, :], 0, pairs.inverse)
    column = jnp.where(is_new, 1, -_times(kept, vectors.row_products(steps, y))) / sy
    return Pairs(
        steps=steps,
        changes=changes,
        inverse=jnp.where(when, jnp.where(is_new[None, :], column[:, None], kept), pairs.inverse),
        curvatures=jnp.where(when & is_new, sy, pairs.curvatures),
        scale=jnp.where(when, sy / yy, pairs.scale),
        slot=jnp.where(when, (pairs.slot + 1) % memory, pairs.slot),
    )


def direction(pairs: Pairs, gradient: Vector, precondition: Callable[[Vector], Vector]) -> Vector:
    """`−H g`, which is zero while nothing is remembered."""
    first = _times(pairs.inverse, vectors.row_products(pairs.steps, gradient))
    reduced = precondition(vectors.add_rows(gradient, -first, pairs.changes))
    scaled = vectors.scale(-pairs.scale, reduced)
    residual = pairs.curvatures * first + vectors.row_products(pairs.changes, scaled)
    return vectors.add_rows(scaled, -_times(pairs.inverse.T, residual), pairs.steps)


def _times(matrix: Array, vector: Array) -> Array:
    # Not `@`, which an accelerator would compute in reduced precision.
    return jnp.sum(matrix * vector[None, :], axis=1)
