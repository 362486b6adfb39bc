"""What a graph's cells say before any level is built: whether levels will pay, and for what nodes.

A data set's indices change from fold to fold, so these tests look at samples and cost little.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

# A hub is in so many times as many cells as the mean node. It would put all of them side by side.
_HUB = 20
# Walks start at so many nodes, and most must agree. Degrees are measured at the larger number.
_WALKS, _SAMPLES = 5, 32
# Levels would not pay for a smaller share of the nodes.
_LEAST_SHARE = 0.1
# A wide graph takes this many times as long to cross as a random one with the same degree.
_DETOUR = 1.8
# A walk has crossed the graph when it has reached half of the nodes, or so many.
_ENOUGH_NODES = 20_000
# A chain does not branch at all. With this, about thirty steps make any graph wide.
_LEAST_BRANCHING = 1.6
# The unknowns of one node share this much of their neighbours. A node has so many at most.
_SHARED_NEIGHBOURS, _MOST_COMPONENTS = 0.8, 6


def is_no_hub(tables: Sequence[np.ndarray], nodes: int) -> np.ndarray:
    """For each node. A row of a table is a cell."""
    counts = np.sum([np.bincount(table.ravel(), minlength=nodes) for table in tables], axis=0)
    return counts * np.count_nonzero(counts) <= _HUB * counts.sum()


class Neighbourhoods:
    """Who shares a cell with whom, hubs aside."""

    def __init__(self, tables: Sequence[np.ndarray], nodes: int) -> None:
        members = np.concatenate([table.ravel() for table in tables], dtype=np.int32)
        widths = np.repeat([table.shape[1] for table in tables], list(map(len, tables)))
        entries = (
            is_no_hub(tables, nodes)[members],
            members,
            np.r_[0, widths].cumsum(dtype=np.int32),
        )
        self._nodes_of = sparse.csr_array(entries, shape=(widths.size, nodes))
        self._nodes_of.eliminate_zeros()
        self._cells_of = self._nodes_of.T.tocsr()
        self._linked = np.flatnonzero(np.diff(self._cells_of.indptr))

    def is_wide(self) -> bool:
        """Whether it takes many steps to get from a node to most others, as on a mesh.

        That is what slows a solver down, and what levels cure. Among words, ratings or friends, the
        number of nodes within reach multiplies with each step. Groups run out of nodes at once.
        """
        if self._linked.size < max(_SAMPLES, _LEAST_SHARE * self._cells_of.shape[0]):
            return False
        degree = self._around(self._sample(_SAMPLES)).nnz / _SAMPLES - 1
        goal = min(self._linked.size / 2, _ENOUGH_NODES)
        steps = _DETOUR * math.log(goal) / math.log(max(degree - 1, _LEAST_BRANCHING))
        votes: list[bool] = []
        for start in self._sample(_WALKS):
            votes.append(self._is_under_way(start, math.ceil(steps), goal))
            if votes.count(votes[-1]) > _WALKS / 2:
                break
        return votes[-1]

    def components(self) -> tuple[int, int] | None:
        """How many unknowns a node has, if the numbers are those of unknowns as in a stiffness
        matrix, and how far apart they lie. They give themselves away by having the same neighbours.
        """
        size, sample = self._cells_of.shape[0], self._sample(_SAMPLES)
        around = self._around(sample)
        for count in (k for k in range(_MOST_COMPONENTS, 1, -1) if size % k == 0):
            for step in (1, size // count):
                place = sample // step % count
                other = self._around(sample + ((place + 1) % count - place) * step)
                shared = np.diff(around.multiply(other).indptr) / np.diff((around + other).indptr)
                if np.mean(shared > _SHARED_NEIGHBOURS) > 1 - 1 / (2 * _MOST_COMPONENTS):
                    return count, step
        return None

    def _sample(self, count: int) -> np.ndarray:
        return np.random.default_rng(0).choice(self._linked, count)

    def _around(self, nodes: np.ndarray) -> sparse.csr_array:
        """A row for each, with itself and its neighbours."""
        return self._cells_of[nodes] @ self._nodes_of

    def _is_under_way(self, start: int, steps: int, goal: float) -> bool:
        """Whether a breadth-first walk has then reached neither `goal` nodes nor a dead end."""
        is_reached, is_entered = (np.zeros(size, bool) for size in self._cells_of.shape)
        front, is_reached[start] = np.array([start]), True
        for _ in range(steps):
            cells = _newly_marked(is_entered, _columns_in(self._cells_of, front))
            front = _newly_marked(is_reached, _columns_in(self._nodes_of, cells))
            if not front.size or np.count_nonzero(is_reached) >= goal:
                return False
        return True


def _newly_marked(is_marked: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Mark these places, and return those that had no mark, once each."""
    was_marked = is_marked.copy()
    is_marked[places] = True
    return np.flatnonzero(is_marked != was_marked)


def _columns_in(matrix: sparse.csr_array, rows: np.ndarray) -> np.ndarray:
    """`matrix[rows].indices`, in a fraction of the time."""
    starts = matrix.indptr[rows]
    lengths = matrix.indptr[rows + 1] - starts
    shifts = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
    return matrix.indices[np.arange(shifts.size) + shifts]
