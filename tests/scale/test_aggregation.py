"""Which graphs get levels, and what the transfers between those are."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from square_mesh import EDGES, LAPLACIAN, NODES, TRIANGLES, pairs_in

from benchmarks.problems.applied import zipf
from benchmarks.problems.meshes import friends, jittered_box, nearest_pairs, triangulate
from jaxcg._scale.aggregation import transfers_of
from jaxcg._scale.mesh import MeshLevels
from jaxcg._scale.topology import Neighbourhoods

RANDOM = np.random.default_rng(0)


def path(nodes):
    return np.arange(nodes - 1)[:, None] + [0, 1]


def matrices(tables, nodes):
    return [
        sparse.csr_array((t.weights, (t.fine_nodes, t.coarse_nodes)), (t.fine_size, t.coarse_size))
        for t in transfers_of(tables, nodes)
    ]


def test_the_transfers_of_a_path_worked_by_hand():
    """The aggregates are (0, 1), (2, 3) and (4, 5, 6), whose last node found no free neighbour."""
    first, second = (matrix.toarray() for matrix in matrices([path(7)], 7))
    expected = [[3, 0, 0], [2, 1, 0], [1, 2, 0], [0, 2, 1], [0, 1, 2], [0, 0, 3], [0, 0, 3]]
    np.testing.assert_allclose(3 * first, expected, atol=1e-6)
    np.testing.assert_allclose(second, np.ones((3, 1)))


HUB = np.c_[np.arange(NODES), np.full(NODES, NODES)]
STARS = np.c_[np.arange(3000), 3000 + np.arange(3000) // 30]


@pytest.mark.parametrize(
    ("tables", "nodes", "isolated", "parts"),
    [
        ([TRIANGLES], NODES, [], 1),
        ([TRIANGLES + 1, EDGES + NODES + 1], 2 * NODES + 2, [0, 2 * NODES + 1], 2),
        ([TRIANGLES, HUB], NODES + 1, [NODES], 1),
        ([STARS], 3100, [], 100),
        ([np.arange(500)[:, None] + np.arange(9)], 508, [], 1),
        ([np.array([[0, 0, 1], [2, 2, 2]])], 3, [2], 1),
    ],
    ids=["triangles", "two parts", "a hub", "stars", "wide cells", "repeats"],
)
def test_levels_halve_down_to_a_node_for_each_part_and_keep_constants(
    tables, nodes, isolated, parts
):
    levels = matrices(tables, nodes)
    assert levels and all(2 * q.shape[1] <= q.shape[0] and q.data.min() > 0 for q in levels)
    np.testing.assert_allclose(levels[0].sum(axis=1), ~np.isin(range(nodes), isolated), rtol=1e-6)
    has_ended = [np.sum(q.sum(axis=1) == 0) for q in levels[1:]]
    assert sum(has_ended) + levels[-1].shape[1] == parts
    assert sum(q.nnz for q in levels) <= 3 * len(pairs_in(*tables))


def test_a_network_with_hubs_takes_memory_in_proportion():
    pairs = np.asarray(friends(20_000).args[0])
    assert sum(q.nnz for q in matrices([pairs], 20_000)) < 4 * len(pairs)


@pytest.mark.parametrize(("shape", "axis"), [((NODES,), -1), ((2, NODES, 3), -2)])
def test_the_levels_multiply_as_the_matrices_do(shape, axis):
    levels = MeshLevels(transfers_of([TRIANGLES], NODES), shape, axis)
    fine, steps = RANDOM.normal(size=shape), matrices([TRIANGLES], NODES)

    @jax.jit
    def transfers(levels, fine):
        smooth, details = levels.details(fine)
        there_and_back = levels.prolong(levels.restrict(fine))
        return there_and_back, smooth, levels.prolong(details), levels.details(jnp.ones(shape))[1]

    there_and_back, smooth, prolonged, (of_constant,) = transfers(levels, fine)
    qs = [functools.reduce(lambda a, b: a @ b, steps[: k + 1]).toarray() for k in range(len(steps))]

    def along_nodes(matrix):
        return np.moveaxis(np.tensordot(matrix, fine, (1, axis)), 0, axis)

    np.testing.assert_allclose(there_and_back, along_nodes(sum(q @ q.T for q in qs)), atol=1e-4)
    np.testing.assert_allclose(smooth, along_nodes(qs[0] / qs[0].sum(0) @ qs[0].T), atol=1e-6)
    np.testing.assert_allclose(prolonged, smooth, atol=1e-12)
    np.testing.assert_allclose(of_constant[:-1], 0, atol=1e-5)


def random_pairs(random, nodes, degree):
    return [random.integers(0, nodes, (int(degree * nodes / 2), 2))]


GRAPHS = {
    "triangles": (True, lambda r: [r.permutation(NODES)[TRIANGLES]]),
    "a cube of tetrahedra": (True, lambda r: [triangulate(r.random((4000, 3))).cells]),
    "a lattice of them": (True, lambda r: [triangulate(jittered_box(3000, 1, 1, 1)).cells]),
    "neighbours in space": (True, lambda r: [nearest_pairs(r.random((5000, 3)), 15)]),
    "a chain": (True, lambda r: [r.permutation(2000)[path(2000)]]),
    "five parts": (True, lambda r: [TRIANGLES + k * NODES for k in range(5)]),
    "a mesh with a hub": (True, lambda r: [EDGES, HUB]),
    "words": (False, lambda r: [zipf(r, 30_000, 80_000).reshape(-1, 20)]),
    "short texts": (False, lambda r: [zipf(r, 30_000, 15_000).reshape(-1, 3)]),
    "ratings": (False, lambda r: [zipf(r, 2500, 60_000, 0.8).reshape(-1, 2) + np.r_[0, 2500]]),
    "crossed effects": (False, lambda r: [zipf(r, 9000, 40_000).reshape(-1, 2) + np.r_[0, 9000]]),
    "nested effects": (False, lambda r: [STARS[r.integers(0, 3000, 9000)]]),
    **{f"degree {k}": (False, lambda r, k=k: random_pairs(r, 8000, k)) for k in (1, 2, 3, 10, 50)},
}


@pytest.mark.parametrize("name", GRAPHS)
def test_levels_are_for_wide_graphs_alone(name):
    is_wide, draw = GRAPHS[name]
    for seed in range(5):
        tables = draw(np.random.default_rng(seed))
        assert Neighbourhoods(tables, max(map(np.max, tables)) + 1).is_wide() == is_wide


def test_the_unknowns_of_a_stiffness_matrix_are_told_from_nodes():
    def components(matrix):
        return Neighbourhoods([np.transpose(matrix.nonzero())], matrix.shape[0]).components()

    assert components(sparse.kron(LAPLACIAN, np.ones((3, 3)))) == (3, 1)
    assert components(sparse.kron(np.ones((2, 2)), LAPLACIAN)) == (2, NODES)
    line = sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(12, 12))
    assert components(LAPLACIAN) is components(sparse.kron(line, sparse.kron(line, line))) is None
