"""The coarser levels of a grid, each with half the cells along every axis, down to two.

`Q` interpolates linearly between cell centres from a level to the finest, and is constant beyond
the outermost centres. All coarse levels together are two arrays: the first level in its shape, and
the others in a row. The small ones are reached by one matrix product for each axis.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.vectors import Vector
from jaxcg._problem.grids import Axes

# The matrices take over at a level with no longer side than this, and so many cells at most.
_SMALL_SIDE, _SMALL_CELLS = 128, 1024


@dataclass(frozen=True)
class Pyramid:
    shape: tuple[int, ...]
    axes: Axes

    def restrict(self, fine: Array) -> Vector:
        """`Qᵀ fine` for every level."""
        return _unplaced(self._restrict, fine, None)

    def prolong(self, coarse: Vector, like: Array) -> Array:
        """The sum over the levels of `Q coarse`."""
        return _unplaced(self._prolong, coarse, like)

    def details(self, fine: Array) -> tuple[Array, Vector]:
        """What each level's local means add to the next one's. Prolonged, they sum to `fine`."""
        means, coarse = _unplaced(self._details, fine, None)
        return fine - _unplaced(lambda means: self._doubled(means, self.shape), means, fine), coarse

    def _restrict(self, fine: Array) -> Vector:
        levels = [fine]
        for _ in self._shapes:
            levels.append(self._halved(levels[-1]))
        return _packed([*levels[1:-1], self._by_blocks(levels[-1], "sums")])

    def _prolong(self, coarse: Vector) -> Array:
        *middle, last = self._shapes[1:]
        *pieces, blocks = jnp.split(coarse[1], np.cumsum([math.prod(s) for s in middle], dtype=int))
        total = self._times(
            blocks.reshape(self._blocks_shape), [m.T for m in self._matrices["sums"]]
        )
        assert total.shape == last
        for level in [coarse[0], *map(jnp.reshape, pieces, middle)][::-1]:
            total = level + self._doubled(total, level.shape)
        return self._doubled(total, self.shape)

    def _details(self, fine: Array) -> tuple[Array, Vector]:
        means = [fine]
        for _ in self._shapes:
            cells = [
                _along(means[-1], a, 1 / _interpolation_sums(means[-1].shape[a])) for a in self.axes
            ]
            means.append(functools.reduce(jnp.multiply, cells, self._halved(means[-1])))
        details = [
            a - self._doubled(b, a.shape) for a, b in zip(means[1:], means[2:], strict=False)
        ]
        small = self._by_blocks(means[-1], "means") - self._by_blocks(means[-1], "coarser")
        return means[1], _packed([*details, small])

    def _halved(self, array: Array) -> Array:
        return functools.reduce(_halve, self.axes, array)

    def _doubled(self, array: Array, shape: tuple[int, ...]) -> Array:
        for axis in self.axes[::-1]:
            array = _double(array, axis, shape[axis])
        return array

    @functools.cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        """From the first coarse level to the first small one, which is never the same."""
        shapes, rank = [self.shape], len(self.shape)
        while True:
            shapes.append(
                tuple(_half(n) if a - rank in self.axes else n for a, n in enumerate(shapes[-1]))
            )
            sides = [shapes[-1][axis] for axis in self.axes]
            if len(shapes) > 2 and max(sides) <= _SMALL_SIDE and math.prod(sides) <= _SMALL_CELLS:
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


def _unplaced(function: Callable[[Any], Any], operand: Any, like: Array | None) -> Any:
    """Explicit mesh axes refuse to slice. The result is split as `like` is, or not at all."""
    mesh = jax.typeof(jax.tree.leaves(operand)[0]).sharding.mesh
    if not mesh.explicit_axes:
        return function(operand)
    place = jax.NamedSharding(mesh, jax.P()) if like is None else jax.typeof(like).sharding
    return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=place)(operand)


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


def _interpolation_sums(side: int) -> Any:
    sums = np.full(_half(side), 2.0 if side > 2 else 1.0)
    sums[-1] -= side > 2 and side % 2
    return sums


def _halve(array: Array, axis: int) -> Array:
    side = array.shape[axis]
    if side <= 2:
        return array
    edges = [(1, 1 + side % 2) if a == axis else (0, 0) for a in range(-array.ndim, 0)]
    padded = jnp.pad(array * _along(array, axis, _edge_weights(side)), edges)
    a, b, c, d = (
        jax.lax.slice_in_dim(padded, k, k + 2 * _half(side) - 1, 2, axis) for k in range(4)
    )
    return 0.75 * (b + c) + 0.25 * (a + d)


def _double(array: Array, axis: int, side: int) -> Array:
    if side <= 2:
        return array
    padded = jnp.pad(array, [(1, 1) if a == axis else (0, 0) for a in range(-array.ndim, 0)])
    before, after = (
        jax.lax.slice_in_dim(padded, k, k + array.shape[axis], 1, axis) for k in (0, 2)
    )
    both = jnp.stack([0.75 * array + 0.25 * before, 0.75 * array + 0.25 * after], axis)
    fine = jax.lax.slice_in_dim(
        jax.lax.collapse(both, both.ndim + axis - 1, both.ndim + axis + 1), 0, side, 1, axis
    )
    return fine * _along(array, axis, _edge_weights(side))


def _edge_weights(side: int) -> Any:
    weights = np.ones(side)
    weights[0], weights[-1] = 4 / 3, 1 if side % 2 else 4 / 3
    return weights
