"""What each operation of an objective does with the nodes of a leaf, and which of them it couples.

Where the entries of several nodes meet in one result, those nodes make a *cell*. The result then
belongs to one of them, which stands for all. A node may have several *components*, such as a
displacement along each axis. docs/grids.md lists the forms that this can read.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcg._tracing.constants import MOST_COMPONENTS, WIDEST_CELL
from jaxcg._tracing.jaxprs import name_of, shape_of
from jaxcg._tracing.rearranging import (
    NO_NODE,
    OUTSIDE,
    REARRANGING,
    compact,
    flat_places,
    indexed_places,
    rearranged,
)

Nodes = np.ndarray | None
"""The compact node numbers of a variable, or None if it belongs to no node."""

_REDUCTIONS = frozenset({"reduce_sum", "reduce_prod", "reduce_max", "reduce_min"})
# The operations that need index arrays, and which of their operands those are.
INDEX_OPERANDS = {
    **dict.fromkeys(["gather", "scatter", "scatter-add", "scatter_add"], (1,)),
    **dict.fromkeys(["scatter-sub", "scatter-mul", "scatter-min", "scatter-max"], (1,)),
    **dict.fromkeys(["coo_matvec", "coo_matmat", "csr_matvec", "csr_matmat"], (1, 2)),
    "bcoo_dot_general": (1,),
    "bcsr_dot_general": (1, 2),
}


class Couplings:
    """Collects the cells as it is shown one equation after another."""

    def __init__(self, nodes: int) -> None:
        self._tables: list[np.ndarray] = []
        """The cells so far, as tables with a row of node numbers for each."""
        self._seen: dict[Hashable, Any] = {}
        """The arrays of nodes that have met, by their identities."""
        self._sources: dict[int, np.ndarray] = {}
        """The nodes of the latest array of each size that was read by index."""
        self._components = np.zeros(nodes, np.int8)
        """The component of each number, where single unknowns are numbered in place of nodes."""

    def tables(self) -> list[np.ndarray]:
        """Return the tables of cells, each with a row of node numbers for each cell.

        Each component has cells of its own, so that no aggregate mixes a move east with a move
        north.
        """
        if not self._components.any():
            return self._tables
        return [
            _filled(np.where(self._components[table] == component, table, NO_NODE))
            for table in self._tables
            for component in range(self._components.max() + 1)
        ]

    def results(self, eqn: Any, operands: list[Nodes], indices: list[np.ndarray]) -> list[Nodes]:
        """Return the nodes of each result of the equation, and note the cells that it makes.

        `indices` are the values of its `INDEX_OPERANDS`.
        """
        name = name_of(eqn)
        if name in REARRANGING:
            return [*rearranged(eqn, operands)]
        if name in _REDUCTIONS:
            return [self._reduced(operands[0], eqn.params["axes"])]
        if name == "dot_general":
            return [self._product(eqn, operands)]
        if name == "gather":
            return [self._gathered(eqn, operands[0], indices[0])]
        if name.startswith("scatter"):
            return [self._scattered(eqn, operands[0], operands[2], indices[0])]
        if name in INDEX_OPERANDS:
            return [self._sparse_product(eqn, operands[-1], indices)]
        return [self._in_place(eqn, operands, result) for result in eqn.outvars]

    def _in_place(self, eqn: Any, operands: list[Nodes], result: Any) -> Nodes:
        """Return the nodes of a result of an operation that has no rule of its own.

        It is taken to work entry by entry, or else on the trailing axes alone, as a determinant
        does.
        """
        shape, met = shape_of(result), None
        for nodes, operand in zip(operands, eqn.invars, strict=True):
            if nodes is not None and not _broadcasts(operand.aval.shape, shape):
                shared = _shared_axes(operand.aval.shape, shape)
                nodes = self._reduced(nodes, range(shared, nodes.ndim))
                nodes = (
                    None if nodes is None else np.expand_dims(nodes, [*range(shared, len(shape))])
                )
            met = self._meet(met, nodes)
        return met

    def _meet(self, one: Nodes, other: Nodes) -> Nodes:
        """Couple two arrays entry by entry, and return the nodes of the result.

        If broadcasting sets each entry against very many others, that makes no cells.
        """
        if one is None or other is None:
            return other if one is None else one
        one, other = sorted([one, other], key=np.size)
        if math.prod(np.broadcast_shapes(one.shape, other.shape)) > WIDEST_CELL * one.size:
            return other
        if _identity(one) != _identity(other) and self._note_first_meeting(one, other):
            self._add_pairs(*np.broadcast_arrays(one, other))
        return one if one.min() > NO_NODE else np.where(one > NO_NODE, one, other)

    def _add_pairs(self, one: np.ndarray, other: np.ndarray) -> None:
        """Add a cell of two nodes wherever the arrays have different ones."""
        is_pair = (one != other) & (one > NO_NODE) & (other > NO_NODE)
        if is_pair.any():
            self._tables.append(np.stack([one[is_pair], other[is_pair]], axis=1))

    def _reduced(self, nodes: Nodes, axes: Sequence[int]) -> Nodes:
        """Make a cell of the entries in each reduction, and return the nodes of the result."""
        if nodes is None:
            return None
        width = math.prod(nodes.shape[axis] for axis in axes)
        if width > WIDEST_CELL or nodes.size == width > 1:  # The latter is a short sum of terms.
            return None
        rows = np.moveaxis(nodes, list(axes), range(-len(axes), 0))
        rows = rows.reshape(*rows.shape[: nodes.ndim - len(axes)], width)
        if width > 1 and self._note_first_meeting(table := rows.reshape(-1, width)):
            self._tables.append(_filled(table))
        return rows[..., 0] if rows.min() > NO_NODE else rows.max(axis=-1)

    def _product(self, eqn: Any, operands: list[Nodes]) -> Nodes:
        """Follow a `dot_general` as a product entry by entry, and then a sum.

        The axes of that product are the batch's, those that each side has to itself, and the summed
        ones.
        """
        summed, batch = eqn.params["dimension_numbers"]
        own = [
            [a for a in range(v.aval.ndim) if a not in (*summed[side], *batch[side])]
            for side, v in enumerate(eqn.invars)
        ]
        met = None
        for side, nodes in enumerate(operands):
            if nodes is not None:
                first = len(batch[0]) + (0 if side else len(own[0]))
                nodes = nodes.transpose([*batch[side], *own[side], *summed[side]])
                others = range(first, first + len(own[1 - side]))
                met = self._meet(met, np.expand_dims(nodes, list(others)))
        rank = eqn.outvars[0].aval.ndim
        return self._reduced(met, range(rank, rank + len(summed[0])))

    def _gathered(self, eqn: Any, source: Nodes, indices: np.ndarray) -> Nodes:
        """Return the nodes of the entries that a gather picks. It couples none."""
        if source is None or source.ndim == 0:
            return None
        numbers, shape = eqn.params["dimension_numbers"], eqn.outvars[0].aval.shape
        places = indexed_places(numbers, indices, shape, source.ndim)
        self._sources[source.size] = source.ravel()
        self._note_components(source, numbers.start_index_map)
        flat = flat_places(places, eqn.invars[0].aval.shape, source.shape)
        return np.asarray(np.append(source, np.int32(NO_NODE))[flat])

    def _scattered(self, eqn: Any, old: Nodes, updates: Nodes, indices: np.ndarray) -> Nodes:
        """Return the nodes of a scatter's result. One that accumulates also makes cells."""
        shape, numbers = eqn.invars[0].aval.shape, eqn.params["dimension_numbers"]
        if updates is None or not shape:
            return old
        places = indexed_places(numbers, indices, eqn.invars[2].aval.shape, len(shape))
        sides = tuple(
            side if _tells_apart(place, updates) or (old is not None and old.shape[a] > 1) else 1
            for a, (side, place) in enumerate(zip(shape, places, strict=True))
        )
        targets, updates = np.broadcast_arrays(flat_places(places, shape, sides), updates)
        before = None if old is None else np.broadcast_to(old, sides).ravel()
        if name_of(eqn) != "scatter":
            return self._collected(before, math.prod(sides), targets, updates).reshape(sides)
        after = _with_spare_entry(before, math.prod(sides))
        after[targets] = updates
        return after[:-1].reshape(sides)

    def _sparse_product(self, eqn: Any, dense: Nodes, indices: list[np.ndarray]) -> Nodes:
        """Follow a product with a sparse matrix, whose rows each couple their columns' nodes."""
        entries = _entries(eqn, indices)
        if dense is None or entries is None:
            return None
        rows, columns, summed_axis, row_axis = entries
        source = np.moveaxis(dense, summed_axis, 0).reshape(dense.shape[summed_axis], -1)[:, 0]
        shape = eqn.outvars[0].aval.shape
        self._sources[source.size] = source
        is_stored = (rows < shape[row_axis]) & (columns < source.size)
        nodes = self._collected(None, shape[row_axis], rows[is_stored], source[columns[is_stored]])
        return nodes.reshape([side if a == row_axis else 1 for a, side in enumerate(shape)])

    def _collected(
        self, old: Nodes, size: int, targets: np.ndarray, terms: np.ndarray
    ) -> np.ndarray:
        """Return the nodes of `size` sums, and couple each with those of the `terms` added to it.

        `targets` says to which sum each term goes. If there is a sum for each entry of an array
        that was read, as in a product with a square matrix, it belongs to that entry's node.
        """
        known = _with_spare_entry(self._sources.get(size) if old is None else old, size)
        nodes = _with_spare_entry(None, size)
        nodes[targets] = terms
        nodes = np.where(known > NO_NODE, known, nodes)
        nodes[OUTSIDE] = NO_NODE
        self._add_pairs(nodes[targets], terms)
        return nodes[:-1]

    def _note_first_meeting(self, *arrays: np.ndarray) -> bool:
        """Note that these arrays meet, and return whether that is new. Most meetings repeat."""
        key = frozenset(map(_identity, arrays))
        is_first = key not in self._seen
        self._seen[key] = arrays  # While they are kept, no other array can have their address.
        return is_first

    def _note_components(self, source: np.ndarray, indexed_axes: Sequence[int]) -> None:
        """Take the short axes of an array that is read by index for those of its components."""
        sides = [1 if axis in indexed_axes else side for axis, side in enumerate(source.shape)]
        if 1 < math.prod(sides) <= MOST_COMPONENTS:
            components = np.broadcast_to(np.arange(math.prod(sides)).reshape(sides), source.shape)
            self._components[source[source > NO_NODE]] = components[source > NO_NODE]


def _filled(table: np.ndarray) -> np.ndarray:
    """Return the rows that have a node, with each row's gaps filled by one of its nodes."""
    if not table.size or table.min() > NO_NODE:
        return table
    table = np.where(table > NO_NODE, table, table.max(axis=1, keepdims=True))
    return table[table[:, 0] > NO_NODE]


def _identity(array: np.ndarray) -> Hashable:
    """Return a key that is equal for views of the same entries, without reading those."""
    array = compact(array)
    steps = tuple(s if side > 1 else 0 for s, side in zip(array.strides, array.shape, strict=True))
    return array.ctypes.data, array.shape, steps


def _broadcasts(shape: Sequence[int], result: Sequence[int]) -> bool:
    return len(shape) == len(result) and all(
        a in (1, b) for a, b in zip(shape, result, strict=True)
    )


def _shared_axes(one: Sequence[int], other: Sequence[int]) -> int:
    """Return how many leading axes have the same length in both shapes."""
    pairs = enumerate(zip(one, other, strict=False))
    return next((axis for axis, (a, b) in pairs if a != b), min(len(one), len(other)))


def _tells_apart(place: np.ndarray, nodes: np.ndarray) -> bool:
    """Return whether the place and the node change along the same axis."""
    return any(min(sides) > 1 for sides in zip(place.shape, nodes.shape, strict=True))


def _with_spare_entry(nodes: Nodes, size: int) -> np.ndarray:
    """Return a copy with one more entry, at the index `OUTSIDE`, for what is out of range."""
    if nodes is None:
        return np.full(size + 1, NO_NODE, np.int32)
    return np.append(nodes, np.int32(NO_NODE))


class _Entries(NamedTuple):
    """The stored entries of a sparse matrix that multiplies a dense array."""

    rows: np.ndarray
    """Each entry's row, after any transposition."""
    columns: np.ndarray
    """Each entry's column."""
    summed_axis: int
    """The axis of the dense array that goes with the columns."""
    row_axis: int
    """The axis of the product that goes with the rows."""


def _entries(eqn: Any, indices: list[np.ndarray]) -> _Entries | None:
    """Return the entries of the equation's matrix, or None if it has a batch or blocks."""
    name, batch_rank = name_of(eqn), eqn.invars[0].aval.ndim - 1
    if any(math.prod(array.shape[:batch_rank]) > 1 for array in indices):
        return None
    if name.startswith("coo"):
        rows, columns = indices
    elif name.startswith(("csr", "bcsr")):
        starts = indices[1].ravel()
        rows = np.repeat(np.arange(starts.size - 1), np.diff(starts))
        columns = indices[0].ravel()[: rows.size]
    elif indices[0].shape[-1] == 2:
        rows, columns = indices[0].reshape(-1, 2).T
    else:
        return None
    is_transposed, summed_axis, row_axis = eqn.params.get("transpose"), 0, 0
    if name.endswith("dot_general"):
        (of_matrix, of_dense), (batch, _) = eqn.params["dimension_numbers"]
        if len(of_dense) != 1:
            return None
        is_transposed, summed_axis, row_axis = of_matrix[0] == len(batch), of_dense[0], len(batch)
    rows, columns = (columns, rows) if is_transposed else (rows, columns)
    return _Entries(rows, columns, summed_axis, row_axis)
