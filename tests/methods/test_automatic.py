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
def test_it_weighs_the_objective_against_its_own_work_and_memory(n, rows, method):
    assert traced(n, rows).method == method


def test_the_result_names_any_other_method_too():
    def solve(method):
        return jax.eval_shape(
            lambda x: jaxcg.minimize(jnp.sum, x, method=method, tol=1), jnp.ones(2)
        )

    assert [solve(m).method for m in ("PRP+", lambda p: 0.0)] == ["prp+", "custom"]


@pytest.mark.parametrize(("n", "kept"), [(200, "projection"), (201, "steps"), (20_001, None)])
def test_the_optax_form_goes_by_size_alone(n, kept):
    memory = jax.eval_shape(jaxcg.auto().init, jnp.zeros(n)).carried["trail"].get("memory")
    assert memory is None if kept is None else kept in memory
