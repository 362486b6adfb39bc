"""The scale on whole vectors: each leaf's transfers, without the entries that must be left alone.

The coarse levels of all leaves make one list of arrays, in the order of the leaves.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.vectors import Vector
from jaxcg._scale.hierarchy import Diagonal, Hierarchy
from jaxcg._scale.scale import ALL_LEVELS, Levels, Scale, first_scale, unpinned

_T = TypeVar("_T")

# Levels that sleep are not woken by one or two slow steps at the start.
_FIRST_LAG = 0.25


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hierarchies:
    """One for each leaf."""

    of_leaves: tuple[Hierarchy, ...]

    @staticmethod
    def diagonal(x: Vector) -> "Hierarchies":
        return Hierarchies((Diagonal(),) * len(x))

    @property
    def has_levels(self) -> bool:
        return any(not isinstance(hierarchy, Diagonal) for hierarchy in self.of_leaves)

    def coarse_types(self, x: Vector) -> list[list[Any]]:
        """For each leaf, the shapes and dtypes of its coarse levels."""

        def restricted(hierarchies: Hierarchies, x: Vector) -> list[Vector]:
            leaves = zip(hierarchies.of_leaves, vectors.parts(vectors.widen(x)), strict=True)
            return [_restricted(*leaf) for leaf in leaves]

        return jax.eval_shape(restricted, self, x) if self.has_levels else [[] for _ in x]

    def first_scale(self, x: Vector) -> Scale:
        scale = first_scale(x, self.coarse_types(x))
        if not jax.tree.leaves(self):  # Only transfers by index arrays cost enough to sleep.
            return scale
        return scale._replace(awake_for=jnp.int32(0), lag=jnp.full_like(scale.factor, _FIRST_LAG))

    def plain_scale(self, x: Vector) -> Scale:
        """The identity, for a run that is under way."""
        scale = self.first_scale(vectors.zeros_like(x))
        return scale._replace(power=jnp.int32(0), factor=jnp.ones_like(scale.factor))

    def precondition(self, scale: Scale, vector: Vector) -> Vector:
        """`vector` times the scale on all levels."""
        fine = scale.times(vector)

        def on_all_levels() -> Vector:
            coarse = scale.coarse_times(self.restricted(scale, vector))
            return self._plus_prolonged(scale, fine, coarse)

        return _unless_idle(scale, scale.power == ALL_LEVELS, on_all_levels, fine)

    def restricted(self, scale: Scale, vector: Vector) -> Vector:
        """`Qᵀ vector`"""
        parts = scale.unpinned(vectors.parts(vector))
        return [
            array
            for index, hierarchy, _ in self._with_levels(scale)
            for array in _restricted(hierarchy, parts[index])
        ]

    def at_gradient(self, scale: Scale, gradient: Vector) -> tuple[Scale, Vector, Vector]:
        """The scale that has seen it, the gradient restricted, and how that has changed."""
        old, seen = scale.of_levels("gradient"), _gradients_seen(scale)
        new = _unless_idle(scale, seen > 0, lambda: self.restricted(scale, gradient), old)
        change = [jnp.where(seen > 1, leaf, 0) for leaf in vectors.subtract(new, old)]
        return scale.with_levels(gradient=new), new, change

    def add_prolonged(self, scale: Scale, vector: Vector, coarse: Vector) -> Vector:
        """`coarse` comes from `coarse_times`, and so is zero unless the levels are in use."""
        add = functools.partial(self._plus_prolonged, scale, vector, coarse)
        return _unless_idle(scale, scale.power == ALL_LEVELS, add, vector)

    def details(self, scale: Scale, step: Vector) -> tuple[Vector, Vector]:
        """The finest level's share of a step, and the coarse levels'. A pinned cell is all fine."""
        all_fine = step, vectors.zeros_like(scale.of_levels("gradient"))
        split = functools.partial(self._details, scale, step)
        return _unless_idle(scale, _gradients_seen(scale) > 1, split, all_fine)

    def _plus_prolonged(self, scale: Scale, vector: Vector, coarse: Vector) -> Vector:
        parts, arrays = vectors.parts(vector), iter(coarse)
        for index, hierarchy, levels in self._with_levels(scale):
            leaf, own = parts[index], list(itertools.islice(arrays, len(levels.units)))
            prolong = _unplaced(type(hierarchy).prolong, _place_of(leaf))
            added = unpinned(levels, prolong(hierarchy, own))
            parts[index] = leaf + jnp.where(levels.is_used | (leaf != 0), added, 0)
        return vectors.from_parts(parts, vector)

    def _details(self, scale: Scale, step: Vector) -> tuple[Vector, Vector]:
        finest, coarse = list(step), []
        for index, hierarchy, levels in self._with_levels(scale):
            leaf = step[index]
            split = _unplaced(type(hierarchy).details, (_place_of(leaf), _everywhere(leaf)))
            smooth, details = split(hierarchy, unpinned(levels, leaf))
            finest[index] = leaf - unpinned(levels, smooth)
            coarse += details
        return finest, coarse

    def _with_levels(self, scale: Scale) -> Iterator[tuple[int, Hierarchy, Levels]]:
        for index, levels in enumerate(scale.coarse or []):
            if levels:
                yield index, self.of_leaves[index], levels


class Multilevel(NamedTuple):
    """A scale that has been learned, as a fixed and symmetric preconditioner."""

    hierarchies: Hierarchies
    scale: Scale

    def times(self, vector: Vector) -> Vector:
        """The caller must drop the entries that may not move, before and after."""
        coarse = [
            levels and levels._replace(is_used=jnp.ones_like(levels.is_used))
            for levels in self.scale.coarse or []
        ]
        return self.hierarchies.precondition(self.scale._replace(coarse=coarse), vector)

    def seemed_unused(self) -> list[Any]:
        """For each leaf, the entries on which the loss did not depend near the start."""
        return [False if levels is None else ~levels.is_used for levels in self.scale.coarse or []]


def _gradients_seen(scale: Scale) -> Any:
    """By the levels, in a row. It takes two to make a pair."""
    return 2 if scale.awake_for is None else scale.awake_for


def _unless_idle(scale: Scale, is_needed: Any, compute: Callable[[], _T], otherwise: _T) -> _T:
    """A pyramid's transfers are cheap, and cost less than a branch around them would."""
    if scale.awake_for is None:
        return compute()
    return shards.switch(is_needed, [lambda: otherwise, compute], otherwise)


def _restricted(hierarchy: Hierarchy, leaf: Array) -> Vector:
    return _unplaced(type(hierarchy).restrict, _everywhere(leaf))(hierarchy, leaf)


def _unplaced(function: Callable[..., Any], places: Any) -> Callable[..., Any]:
    """Explicit mesh axes refuse to slice, so leave them to the compiler up to the results. Every
    array must then be an argument, a hierarchy's own too."""
    axes = jax.tree.leaves(places)[0].mesh.explicit_axes
    return jax.sharding.auto_axes(function, axes=axes, out_sharding=places) if axes else function


def _place_of(leaf: Array) -> Any:
    return jax.typeof(leaf).sharding


def _everywhere(leaf: Array) -> Any:
    return _place_of(leaf).update(spec=jax.P())
