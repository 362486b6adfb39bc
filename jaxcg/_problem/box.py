"""Bounds on each entry, by masks and clipping alone, so that they shard and batch.

An entry is *held* if it is on a bound and the gradient pushes it outward, or if its two bounds are
equal. Otherwise it is *free*. Its *breakpoint* is the step along a direction at which it meets a
bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._problem.constants import INSET


def is_held(low: Array, high: Array, g: Array, x: Array) -> Array:
    """Return whether the gradient pushes each entry against a bound, or its bounds are equal."""
    return ((x <= low) & (g > 0)) | ((x >= high) & (g < 0)) | (low == high)


class Box(NamedTuple):
    """The lower and upper bounds of a vector.

    Each side broadcasts to its leaf and has its dtype. A complex leaf has None for both.
    """

    lower: list[Array | None]
    """Each leaf's lower bounds. Where there is none, it is the most negative finite number."""
    upper: list[Array | None]
    """Each leaf's upper bounds. Where there is none, it is the largest finite number."""

    def clip(self, x: Vector) -> Vector:
        return self._map(lambda low, high, x: jnp.minimum(jnp.maximum(x, low), high), x)

    def restrict(self, x: Vector, direction: Vector) -> Vector:
        """Return `direction` with zeros where it points out of the box from a bound."""

        def of_leaf(low: Array, high: Array, d: Array, x: Array) -> Array:
            return jnp.where(is_held(low, high, -d, x), 0, d)

        return self._map(of_leaf, direction, x)

    def free_gradient(self, x: Vector, gradient: Vector) -> Vector:
        """Return the gradient with zeros in its held entries."""

        def of_leaf(low: Array, high: Array, g: Array, x: Array) -> Array:
            return jnp.where(is_held(low, high, g, x), 0, g)

        return self._map(of_leaf, gradient, x)

    def released(self, x: Vector, free_gradient: Vector, later: Vector) -> Vector:
        """Return the gradient `later` in the entries that are held at `x`, and zeros elsewhere."""
        leaves = zip(self.is_on_bound(x), free_gradient, later, strict=True)
        return [jnp.where(is_on & (g == 0), leaf, 0) for is_on, g, leaf in leaves]

    def free_direction(self, x: Vector, free_gradient: Vector, direction: Vector) -> Vector:
        """Return `direction` with zeros where an entry is held or would leave the box at once.

        An entry on a bound counts as held if its free gradient is zero.
        """

        def of_leaf(low: Array, high: Array, d: Array, x: Array, g: Array) -> Array:
            is_stopped = ((x <= low) & ((g == 0) | (d < 0))) | ((x >= high) & ((g == 0) | (d > 0)))
            return jnp.where(is_stopped, 0, d)

        return self._map(of_leaf, direction, x, free_gradient)

    def shorten(self, x: Vector, displacement: Vector) -> Vector:
        """Return the part of `displacement` that stays within the bounds.

        This avoids `clip(x + d) − x`, which would round where `x` is large.
        """

        def of_leaf(low: Array, high: Array, d: Array, x: Array) -> Array:
            low, high, x = vectors.widen([low, high, x])
            return jnp.minimum(jnp.maximum(d, low - x), high - x)

        return self._map(of_leaf, displacement, x)

    def reflect(self, x: Vector, gradient: Vector, move: Vector) -> Vector:
        """Return `move`, reversed where there is more room that way, and zero where held."""
        ahead, behind = (self.shorten(x, way) for way in (move, vectors.negative(move)))
        leaves = zip(ahead, behind, gradient, self.free_gradient(x, gradient), move, strict=True)
        return [
            jnp.where(g == free, jnp.where(jnp.abs(a) < jnp.abs(b), -d, d), 0)
            for a, b, g, free, d in leaves
        ]

    def round_inward(self, x: Vector, displacement: Vector) -> Vector:
        """Return `displacement`, shortened by a last bit where adding it would leave the box."""

        def of_leaf(low: Array, high: Array, d: Array, x: Array) -> Array:
            # The barrier keeps XLA from taking `x + (point − x)` for `point`.
            d = jax.lax.optimization_barrier(d)
            is_low, is_high = x + d < low, x + d > high
            towards = jnp.where(is_low, jnp.inf, -jnp.inf).astype(d.dtype)
            inward = jax.lax.stop_gradient(jnp.nextafter(jax.lax.stop_gradient(d), towards) - d)
            return jnp.where(is_low | is_high, d + inward, d)

        return self._map(of_leaf, displacement, x)

    def inverse_breakpoints(self, x: Vector, direction: Vector) -> Vector:
        """Return one over each entry's breakpoint, or zero if the entry does not move."""

        def of_leaf(low: Array, high: Array, d: Array, x: Array) -> Array:
            low, high, x = vectors.widen([low, high, x])
            return jnp.where(d == 0, 0, d / jnp.where(d > 0, high - x, low - x))

        return self._map(of_leaf, direction, x, unbounded=lambda d: 0 * d)

    def is_on_bound(self, x: Vector) -> Vector:
        return self._map(
            lambda low, high, x: (x <= low) | (x >= high),
            x,
            unbounded=lambda x: jnp.zeros_like(x, bool),
        )

    def taken_from_bounds(self, x: Vector, at: Vector, gradient: Vector) -> Vector:
        """Return `x`, with the bound itself in each entry that is on a bound at the point `at`.

        A derivative of that entry is then the bound's. Of two equal bounds it takes the one that
        `gradient` presses against.
        """

        def of_leaf(low: Array, high: Array, x: Array, at: Array, gradient: Array) -> Array:
            is_high = (at >= high) & ((at > low) | (gradient < 0))
            return jnp.where(is_high, high, jnp.where(at <= low, low, x))

        return self._map(of_leaf, x, at, gradient)

    def inside(self, x: Vector) -> Vector:
        """Return `x`, moved a little off any bound that it is on."""

        def of_leaf(low: Array, high: Array, x: Array) -> Array:
            inset = INSET * jnp.minimum(high - low, jnp.maximum(jnp.abs(x), 1))
            return jnp.where(x <= low, x + inset, jnp.where(x >= high, x - inset, x))

        return self._map(of_leaf, x)

    def sides(self, x: Vector) -> tuple[Vector, Vector]:
        """Return the lower and the upper bounds, each with the shapes of `x`."""

        def of_leaf(bound: Any, leaf: Array, sign: int) -> Array:
            if bound is None:
                bound = np.asarray(sign * (1 + 1j) * float(jnp.finfo(leaf.dtype).max), leaf.dtype)
            return jnp.broadcast_to(bound, leaf.shape)

        return (
            [of_leaf(bound, leaf, -1) for bound, leaf in zip(self.lower, x, strict=True)],
            [of_leaf(bound, leaf, 1) for bound, leaf in zip(self.upper, x, strict=True)],
        )

    def is_valid(self) -> Array:
        """Return whether no lower bound is above its upper one, and none is NaN."""
        lower, upper = jax.tree.leaves(self.lower), jax.tree.leaves(self.upper)
        ordered = [jnp.all(low <= high) for low, high in zip(lower, upper, strict=True)]
        return jnp.all(jnp.stack(ordered))

    def checksum(self, x: Vector) -> Array:
        """Return a hash that tells a resumed state whether its bounds have changed."""
        total = jnp.int32(1)
        for side in self:
            for bound, leaf in zip(side, x, strict=True):
                if bound is not None:
                    bits = jax.lax.bitcast_convert_type(bound.astype(jnp.float32), jnp.int32)
                    mixed = (bits ^ (bits >> 15)) * (vectors.scrambled_index(leaf) | 1)
                    total = 31 * total + jnp.sum(mixed, dtype=jnp.int32)
        return total

    def _map(
        self,
        function: Callable[..., Array],
        *operands: Vector,
        unbounded: Callable[[Array], Array] = lambda leaf: leaf,
    ) -> Vector:
        """Return `function(low, high, *leaves)` for each leaf that has bounds.

        For any other, `unbounded` is applied to the leaf of the first operand.
        """
        return [
            unbounded(leaves[0]) if low is None else function(low, high, *leaves)
            for low, high, *leaves in zip(self.lower, self.upper, *operands, strict=True)
        ]
