"""Tests on a graph's cells before any level is built: whether levels will pay, and on what.

A data set's indices change from fold to fold, so these tests look at samples and cost little. A
*hub* is a node in far more cells than the others, such as a global parameter, and counts as
isolated.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxcg._scale import constants


def is_no_hub(tables: Sequence[np.ndarray], nodes: int) -> np.ndarray:
    """Return a mask of the nodes that are no hubs. Each row of each table is a cell."""
    counts = np.sum([np.bincount(table.ravel(), minlength=nodes) for table in tables], axis=0)
    return counts * np.count_nonzero(counts) <= constants.HUB_RATIO * counts.sum()


class Neighbourhoods:
    """Which nodes share a cell with which, hubs aside."""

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
        """Return whether it takes many steps to get from a node to most others, as on a mesh.

        That is what slows a solver down, and what levels cure. In graphs of words, ratings or
        friends, the number of nodes that a walk has found multiplies with each step. In small
        separate groups, a walk runs out of nodes at once.
        """
        samples, nodes = constants.SAMPLED_NODES, self._cells_of.shape[0]
        if self._linked.size < max(samples, constants.LEAST_LINKED_SHARE * nodes):
            return False
        degree = self._around(self._sample(samples)).nnz / samples - 1
        goal = min(self._linked.size / 2, constants.ENOUGH_NODES)
        # A random graph is crossed in log(goal)/log(branching) steps.
        branching = max(degree - 1, constants.LEAST_BRANCHING)
        steps = constants.WIDE_GRAPH_RATIO * math.log(goal) / math.log(branching)
        votes: list[bool] = []
        for start in self._sample(constants.WALKS):
            votes.append(self._is_under_way(start, math.ceil(steps), goal))
            if votes.count(votes[-1]) > constants.WALKS / 2:
                break
        return votes[-1]

    def components(self) -> tuple[int, int] | None:
        """Return how many unknowns a node has and how far apart they lie, or None if it has one.

        The cells may number unknowns and not nodes, as the rows of a stiffness matrix do. The
        unknowns of one node are recognised by having the same neighbours.
        """
        size, sample = self._cells_of.shape[0], self._sample(constants.SAMPLED_NODES)
        around = self._around(sample)
        # Too large a count pairs some unknowns with another node's, and must miss this share.
        least_share = 1 - 1 / (2 * constants.MOST_COMPONENTS)
        for count in (k for k in range(constants.MOST_COMPONENTS, 1, -1) if size % k == 0):
            for step in (1, size // count):
                place = sample // step % count
                other = self._around(sample + ((place + 1) % count - place) * step)
                shared = np.diff(around.multiply(other).indptr) / np.diff((around + other).indptr)
                if np.mean(shared > constants.SHARED_NEIGHBOURS) > least_share:
                    return count, step
        return None

    def _sample(self, count: int) -> np.ndarray:
        """Return `count` random nodes that are in some cell, the same ones on every call."""
        return np.random.default_rng(0).choice(self._linked, count)

    def _around(self, nodes: np.ndarray) -> sparse.csr_array:
        """Return a matrix with a row for each of `nodes`, which marks it and its neighbours."""
        return self._cells_of[nodes] @ self._nodes_of

    def _is_under_way(self, start: int, steps: int, goal: float) -> bool:
        """Return whether a walk of so many steps finds neither `goal` nodes nor a dead end."""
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
    """Return `matrix[rows].indices`, in a fraction of the time that indexing takes."""
    starts = matrix.indptr[rows]
    lengths = matrix.indptr[rows + 1] - starts
    shifts = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
    return matrix.indices[np.arange(shifts.size) + shifts]
