"""What `auto` chooses. Nothing here is run, so the problems may be of any size."""

import jax
import jax.numpy as jnp
import pytest

import jaxcg


def traced(n, rows):
    """An objective that multiplies by a matrix with so many rows, or is separable."""

    def loss(x, matrix):
        return jnp.sum((matrix @ x - 1) ** 4) if rows else jnp.sum(x**4)

    types = jax.ShapeDtypeStruct((n,), "float32"), jax.ShapeDtypeStruct((rows, n), "float32")
    return jax.eval_shape(lambda x, matrix: jaxcg.minimize(loss, x, matrix, tol=1e-3), *types)


@pytest.mark.parametrize(
    ("n", "rows", "method"),
    [
        (10, 0, "bfgs"),
        (500, 100, "lbfgs"),
        (500, 5000, "ssbroyden"),
        (10**5, 0, "mls"),
        (10**5, 100, "lbfgs"),
        (10**8, 100, "mls"),
    ],
)
def test_it_weighs_the_objective_against_its_own_cost_and_memory(n, rows, method):
    assert traced(n, rows).method == method


@pytest.mark.parametrize(
    ("n", "batch", "shapes"),
    [(900, (2,), [(900, 900)]), (900, (40, 50), [(10, 900)] * 2), (200, (10**5,), [(5, 200)] * 2)],
)
def test_its_memory_counts_the_batch(n, batch, shapes):
    def solve(x):
        return jaxcg.minimize(lambda x: jnp.sum(jnp.sin(jnp.outer(x, x))), x, tol=1e-3).state

    for _ in batch:
        solve = jax.vmap(solve)
    memory = jax.eval_shape(solve, jax.ShapeDtypeStruct((*batch, n), "float32"))["auto"]["trail"]
    kept = [v.shape[len(batch) :] for v in jax.tree.leaves(memory["memory"])]
    assert [shape for shape in kept if n in shape] == shapes


def test_a_result_that_is_thrown_away_adds_no_cost():
    def loss(x):
        jnp.sin(jnp.outer(x, x))
        return jnp.sum(x**4)

    assert jax.eval_shape(lambda x: jaxcg.minimize(loss, x, tol=1), jnp.ones(500)).method == "lbfgs"


def test_the_result_names_any_other_method_too():
    def solve(method):
        return jax.eval_shape(
            lambda x: jaxcg.minimize(jnp.sum, x, method=method, tol=1), jnp.ones(2)
        )

    methods = "PRP+", jaxcg.methods.CMLS(t=1.0), lambda p: 0.0
    assert [solve(m).method for m in methods] == ["prp+", "cmls", "custom"]


@pytest.mark.parametrize(("n", "kept"), [(200, "projection"), (201, "steps"), (20_001, None)])
def test_the_optax_form_goes_by_size_alone(n, kept):
    memory = jax.eval_shape(jaxcg.auto().init, jnp.zeros(n)).carried["trail"].get("memory")
    assert memory is None if kept is None else kept in memory
