"""Reading a mesh's cells from an objective, however its indices are written."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse as jsparse
from scipy import sparse
from square_mesh import EDGES, IS_FREE, LAPLACIAN, NODES, TRIANGLES, differences, pairs_in

from jaxcg._tracing.cells import cells_of, indexed_leaves
from jaxcg._tracing.rearranging import flat_places, indexed_places
from jaxcg._tracing.staging import stage

FIRST, SECOND = EDGES.T
BOTH_WAYS = np.concatenate([EDGES, EDGES[:, ::-1]]).T
ON_DEVICE = jnp.asarray(EDGES)
MATRICES = {
    "BCOO": jsparse.BCOO.from_scipy_sparse(LAPLACIAN),
    "BCSR": jsparse.BCSR.from_scipy_sparse(LAPLACIAN),
    **{k: getattr(jsparse, k).fromdense(LAPLACIAN.toarray()) for k in ("COO", "CSR", "CSC")},
}
DIFFERENCES = jsparse.BCOO.from_scipy_sparse(differences(EDGES, NODES))
# Each node's neighbours, and then itself to fill the row.
RING = np.array([np.r_[row, [k] * 12][:12] for k, row in enumerate(LAPLACIAN.tolil().rows)])


def found(function, shape=(NODES,)):
    numbers = np.arange(shape[0], dtype=np.int32).reshape(-1, *[1] * len(shape[1:]))
    tables, _ = cells_of(stage(lambda x: jnp.sum(function(x)), np.zeros(shape)), -1, numbers)
    return pairs_in(*tables) if tables else np.zeros((0, 2))


def stretch(u):
    return (u[FIRST] - u[SECOND]) ** 2


def laplacian(u):
    return 6 * u - jax.ops.segment_sum(u[BOTH_WAYS[0]], BOTH_WAYS[1], len(u))


def area(corners):
    (a, b), (c, d) = corners[1] - corners[0], corners[2] - corners[0]
    return a * d - b * c


FORMS = {
    "two columns": stretch,
    "on the device": lambda x: x[ON_DEVICE[:, 0]] * x[ON_DEVICE[:, 1]],
    "a difference": lambda x: jnp.diff(x[EDGES]) ** 2,
    "a mean": lambda x: jnp.exp(x[TRIANGLES].mean(axis=1)),
    "transposed": lambda x: jnp.exp(x[TRIANGLES.T].sum(axis=0)),
    "flattened": lambda x: x[TRIANGLES.ravel()].reshape(-1, 3).prod(axis=1),
    "element matrices": lambda x: jnp.einsum("ci,ij,cj", x[TRIANGLES], np.eye(3), x[TRIANGLES]),
    "take": lambda x: jnp.take(x, FIRST) * jnp.take(x, SECOND, mode="clip"),
    "take_along_axis": lambda x: jnp.take_along_axis(x[:, None], EDGES, 0).prod(axis=1),
    "counted from the end": lambda x: x[FIRST - NODES] * x[SECOND],
    "computed": lambda x: x[(ON_DEVICE[:, 0] + NODES) % NODES] * x[SECOND],
    "vmap": lambda x: jax.vmap(lambda i, j: x[i] * x[j])(FIRST, SECOND),
    "neighbour lists": lambda x: jnp.sum((x[RING] - x[:, None]) ** 2, axis=1),
    "segment_sum": lambda x: x @ laplacian(x),
    "a squared residual": lambda x: laplacian(x) ** 2,
    "scatter": lambda x: x * x.at[FIRST].add(x[SECOND]),
    "nested calls": jax.jit(jax.checkpoint(lambda x: jax.nn.relu(stretch(jax.nn.relu(x))))),
    "a loop": lambda x: jax.lax.fori_loop(0, 3, lambda _, u: u - laplacian(u) / 9, x),
    "while": lambda x: jax.lax.while_loop(lambda u: u[0] > 1, laplacian, x),
    "a branch": lambda x: jax.lax.cond(x[0] > 0, stretch, lambda x: 2 * stretch(x), x),
    "a map": lambda x: jax.lax.map(lambda t: jnp.var(x[t]), jnp.asarray(TRIANGLES), batch_size=256),
    "a scan": lambda x: jax.lax.scan(lambda s, e: (s + x[e[0]] * x[e[1]], 0), 0.0, ON_DEVICE)[0],
    "a map over values": lambda x: jax.lax.map(jnp.prod, x[TRIANGLES]),
    "one branch": lambda x: stretch(jax.lax.cond(x[0] > 0, jnp.zeros_like, jnp.sin, x)),
    "the other": lambda x: stretch(jax.lax.cond(x[0] > 0, jnp.sin, jnp.zeros_like, x)),
    "an empty piece": lambda x: stretch(jnp.concatenate(jnp.split(x, [NODES]))),
    "a print": lambda x: jax.debug.print("{}", x) or stretch(x),
    "a product mask": lambda x: stretch(x * IS_FREE),
    "where": lambda x: stretch(jnp.where(IS_FREE, x, 1)),
    "a short sum beside it": lambda x: stretch(x).sum() + jnp.sum(x[FIRST[:9]] ** 2),
    "a global unknown": lambda x: stretch(x - x[0]),
    **{name: lambda x, a=matrix: x @ (a @ x) for name, matrix in MATRICES.items()},
    "from the left": lambda x: (x @ MATRICES["BCOO"]) @ x,
    "a transposed matrix": lambda x: (MATRICES["BCOO"].T @ x) ** 2,
    "a rectangular matrix": lambda x: (DIFFERENCES @ x) ** 2,
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_edges_of_the_mesh(form):
    np.testing.assert_array_equal(found(FORMS[form]), EDGES)


@pytest.mark.parametrize(
    "function",
    [
        stretch,
        lambda u: jax.vmap(area)(u[TRIANGLES]),
        lambda u: jnp.linalg.norm(jnp.stack([u[FIRST], u[SECOND]]).sum(axis=0), axis=-1),
        lambda u: stretch(jnp.pad(u, [(0, 0), (0, 1)]) @ np.eye(3)),
        lambda u: stretch(u[:, 0]) + stretch(u[:, 1]),
        lambda u: u * (MATRICES["BCOO"] @ u),
        lambda u: u.T * jax.vmap(lambda v: MATRICES["BCSR"] @ v)(u.T),
        lambda u: u * laplacian(u),
        lambda u: u.ravel()[2 * FIRST + 1] * u.ravel()[2 * SECOND],
    ],
)
def test_nodes_with_components(function):
    np.testing.assert_array_equal(found(function, (NODES, 2)), EDGES)


def test_corners_that_meet_only_the_first_give_the_edges_from_it():
    def volume(u):
        return jnp.linalg.det(u[TRIANGLES][:, 1:] - u[TRIANGLES][:, :1])

    expected = pairs_in(TRIANGLES[:, [0, 1]], TRIANGLES[:, [0, 2]])
    np.testing.assert_array_equal(found(volume, (NODES, 2)), expected)


FREE = np.flatnonzero(IS_FREE)
# For each node, its place among the free ones followed by the fixed ones.
PLACE = np.argsort(np.argsort(~IS_FREE, kind="stable"))


@pytest.mark.parametrize("couple", [stretch, lambda u: u @ (MATRICES["BCOO"] @ u), laplacian])
@pytest.mark.parametrize(
    "extend",
    [
        lambda x: jnp.ones(NODES).at[FREE].set(x),
        lambda x: jnp.zeros(NODES).at[IS_FREE].add(x),
        lambda x: jnp.concatenate([x, np.ones(NODES - len(x))])[PLACE],
        lambda x: jnp.pad(x, (0, NODES - len(x)))[PLACE],
    ],
)
def test_unknowns_at_the_free_nodes_alone(extend, couple):
    pairs = found(lambda x: couple(extend(x)), FREE.shape)
    inner = pairs_in(PLACE[EDGES[IS_FREE[EDGES].all(axis=1)]])
    # A fixed node's row of a matrix also couples the free nodes around it.
    others = {*map(tuple, pairs)} - {*map(tuple, inner)}
    assert len(pairs) - len(others) == len(inner)
    assert all((LAPLACIAN[FREE[[*pair]]].toarray() != 0).all(0)[~IS_FREE].any() for pair in others)


@pytest.mark.parametrize(
    "energy",
    [
        lambda corners: jnp.sum(jnp.einsum("dk,cke->cde", np.ones((2, 3)), corners) ** 2, (1, 2)),
        lambda corners: jnp.square(corners.reshape(-1, 6) @ np.ones(6)),
    ],
)
def test_free_unknowns_of_several_components_make_a_mesh_for_each(energy):
    """The boundary may slide east, so the unknowns do not come in pairs."""
    is_free = np.c_[np.ones(NODES, bool), IS_FREE]
    numbers, free = np.cumsum(is_free).reshape(-1, 2) - 1, np.flatnonzero(is_free)

    def loss(x):
        return energy(jnp.zeros(2 * NODES).at[free].set(x).reshape(-1, 2)[TRIANGLES])

    expected = pairs_in(numbers[EDGES, 0], numbers[EDGES[IS_FREE[EDGES].all(axis=1)], 1])
    np.testing.assert_array_equal(found(loss, free.shape), expected)


def test_unrolled_steps_are_followed_only_so_far():
    def steps(u):
        return functools.reduce(lambda u, _: u - laplacian(u) / 9, range(100), u)

    tables, _ = cells_of(stage(steps, np.zeros(NODES)), -1, np.arange(NODES, dtype=np.int32))
    assert len(tables) <= 32 and np.array_equal(pairs_in(*tables), EDGES)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[jnp.argmin(jnp.abs(jnp.arange(NODES)[:, None] - jnp.arange(NODES) - 1), 1)] * x,
        lambda x: x[FIRST] ** 2 + jnp.sum(x[SECOND]),
        lambda x: jnp.ones((70, NODES)) @ x[PLACE],
        lambda x: x[PLACE, None] * x,
        lambda x: x[jnp.argsort(x)] * x,
        lambda x: x[jax.pure_callback(lambda: 1 / 0, jax.ShapeDtypeStruct((NODES,), "int32"))] * x,
    ],
    ids=[
        "a search",
        "separate terms",
        "a dense matrix",
        "all pairs",
        "moving indices",
        "a callback",
    ],
)
def test_an_operation_that_shows_no_mesh_gives_no_cell(function):
    assert found(function).size == 0


def test_indices_that_are_traced_give_none_and_those_of_numpy_are_read_under_jit():
    sizes = []

    @jax.jit
    def outer(edges, data):
        scaled = jsparse.BCOO((data, MATRICES["BCOO"].indices), shape=LAPLACIAN.shape)
        forms = lambda x: jnp.diff(x[edges]), stretch, lambda x: (scaled.T @ x) * x
        sizes.extend(len(found(form)) for form in forms)

    outer(EDGES, MATRICES["BCOO"].data)
    assert sizes == [0, len(EDGES), len(EDGES)]


def test_padding_that_is_out_of_range_couples_nothing():
    padded = np.concatenate([EDGES, [[5, NODES]]])
    np.testing.assert_array_equal(found(lambda x: jnp.take(x, padded, fill_value=0).prod(1)), EDGES)
    matrix = jsparse.BCOO.fromdense(sparse.triu(LAPLACIAN).toarray(), nse=LAPLACIAN.nnz)
    np.testing.assert_array_equal(found(lambda x: x @ (matrix @ x)), EDGES)


@pytest.mark.parametrize(
    "read",
    [
        lambda a, i: a[i],
        lambda a, i: a[:, i],
        lambda a, i: a[i, 1:3, i],
        lambda a, i: jnp.take_along_axis(a, i[:, :1, None].repeat(4, 1), 2),
    ],
)
def test_the_places_of_a_gather_are_those_that_jax_reads(read):
    index = np.array([[2, 0], [1, 1], [0, 2]])
    jaxpr = jax.make_jaxpr(lambda a: read(a, index))(np.zeros((3, 4, 5))).jaxpr
    while not (gathers := [e for e in jaxpr.eqns if e.primitive.name == "gather"]):
        jaxpr = jaxpr.eqns[-1].params["jaxpr"].jaxpr
    (eqn,) = gathers
    shape, index_shape = (v.aval.shape for v in eqn.invars)
    array = np.arange(np.prod(shape)).reshape(shape)
    starts = np.random.default_rng(0).integers(0, 2, index_shape)
    expected = jax.lax.gather(
        array, starts, eqn.params["dimension_numbers"], eqn.params["slice_sizes"]
    )
    places = indexed_places(eqn.params["dimension_numbers"], starts, expected.shape, len(shape))
    np.testing.assert_array_equal(flat_places(places, shape, shape), expected)


def test_a_networks_weights_are_not_followed():
    def loss(x):
        table, weights, u = x
        return jnp.sum(jnp.tanh(table[FIRST] @ weights)[:, 3][SECOND]) + stretch(u).sum()

    x = [np.zeros((NODES, 16)), np.zeros((16, 16)), np.zeros(NODES)]
    assert indexed_leaves(stage(loss, x).program, 3) == {0, 2}


def test_a_flat_vector_lists_a_cell_once_for_all_components():
    def energy(flat):
        return jnp.sum(stretch(flat.reshape(NODES, 3)))

    numbers = np.repeat(np.arange(NODES, dtype=np.int32), 3)
    (table,), _ = cells_of(stage(energy, np.zeros(3 * NODES)), -1, numbers)
    np.testing.assert_array_equal(np.sort(table), np.sort(np.c_[FIRST, SECOND]))
