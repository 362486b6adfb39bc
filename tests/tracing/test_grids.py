"""Which lookups by index make a leaf a grid."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg


def test_an_embedding_table_is_no_grid_and_a_field_that_is_read_by_index_is_one():
    first, second = np.random.default_rng(0).integers(512, size=(2, 500))
    inner = np.arange(79)

    def scale_for(loss, shape):
        return jax.eval_shape(lambda x: jaxcg.minimize(loss, x, tol=1e-6), np.zeros(shape)).scale

    def field(u):
        return jnp.sum((u[inner + 1] - u[inner]) ** 2) + jnp.sum(
            (u[:, inner + 1] - u[:, inner]) ** 2
        )

    assert scale_for(lambda e: jnp.sum((e[first] - e[second] - 1) ** 2), (512, 16)) is True
    assert scale_for(field, (80, 80)) == "multilevel"
