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
from jaxcg._problem.constants import (
    LEAST_FOR_GRID,
    MOST_JOINED_ENTRIES,
    MOST_LEAVES_OF_UNKNOWN_PLACE,
    MOST_POSSIBLE_GRIDS,
)


@dataclass(frozen=True)
class Packing:
    """Which of the user's leaves go into each leaf of the solver's vectors.

    Joined leaves are flattened and concatenated. A leaf that is alone keeps its shape.
    """

    shapes: tuple[tuple[int, ...], ...]
    """The shape of each of the user's leaves."""
    groups: tuple[tuple[int, ...], ...]
    """For each of the solver's leaves, the indices of the user's leaves in it."""

    @staticmethod
    def apart(leaves: Sequence[Any]) -> "Packing":
        """Return the packing that joins nothing."""
        return Packing(tuple(v.shape for v in leaves), tuple((i,) for i in range(len(leaves))))

    @staticmethod
    def by_size(leaves: Sequence[Any]) -> "Packing":
        """Return the packing that joins the small leaves of each dtype."""
        groups: dict[Any, tuple[int, ...]] = {}
        most = _largest_joined_size(leaves)
        for index, leaf in enumerate(leaves):
            key = leaf.dtype.name if leaf.size <= most else index
            groups[key] = (*groups.get(key, ()), index)
        return Packing(tuple(v.shape for v in leaves), tuple(groups.values()))

    @staticmethod
    def of(leaves: Vector) -> "Packing":
        """Return the packing by size, unless that might gather a leaf from several devices."""
        most = _largest_joined_size(leaves)
        small = [leaf for leaf in leaves if leaf.size <= most]
        is_unknown = any(is_traced(v) and jax.typeof(v).sharding.mesh.auto_axes for v in small)
        if any(map(_is_split, small)) or (
            is_unknown and len(small) <= MOST_LEAVES_OF_UNKNOWN_PLACE
        ):
            return Packing.apart(leaves)
        return Packing.by_size(leaves)

    def join(self, leaves: Sequence[Any]) -> list[Any]:
        """Return the solver's leaves, given the user's.

        A leaf may be one that merely broadcasts to its shape, or have more axes in front. A group
        of leaves that are None gives None.
        """

        def of_group(group: tuple[int, ...]) -> Any:
            if len(group) == 1 or leaves[group[0]] is None:
                return leaves[group[0]]
            return _joined(self._shapes_of(group), [leaves[index] for index in group])

        return list(map(of_group, self.groups))

    def split(self, vector: Vector) -> Vector:
        """Return the user's leaves, given the solver's. NumPy's arrays stay on the host."""
        leaves: dict[int, Any] = {}
        for group, whole in zip(self.groups, vector, strict=True):
            split: Any = _pieces if isinstance(whole, np.ndarray) else _pieces_in_one_call
            pieces = split(self._shapes_of(group), whole) if group[1:] else [whole]
            leaves.update(zip(group, pieces, strict=True))
        return [leaves[index] for index in range(len(leaves))]

    def _shapes_of(self, group: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
        return tuple(self.shapes[index] for index in group)


def _largest_joined_size(leaves: Sequence[Any]) -> int:
    """Return the size up to which a leaf is joined. A few that may be grids stay apart."""
    between = sum(LEAST_FOR_GRID <= leaf.size <= MOST_JOINED_ENTRIES for leaf in leaves)
    return MOST_JOINED_ENTRIES if between > MOST_POSSIBLE_GRIDS else LEAST_FOR_GRID - 1


def _is_split(leaf: jax.Array) -> bool:
    """Return whether the leaf is known to be split over devices."""
    if is_traced(leaf):
        return any(jax.typeof(leaf).sharding.spec)
    return not leaf.sharding.is_fully_replicated


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _joined(shapes: tuple[tuple[int, ...], ...], leaves: Vector) -> jax.Array:
    front = leaves[0].shape[: leaves[0].ndim - len(shapes[0])]
    whole = (jnp.broadcast_to(v, (*front, *s)) for v, s in zip(leaves, shapes, strict=True))
    return jnp.concatenate([leaf.reshape(*front, -1) for leaf in whole], axis=-1)


def _pieces(shapes: tuple[tuple[int, ...], ...], whole: Any) -> Vector:
    """Cut the last axis of `whole` into arrays of these shapes, keeping any axes in front."""
    sizes = tuple(map(math.prod, shapes))
    on_host, ends = isinstance(whole, np.ndarray), np.cumsum(sizes[:-1])
    pieces: Any = np.split(whole, ends, axis=-1) if on_host else xla.split(sizes, whole)
    return [v.reshape((*whole.shape[:-1], *s)) for v, s in zip(pieces, shapes, strict=True)]


_pieces_in_one_call = jax.jit(_pieces, static_argnums=0, inline=True)
