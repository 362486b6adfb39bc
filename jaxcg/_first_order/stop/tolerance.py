"""The stop of a call with `tol`."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxcg._first_order.progress import MOST_FAILED_SEARCHES, name_stall
from jaxcg._first_order.stop.seam import Finding, Pass, Stop
from jaxcg._run.limits import Limits
from jaxcg._run.result import Status

# A run has stalled after so many idle iterations and a quarter of its length: a gradient's norm can
# stand still for long in a long run that is going well.
_PATIENCE, _PATIENCE_DIVISOR = 30, 4
# Within this factor of `tol` rounding may decide, and more tries are cheap beside a failure.
_NEARLY, _PATIENCE_IF_NEARLY = 10, 300


@dataclass(frozen=True)
class Tolerance(Stop):
    def is_small(self, norm: Array, limits: Limits) -> Array:
        assert limits.tol is not None
        return norm <= limits.tol

    def observe(self, memory: None, seen: Pass, limits: Limits, eps: float) -> tuple[None, Finding]:
        progress, norm = seen.progress, seen.trial.sums.norm
        is_nearly = self.is_small(progress.best_norm / _NEARLY, limits)
        patience = jnp.where(is_nearly, _PATIENCE_IF_NEARLY, _PATIENCE)
        is_stalled = progress.idle_iterations > patience + seen.counts.nit // _PATIENCE_DIVISOR
        is_stalled |= progress.failed_searches >= MOST_FAILED_SEARCHES
        is_reached = self.is_small(norm, limits)
        return None, Finding(
            is_reached, Status.CONVERGED.value, is_stalled, name_stall(progress, norm)
        )
