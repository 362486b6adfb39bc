"""Finding a leaf's mesh in the objective, and remembering the levels that were built for it."""

import collections
import hashlib
import threading
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxcg._base.checks import is_traced
from jaxcg._scale.aggregation import transfers_of
from jaxcg._scale.mesh import Transfer
from jaxcg._scale.topology import Neighbourhoods
from jaxcg._tracing.cells import cells_of
from jaxcg._tracing.staging import Staged
from jaxcg._tracing.views import View, stacked, views_of

# An axis holds nodes only if it is so many times as long as a node has components.
_NODES_PER_COMPONENT = 8
# Cells lie along a band if this share of them span no more than so many node numbers.
_MOST_CELLS, _BAND = 0.99, 32
# So many meshes are kept, and as many programs' readings.
_MOST_REMEMBERED = 8

_Value = TypeVar("_Value")


class Cells(NamedTuple):
    """What an objective couples in a leaf."""

    view: View
    node_axis: int
    """Of the view, counted from the end."""
    tables: list[np.ndarray]

    @property
    def nodes(self) -> int:
        return self.view.shape[self.node_axis]

    @property
    def lie_along_band(self) -> bool:
        """Whether neighbours have nearly the same numbers, as the samples of a signal do."""
        spans = np.concatenate([np.ptp(table, axis=1) for table in self.tables])
        return bool(np.mean(spans <= _BAND) >= _MOST_CELLS)


class Mesh(NamedTuple):
    view: View
    node_axis: int
    transfers: tuple[Transfer, ...]


class _Reading(NamedTuple):
    """What was last found in a program."""

    sources: list[int]
    """The positions of the captured arrays that it depends on."""
    digests: list[bytes]
    """Of those arrays."""
    mesh: Mesh | None


class _Recent(collections.OrderedDict[Hashable, _Value]):
    """A dictionary that keeps only the entries that were stored last."""

    def store(self, key: Hashable, value: _Value) -> _Value:
        self[key] = value
        self.move_to_end(key)
        if len(self) > _MOST_REMEMBERED:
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
    """The mesh of `whole`, which is one of so many leaves that `function` takes. None if levels
    would not pay, or if the leaf `is_signal` already and its cells say no more than that."""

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
    """The cells of a leaf, and the positions of the captured arrays that they depend on."""
    views = (v for v in views_of(function.program, leaves).values() if v.leaf == whole.leaf)
    large = [view for view in stacked(views).values() if 2 * view.size >= whole.size]
    view = max([whole, *large], key=_fitness)
    node_axis = int(np.argmax(view.shape)) - len(view.shape)
    sides = [
        side if axis == node_axis else 1 for axis, side in enumerate(view.shape, -len(view.shape))
    ]
    nodes = np.arange(view.shape[node_axis], dtype=np.int32).reshape(sides)
    if view != whole:
        margins = view.start, whole.size - view.start - view.size
        flat = np.broadcast_to(nodes, view.shape).ravel()
        nodes = np.pad(flat, margins, constant_values=-1).reshape(whole.shape)
    tables, sources = cells_of(function, whole.leaf - leaves, nodes)
    return Cells(view, node_axis, [table for table in tables if table.size]), sources


def _fitness(view: View) -> tuple[bool, int, int]:
    """The longest axis holds the nodes. The best view shows most of their components."""
    components = view.size // max(view.shape)
    return _NODES_PER_COMPONENT * components <= max(view.shape), components, view.size


def mesh_of(cells: Cells) -> Mesh | None:
    """None if levels would not pay. The same cells are judged and built only once."""
    distinct = {(table.shape, _digest(table)): table for table in cells.tables}
    cells, key = cells._replace(tables=[*distinct.values()]), (cells.view, *distinct)
    with _lock:
        mesh = _meshes_by_cells[key] if key in _meshes_by_cells else _built(cells)
        return _meshes_by_cells.store(key, mesh)


def _built(cells: Cells) -> Mesh | None:
    neighbourhoods = Neighbourhoods(cells.tables, cells.nodes)
    if not neighbourhoods.is_wide():
        return None
    components = neighbourhoods.components() if len(cells.view.shape) == 1 else None
    if components is not None:
        cells = _by_node(cells, *components)
    transfers = transfers_of(cells.tables, cells.nodes)
    return Mesh(cells.view, cells.node_axis, transfers) if transfers else None


def _by_node(cells: Cells, count: int, step: int) -> Cells:
    """Of cells that list unknowns, of which each node has `count`, `step` apart."""
    nodes = cells.view.size // count
    if step == 1:
        view = cells.view._replace(shape=(nodes, count))
        return Cells(view, -2, [table // count for table in cells.tables])
    view = cells.view._replace(shape=(count, nodes))
    return Cells(view, -1, [table % nodes for table in cells.tables])
