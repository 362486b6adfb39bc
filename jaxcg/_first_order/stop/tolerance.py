"""The stop of a call with `tol`."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxcg._first_order.constants import MOST_FAILED_SEARCHES
from jaxcg._first_order.progress import name_stall
from jaxcg._first_order.stop import constants
from jaxcg._first_order.stop.seam import Finding, Pass, Stop
from jaxcg._run.limits import Limits
from jaxcg._run.result import Status


@dataclass(frozen=True)
class ToleranceStop(Stop):
    """Ends a run when the gradient's norm meets `tol`, or when it stalls. It has no state."""

    def is_small(self, norm: Array, limits: Limits) -> Array:
        assert limits.tol is not None
        return norm <= limits.tol

    def observe(self, state: None, seen: Pass, limits: Limits, eps: float) -> tuple[None, Finding]:
        progress, norm = seen.progress, seen.trial.sums.norm
        is_near_tol = self.is_small(progress.best_norm / constants.NEAR_TOL_FACTOR, limits)
        patience = jnp.where(is_near_tol, constants.PATIENCE_NEAR_TOL, constants.PATIENCE_WITH_TOL)
        patience += seen.counts.nit // constants.PATIENCE_DIVISOR
        is_stalled = progress.idle_iterations > patience
        is_stalled |= progress.failed_searches >= MOST_FAILED_SEARCHES
        is_reached = self.is_small(norm, limits)
        return None, Finding(
            is_reached, Status.CONVERGED.value, is_stalled, name_stall(progress, norm)
        )
