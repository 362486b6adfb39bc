"""The scale on all levels of whole vectors, built from each leaf's hierarchy.

The coarse levels of all leaves make one list of arrays, in the order of the leaves. They never move
an entry that is pinned, or that the loss ignores.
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
from jaxcg._scale import constants
from jaxcg._scale.hierarchy import Diagonal, Hierarchy
from jaxcg._scale.scale import Levels, Scale, first_scale, unpinned

_T = TypeVar("_T")

# A change of gradient, and so a secant pair, takes two gradients in a row.
_GRADIENTS_PER_PAIR = 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hierarchies:
    """The hierarchies of all leaves, and the operations that need them together with a `Scale`."""

    of_leaves: tuple[Hierarchy, ...]
    """One hierarchy for each leaf."""

    @staticmethod
    def diagonal(x: Vector) -> "Hierarchies":
        """Return hierarchies that give no leaf of `x` a coarse level."""
        return Hierarchies((Diagonal(),) * len(x))

    @property
    def has_levels(self) -> bool:
        return any(not isinstance(hierarchy, Diagonal) for hierarchy in self.of_leaves)

    def coarse_types(self, x: Vector) -> list[list[Any]]:
        """Return, for each leaf, the shapes and dtypes of its coarse levels."""

        def restricted(hierarchies: Hierarchies, x: Vector) -> list[Vector]:
            leaves = zip(hierarchies.of_leaves, vectors.parts(vectors.widen(x)), strict=True)
            return [_restricted(*leaf) for leaf in leaves]

        return jax.eval_shape(restricted, self, x) if self.has_levels else [[] for _ in x]

    def first_scale(self, x: Vector) -> Scale:
        """Return the scale at the start `x`, with room for these levels."""
        scale = first_scale(x, self.coarse_types(x))
        # Only a mesh's transfers hold arrays, and are worth skipping.
        if not jax.tree.leaves(self):
            return scale
        return scale._replace(
            gradients_restricted=jnp.int32(0),
            slowness=jnp.full_like(scale.factor, constants.FIRST_SLOWNESS_ON_MESH),
        )

    def plain_scale(self, x: Vector) -> Scale:
        """Return a scale that is the identity, for a run that is already under way."""
        scale = self.first_scale(vectors.zeros_like(x))
        return scale._replace(power=jnp.int32(0), factor=jnp.ones_like(scale.factor))

    def precondition(self, scale: Scale, vector: Vector) -> Vector:
        """Return `vector` times the scale on all levels that are in use."""
        fine = scale.times(vector)

        def on_all_levels() -> Vector:
            coarse = scale.coarse_times(self.restricted(scale, vector))
            return self._plus_prolonged(scale, fine, coarse)

        return _if_needed(scale, scale.uses_levels, on_all_levels, fine)

    def restricted(self, scale: Scale, vector: Vector) -> Vector:
        """Return `Qᵀ vector` for every coarse level, without the pinned cells."""
        parts = scale.unpinned(vectors.parts(vector))
        return [
            array
            for index, hierarchy, _ in self._with_levels(scale)
            for array in _restricted(hierarchy, parts[index])
        ]

    def at_gradient(self, scale: Scale, gradient: Vector) -> tuple[Scale, Vector, Vector]:
        """Restrict a new gradient, and return the scale that holds it, itself, and its change.

        The change is zero unless the gradient before it was restricted too.
        """
        old, count = scale.of_levels("gradient"), _gradients_in_a_row(scale)
        new = _if_needed(scale, count > 0, lambda: self.restricted(scale, gradient), old)
        change = [jnp.where(count > 1, leaf, 0) for leaf in vectors.subtract(new, old)]
        return scale.with_levels(gradient=new), new, change

    def add_prolonged(self, scale: Scale, vector: Vector, coarse: Vector) -> Vector:
        """Return `vector + Σ Q coarse`.

        `coarse` must come from `Scale.coarse_times`, and so be zero unless the levels are in use.
        """
        add = functools.partial(self._plus_prolonged, scale, vector, coarse)
        return _if_needed(scale, scale.uses_levels, add, vector)

    def details(self, scale: Scale, step: Vector) -> tuple[Vector, Vector]:
        """Split a step into its detail on the finest level and those on the coarse levels.

        The step of a pinned cell belongs wholly to the finest level.
        """
        all_fine = step, vectors.zeros_like(scale.of_levels("gradient"))
        split = functools.partial(self._details, scale, step)
        return _if_needed(scale, _gradients_in_a_row(scale) > 1, split, all_fine)

    def _plus_prolonged(self, scale: Scale, vector: Vector, coarse: Vector) -> Vector:
        parts, arrays = vectors.parts(vector), iter(coarse)
        for index, hierarchy, levels in self._with_levels(scale):
            leaf, own = parts[index], list(itertools.islice(arrays, len(levels.units)))
            prolong = _with_auto_axes(type(hierarchy).prolong, _sharding_of(leaf))
            added = unpinned(levels, prolong(hierarchy, own))
            parts[index] = leaf + jnp.where(levels.is_used | (leaf != 0), added, 0)
        return vectors.from_parts(parts, vector)

    def _details(self, scale: Scale, step: Vector) -> tuple[Vector, Vector]:
        finest, coarse = list(step), []
        for index, hierarchy, levels in self._with_levels(scale):
            leaf = step[index]
            split = _with_auto_axes(
                type(hierarchy).details, (_sharding_of(leaf), _replicated(leaf))
            )
            smooth, details = split(hierarchy, unpinned(levels, leaf))
            finest[index] = leaf - unpinned(levels, smooth)
            coarse += details
        return finest, coarse

    def _with_levels(self, scale: Scale) -> Iterator[tuple[int, Hierarchy, Levels]]:
        """Yield the index, hierarchy and levels of each leaf that has coarse levels."""
        for index, levels in enumerate(scale.coarse or []):
            if levels:
                yield index, self.of_leaves[index], levels


class Multilevel(NamedTuple):
    """A scale that has been learned, as a fixed and symmetric preconditioner."""

    hierarchies: Hierarchies
    """The transfers of each leaf."""
    scale: Scale
    """The diagonals that were learned on their levels."""

    def times(self, vector: Vector) -> Vector:
        """Return `vector` times the preconditioner.

        The caller must zero the entries that may not move, both before and after.
        """
        coarse = [
            levels and levels._replace(is_used=jnp.ones_like(levels.is_used))
            for levels in self.scale.coarse or []
        ]
        return self.hierarchies.precondition(self.scale._replace(coarse=coarse), vector)

    def seemed_unused(self) -> list[Any]:
        """Return, for each leaf, a mask of the entries that the loss ignored near the start."""
        return [False if levels is None else ~levels.is_used for levels in self.scale.coarse or []]


def _gradients_in_a_row(scale: Scale) -> Any:
    """Return how many successive gradients were restricted. A pyramid always has enough."""
    return _GRADIENTS_PER_PAIR if scale.gradients_restricted is None else scale.gradients_restricted


def _if_needed(scale: Scale, is_needed: Any, compute: Callable[[], _T], otherwise: _T) -> _T:
    """Return `compute()`, or on a mesh `otherwise` unless the transfers are needed.

    A pyramid's transfers are always computed, since they cost less than a branch around them would.
    """
    if scale.gradients_restricted is None:
        return compute()
    return shards.switch(is_needed, [lambda: otherwise, compute], otherwise)


def _restricted(hierarchy: Hierarchy, leaf: Array) -> Vector:
    return _with_auto_axes(type(hierarchy).restrict, _replicated(leaf))(hierarchy, leaf)


def _with_auto_axes(function: Callable[..., Any], shardings: Any) -> Callable[..., Any]:
    """Return `function` with its sharding left to the compiler, and results sharded as given.

    JAX refuses to slice along an explicit axis of a device mesh. Every array that `function` uses
    must be an argument, a hierarchy's own too.
    """
    axes = jax.tree.leaves(shardings)[0].mesh.explicit_axes
    return jax.sharding.auto_axes(function, axes=axes, out_sharding=shardings) if axes else function


def _sharding_of(leaf: Array) -> Any:
    return jax.typeof(leaf).sharding


def _replicated(leaf: Array) -> Any:
    """Return the sharding that puts a whole array on each of the leaf's devices."""
    return _sharding_of(leaf).update(spec=jax.P())
