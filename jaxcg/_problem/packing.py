"""Joining the small leaves of each dtype into one, so that the program does not grow with them."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import xla
from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import Vector

# A larger leaf is worth kernels of its own, and may be worth splitting over devices.
_MOST_ENTRIES = 2**14
# A smaller one would gain less time by levels than they take to compile. A few of the sizes
# between stay apart too, since they may be grids.
LEAST_FOR_GRID, _FEW_GRIDS = 2**12, 4
# Where the compiler places the leaves, so few are left apart in case it has split them.
_FEW_LEAVES = 16


@dataclass(frozen=True)
class Packing:
    """Which leaves go into each of the solver's. A leaf that is alone keeps its shape."""

    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]

    @staticmethod
    def apart(leaves: Sequence[Any]) -> "Packing":
        return Packing(tuple(v.shape for v in leaves), tuple((i,) for i in range(len(leaves))))

    @staticmethod
    def by_size(leaves: Sequence[Any]) -> "Packing":
        groups: dict[Any, tuple[int, ...]] = {}
        most = _most_entries(leaves)
        for index, leaf in enumerate(leaves):
            key = leaf.dtype.name if leaf.size <= most else index
            groups[key] = (*groups.get(key, ()), index)
        return Packing(tuple(v.shape for v in leaves), tuple(groups.values()))

    @staticmethod
    def of(leaves: Vector) -> "Packing":
        """By size, unless that would gather a leaf from several devices."""
        most = _most_entries(leaves)
        small = [leaf for leaf in leaves if leaf.size <= most]
        is_unknown = any(is_traced(v) and jax.typeof(v).sharding.mesh.auto_axes for v in small)
        if any(map(_is_split, small)) or (is_unknown and len(small) <= _FEW_LEAVES):
            return Packing.apart(leaves)
        return Packing.by_size(leaves)

    def join(self, leaves: Sequence[Any]) -> list[Any]:
        """A leaf may only broadcast to its shape, have more axes in front, or be None."""

        def of_group(group: tuple[int, ...]) -> Any:
            if len(group) == 1 or leaves[group[0]] is None:
                return leaves[group[0]]
            return _joined(self._shapes_of(group), [leaves[index] for index in group])

        return list(map(of_group, self.groups))

    def split(self, vector: Vector) -> Vector:
        leaves: dict[int, Any] = {}
        for group, whole in zip(self.groups, vector, strict=True):
            split: Any = _pieces if isinstance(whole, np.ndarray) else _pieces_in_one_call
            pieces = split(self._shapes_of(group), whole) if group[1:] else [whole]
            leaves.update(zip(group, pieces, strict=True))
        return [leaves[index] for index in range(len(leaves))]

    def _shapes_of(self, group: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
        return tuple(self.shapes[index] for index in group)


def _most_entries(leaves: Sequence[Any]) -> int:
    between = sum(LEAST_FOR_GRID <= leaf.size <= _MOST_ENTRIES for leaf in leaves)
    return _MOST_ENTRIES if between > _FEW_GRIDS else LEAST_FOR_GRID - 1


def _is_split(leaf: jax.Array) -> bool:
    if is_traced(leaf):
        return any(jax.typeof(leaf).sharding.spec)
    return not leaf.sharding.is_fully_replicated


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _joined(shapes: tuple[tuple[int, ...], ...], leaves: Vector) -> jax.Array:
    front = leaves[0].shape[: leaves[0].ndim - len(shapes[0])]
    whole = (jnp.broadcast_to(v, (*front, *s)) for v, s in zip(leaves, shapes, strict=True))
    return jnp.concatenate([leaf.reshape(*front, -1) for leaf in whole], axis=-1)


def _pieces(shapes: tuple[tuple[int, ...], ...], whole: Any) -> Vector:
    sizes = tuple(map(math.prod, shapes))
    on_host, ends = isinstance(whole, np.ndarray), np.cumsum(sizes[:-1])
    pieces: Any = np.split(whole, ends, axis=-1) if on_host else xla.split(sizes, whole)
    return [v.reshape((*whole.shape[:-1], *s)) for v, s in zip(pieces, shapes, strict=True)]


_pieces_in_one_call = jax.jit(_pieces, static_argnums=0, inline=True)
