"""Building a mesh's levels on the host, from which nodes are neighbours and nothing else.

This is the smoothed aggregation of Vaněk, Mandel and Brezina. An *aggregate* is a small group of
neighbouring nodes. With `A` the adjacency matrix and `T` the 0/1 matrix that puts each node in an
aggregate, the transfer is `Q = T/3 + ⅔·AT/degree`. The aggregates are the next level's nodes, and
`TᵀAT` is their adjacency.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxcg._scale import constants
from jaxcg._scale.mesh import Transfer
from jaxcg._scale.topology import is_no_hub

# Stands in the place of an aggregate's number for a node that is still free, or isolated.
_NO_AGGREGATE = -1


def transfers_of(tables: Sequence[np.ndarray], nodes: int) -> tuple[Transfer, ...]:
    """Return the transfers from the finest level down to one node for each connected part.

    Each row of each table lists the nodes of one cell.
    """
    adjacency, transfers = _adjacency(tables, nodes), []
    # Aggregates that are laid down as a front advances are more regular than scattered ones.
    order = reverse_cuthill_mckee(adjacency, symmetric_mode=True)[::-1]
    while adjacency.nnz:
        aggregates = _aggregates(adjacency, order)
        links = _links(adjacency, aggregates)
        transfers.append(_transfer(links, aggregates))
        rows, columns = aggregates[links.row], links.col
        adjacency = _summed(links.data, rows, columns, rows != columns, links.shape[1])
        order = np.arange(links.shape[1])  # The aggregates are numbered along that front.
    return tuple(transfers)


def _adjacency(tables: Sequence[np.ndarray], nodes: int) -> sparse.csr_array:
    """Return the matrix with ones for the nodes that share a cell. Hubs get no neighbours."""
    half: Any = sum(_edges_in(table, nodes) for table in tables)
    adjacency = half + half.T
    if not (is_kept := is_no_hub(tables, nodes)).all():
        adjacency.data *= np.repeat(is_kept, np.diff(adjacency.indptr)) & is_kept[adjacency.indices]
        adjacency.eliminate_zeros()
    adjacency.data[:] = 1
    return adjacency


def _edges_in(table: np.ndarray, nodes: int) -> sparse.csr_array:
    """Return a matrix with an entry for each two nodes that share a row, in one order at least."""
    table, width = table.astype(np.int32, copy=False), table.shape[1]
    if width <= constants.WIDEST_CELL_TO_LIST:
        first, second = (table[:, columns].ravel() for columns in np.triu_indices(width, 1))
    else:
        entries = np.ones(table.size, bool), table.ravel(), np.arange(0, table.size + 1, width)
        incidence = sparse.csr_array(entries, shape=(len(table), nodes))
        first, second = (incidence.T @ incidence).nonzero()
    return _summed(np.ones(first.size, np.float32), first, second, first != second, nodes)


def _summed(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, is_kept: np.ndarray, size: int
) -> sparse.csr_array:
    """Return a square matrix of the entries that are kept, with duplicates summed."""
    kept = slice(None) if is_kept.all() else is_kept
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=(size, size))


def _aggregates(adjacency: sparse.csr_array, order: np.ndarray) -> np.ndarray:
    """Return the number of each node's aggregate.

    In the given order, a node that is still free takes its free neighbours. One that has none joins
    a neighbour's aggregate, so that every level has at most half the nodes of the last.
    """
    found, count = np.full(adjacency.shape[0], _NO_AGGREGATE, np.int32), 0
    # Python reads single numbers several times faster from an array's buffer.
    buffers: Any = found.data, adjacency.indptr.data, adjacency.indices.data
    aggregate, starts, neighbours = buffers
    for node in order[np.diff(adjacency.indptr)[order] > 0].data:
        if aggregate[node] != _NO_AGGREGATE:
            continue
        for neighbour in neighbours[starts[node] : starts[node + 1]]:
            if aggregate[neighbour] == _NO_AGGREGATE:
                aggregate[neighbour] = aggregate[node] = count
        if aggregate[node] == count:
            count += 1
        else:
            aggregate[node] = aggregate[neighbour]
    return found


def _links(adjacency: sparse.csr_array, aggregates: np.ndarray) -> sparse.coo_array:
    """Return `AT`, which says how strongly each node is tied to each aggregate."""
    entries = adjacency.data.copy(), aggregates[adjacency.indices], adjacency.indptr.copy()
    links = sparse.csr_array(entries, shape=(aggregates.size, aggregates.max() + 1))
    links.sum_duplicates()
    return links.tocoo()


def _transfer(links: sparse.coo_array, aggregates: np.ndarray) -> Transfer:
    """Return `Q`. It has the pattern of `AT`, as every node has a neighbour in its aggregate."""
    (nodes, count), fine, coarse = links.shape, links.row, links.col
    degrees = np.bincount(fine, links.data, nodes)
    weights = constants.SMOOTHING * links.data / degrees[fine]
    weights[coarse == aggregates[fine]] += 1 - constants.SMOOTHING
    numbers: Any = (array.astype(np.int32, copy=False) for array in (fine, coarse))
    shares: Any = (w.astype(np.float32) for w in (weights, np.bincount(coarse, weights, count)))
    return Transfer(*numbers, *shares, fine_size=nodes)  # type: ignore[misc]
