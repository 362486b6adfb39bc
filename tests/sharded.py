"""Checks on four virtual devices, which JAX must be told of before it starts.

`test_sharding.py` runs this file, with the kind of mesh axis as its argument.
"""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import jaxcg

RANDOM = np.random.default_rng(0)
WEIGHTS, ROWS = RANDOM.uniform(1, 30, (64, 12)), RANDOM.normal(size=(256, 6))
PATH = RANDOM.permutation(1200)
EDGES = PATH[np.arange(1199)[:, None] + [0, 1]]


def separable(p, weights):
    return jnp.sum(weights * jnp.cosh(p["matrix"] - p["offset"])) + jnp.sum((p["offset"] - 1) ** 2)


def logistic(x, rows):
    return jnp.mean(jnp.logaddexp(0, jnp.sum(rows * x, axis=1))) + jnp.sum(x**2) / 100


def solver(loss, method, **options):
    return lambda x, data: jaxcg.minimize(loss, x, (data,), method=method, **options).x


def trainer(loss, method):
    """Four updates on one loss, and then six on changing ones."""
    opt = jaxcg.optimizer(method, value_fn=lambda x, data: loss(x, data))

    def train(x, data):
        def step(index, carry):
            (x, state), batch = carry, data * jnp.maximum(index / 3, 1)
            updates, state = opt.update(jax.grad(loss)(x, batch), state, x, data=batch)
            return jax.tree.map(jnp.add, x, updates), state

        return jax.lax.fori_loop(0, 10, step, (x, opt.init(x)))[0]

    return train


def check(name, function, inputs, placed, most_reductions):
    alone = jax.jit(function)(*inputs)
    with jax.set_mesh(MESH):
        program = jax.jit(function).lower(*placed).compile()
        found = program(*placed)
    for leaf, answer, start in zip(*map(jax.tree.leaves, (found, alone, placed[0])), strict=True):
        np.testing.assert_allclose(leaf, answer, atol=1e-9)
        assert leaf.sharding.is_equivalent_to(start.sharding, leaf.ndim), name
    text = program.as_text()
    assert not re.search(r"all-gather|all-to-all|collective-permute", text), name
    reductions = len(re.findall(r" all-reduce(?:-start)?\(", text))
    print(name, reductions)
    assert 0 < reductions <= most_reductions, name


def place(array, *axes):
    return jax.device_put(array, jax.NamedSharding(MESH, P(*axes)))


def check_all():
    params = {"matrix": np.zeros((64, 12)), "offset": np.full(12, 0.5)}
    spread = {"matrix": place(params["matrix"], "rows"), "offset": place(params["offset"])}
    by_parameters = (params, WEIGHTS), (spread, place(WEIGHTS, "rows"))
    by_data = (np.zeros(6), ROWS), (place(np.zeros(6)), place(ROWS, "rows"))

    for method, reductions in [("mls", 6), ("lbfgs", 9)]:
        solve = solver(separable, method, tol=0, maxiter=4)
        check(f"parameters, {method}", solve, *by_parameters, reductions)
    check("parameters, optax", trainer(separable, "lbfgs"), *by_parameters, 15)
    check("data", solver(logistic, "auto", tol=0, maxiter=4), *by_data, 4)
    check("data, optax", trainer(logistic, "mls"), *by_data, 7)

    def boxed(p, weights):
        bounds = jaxcg.Bounds(None, {"matrix": weights / 20, "offset": None})
        return jaxcg.minimize(
            separable, p, weights, method="mls", bounds=bounds, maxiter=4, tol=0
        ).x

    check("sharded bounds", boxed, *by_parameters, 40)

    def layered(x, weights):
        def loss(x):
            return jnp.sum(weights * jnp.cosh(x - 1))

        limit = jaxcg.Constraint(lambda x: x + jnp.mean(x), upper=weights / 10)
        return jaxcg.minimize(loss, x, method="mls", constraints=limit, l1=0.1, tol=0, maxiter=14).x

    on_matrix = (params["matrix"], WEIGHTS), (spread["matrix"], place(WEIGHTS, "rows"))
    check("constraints and l1", layered, *on_matrix, 100)

    def sheet(u):
        if MESH.explicit_axes:
            return jax.sharding.auto_axes(energy, out_sharding=P())(u)
        return energy(u)

    def energy(u):
        steps = (jnp.sum((u - jnp.roll(u, 1, axis)) ** 2) for axis in (0, 1))
        return sum(steps) + jnp.sum(jnp.cosh(u - jnp.arange(40) / 20)) / 100

    solve = jax.jit(lambda u: jaxcg.minimize(sheet, u, method="mls", tol=0, maxiter=5))
    alone = jaxcg.minimize(energy, np.zeros((128, 40)), method="mls", tol=0, maxiter=5)
    with jax.set_mesh(MESH):
        grid = place(np.zeros((128, 40)), "rows")
        program = solve.lower(grid).compile()
        result = program(grid)
    assert result.scale == "multilevel"
    np.testing.assert_allclose(result.x, alone.x, atol=1e-6)
    gathered = re.findall(r"\[([\d,]+)\]\S* all-gather", program.as_text())
    assert all(np.prod(np.int_(shape.split(","))) < grid.size / 2 for shape in gathered), gathered

    def net(u):
        is_split = any(jax.typeof(u).sharding.spec)
        ends = u.at[EDGES].get(out_sharding=P() if is_split else None)
        return jnp.sum(jnp.diff(ends) ** 2) + jnp.sum(jnp.cosh(u - np.arange(1200) / 600)) / 1e4

    def on_mesh(u, scale=None):
        return jaxcg.minimize(net, u, method="mls", tol=0, maxiter=12, scale=scale)

    start = np.zeros(1200)
    alone = on_mesh(start)
    with jax.set_mesh(MESH):
        spread_nodes = place(start, "rows")
        results = on_mesh(spread_nodes), jax.jit(on_mesh)(spread_nodes, jaxcg.Graph(EDGES))
    for result in results:
        assert result.state["mls"]["trail"]["scale"]["power"] == 3
        assert result.x.sharding.is_equivalent_to(spread_nodes.sharding, 1)
        np.testing.assert_allclose(result.x, alone.x, atol=1e-5)

    # A few unknowns are gathered.
    for method in ("auto", "ssbroyden"):
        few = {"matrix": place(np.zeros((8, 12)), "rows"), "offset": spread["offset"]}
        result = jaxcg.minimize(separable, few, place(WEIGHTS[:8], "rows"), method=method, tol=1e-8)
        assert result.method != "lbfgs" and result.success
        assert result.x["matrix"].sharding.is_equivalent_to(few["matrix"].sharding, 2)
        np.testing.assert_allclose(result.x["matrix"], 1, atol=1e-7)

    result = jaxcg.minimize(separable, spread, by_parameters[1][1], maxiter=3, history=9)
    result = jaxcg.minimize(separable, spread, by_parameters[1][1], state=result.state, history=9)
    assert result.success
    assert result.x["matrix"].sharding.is_equivalent_to(spread["matrix"].sharding, 2)
    np.testing.assert_allclose(result.x["matrix"], 1, atol=1e-5)
    with jax.set_mesh(MESH):
        # x = log w.
        logarithm = solver(lambda x, w: jnp.sum(jnp.exp(x) - w * x), "mls", tol=1e-9)
        slope = jax.jit(jax.grad(lambda w, x0: jnp.sum(logarithm(x0, w))))
        found = slope(by_parameters[1][1], spread["matrix"])
        np.testing.assert_allclose(found, 1 / WEIGHTS, rtol=1e-5)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    MESH = jax.make_mesh((4,), ("rows",), axis_types=(AxisType[sys.argv[1]],))
    check_all()

    # Devices that a solve does not use change nothing.
    alone = jax.jit(lambda x: jaxcg.minimize(logistic, x, ROWS, tol=1e-9)).lower(np.zeros(6))
    assert alone.out_info.method == "bfgs" and "optimization_barrier" in alone.as_text()
    assert "steps" in jaxcg.auto().init(np.zeros(6)).carried["trail"]["memory"]
    print("all agree")
