"""The coarser levels of a grid, each with half the cells along every axis, down to two.

`Q` interpolates linearly between cell centres from a level to the finest, and is constant beyond
the outermost centres. All coarse levels together are two arrays: the first level in its shape, and
the others in a row. The small ones are reached by one matrix product for each axis.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.vectors import Vector
from jaxcg._tracing.grids import Axes

# The matrices take over at a level with no longer side than this, and at most so many cells or
# this share of the finest's.
_SMALL_SIDE, _SMALL_CELLS, _SMALL_SHARE = 128, 1024, 1 / 200


@jax.tree_util.register_static
@dataclass(frozen=True)
class Pyramid:
    """A `Hierarchy`."""

    shape: tuple[int, ...]
    axes: Axes

    def restrict(self, fine: Array) -> Vector:
        levels = [fine]
        for _ in self._shapes:
            levels.append(self._halved(levels[-1]))
        return _packed([*levels[1:-1], self._by_blocks(levels[-1], "sums")])

    def prolong(self, coarse: Vector) -> Array:
        middle = self._shapes[1:-1]
        *pieces, blocks = jnp.split(coarse[1], np.cumsum([math.prod(s) for s in middle], dtype=int))
        total = self._times(
            blocks.reshape(self._blocks_shape), [m.T for m in self._matrices["sums"]]
        )
        for level in [coarse[0], *map(jnp.reshape, pieces, middle)][::-1]:
            total = level + self._doubled(total, level.shape)
        return self._doubled(total, self.shape)

    def details(self, fine: Array) -> tuple[Array, Vector]:
        means = [fine]
        for _ in self._shapes:
            means.append(self._means(means[-1]))
        details = [a - self._doubled(b, a.shape) for a, b in itertools.pairwise(means[1:])]
        small = self._by_blocks(means[-1], "means") - self._by_blocks(means[-1], "coarser")
        return self._doubled(means[1], self.shape), _packed([*details, small])

    def rough_signs(self, random: Array) -> Array:
        """A chessboard."""
        places = (
            jax.lax.broadcasted_iota(jnp.int32, self.shape, random.ndim + a) for a in self.axes
        )
        return jnp.asarray(1 - 2 * (sum(places) % 2), random.dtype)

    def _means(self, array: Array) -> Array:
        sums = self._halved(array)
        for axis, side in self._sides(array.shape).items():
            sums /= _along(sums, axis, np.minimum(side - np.arange(0, side, 2), 2))
        return sums

    # Each transfer pads its input once. XLA stores that, and would otherwise compute every level
    # anew for each of its uses.

    def _halved(self, array: Array) -> Array:
        sides = self._sides(array.shape)
        array = _padded(_at_edges(array, sides), {a: (1, 1 + n % 2) for a, n in sides.items()})
        for axis, side in sides.items():
            a, b, c, d = (_taps(array, axis, k, _half(side), 2) for k in range(4))
            array = 0.75 * (b + c) + 0.25 * (a + d)
        return array

    def _doubled(self, array: Array, shape: tuple[int, ...]) -> Array:
        sides = self._sides(shape)
        array = _padded(array, dict.fromkeys(sides, (1, 1)))
        for axis, side in reversed(sides.items()):
            a, b, c = (_taps(array, axis, k, _half(side), 1) for k in range(3))
            both = jnp.stack([0.75 * b + 0.25 * a, 0.75 * b + 0.25 * c], axis)
            array = jax.lax.collapse(both, both.ndim + axis - 1, both.ndim + axis + 1)
        return _at_edges(jax.lax.slice(array, [0] * array.ndim, shape), sides)

    def _sides(self, shape: tuple[int, ...]) -> dict[int, int]:
        return {axis: shape[axis] for axis in self.axes if shape[axis] > 2}

    @functools.cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        """From the first coarse level to the first small one, which is never the same."""
        shapes, rank = [self.shape], len(self.shape)
        most = max(_SMALL_CELLS, _SMALL_SHARE * math.prod(self.shape[axis] for axis in self.axes))
        while True:
            shapes.append(
                tuple(_half(n) if a - rank in self.axes else n for a, n in enumerate(shapes[-1]))
            )
            sides = [shapes[-1][axis] for axis in self.axes]
            if len(shapes) > 2 and max(sides) <= _SMALL_SIDE and math.prod(sides) <= most:
                return shapes[1:]

    @functools.cached_property
    def _matrices(self) -> dict[str, list[Any]]:
        """For each axis, from the first small level to all of them, one below the other."""
        sides = [self._shapes[-1][axis] for axis in self.axes]
        count = max(1, math.ceil(math.log2(max(sides))))
        stacks = [_stacked(side, count) for side in sides]
        return {name: [stack[name] for stack in stacks] for name in stacks[0]}

    @property
    def _blocks_shape(self) -> list[int]:
        shape = list(self._shapes[-1])
        for axis, matrix in zip(self.axes, self._matrices["sums"], strict=True):
            shape[axis] = len(matrix)
        return shape

    def _by_blocks(self, array: Array, name: str) -> Array:
        """The levels lie along the diagonal of the product. Other blocks mix them, and are zero."""
        first, *others = map(functools.partial(_along, array), self.axes, self._matrices["level"])
        product = self._times(array, self._matrices[name])
        return functools.reduce(lambda a, level: jnp.where(level == first, a, 0), others, product)

    def _times(self, array: Array, matrices: list[Any]) -> Array:
        for axis, matrix in zip(self.axes, matrices, strict=True):
            product = jnp.tensordot(
                array, matrix.astype(array.dtype), (axis, 1), precision="highest"
            )
            array = jnp.moveaxis(product, -1, axis)
        return array


def _packed(levels: Vector) -> Vector:
    return [levels[0], jnp.concatenate([level.ravel() for level in levels[1:]])]


def _half(side: int) -> int:
    return side if side <= 2 else (side + 1) // 2


def _along(array: Array, axis: int, values: Any) -> Any:
    return values.astype(array.dtype).reshape(
        [-1 if a == axis else 1 for a in range(-array.ndim, 0)]
    )


def _stacked(side: int, count: int) -> dict[str, Any]:
    sums, means, coarser = [np.eye(side)], [np.eye(side)], []
    for _ in range(count - 1):
        n = len(sums[-1])
        centres = np.arange(n) if n <= 2 else np.arange(n) / 2 - 1 / 4
        up = np.transpose([np.interp(centres, np.arange(len(e)), e) for e in np.eye(_half(n))])
        sums.append(up.T @ sums[-1])
        means.append(up.T @ means[-1] / up.sum(0)[:, None])
        coarser.append(up @ means[-1])
    level = [np.full(len(matrix), index) for index, matrix in enumerate(sums)]
    stacks = {"sums": sums, "means": means, "coarser": [*coarser, 0 * means[-1]], "level": level}
    return {name: np.concatenate(stack) for name, stack in stacks.items()}


def _padded(array: Array, widths: dict[int, tuple[int, int]]) -> Array:
    return jnp.pad(array, [widths.get(axis, (0, 0)) for axis in range(-array.ndim, 0)])


def _taps(array: Array, axis: int, first: int, count: int, stride: int) -> Array:
    return jax.lax.slice_in_dim(array, first, first + stride * (count - 1) + 1, stride, axis)


def _at_edges(array: Array, sides: dict[int, int]) -> Array:
    """A fine cell beyond the outermost centre has only the weight ¾, which this makes 1."""
    for axis, side in sides.items():
        cell = jax.lax.broadcasted_iota(jnp.int32, array.shape, array.ndim + axis)
        array = jnp.where((cell == 0) | (cell == 2 * _half(side) - 1), 4 / 3 * array, array)
    return array
