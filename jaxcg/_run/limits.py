"""The counts of a run, and the limits at which any solver stops."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.stored import stored_as
from jaxcg._run import constants

# Two statuses that no result has. They are negative to differ from every `Status`.
RUNNING = -1  # The solve goes on.
SEEMS_CONVERGED = -2  # The solver gets no further, and the point has yet to be checked.


@stored_as("nit nfev njev restarts")
class Counts(NamedTuple):
    """What a solve has cost so far, including what a resumed state had."""

    nit: Array
    """Iterations."""
    nfev: Array
    """Points at which the value was computed."""
    njev: Array
    """Those of them at which the gradient was computed too."""
    restarts: Array
    """Times that the method fell back to the negative gradient."""

    def plus_gradients(self, count: Any) -> "Counts":
        """Return the counts after `count` more evaluations of the value with its gradient."""
        return self._replace(nfev=self.nfev + count, njev=self.njev + count)


def no_counts() -> Counts:
    return Counts(*[jnp.int32(0)] * len(Counts._fields))


class Limits(NamedTuple):
    """The tolerance and the budgets of a call. The solvers compare budgets with total counts."""

    tol: Array | None
    """The norm of the gradient that counts as success, or None for the default stop."""
    maxiter: Array
    """The count of iterations at which to stop."""
    maxfev: Array | None
    """The count of evaluated points at which to stop, or None for no limit."""

    def after(self, counts: Counts) -> "Limits":
        """Return these budgets as totals, for a call that resumes at `counts`."""
        maxfev = None if self.maxfev is None else self.maxfev + counts.nfev
        return self._replace(maxiter=self.maxiter + counts.nit, maxfev=maxfev)


class Pause(NamedTuple):
    """The counts at which to hand control back. A pause does not disturb the run."""

    nit: Any
    """The total count of iterations at which to pause."""
    nfev: Any
    """The total count of evaluated points at which to pause, if that comes first."""

    def is_due(self, counts: Counts) -> Array:
        return (counts.nit >= self.nit) | (counts.nfev >= self.nfev)


def is_unbounded(first_value: Array, value: Array) -> Array:
    """Return whether the value is so low that the objective must be unbounded below."""
    return value < jnp.minimum(constants.LOWEST_VALUE, constants.LOWEST_MULTIPLE * first_value)


def has_fallen_far(first_value: Array, value: Array) -> Array:
    """Return whether the value has fallen so far that a stall means an unbounded objective."""
    return value < -constants.FAR_FALL * jnp.maximum(1, jnp.abs(first_value))
