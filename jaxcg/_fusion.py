"""A hint to the compiler."""

import jax.numpy as jnp
from jax import Array


def computed_once(scalar: Array) -> Array:
    """The same flag, code or number, which XLA must store rather than derive again for each use.

    XLA copies cheap arithmetic into every kernel that needs its result, and a decision here has
    hundreds of operations behind it and dozens of uses: under `vmap`, a third of the time. It
    does not copy a division, whereas on CPU it looks through `optimization_barrier`.
    """
    number = scalar if jnp.issubdtype(scalar.dtype, jnp.floating) else scalar.astype(jnp.float32)
    return (number / jnp.where(number == 0, 2, jnp.ones_like(number))).astype(scalar.dtype)
