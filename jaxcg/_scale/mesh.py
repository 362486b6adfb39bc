"""The coarser levels of a mesh or graph, as gathers and scatters. `aggregation.py` finds them.

All coarse levels together are one array, with their nodes one after the other along its first axis.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.vectors import Vector

# The indices are known to be right, which spares their checks.
_UNCHECKED: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Transfer:
    """Interpolation from one level to the next finer, as the entries of a sparse matrix.

    It acts on arrays with a row for each node, and a column for each component.
    """

    fine_nodes: Array
    """The row of each entry: a node of the finer level."""
    coarse_nodes: Array
    """The column of each entry: a node of the coarser level."""
    weights: Array
    """The value of each entry. Those of a fine node sum to 1, unless it is isolated and has
    none."""
    coarse_weights: Array
    """For each coarse node, the sum of its weights."""
    fine_size: int = field(metadata={"static": True})
    """The number of nodes on the finer level."""

    @property
    def coarse_size(self) -> int:
        return len(self.coarse_weights)

    def prolong(self, coarse: Array) -> Array:
        return self._product(coarse, self.coarse_nodes, self.fine_nodes, self.fine_size)

    def restrict(self, fine: Array) -> Array:
        return self._product(fine, self.fine_nodes, self.coarse_nodes, self.coarse_size)

    def means(self, fine: Array) -> Array:
        """Return the weighted mean of `fine` around each coarse node."""
        return self.restrict(fine) / self.coarse_weights[:, None].astype(fine.dtype)

    def _product(self, rows: Array, sources: Array, targets: Array, size: int) -> Array:
        """Multiply by the matrix or its transpose, as a gather and a scatter into `size` rows.

        XLA stores what a scatter gives. Gathers alone it would fuse from level to level, and
        compute each coarse value anew for all of its uses.
        """
        terms = self.weights[:, None].astype(rows.dtype) * rows.at[sources].get(**_UNCHECKED)
        return jnp.zeros((size, rows.shape[1]), rows.dtype).at[targets].add(terms, **_UNCHECKED)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeshLevels:
    """The `Hierarchy` of a mesh or graph. All components of a node are treated alike."""

    transfers: tuple[Transfer, ...]
    """The transfer between each two successive levels, from the finest on."""
    shape: tuple[int, ...] = field(metadata={"static": True})
    """The shape of the finest level."""
    node_axis: int = field(metadata={"static": True})
    """The axis of that shape that holds the nodes, counted from the end."""

    def restrict(self, fine: Array) -> Vector:
        levels = [self._as_rows(fine)]
        for transfer in self.transfers:
            levels.append(transfer.restrict(levels[-1]))
        return [jnp.concatenate(levels[1:])]

    def prolong(self, coarse: Vector) -> Array:
        ends = np.cumsum([transfer.coarse_size for transfer in self.transfers])
        levels, total = jnp.split(coarse[0], ends[:-1]), jnp.zeros((), coarse[0].dtype)
        for transfer, level in zip(self.transfers[::-1], levels[::-1], strict=True):
            total = transfer.prolong(total + level)
        return self._from_rows(total)

    def details(self, fine: Array) -> tuple[Array, Vector]:
        means, smooth = [self._as_rows(fine)], []
        for transfer in self.transfers:
            means.append(transfer.means(means[-1]))
            smooth.append(transfer.prolong(means[-1]))
        details = [a - b for a, b in zip(means[1:-1], smooth[1:], strict=True)]
        return self._from_rows(smooth[0]), [jnp.concatenate([*details, means[-1]])]

    def rough_signs(self, random: Array) -> Array:
        return jnp.sign(random)

    def _as_rows(self, fine: Array) -> Array:
        """Return a matrix with a row for each node, and a column for each component."""
        return jnp.moveaxis(fine, self.node_axis, 0).reshape(self.shape[self.node_axis], -1)

    def _from_rows(self, rows: Array) -> Array:
        others = np.delete(self.shape, self.node_axis).tolist()
        return jnp.moveaxis(rows.reshape(-1, *others), 0, self.node_axis)
