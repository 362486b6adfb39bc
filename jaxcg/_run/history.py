"""A record of the latest iterations, in a ring of fixed size.

A history is an `Iteration` whose fields are columns. Iteration `nit` has row `nit % rows`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg._base.checks import is_traced
from jaxcg._run.result import Iteration

# The `nit` of a row that holds no iteration. Users see it in a history under `jit`.
_UNUSED = -1


def _is_unused(nit: Any) -> Any:
    return nit < 0


def blank(rows: int, dtype: Any) -> Iteration | None:
    """Return a history of unused rows, or None if no rows are wanted."""
    if not rows:
        return None
    real, count = jnp.zeros(rows, dtype), jnp.full(rows, _UNUSED, jnp.int32)
    return Iteration(count, real, real, real, count, jnp.zeros(rows, bool))


def record(history: Iteration, row: Iteration) -> Iteration:
    """Return the history with this iteration in its row."""
    index = row.nit % history.nit.size
    return jax.tree.map(lambda column, entry: column.at[index].set(entry), history, row)


def record_once(history: Iteration, row: Iteration) -> Iteration:
    """Return the history with this iteration in its row, unless it is there already."""
    old = jax.tree.map(lambda column: column[row.nit % history.nit.size], history)
    return record(history, optax.tree.where(old.nit == row.nit, old, row))


def _padded(column: Array, is_unused: Array) -> Array:
    """Return the column with NaN in its unused rows, if it holds real numbers."""
    is_real = jnp.issubdtype(column.dtype, jnp.floating)
    return jnp.where(is_unused, jnp.nan, column) if is_real else column


def in_order(history: Iteration) -> Iteration:
    """Return the history oldest first. Unused rows are dropped, or come last if it is traced."""
    if is_traced(history):
        # Without a sign, the `nit` of an unused row is the largest number.
        order = jnp.argsort(history.nit.astype(jnp.uint32))
        return jax.tree.map(lambda column: _padded(column, _is_unused(history.nit))[order], history)
    # On the host, because every new length would compile a program of its own.
    nit = np.asarray(history.nit)
    rows = np.argsort(nit)[np.count_nonzero(_is_unused(nit)) :]
    return jax.tree.map(lambda column: jax.device_put(np.asarray(column)[rows]), history)
