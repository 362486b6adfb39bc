"""A training loop over batches, and the small models that the tests of the minibatch rule share."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

RANDOM = np.random.default_rng(0)
ROWS = RANDOM.normal(size=(200, 16, 5)) * np.geomspace(1, 5, 5)
# The targets, in the last column, are the sum of the others plus noise of variance 1.
BATCHES = np.concatenate([ROWS, ROWS.sum(2, keepdims=True) + RANDOM.normal(size=(200, 16, 1))], 2)


def squares(x, batch):
    return jnp.mean((batch[..., :-1] @ x - batch[..., -1]) ** 2)


def run(opt, loss, params, batches, state=None, *, gives_value=True):
    """The parameters and the state after each update."""

    def step(carry, batch):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params, batch)
        updates, state = opt.update(
            optax.tree.conj(grad),
            state,
            params,
            value=value if gives_value else None,
            value_fn=lambda p: loss(p, batch),
        )
        carry = optax.apply_updates(params, updates), state
        return carry, carry

    return jax.lax.scan(step, (params, opt.init(params) if state is None else state), batches)[1]


def at(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def with_bits(array, bits):
    """Rounded to so many bits of mantissa, with the gradient of the array itself."""
    return array + jax.lax.stop_gradient(jax.lax.reduce_precision(array, 8, bits) - array)
