"""A mesh that the user names, for where it cannot be read from the objective."""

from typing import Any

import jax
import numpy as np

from jaxcg._base.checks import is_traced
from jaxcg._scale.aggregation import transfers_of
from jaxcg._scale.discovery import Mesh
from jaxcg._tracing.views import View

# A node number is refused if it would leave more nodes than this outside all cells. It is then a
# placeholder or a label, and not an index.
_MOST_ISOLATED = 10**7
_EXAMPLE = "Give rows of node numbers, such as Graph(triangles) or Graph([[0, 1], [1, 2]])."


@jax.tree_util.register_pytree_node_class
class Graph:
    """The cells of a mesh or graph, for the `scale` argument of `minimize` or of an optimizer.

    Where a loss couples neighbouring nodes, the iterations of a first-order method grow with the
    mesh. Given the cells, the solver groups the nodes into ever coarser levels and learns a scale
    on each, which acts as a multilevel preconditioner.

    `minimize` finds the cells by itself if `fun` uses them as indices. Name them where they are
    traced under `jit`, or hidden in a callback or a dense matrix, and for the optax form. The
    levels are built here, once, so make the graph outside `jit`. It is a pytree, which can then be
    passed in as an argument.

    It applies to each leaf whose first axis has the nodes. Further axes hold components.

    Args:
        cells: an integer array with a row of node numbers for each cell, such as an edge or a
            triangle. Nodes count from 0. For cells of different sizes, give a list of such arrays.

    Example:
        Stretch a chain of 1,000 nodes between the heights 0 and 1:

        >>> import jax.numpy as jnp, jaxcg, numpy as np
        >>> edges = np.c_[np.arange(999), np.arange(1, 1000)]
        >>> def energy(u):
        ...     return jnp.sum(jnp.diff(u[edges]) ** 2) + u[0] ** 2 + (u[-1] - 1) ** 2
        >>> graph = jaxcg.Graph(edges)
        >>> result = jaxcg.minimize(energy, jnp.zeros(1000), method="mls", scale=graph, tol=1e-6)
        >>> print(result.success, result.scale, f"{result.x[500]:.2f}")
        True multilevel 0.50
    """

    def __init__(self, cells: Any) -> None:
        tables = _as_tables(cells)
        self._nodes = 1 + int(max(table.max() for table in tables))
        self._transfers = transfers_of(tables, self._nodes)

    def __repr__(self) -> str:
        return f"Graph({self._nodes} nodes, {len(self._transfers)} coarse levels)"

    def tree_flatten(self) -> tuple[Any, int]:
        return (self._transfers,), self._nodes

    @classmethod
    def tree_unflatten(cls, nodes: int, children: Any) -> "Graph":
        graph = object.__new__(cls)
        graph._nodes, (graph._transfers,) = nodes, children
        return graph


def meshes_for(graph: Graph, leaves: list[View]) -> dict[View, Mesh]:
    """Return the graph's mesh for each leaf that it applies to, and raise if it fits none.

    Those are the leaves with the shortest first axis that has all the nodes. Entries after the last
    node that a cell names are isolated nodes, but a leaf that is twice as long more likely holds
    something else.
    """
    nodes, lengths = graph._nodes, [leaf.shape[0] for leaf in leaves if leaf.shape]
    length = min((length for length in lengths if nodes <= length < 2 * nodes), default=None)
    if length is None:
        is_beyond = max(lengths, default=nodes) < nodes
        raise ValueError(
            f"The Graph fits no leaf: it has {nodes} nodes, and the leaves have the shapes "
            f"{[leaf.shape for leaf in leaves]}. "
            + f"Its node number {nodes - 1} is out of range: count from 0. " * is_beyond
            + "Give the unknowns the shape (nodes,) or (nodes, components)."
        )
    return {
        leaf: Mesh(
            leaf._replace(shape=(nodes, *leaf.shape[1:])), -len(leaf.shape), graph._transfers
        )
        for leaf in leaves
        if leaf.shape[:1] == (length,) and graph._transfers
    }


def _as_tables(cells: Any) -> list[np.ndarray]:
    """Check `cells`, and return them as a list of integer arrays with a row for each cell."""
    if is_traced(cells):
        raise TypeError(
            "A Graph needs the node numbers themselves, and these are traced. Make it outside "
            "`jit`, and pass it in as an argument."
        )
    try:
        is_several = isinstance(cells, list | tuple) and len(cells) > 0 and np.ndim(cells[0]) == 2
        tables = [np.asarray(table) for table in (cells if is_several else [cells])]
    except ValueError as error:
        raise ValueError(
            "Cells of different sizes go in a list, with an array for each."
        ) from error
    for table in tables:
        if table.ndim != 2 or table.shape[1] < 2 or table.dtype.kind not in "iu":
            raise TypeError(f"`cells` has {table.dtype} of shape {table.shape}. {_EXAMPLE}")
    tables = [table for table in tables if table.size]
    if not tables:
        raise ValueError(f"`cells` is empty. {_EXAMPLE}")
    least, most = min(map(np.min, tables)), max(map(np.max, tables))
    if least < 0 or most > _MOST_ISOLATED + sum(table.size for table in tables):
        raise ValueError(
            f"`cells` has the node number {least if least < 0 else most}, which is out of range. "
            "Count from 0, and fill a short row by repeating one of its nodes."
        )
    return tables
