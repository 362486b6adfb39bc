"""Small leaves are joined, which changes the size of the program and nothing else."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import train
from jax.flatten_util import ravel_pytree

import jaxcg

RANDOM = np.random.default_rng(0)
START = {"a": RANDOM.normal(size=(2, 3)), "b": np.float64(0.5), "c": RANDOM.normal(size=4)}
FLAT, UNRAVEL = ravel_pytree(START)
MIXING = RANDOM.normal(size=(20, 11))


def on_flat(x):
    return jnp.sum(jnp.logaddexp(0, MIXING @ x)) + jnp.sum((x - 1) ** 2)


def on_tree(tree):
    return on_flat(ravel_pytree(tree)[0])


def test_a_tree_takes_the_steps_of_its_entries():
    upper = {"a": np.array([0.1, 0.2, 0.3]), "b": None, "c": 0.0}
    flat_upper = np.r_[0.1, 0.2, 0.3, 0.1, 0.2, 0.3, np.inf, np.zeros(4)]
    seen = []
    solve = jax.jit(
        lambda x: jaxcg.minimize(on_tree, x, bounds=jaxcg.Bounds(None, upper), callback=seen.append)
    )
    tree, flat = solve(START), jaxcg.minimize(on_flat, FLAT, bounds=jaxcg.Bounds(None, flat_upper))
    assert tree.success and np.sum(flat.x == flat_upper) > 2
    chex.assert_trees_all_close(tree.x, UNRAVEL(flat.x), seen[-1].x, atol=1e-8)
    chex.assert_trees_all_close(tree.jac, UNRAVEL(flat.jac), atol=1e-8)


@pytest.mark.parametrize("method", ["lbfgs", "auto"])
def test_the_optax_form_stores_its_leaves_apart(method):
    opt = jaxcg.optimizer(method, scale=True)
    path, _, state = train(opt, on_tree, START, 6)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, opt.init(START))
    assert list(state.carried["trail"]["direction"]) == ["0", "1", "2"]
    last = jax.tree.map(lambda leaf: leaf[-1], path)
    chex.assert_trees_all_close(last, UNRAVEL(train(opt, on_flat, FLAT, 6)[0][-1]), atol=1e-9)


def test_only_small_leaves_of_one_dtype_are_joined():
    start = [
        np.ones(2),
        np.ones(3, "float32"),
        np.ones((200, 200)),
        np.ones((2, 2)),
        1j + np.ones(2),
    ]
    state = jax.eval_shape(
        lambda x: jaxcg.minimize(optax.tree.norm, x, method="mls", tol=1e-3).state, start
    )
    assert [leaf.shape for leaf in state["mls"]["x"].values()] == [(6,), (3,), (200, 200), (2,)]


@pytest.mark.parametrize("options", [{"method": "newton"}, {"tol": 1e-6}])
def test_the_solver_does_not_grow_with_the_number_of_leaves(options):
    def lines(count):
        solve = jax.jit(
            lambda x: jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(sum(x))), x, **options).x
        )
        return solve.lower([np.ones(3)] * count).as_text().count("\n")

    # What is left is the objective's own, and the way into the joined vector and out of it,
    # where each piece has its offset.
    assert lines(42) - lines(2) < 40 * 15
