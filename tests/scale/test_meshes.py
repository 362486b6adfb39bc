"""Solving on a mesh's levels: found by the default call, or named by a `Graph`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import iterates, train
from scipy import sparse
from square_mesh import EDGES, IS_FREE, LAPLACIAN, LOAD, NODES, POINTS, TRIANGLES, membrane, sag

import jaxcg
from benchmarks.precision import with_x64
from benchmarks.problems import meshes as mesh_problems
from jaxcg._problem.packing import Packing
from jaxcg._scale import discovery
from jaxcg._scale.choice import as_asked, as_stored, by_trace
from jaxcg._tracing.staging import stage

GRAPH = jaxcg.Graph(TRIANGLES)
# The frame is ignored by the loss, and must keep this.
START = np.where(IS_FREE, 0.0, 7)
FIRST, SECOND = EDGES.T


def check(result, expected, atol=1e-6):
    assert np.all(result.success) and result.scale == "multilevel"
    np.testing.assert_array_equal(result.x[..., ~IS_FREE], 7)
    np.testing.assert_allclose(result.x * IS_FREE, expected, atol=atol)


@pytest.mark.parametrize("method", ["auto", "mls"])
def test_the_default_call_finds_the_mesh_and_needs_far_fewer_steps(method):
    result = jaxcg.minimize(membrane, START, method=method)
    check(result, sag())
    assert 2.5 * result.nit < jaxcg.minimize(membrane, START, method=method, scale=True).nit


def test_a_graph_gives_the_same_solve_where_the_indices_are_traced():
    @jax.jit
    def solve(edges, scale):
        return jaxcg.minimize(membrane, START, (LOAD, edges), method="mls", scale=scale)

    assert solve.lower(EDGES, None).out_info.scale is True
    named, found = solve(EDGES, GRAPH), jaxcg.minimize(membrane, START, method="mls")
    check(named, sag())
    assert named.nit == found.nit


def test_in_float32_and_a_batch_under_jit():
    loads = np.float32([LOAD, -2 * LOAD, POINTS[:, 1] / 100])
    solve = jax.vmap(lambda load: jaxcg.minimize(membrane, np.float32(START), load, method="mls"))
    result = jax.jit(solve)(loads)
    check(result, list(map(sag, loads)), 1e-4)
    assert result.njev.max() < 100


def test_a_cantilever_in_float32():
    with with_x64(False):
        beam = mesh_problems.beam(2500)
        result = jaxcg.minimize(beam.fun, beam.x0, beam.args)
    exact = mesh_problems.beam(2500)
    assert result.success and result.njev < 600
    assert result.fun == pytest.approx(float(jaxcg.minimize(*exact[:3], tol=1e-6).fun), rel=1e-5)


def test_a_membrane_over_an_obstacle():
    floor = np.where(IS_FREE, 0.5 - 6 * np.sum((POINTS - 0.5) ** 2, axis=1), -np.inf)
    result = jaxcg.minimize(membrane, START, bounds=jaxcg.Bounds(floor), tol=1e-9)
    force, touches = (LAPLACIAN @ (result.x * IS_FREE) - LOAD) * IS_FREE, result.x == floor
    assert result.success and result.nit < 70 and 20 < touches.sum() < NODES / 2
    assert np.abs(force[~touches]).max() < 1e-8 < force[touches].min()


def test_nodes_that_a_large_weight_holds():
    def loss(u):
        return jnp.sum((u[FIRST] - u[SECOND]) ** 2) / 2 - LOAD @ u + 1e9 * ~IS_FREE @ u**2

    result = jaxcg.minimize(loss, np.zeros(NODES), method="mls")
    assert result.success and result.nit < 70
    np.testing.assert_allclose(result.x, sag(), atol=1e-6)


def test_several_parts_and_leaves_with_components_and_isolated_nodes():
    """The second part is the first in another order. Three nodes after it are in no cell."""
    order = np.random.default_rng(0).permutation(NODES)
    graph = jaxcg.Graph([TRIANGLES, NODES + order[EDGES]])

    def loss(p):
        wave, (one, other) = p["wave"], (p["wave"][:NODES], p["wave"][NODES + order])
        parts = membrane(one[:, 0].real) + membrane(one[:, 1].imag) + membrane(other[:, 0].real)
        return parts + jnp.abs(wave[-1, 0] - 1j) ** 2 + jnp.sum((p["other"] - 1) ** 2)

    x0 = {"wave": np.zeros((2 * NODES + 3, 2), complex), "other": np.zeros(50)}
    result = jaxcg.minimize(loss, x0, method="mls", scale=graph, tol=1e-8)
    expected = np.zeros_like(x0["wave"])
    expected[:NODES], expected[NODES + order, 0] = np.outer(sag(), [1, 1j]), sag()
    expected[-1, 0] = 1j
    assert result.success and result.nit < 80 and not result.x["wave"][-3:-1].any()
    np.testing.assert_allclose(result.x["wave"], expected, atol=1e-5)


def test_an_easy_problem_skips_the_transfers():
    def loss(u):
        return jnp.sum((u[FIRST] - u[SECOND]) ** 2) / 4 + jnp.sum((u - POINTS[:, 0] ** 2) ** 2)

    result = jaxcg.minimize(loss, np.zeros(NODES), method="mls", tol=1e-8)
    scale = result.state["mls"]["trail"]["scale"]
    assert result.success and not scale["coarse"]["0"]["gradient"]["0"].any()
    assert (
        result.nit == jaxcg.minimize(loss, np.zeros(NODES), method="mls", tol=1e-8, scale=True).nit
    )


def test_a_state_goes_on_with_its_mesh_or_else_with_the_diagonal():
    def solve(edges=EDGES, **options):
        return jaxcg.minimize(membrane, START, (LOAD, edges), method="mls", tol=1e-8, **options)

    state = pickle.loads(pickle.dumps(solve(maxiter=9).state))
    discovery.forget()
    np.testing.assert_array_equal(solve(maxiter=5, state=state).x, solve(maxiter=14).x)
    hidden = jax.jit(lambda edges: solve(edges, state=state))(EDGES)
    assert hidden.success and hidden.scale is True and solve(state=hidden.state).scale is True
    check(solve(state=solve(maxiter=3, scale=True).state, scale=GRAPH), sag())


def test_a_small_chain_goes_on_as_the_mesh_that_it_was_taken_for():
    def loss(x):
        return jnp.sum(jnp.diff(x) ** 2) + stretch(x, CHAIN[:1999])

    x = [jnp.zeros(2000)]
    staged, packing = stage(lambda x: loss(x[0]), x), Packing.apart(x)
    first = by_trace(staged, x, packing)
    shapes = [[kind.shape for kind in types] for types in first.coarse_types(x)]
    assert len(shapes[0]) == 1
    assert jax.tree.structure(as_stored(shapes, x, packing, staged)) == jax.tree.structure(first)


def test_the_optax_form_takes_the_steps_of_minimize():
    options = {"line_search": "backtracking", "scale": pickle.loads(pickle.dumps(GRAPH))}
    path = train(jaxcg.mls(**options), membrane, jnp.asarray(START), 12)[0]
    np.testing.assert_allclose(
        path, iterates(membrane, START, 12, method="mls", **options)[0], atol=1e-6
    )
    np.testing.assert_array_equal(path[-1, ~IS_FREE], 7)


def test_a_sweep_on_one_mesh_builds_and_compiles_once(compilations, monkeypatch):
    jaxcg.minimize(membrane, START, (LOAD, EDGES), method="mls")
    monkeypatch.setattr(discovery, "transfers_of", None)
    before = len(compilations)
    result = jaxcg.minimize(membrane, START, (2 * LOAD, EDGES.copy()), method="mls")
    assert len(compilations) == before
    check(result, 2 * sag())


def test_cells_are_read_again_only_when_their_indices_have_changed(monkeypatch):
    def has_levels(load, edges):
        x = [jnp.asarray(START)]
        staged = stage(lambda x: membrane(x[0], load, edges), x)
        return by_trace(staged, x, Packing.apart(x)).has_levels

    edges, readings, cells_in = EDGES.copy(), [], discovery.cells_in
    assert has_levels(LOAD, edges)
    monkeypatch.setattr(discovery, "cells_in", lambda *a: readings.append(a) or cells_in(*a))
    assert has_levels(2 * LOAD, edges) and not readings
    edges[:] = np.random.default_rng(0).integers(0, NODES, edges.shape)
    assert not has_levels(LOAD, edges)


def test_a_sweep_over_indices_that_are_no_mesh_compiles_once(compilations):
    counts = []
    for seed in range(3):
        pairs = np.random.default_rng(seed).integers(0, NODES, EDGES.shape)
        result = jaxcg.minimize(membrane, START, (LOAD, pairs), method="mls")
        counts.append(len(compilations))
        assert result.scale is True
    assert counts[0] == counts[-1]


def count_products(loss, x0, load, **options):
    """The derivative of `load·x`, and the Hessian-vector products that it took."""
    calls = []

    @jax.custom_vjp
    def counted(u):
        return u

    counted.defvjp(lambda u: (u, None), lambda _, v: (jax.debug.callback(calls.append, 0) or v,))

    @jax.custom_jvp
    def tapped(u):
        return u

    tapped.defjvp(lambda u, t: (counted(u[0]), t[0]))

    def compliance(force):
        result = jaxcg.minimize(lambda u: loss(tapped(u), force), x0, tol=1e-10, **options)
        return jnp.sum(load * result.x)

    slope = jax.block_until_ready(jax.grad(compliance)(load))
    jax.effects_barrier()
    return slope, len(calls)


def test_derivatives_use_the_levels_and_pass_over_the_ignored_frame():
    slope, products = count_products(membrane, START, LOAD, method="mls")
    np.testing.assert_allclose(slope, sag(), atol=1e-8)
    assert 20 < products < 200


def test_derivatives_on_a_grid_use_the_levels_too():
    def loss(u, load):
        framed = jnp.pad(u, 1)
        return sum(jnp.sum(jnp.diff(framed, axis=a) ** 2) for a in (0, 1)) / 2 - jnp.sum(load * u)

    load = np.full((100, 100), 1e-3)
    slope, products = count_products(loss, 0 * load, load, method="mls")
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(100, 100))
    np.testing.assert_allclose(sparse.kronsum(line, line) @ slope.ravel(), 1e-3, rtol=1e-7)
    # The diagonal alone takes over 600.
    assert 20 < products < 250


def test_derivatives_with_bounds_in_forward_mode():
    def solve(height):
        lower, upper = np.where(IS_FREE, -np.inf, 0) + height, np.where(IS_FREE, np.inf, 0) + height

        def loss(u):
            return jnp.sum((u[FIRST] - u[SECOND]) ** 2) / 2 - height * LOAD @ u

        return jaxcg.minimize(loss, START, method="mls", bounds=jaxcg.Bounds(lower, upper)).x

    np.testing.assert_allclose(jax.jacfwd(solve)(1.0), 1 + sag(), atol=1e-6)


def kind_of(function, shape, scale=None):
    x = [jnp.zeros(shape)]
    staged, packing = stage(lambda x: jnp.sum(function(x[0])), x), Packing.apart(x)
    found = as_asked(scale, x, packing, staged) if scale else by_trace(staged, x, packing)
    levels = getattr(found.of_leaves[0], "inner", found.of_leaves[0])
    return type(levels).__name__, getattr(levels, "shape", None)


def stretch(u, edges=EDGES):
    return jnp.sum((u[edges[:, 0]] - u[edges[:, 1]]) ** 2)


UNKNOWNS = (2 * TRIANGLES[..., None] + [0, 1]).reshape(-1, 6)
CELLS = np.arange(4900).reshape(70, 70)
LATTICE = np.r_[
    np.c_[CELLS[1:].ravel(), CELLS[:-1].ravel()], np.c_[CELLS[:, 1:].ravel(), CELLS[:, :-1].ravel()]
]
CHAIN = np.arange(4899)[:, None] + [0, 1]
LOOPS = np.arange(0, 4800, 5)[:, None] + [0, 40]


@pytest.mark.parametrize(
    ("function", "shape", "kind", "seen"),
    [
        (stretch, (NODES, 16), "MeshLevels", (NODES, 16)),
        (lambda u: stretch(u.T), (2, NODES), "MeshLevels", (2, NODES)),
        (lambda x: stretch(x.reshape(-1, 3)), (3 * NODES,), "MeshLevels", (NODES, 3)),
        (lambda x: stretch(x[:NODES] * x[NODES:]), (2 * NODES,), "MeshLevels", (2, NODES)),
        (lambda x: x[0] * stretch(x[1:]), (NODES + 1,), "MeshLevels", (NODES + 1,)),
        (lambda x: x[UNKNOWNS].prod(axis=1), (2 * NODES,), "MeshLevels", (NODES, 2)),
        (lambda u: stretch(u.ravel(), LATTICE), (70, 70), "MeshLevels", (4900,)),
        (lambda x: jnp.diff(x).sum() + stretch(x, LOOPS), (4900,), "MeshLevels", (4900,)),
        (lambda x: jnp.diff(x).sum() + stretch(x, CHAIN), (4900,), "Pyramid", (4900,)),
        (
            lambda u: sum(jnp.gradient(u)).sum() + stretch(u.ravel(), LOOPS),
            (70, 70),
            "Pyramid",
            (70, 70),
        ),
        (lambda x: stretch(x, CHAIN[:998]), (999,), "Diagonal", None),
    ],
)
def test_which_levels_the_default_call_takes(function, shape, kind, seen):
    assert kind_of(function, shape) == (kind, seen)


def test_asking_for_levels_takes_the_mesh_if_there_is_one_and_else_the_shape():
    assert kind_of(stretch, (NODES, 2), "multilevel") == ("MeshLevels", (NODES, 2))
    assert kind_of(jnp.cos, (NODES, 2), "multilevel") == ("Pyramid", (NODES, 2))
    assert kind_of(lambda u: stretch(u.ravel(), LATTICE), (70, 70), "multilevel")[0] == "Pyramid"


@pytest.mark.parametrize(
    ("cells", "error", "words"),
    [
        (POINTS, TypeError, "float64.*rows of node numbers"),
        (FIRST, TypeError, "rows of node numbers"),
        ([[0, 1], [1, 2, 3]], ValueError, "an array for each"),
        (EDGES[:0], ValueError, "empty"),
        (EDGES - 1, ValueError, "-1, which is out of range"),
        ([[0, 2**40]], ValueError, "out of range"),
    ],
)
def test_wrong_cells(cells, error, words):
    with pytest.raises(error, match=words):
        jaxcg.Graph(cells)


def test_a_graph_in_the_wrong_place():
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(jaxcg.Graph)(EDGES)
    with pytest.raises(ValueError, match=f"number {NODES} is out of range: count from 0"):
        jaxcg.minimize(membrane, START, scale=jaxcg.Graph(EDGES + 1))
    for shape in [(2 * NODES,), (2, NODES), ()]:
        with pytest.raises(ValueError, match=r"fits no leaf.*\(nodes, components\)"):
            jaxcg.mls(scale=GRAPH).init(jnp.zeros(shape))
    with pytest.raises(ValueError, match="Leave one out"):
        jaxcg.minimize(membrane, START, scale=GRAPH, preconditioner=lambda x, v: v)


def test_a_trace_that_cannot_be_read_gets_the_diagonal(monkeypatch):
    monkeypatch.setattr(discovery, "cells_of", None)
    assert kind_of(stretch, (NODES,)) == ("Diagonal", None)


def test_operations_without_results_and_open_sizes_leave_a_grid_as_it_is():
    def solve(rows):
        def loss(x):
            jax.debug.print("{}", x[:3])
            return jnp.sum(jnp.diff(x) ** 2) + jnp.split(x, [rows.shape[0]])[0].sum()

        scales.append(jaxcg.minimize(loss, np.zeros(5000), method="mls", tol=1).scale)

    scales, shape = [], jax.export.symbolic_shape("rows", constraints=["rows <= 100"])
    jax.eval_shape(solve, jax.ShapeDtypeStruct(shape, float))
    assert scales == ["multilevel"]
