"""Finding a leaf's mesh in the objective, and remembering the levels that were built for it."""

import collections
import hashlib
import threading
from typing import NamedTuple

import numpy as np

from jaxcg._problem.cells import cells_of
from jaxcg._problem.staging import Staged
from jaxcg._problem.views import View, stacked, views_of
from jaxcg._scale.aggregation import transfers_of
from jaxcg._scale.mesh import Transfer
from jaxcg._scale.topology import Neighbourhoods

# An axis holds nodes only if it is so many times as long as a node has components.
_NODES_PER_COMPONENT = 8
# Cells lie along a band if this share of them span no more than so many node numbers.
_MOST_CELLS, _BAND = 0.99, 32
_REMEMBERED_MESHES = 8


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


_remembered: collections.OrderedDict[tuple[object, ...], Mesh | None] = collections.OrderedDict()
_lock = threading.Lock()


def cells_in(function: Staged, leaves: int, whole: View) -> Cells | None:
    """`whole` is one of so many leaves that `function` takes."""
    views = (v for v in views_of(function.program.jaxpr, leaves).values() if v.leaf == whole.leaf)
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
    tables = [table for table in cells_of(function, whole.leaf - leaves, nodes) if table.size]
    return Cells(view, node_axis, tables) if tables else None


def _fitness(view: View) -> tuple[bool, int, int]:
    """The longest axis holds the nodes. The best view shows most of their components."""
    components = view.size // max(view.shape)
    return _NODES_PER_COMPONENT * components <= max(view.shape), components, view.size


def mesh_of(cells: Cells) -> Mesh | None:
    """None if levels would not pay. The same cells are judged and built only once."""
    distinct = {
        (t.shape, hashlib.sha256(np.ascontiguousarray(t).data).digest()): t for t in cells.tables
    }
    cells, key = cells._replace(tables=[*distinct.values()]), (cells.view, *distinct)
    with _lock:
        _remembered[key] = _remembered.pop(key) if key in _remembered else _built(cells)
        if len(_remembered) > _REMEMBERED_MESHES:
            _remembered.popitem(last=False)
        return _remembered[key]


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
