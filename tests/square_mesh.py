"""A small mesh whose nodes are in no order, and answers on it by sparse linear algebra."""

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from benchmarks.problems.meshes import jittered_box, triangulate

POINTS = jittered_box(1500, 1, 1)
NODES, TRIANGLES = len(POINTS), triangulate(POINTS).cells
IS_FREE = np.all((POINTS > 0) & (POINTS < 1), axis=1)


def pairs_in(*tables):
    """Each pair of nodes that share a row, once."""
    pairs = [table[:, np.transpose(np.triu_indices(table.shape[1], 1))] for table in tables]
    pairs = np.unique(np.sort(np.concatenate([p.reshape(-1, 2) for p in pairs])), axis=0)
    return pairs[pairs[:, 0] != pairs[:, 1]]


def differences(edges, nodes):
    ones = sparse.eye_array(nodes, format="csr")
    return ones[edges[:, 0]] - ones[edges[:, 1]]


EDGES = pairs_in(TRIANGLES)
LAPLACIAN = sparse.csr_array(differences(EDGES, NODES).T @ differences(EDGES, NODES))
LOAD = 30 * np.cos(3 * POINTS[:, 0]) / NODES


def membrane(u, load=LOAD, edges=EDGES):
    """Its frame is at zero, whatever the unknowns there are."""
    u = u * IS_FREE
    return jnp.sum((u[edges[:, 0]] - u[edges[:, 1]]) ** 2) / 2 - jnp.sum(load.astype(u.dtype) * u)


def sag(load=LOAD):
    u = np.zeros(NODES)
    u[IS_FREE] = spsolve(LAPLACIAN[IS_FREE][:, IS_FREE], load[IS_FREE])
    return u
