"""A record of the latest iterations, in a ring of fixed size."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg._base.checks import is_traced
from jaxcg._run.result import Iteration


def blank(rows: int, dtype: Any) -> Iteration | None:
    if not rows:
        return None
    real, count = jnp.zeros(rows, dtype), jnp.full(rows, -1, jnp.int32)
    return Iteration(count, real, real, real, count, jnp.zeros(rows, bool))


def record(history: Iteration, row: Iteration) -> Iteration:
    index = row.nit % history.nit.size
    return jax.tree.map(lambda column, entry: column.at[index].set(entry), history, row)


def record_once(history: Iteration, row: Iteration) -> Iteration:
    """Unless that iteration has its row already."""
    old = jax.tree.map(lambda column: column[row.nit % history.nit.size], history)
    return record(history, optax.tree.where(old.nit == row.nit, old, row))


def _padded(column: Array, is_unused: Array) -> Array:
    is_real = jnp.issubdtype(column.dtype, jnp.floating)
    return jnp.where(is_unused, jnp.nan, column) if is_real else column


def in_order(history: Iteration) -> Iteration:
    """Oldest first. Unused rows are dropped, or come last where shapes must stay fixed."""
    if is_traced(history):
        order = jnp.argsort(history.nit.astype(jnp.uint32))
        return jax.tree.map(lambda column: _padded(column, history.nit < 0)[order], history)
    # On the host, because every new length would compile a program of its own.
    nit = np.asarray(history.nit)
    rows = np.argsort(nit)[np.count_nonzero(nit < 0) :]
    return jax.tree.map(lambda column: jax.device_put(np.asarray(column)[rows]), history)
