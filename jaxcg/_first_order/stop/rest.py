"""The stop that ends a run when it comes to rest, and leaves the check to someone else."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._first_order.progress import MOST_FAILED_SEARCHES, SQUARABLE_EXPONENT, Progress
from jaxcg._first_order.stop import pace as paces
from jaxcg._first_order.stop.pace import Pace
from jaxcg._first_order.stop.seam import Finding, Pass, Stop
from jaxcg._run.limits import SEEMS_CONVERGED, Limits
from jaxcg.searches._probing import values_inform
from jaxcg.searches._protocol import Line, SearchState, Trial

# Slopes alone find a step in fewer trials than this, unless they are rounding too.
_TRIALS_IN_ROUNDING = 7


@dataclass(frozen=True)
class Rest(Stop):
    """Its memory is a `Pace`."""

    has_memory: bool
    """Whether the method is a quasi-Newton one."""

    measures_point: ClassVar[bool] = True

    def first_memory(self, zero: Array) -> Any:
        return paces.first_pace(zero)

    def for_changed_objective(self, memory: Any) -> Any:
        return paces.without_rest(memory)

    def is_small(self, norm: Array, limits: Limits) -> Array:
        """No size of gradient but zero means anything by itself."""
        return norm <= 0

    def is_search_futile(
        self, line: Line, search: SearchState, trial: Trial, is_unchanged: Array
    ) -> Array:
        """A search that is lost in rounding had better count as a sign of rest."""
        line = line._replace(noise=line.noise + search.noise_seen)
        is_unseen = ~values_inform(line, trial.step * line.slope) & ~line.gets_steeper(trial.slope)
        return is_unchanged | (is_unseen & (search.trials >= _TRIALS_IN_ROUNDING))

    def observe(self, memory: Any, seen: Pass, limits: Limits, eps: float) -> tuple[Any, Finding]:
        progress, norm = seen.progress, seen.trial.sums.norm
        pace = self._after_pass(memory, seen, eps)
        most_failures = jnp.where(paces.is_near(pace, eps), 1, MOST_FAILED_SEARCHES)
        rests = progress.failed_searches >= most_failures
        rests |= paces.is_at_rest(pace, progress.idle_iterations, seen.counts.nit, eps)
        is_level = self.is_small(norm, limits) | has_vanished(progress, seen.trial.value, norm, eps)
        return pace, Finding(is_level, SEEMS_CONVERGED, rests, SEEMS_CONVERGED)

    def _after_pass(self, old: Pace, seen: Pass, eps: float) -> Pace:
        old = optax.tree.where(seen.is_new_objective, paces.first_pace(0 * old.size), old)
        progress, sums = seen.progress, seen.trial.sums
        sy = seen.trial_step * (sums.gd - seen.line.slope)
        most = paces.size_of_point(sums, sy, progress.first_size) + eps * jnp.abs(seen.value)
        first_value = paces.counted_first_value(progress.first_value, seen.value + most, eps)
        size = jnp.fmin(paces.size_of_loss(seen.value, first_value, eps), most)
        new = paces.after_move(
            old, seen.products, size, seen.counts.nit, seen.has_secant_pair, self.has_memory
        )
        return optax.tree.where(seen.moves, new, old)


def has_vanished(progress: Progress, value: Array, norm: Array, eps: float) -> Array:
    """The end of a loss that falls towards zero for ever, as on classes that a plane separates: its
    gradient can no longer be squared, and it is nothing beside what it was."""
    is_tiny = norm < float(jnp.finfo(norm.dtype).tiny) ** SQUARABLE_EXPONENT
    return is_tiny & (jnp.abs(value) <= eps**2 * progress.first_value)
