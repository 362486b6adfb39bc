"""The stop that ends a run once it seems converged, and leaves the check to Newton's method."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._first_order.constants import MOST_FAILED_SEARCHES, SQUARABLE_EXPONENT
from jaxcg._first_order.progress import Progress
from jaxcg._first_order.stop import constants, convergence
from jaxcg._first_order.stop.convergence import Convergence
from jaxcg._first_order.stop.seam import Finding, Pass, Stop
from jaxcg._run.limits import SEEMS_CONVERGED, Limits
from jaxcg.searches._probing import values_inform
from jaxcg.searches._protocol import Line, SearchState, Trial


@dataclass(frozen=True)
class UncheckedStop(Stop):
    """Ends a run with `SEEMS_CONVERGED`. Its state is a `Convergence`."""

    has_memory: bool
    """Whether the method is a quasi-Newton one."""

    measures_point: ClassVar[bool] = True

    def first_state(self, zero: Array) -> Any:
        return convergence.first_convergence(zero)

    def for_changed_objective(self, state: Any) -> Any:
        return convergence.without_signs_of_convergence(state)

    def is_small(self, norm: Array, limits: Limits) -> Array:
        """Return whether the gradient is zero. No other size means anything without a unit."""
        return norm <= 0

    def is_search_futile(
        self, line: Line, search: SearchState, trial: Trial, is_unchanged: Array
    ) -> Array:
        """Return whether the search is lost in rounding, which is a sign of convergence."""
        line = line._replace(noise=line.noise + search.noise_seen)
        is_unseen = ~values_inform(line, trial.step * line.slope) & ~line.gets_steeper(trial.slope)
        return is_unchanged | (is_unseen & (search.trials >= constants.TRIALS_IN_ROUNDING))

    def observe(self, state: Any, seen: Pass, limits: Limits, eps: float) -> tuple[Any, Finding]:
        progress, norm = seen.progress, seen.trial.sums.norm
        estimate = self._after_pass(state, seen, eps)
        most_failures = jnp.where(convergence.is_near(estimate, eps), 1, MOST_FAILED_SEARCHES)
        is_stalled = progress.failed_searches >= most_failures
        is_stalled |= convergence.seems_converged(
            estimate, progress.idle_iterations, seen.counts.nit, eps
        )
        is_flat = self.is_small(norm, limits) | has_vanished(progress, seen.trial.value, norm, eps)
        return estimate, Finding(is_flat, SEEMS_CONVERGED, is_stalled, SEEMS_CONVERGED)

    def _after_pass(self, old: Convergence, seen: Pass, eps: float) -> Convergence:
        """Return the convergence estimate after a pass. Only a step or a new objective moves it."""
        old = optax.tree.where(
            seen.is_new_objective, convergence.first_convergence(0 * old.size), old
        )
        progress, sums = seen.progress, seen.trial.sums
        sy = seen.trial_step * (sums.gd - seen.line.slope)
        point_size = convergence.size_of_point(sums, sy, progress.first_size)
        point_size += eps * jnp.abs(seen.value)
        first_value = convergence.counted_first_value(
            progress.first_value, seen.value + point_size, eps
        )
        size = jnp.fmin(convergence.size_of_loss(seen.value, first_value, eps), point_size)
        new = convergence.after_move(
            old, seen.products, size, seen.counts.nit, seen.has_secant_pair, self.has_memory
        )
        return optax.tree.where(seen.moves, new, old)


def has_vanished(progress: Progress, value: Array, norm: Array, eps: float) -> Array:
    """Return whether a loss that falls towards zero for ever has got as far as it can.

    An example is a logistic loss on classes that a plane separates. In the end its gradient can no
    longer be squared, and its value is nothing beside what it was.
    """
    is_tiny = norm < float(jnp.finfo(norm.dtype).tiny) ** SQUARABLE_EXPONENT
    return is_tiny & (jnp.abs(value) <= eps**2 * progress.first_value)
