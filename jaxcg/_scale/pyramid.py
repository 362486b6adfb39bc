"""The coarser levels of a grid, each with half the cells along every axis, down to two.

`Q` interpolates linearly between cell centres from a level to the finest, and is constant beyond
the outermost centres. A fine cell thus takes ¾ of the nearer coarse cell and ¼ of the other.

The large levels are reached one from another by that stencil. The *small* levels are reached all at
once, by one matrix product for each axis. Together the coarse levels are two arrays: the first
level in its own shape, and all the others flattened and joined.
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
from jaxcg._scale import constants
from jaxcg._tracing.grids import Axes


@jax.tree_util.register_static
@dataclass(frozen=True)
class Pyramid:
    """The `Hierarchy` of a grid."""

    shape: tuple[int, ...]
    """The shape of the finest level."""
    axes: Axes
    """The axes that are halved, counted from the end. The others hold components."""

    def restrict(self, fine: Array) -> Vector:
        levels = [fine]
        for _ in self._shapes:
            levels.append(self._restrict_once(levels[-1]))
        return _packed([*levels[1:-1], self._to_small_levels(levels[-1], "sums")])

    def prolong(self, coarse: Vector) -> Array:
        middle = self._shapes[1:-1]
        *pieces, blocks = jnp.split(coarse[1], np.cumsum([math.prod(s) for s in middle], dtype=int))
        total = self._times(
            blocks.reshape(self._blocks_shape), [m.T for m in self._matrices["sums"]]
        )
        for level in [coarse[0], *map(jnp.reshape, pieces, middle)][::-1]:
            total = level + self._prolong_once(total, level.shape)
        return self._prolong_once(total, self.shape)

    def details(self, fine: Array) -> tuple[Array, Vector]:
        means = [fine]
        for _ in self._shapes:
            means.append(self._means(means[-1]))
        details = [a - self._prolong_once(b, a.shape) for a, b in itertools.pairwise(means[1:])]
        small = self._to_small_levels(means[-1], "means")
        small -= self._to_small_levels(means[-1], "coarser")
        return self._prolong_once(means[1], self.shape), _packed([*details, small])

    def rough_signs(self, random: Array) -> Array:
        """Return the signs of a chessboard."""
        places = (
            jax.lax.broadcasted_iota(jnp.int32, self.shape, random.ndim + a) for a in self.axes
        )
        return jnp.asarray(1 - 2 * (sum(places) % 2), random.dtype)

    def _means(self, array: Array) -> Array:
        """Return the local means of `array` on the next coarser level."""
        sums = self._restrict_once(array)
        for axis, side in self._sides_to_halve(array.shape).items():
            sums /= _along(sums, axis, np.minimum(side - np.arange(0, side, 2), 2))
        return sums

    # Each transfer pads its input once. XLA stores that, and would otherwise compute every level
    # anew for each of its uses.

    def _restrict_once(self, array: Array) -> Array:
        """Restrict `array` to the next coarser level."""
        sides = self._sides_to_halve(array.shape)
        widths = {axis: (1, 1 + side % 2) for axis, side in sides.items()}
        array = _padded(_with_edge_weights(array, sides), widths)
        for axis, side in sides.items():
            a, b, c, d = (_strided(array, axis, k, _coarser_side(side), 2) for k in range(4))
            array = 0.75 * (b + c) + 0.25 * (a + d)
        return array

    def _prolong_once(self, array: Array, shape: tuple[int, ...]) -> Array:
        """Interpolate `array` to the next finer level, which has this `shape`."""
        sides = self._sides_to_halve(shape)
        array = _padded(array, dict.fromkeys(sides, (1, 1)))
        for axis, side in reversed(sides.items()):
            a, b, c = (_strided(array, axis, k, _coarser_side(side), 1) for k in range(3))
            both = jnp.stack([0.75 * b + 0.25 * a, 0.75 * b + 0.25 * c], axis)
            array = jax.lax.collapse(both, both.ndim + axis - 1, both.ndim + axis + 1)
        return _with_edge_weights(jax.lax.slice(array, [0] * array.ndim, shape), sides)

    def _sides_to_halve(self, shape: tuple[int, ...]) -> dict[int, int]:
        """Return the length of each grid axis that still has more than two cells."""
        return {axis: shape[axis] for axis in self.axes if shape[axis] > 2}

    @functools.cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        """The shapes from the first coarse level to the first small one, at least two of them."""
        shapes, rank = [self.shape], len(self.shape)
        cells = math.prod(self.shape[axis] for axis in self.axes)
        most_cells = max(constants.SMALL_LEVEL_CELLS, constants.SMALL_LEVEL_SHARE * cells)
        while True:
            last = enumerate(shapes[-1], -rank)
            shapes.append(tuple(_coarser_side(n) if axis in self.axes else n for axis, n in last))
            sides = [shapes[-1][axis] for axis in self.axes]
            is_small = max(sides) <= constants.SMALL_LEVEL_SIDE and math.prod(sides) <= most_cells
            if len(shapes) > 2 and is_small:
                return shapes[1:]

    @functools.cached_property
    def _matrices(self) -> dict[str, list[Any]]:
        """The matrices of `_small_level_matrices` by name, with one for each grid axis."""
        sides = [self._shapes[-1][axis] for axis in self.axes]
        count = max(1, math.ceil(math.log2(max(sides))))
        stacks = [_small_level_matrices(side, count) for side in sides]
        return {name: [stack[name] for stack in stacks] for name in stacks[0]}

    @property
    def _blocks_shape(self) -> list[int]:
        """The shape of the array that `_to_small_levels` returns."""
        shape = list(self._shapes[-1])
        for axis, matrix in zip(self.axes, self._matrices["sums"], strict=True):
            shape[axis] = len(matrix)
        return shape

    def _to_small_levels(self, array: Array, name: str) -> Array:
        """Apply the matrices of this `name` to the first small level, to get all small levels.

        The levels are the blocks along the diagonal of the result. Any other block would mix
        different levels of different axes, and is set to zero.
        """
        first, *others = map(functools.partial(_along, array), self.axes, self._matrices["level"])
        product = self._times(array, self._matrices[name])
        return functools.reduce(lambda a, level: jnp.where(level == first, a, 0), others, product)

    def _times(self, array: Array, matrices: list[Any]) -> Array:
        """Multiply `array` along each grid axis by that axis's matrix."""
        for axis, matrix in zip(self.axes, matrices, strict=True):
            product = jnp.tensordot(
                array, matrix.astype(array.dtype), (axis, 1), precision="highest"
            )
            array = jnp.moveaxis(product, -1, axis)
        return array


def _packed(levels: Vector) -> Vector:
    """Return the first level as it is, and the others flattened into one array."""
    return [levels[0], jnp.concatenate([level.ravel() for level in levels[1:]])]


def _coarser_side(side: int) -> int:
    return side if side <= 2 else (side + 1) // 2


def _along(array: Array, axis: int, values: Any) -> Any:
    """Return the 1-D `values` shaped to broadcast along this axis of `array`, in its dtype."""
    return values.astype(array.dtype).reshape(
        [-1 if a == axis else 1 for a in range(-array.ndim, 0)]
    )


def _small_level_matrices(side: int, count: int) -> dict[str, Any]:
    """Return matrices from an axis of `side` cells to `count` levels, stacked level by level.

    The first of the levels is that axis itself.

    - "sums" restricts to each level.
    - "means" gives each level's local means.
    - "coarser" gives the next coarser level's means, interpolated back to each level.
    - "level" is a vector that says to which level each row belongs.
    """
    sums, means, coarser = [np.eye(side)], [np.eye(side)], []
    for _ in range(count - 1):
        n = len(sums[-1])
        centres = np.arange(n) if n <= 2 else np.arange(n) / 2 - 1 / 4
        interpolation = np.transpose(
            [np.interp(centres, np.arange(len(e)), e) for e in np.eye(_coarser_side(n))]
        )
        sums.append(interpolation.T @ sums[-1])
        means.append(interpolation.T @ means[-1] / interpolation.sum(0)[:, None])
        coarser.append(interpolation @ means[-1])
    level = [np.full(len(matrix), index) for index, matrix in enumerate(sums)]
    stacks = {"sums": sums, "means": means, "coarser": [*coarser, 0 * means[-1]], "level": level}
    return {name: np.concatenate(stack) for name, stack in stacks.items()}


def _padded(array: Array, widths: dict[int, tuple[int, int]]) -> Array:
    return jnp.pad(array, [widths.get(axis, (0, 0)) for axis in range(-array.ndim, 0)])


def _strided(array: Array, axis: int, first: int, count: int, stride: int) -> Array:
    """Return `count` slices of `array` along `axis`, from `first` on and `stride` apart."""
    return jax.lax.slice_in_dim(array, first, first + stride * (count - 1) + 1, stride, axis)


def _with_edge_weights(array: Array, sides: dict[int, int]) -> Array:
    """Scale up the fine cells beyond the outermost centres, whose one weight of ¾ must be 1."""
    for axis, side in sides.items():
        cell = jax.lax.broadcasted_iota(jnp.int32, array.shape, array.ndim + axis)
        array = jnp.where((cell == 0) | (cell == 2 * _coarser_side(side) - 1), 4 / 3 * array, array)
    return array
