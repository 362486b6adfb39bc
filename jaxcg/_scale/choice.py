"""Choosing the hierarchy of each leaf. docs/grids.md gives the rules as a user sees them.

A leaf's *layout* is the `Grid` or `Mesh` that it holds, or None if it gets the diagonal alone. A
leaf that is joined with others into one array never has levels.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.vectors import Vector
from jaxcg._problem.constants import LEAST_FOR_GRID
from jaxcg._problem.packing import Packing
from jaxcg._scale import constants
from jaxcg._scale.discovery import Mesh, mesh_in
from jaxcg._scale.graph import Graph, meshes_for
from jaxcg._scale.hierarchy import Diagonal, Hierarchy
from jaxcg._scale.mesh import MeshLevels
from jaxcg._scale.multilevel import Hierarchies
from jaxcg._scale.pyramid import Pyramid
from jaxcg._scale.reshaped import Reshaped
from jaxcg._tracing.cells import indexed_leaves
from jaxcg._tracing.grids import Grid, grids_of, long_axes
from jaxcg._tracing.staging import Staged
from jaxcg._tracing.views import View


def check_scale(scale: Any, preconditioner: Any) -> None:
    """Raise if `scale` is no valid option, or is given together with a preconditioner."""
    if not (scale is None or isinstance(scale, bool | np.bool_) or asks_for_levels(scale)):
        raise TypeError(
            f"`scale` must be True, False, None, 'multilevel' or a jaxcg.Graph, not {scale!r}. "
            "Give scales that you know as preconditioner=lambda x, v: scales**2 * v."
        )
    if scale and preconditioner is not None:
        raise ValueError(
            f"scale={scale!r} learns a preconditioner, so it takes none too. Leave one out."
        )


def asks_for_levels(scale: Any) -> bool:
    return isinstance(scale, Graph) or (isinstance(scale, str) and scale.lower() == "multilevel")


def by_trace(function: Staged, x: Vector, packing: Packing) -> Hierarchies:
    """Return the default hierarchies: levels for large leaves whose neighbours are coupled."""
    found = _Trace(function, x, packing, LEAST_FOR_GRID, constants.FEWEST_ENTRIES_FOR_MESH)
    return _for_each(x, packing, found.layout)


def as_asked(
    scale: Any, x: Vector, packing: Packing, function: Staged | None = None
) -> Hierarchies | None:
    """Return the hierarchies for the user's `scale` option, or None if it asks for no scale.

    With "multilevel", a leaf's own shape is its grid, unless `function` shows a better layout.
    """
    if not asks_for_levels(scale):
        return Hierarchies.diagonal(x) if scale else None
    if isinstance(scale, Graph):
        return _for_each(x, packing, meshes_for(scale, _wholes(x)).get)
    trace = None if function is None else _Trace(function, x, packing)

    def layout(whole: View) -> Grid | Mesh | None:
        own = Grid(whole, long_axes(whole.shape))
        found = None if trace is None else trace.layout(whole)
        if found is None:
            return own
        is_better = isinstance(found, Mesh) if found.view == whole else len(own.axes) == 1
        return found if is_better else own

    return _for_each(x, packing, layout)


def as_stored(
    coarse_shapes: list[list[tuple[int, ...]]], x: Vector, packing: Packing, function: Staged
) -> Hierarchies:
    """Return the hierarchies of a stored state, whose levels have these shapes for each leaf.

    A state does not hold its transfers. The shapes are enough to rebuild a pyramid on the leaf's
    own shape. Any other layout is found again in `function`.
    """
    if not any(coarse_shapes):
        return Hierarchies.diagonal(x)
    trace = _Trace(function, x, packing)

    def layout(whole: View) -> Grid | Mesh | None:
        shapes, leaf = coarse_shapes[whole.leaf], x[whole.leaf]
        if not shapes:
            return None
        if len(shapes) == 1:  # A mesh's levels are one array, and a pyramid's are two.
            return trace.mesh(whole)
        if len(shapes[0]) == len(_parts(leaf)) + leaf.ndim:
            halved = [a for a in range(-leaf.ndim, 0) if shapes[0][a] != leaf.shape[a]]
            if all(shapes[0][axis] == (leaf.shape[axis] + 1) // 2 for axis in halved):
                return Grid(whole, tuple(halved))
        return trace.grids.get(whole.leaf)

    return _for_each(x, packing, layout)


class _Trace:
    """The layouts that an objective's traced program shows.

    A leaf needs at least `for_grid` entries to count as a grid, and `for_mesh` to count as a mesh.
    """

    def __init__(
        self, function: Staged, x: Vector, packing: Packing, for_grid: int = 0, for_mesh: int = 0
    ) -> None:
        self._function, self._count, self._for_mesh = function, len(x), for_mesh
        alone = [whole for whole in _wholes(x) if not packing.groups[whole.leaf][1:]]
        large = tuple(whole for whole in alone if whole.size >= for_grid)
        self.grids: dict[int, Grid] = {}
        with _if_readable():
            self.grids = grids_of(function.program, len(x), large, for_grid) if large else {}

    def layout(self, whole: View) -> Grid | Mesh | None:
        """Return the best layout of a leaf: a grid of several axes, a mesh, or a grid of one.

        A grid of two or more axes says more than indices do. A grid of one axis may be only the
        chain within a graph, as in a robot's path.
        """
        grid = self.grids.get(whole.leaf)
        if grid and len(grid.axes) > 1:
            return grid
        return self.mesh(whole, is_signal=grid is not None) or grid

    def mesh(self, whole: View, is_signal: bool = False) -> Mesh | None:
        """Return a leaf's mesh, if the program indexes the leaf and levels would pay."""
        if whole.size >= max(self._for_mesh, 2):
            with _if_readable():
                if whole.leaf in indexed_leaves(self._function.program, self._count):
                    return mesh_in(self._function, self._count, whole, is_signal)
        return None


def _if_readable() -> contextlib.suppress:
    """Return a context that ignores any error in reading a program.

    A trace may hold any library's operations. Levels only save time, so they must never stop a
    solve.
    """
    return contextlib.suppress(Exception)


def _wholes(x: Vector) -> list[View]:
    """Return for each leaf the view of all of it, in its own shape."""
    return [View(index, 0, leaf.shape) for index, leaf in enumerate(x)]


def _for_each(
    x: Vector, packing: Packing, layout: Callable[[View], Grid | Mesh | None]
) -> Hierarchies:
    """Return the hierarchies that `layout` gives to the leaves that are not joined."""
    return Hierarchies(
        tuple(
            _hierarchy(leaf, None if group[1:] else layout(whole))
            for leaf, whole, group in zip(x, _wholes(x), packing.groups, strict=True)
        )
    )


def _hierarchy(leaf: Array, layout: Grid | Mesh | None) -> Hierarchy:
    """Return the hierarchy that serves this layout of the leaf."""
    if layout is None or (isinstance(layout, Grid) and not layout.axes):
        return Diagonal()
    view, parts = layout.view, _parts(leaf)
    if isinstance(layout, Grid):
        levels: Hierarchy = Pyramid((*parts, *view.shape), layout.axes)
    else:
        transfers = jax.device_put(layout.transfers)
        levels = MeshLevels(transfers, (*parts, *view.shape), layout.node_axis)
    return levels if view.shape == leaf.shape else Reshaped(levels, view, leaf.shape, parts)


def _parts(leaf: Array) -> tuple[int, ...]:
    """Return the leading axis that the real form of a complex leaf has, or else no axis."""
    return (2,) if jnp.iscomplexobj(leaf) else ()
