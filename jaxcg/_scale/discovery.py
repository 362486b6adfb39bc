"""Finding a leaf's mesh in the objective, and caching the levels that were built for it.

A *cell* is a group of nodes that one term of the objective couples, such as a triangle or an edge.
`_tracing/cells.py` reads them from the traced program. A *view* is a run of a leaf's entries in the
shape that the objective gives it.
"""

import collections
import hashlib
import threading
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxcg._base.checks import is_traced
from jaxcg._scale import constants
from jaxcg._scale.aggregation import transfers_of
from jaxcg._scale.mesh import Transfer
from jaxcg._scale.topology import Neighbourhoods
from jaxcg._tracing.cells import cells_of
from jaxcg._tracing.rearranging import NO_NODE
from jaxcg._tracing.staging import Staged
from jaxcg._tracing.views import View, stacked, views_of

_Value = TypeVar("_Value")


class Cells(NamedTuple):
    """The cells that an objective couples in one leaf."""

    view: View
    """The part of the leaf that holds the nodes, in a shape that shows their components."""
    node_axis: int
    """The axis of the view that holds the nodes, counted from the end."""
    tables: list[np.ndarray]
    """Arrays of node numbers, with a row for each cell."""

    @property
    def nodes(self) -> int:
        return self.view.shape[self.node_axis]

    @property
    def lie_along_band(self) -> bool:
        """Whether neighbours have nearly the same numbers, as the samples of a signal do."""
        spans = np.concatenate([np.ptp(table, axis=1) for table in self.tables])
        return bool(np.mean(spans <= constants.BAND_WIDTH) >= constants.BANDED_SHARE)


class Mesh(NamedTuple):
    """Where a leaf holds a mesh, and the transfers that were built for it."""

    view: View
    """The part of the leaf that holds the nodes, in a shape that shows their components."""
    node_axis: int
    """The axis of the view that holds the nodes, counted from the end."""
    transfers: tuple[Transfer, ...]
    """The transfer between each two successive levels, from the finest on."""


class _Reading(NamedTuple):
    """What was last found in a program, and what that depended on."""

    sources: list[int]
    """The positions of the captured arrays that the cells came from."""
    digests: list[bytes]
    """The digests of those arrays. While they stay the same, the program is not read again."""
    mesh: Mesh | None
    """The mesh that was found, if any."""


class _Recent(collections.OrderedDict[Hashable, _Value]):
    """A dictionary that keeps only the entries that were stored last."""

    def store(self, key: Hashable, value: _Value) -> _Value:
        self[key] = value
        self.move_to_end(key)
        if len(self) > constants.CACHED_MESHES:
            self.popitem(last=False)
        return value


_readings_by_program = _Recent[_Reading]()
_meshes_by_cells = _Recent[Mesh | None]()
_lock = threading.RLock()


def forget() -> None:
    """Make the next solve read and build its mesh again."""
    with _lock:
        _readings_by_program.clear()
        _meshes_by_cells.clear()


def mesh_in(function: Staged, leaves: int, whole: View, is_signal: bool = False) -> Mesh | None:
    """Return the mesh of the leaf `whole`, or None if it has none on which levels would pay.

    `leaves` is the number of leaves that `function` takes. `is_signal` says that the leaf is known
    to be a grid of one axis. Cells that only join nearby entries then add nothing, and give None.
    """

    def digests(sources: list[int]) -> list[bytes]:
        return [_digest(function.captured[position]) for position in sources]

    key = function.program, whole, is_signal, *map(is_traced, function.captured)
    with _lock:
        last = _readings_by_program.get(key)
        if last is None or last.digests != digests(last.sources):
            cells, sources = cells_in(function, leaves, whole)
            has_no_mesh = not cells.tables or (is_signal and cells.lie_along_band)
            last = _Reading(sources, digests(sources), None if has_no_mesh else mesh_of(cells))
        return _readings_by_program.store(key, last).mesh


def _digest(array: Any) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).digest()


def cells_in(function: Staged, leaves: int, whole: View) -> tuple[Cells, list[int]]:
    """Return a leaf's cells, and the positions of the captured arrays that they depend on."""
    views = (v for v in views_of(function.program, leaves).values() if v.leaf == whole.leaf)
    large = [view for view in stacked(views).values() if 2 * view.size >= whole.size]
    view = max([whole, *large], key=_rank_as_mesh)
    node_axis = int(np.argmax(view.shape)) - len(view.shape)
    sides = [
        side if axis == node_axis else 1 for axis, side in enumerate(view.shape, -len(view.shape))
    ]
    nodes = np.arange(view.shape[node_axis], dtype=np.int32).reshape(sides)
    if view != whole:
        margins = view.start, whole.size - view.start - view.size
        flat = np.broadcast_to(nodes, view.shape).ravel()
        nodes = np.pad(flat, margins, constant_values=NO_NODE).reshape(whole.shape)
    tables, sources = cells_of(function, whole.leaf - leaves, nodes)
    return Cells(view, node_axis, [table for table in tables if table.size]), sources


def _rank_as_mesh(view: View) -> tuple[bool, int, int]:
    """Return a key that is largest for the view that best shows nodes and their components.

    The longest axis holds the nodes. Among views with enough nodes, more components are better.
    """
    components = view.size // max(view.shape)
    return constants.NODES_PER_COMPONENT * components <= max(view.shape), components, view.size


def mesh_of(cells: Cells) -> Mesh | None:
    """Return the mesh of these cells, or None if levels would not pay. The answer is cached."""
    distinct = {(table.shape, _digest(table)): table for table in cells.tables}
    cells, key = cells._replace(tables=[*distinct.values()]), (cells.view, *distinct)
    with _lock:
        mesh = _meshes_by_cells[key] if key in _meshes_by_cells else _build_mesh(cells)
        return _meshes_by_cells.store(key, mesh)


def _build_mesh(cells: Cells) -> Mesh | None:
    neighbourhoods = Neighbourhoods(cells.tables, cells.nodes)
    if not neighbourhoods.is_wide():
        return None
    components = neighbourhoods.components() if len(cells.view.shape) == 1 else None
    if components is not None:
        cells = _by_node(cells, *components)
    transfers = transfers_of(cells.tables, cells.nodes)
    return Mesh(cells.view, cells.node_axis, transfers) if transfers else None


def _by_node(cells: Cells, count: int, step: int) -> Cells:
    """Turn cells of unknowns into cells of nodes, each with `count` unknowns `step` apart."""
    nodes = cells.view.size // count
    if step == 1:
        view = cells.view._replace(shape=(nodes, count))
        return Cells(view, -2, [table // count for table in cells.tables])
    view = cells.view._replace(shape=(count, nodes))
    return Cells(view, -1, [table % nodes for table in cells.tables])
