"""The counts of a run, and the limits at which any solver stops."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.stored import stored_as

# Two statuses that no result has.
RUNNING = -1
SEEMS_CONVERGED = -2  # The solver gets no further, and the point has yet to be checked.

# No model has a value below this, and so many times its first value too.
_LOWEST_VALUE, _LOWEST_MULTIPLE = -1e30, 1e6
# Nor does one fall so many times the size of its first value, and then stall.
_FAR_FALL = 1e15


@stored_as("nit nfev njev restarts")
class Counts(NamedTuple):
    nit: Array
    nfev: Array
    njev: Array
    restarts: Array

    def plus_gradients(self, count: Any) -> "Counts":
        return self._replace(nfev=self.nfev + count, njev=self.njev + count)


def no_counts() -> Counts:
    return Counts(*[jnp.int32(0)] * len(Counts._fields))


class Limits(NamedTuple):
    """`maxiter` and `maxfev` are totals, which include what a resumed state had used."""

    tol: Array | None
    maxiter: Array
    maxfev: Array | None

    def after(self, counts: Counts) -> "Limits":
        """The same budgets, for a call that begins at `counts`."""
        maxfev = None if self.maxfev is None else self.maxfev + counts.nfev
        return self._replace(maxiter=self.maxiter + counts.nit, maxfev=maxfev)


class Pause(NamedTuple):
    """The counts at which to hand control back. A pause does not disturb the run."""

    nit: Any
    nfev: Any

    def is_due(self, counts: Counts) -> Array:
        return (counts.nit >= self.nit) | (counts.nfev >= self.nfev)


def is_unbounded(first_value: Array, value: Array) -> Array:
    return value < jnp.minimum(_LOWEST_VALUE, _LOWEST_MULTIPLE * first_value)


def has_fallen_far(first_value: Array, value: Array) -> Array:
    return value < -_FAR_FALL * jnp.maximum(1, jnp.abs(first_value))
