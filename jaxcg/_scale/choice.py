"""Which hierarchy each leaf gets."""

from typing import Any

import jax.numpy as jnp

from jaxcg._base.vectors import Vector
from jaxcg._problem.grids import Axes, by_shape, coupled_axes
from jaxcg._problem.options import is_multilevel
from jaxcg._problem.packing import Packing
from jaxcg._problem.staging import Staged
from jaxcg._scale.hierarchy import Diagonal, Hierarchy
from jaxcg._scale.multilevel import Hierarchies
from jaxcg._scale.pyramid import Pyramid


def by_trace(function: Staged, x: Vector, packing: Packing) -> Hierarchies:
    """Levels for the leaves whose neighbouring entries `function` couples."""
    return Hierarchies(tuple(map(_pyramid, x, coupled_axes(function, x, packing))))


def as_asked(scale: Any, x: Vector, packing: Packing) -> Hierarchies | None:
    if not is_multilevel(scale):
        return Hierarchies.diagonal(x) if scale else None
    leaves = zip(x, by_shape(x), packing.groups, strict=True)
    return Hierarchies(tuple(_pyramid(v, () if group[1:] else axes) for v, axes, group in leaves))


def as_stored(coarse_shapes: list[list[tuple[int, ...]]], x: Vector) -> Hierarchies:
    """A state does not hold its transfers, but the shapes of a pyramid's levels tell its axes."""

    def of_leaf(leaf: Any, shapes: list[tuple[int, ...]]) -> Hierarchy:
        axes = range(-leaf.ndim, 0) if shapes else ()
        return _pyramid(leaf, tuple(a for a in axes if leaf.shape[a] != shapes[0][a]))

    return Hierarchies(tuple(map(of_leaf, x, coarse_shapes)))


def _pyramid(leaf: Any, axes: Axes) -> Hierarchy:
    parts = (2,) if jnp.iscomplexobj(leaf) else ()
    return Pyramid((*parts, *leaf.shape), axes) if axes else Diagonal()
