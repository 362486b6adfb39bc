"""The first-order loop as a solver for `minimize`. `_run/seam.py` describes its methods."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.stored import from_stored, to_stored
from jaxcg._base.vectors import Vector
from jaxcg._first_order import formats, loop
from jaxcg._first_order.conclusion import conclude
from jaxcg._first_order.control import DONE, RESTART, START
from jaxcg._first_order.state import Run, State, first_state, open_run, surveyed
from jaxcg._first_order.stop.convergence import no_limit
from jaxcg._first_order.stop.seam import Stop
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._problem.objective import Objective
from jaxcg._run import history
from jaxcg._run.limits import RUNNING, Limits, Pause
from jaxcg._run.seam import Evaluation, Outcome, Scaling, Start
from jaxcg._scale.multilevel import Multilevel
from jaxcg._tracing.staging import compiled


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FirstOrder:
    """A first-order method with its search and its stop."""

    algorithm: Algorithm
    """The objective, the space, the method and the search."""
    history_rows: int = field(metadata={"static": True})
    """How many rows the history has room for."""
    stop: Stop = field(metadata={"static": True})
    """What decides that the run is over."""

    def open(self, start: Start, saved: dict[str, Any] | None, limits: Limits) -> Run:
        state = saved and self._resumed(saved, start.x, limits)
        return compiled(_open, self, start, state, limits)

    def advance(self, run: Run, origin: Vector, limits: Limits, pause: Pause) -> Run:
        return loop.advance(self.stop, self.algorithm, run, origin, limits, pause)

    def close(self, run: Run) -> tuple[Outcome, dict[str, Any]]:
        x, found, status = compiled(_conclude, self, run)
        # A candidate keeps no aux data, so that the layout of a state does not depend on them.
        if run.candidate is not None:
            found = found._replace(aux=None)
        first_value = run.control.progress.first_value
        outcome = Outcome(x, found, status, run.counts, run.history, first_value)
        return outcome, to_stored(run.state())

    def current_point(self, run: Run) -> Vector:
        return self.stop.best_point(run, run.x, run.last)[0]

    def is_checking(self, run: Run) -> Array:
        return self.stop.is_checking(run.control.stop)

    def points_per_pass(self, x: Vector) -> int:
        return 1

    def blank_state(self, x: Vector) -> dict[str, Any]:
        return to_stored(jax.eval_shape(FirstOrder._first_state, self, x))

    def scaling(self, run: Run) -> Scaling:
        if (scale := run.descent.scale) is None:
            return Scaling(None)
        unscaled = scale._replace(factor=jnp.ones_like(scale.factor))
        units = list(map(jnp.sqrt, unscaled.diagonal(vectors.to_real(run.x))))
        if (hierarchies := self.algorithm.hierarchies) is None or not hierarchies.has_levels:
            return Scaling(units)
        return Scaling(units, Multilevel(hierarchies, unscaled))

    def with_objective(self, objective: Objective) -> "FirstOrder":
        return replace(self, algorithm=replace(self.algorithm, objective=objective))

    def counting(self, run: Run, gradients: Array) -> Run:
        counts = run.counts.plus_gradients(gradients)
        return run._replace(control=run.control._replace(counts=counts))

    def reopen(self, run: Run, x: Vector, rise: Array, forgets: Array) -> Run:
        control, progress = run.control, run.control.progress
        progress = progress._replace(
            first_value=progress.first_value + rise, has_started=progress.has_started & ~forgets
        )
        control = control._replace(
            descent=control.descent._replace(estimated=jnp.bool_(False)),
            progress=progress,
            phase=jnp.where(forgets, START, jnp.int32(RESTART)),
            status=jnp.full_like(control.status, RUNNING),
            is_new_line=jnp.bool_(True),
            trial_step=jnp.zeros_like(control.trial_step),
            stop=self.stop.for_changed_objective(control.stop),
        )
        # No value of the old objective may pass for the lowest.
        best = run.best and run.best._replace(value=no_limit(run.best.value))
        return run._replace(x=x, control=control, best=best)

    def gain_left(self, run: Run, iterations: Array) -> Array:
        """Estimate the gain that is left as that of `1 + iterations` steps like the next.

        The longer a run, the less its next step alone says about what is left.
        """
        descent = run.control.descent
        next_gain = -descent.slope * descent.first_step / 2
        return jnp.where(
            self.is_checking(run), 0, next_gain * (1 + iterations).astype(next_gain.dtype)
        )

    def _first_state(self, x: Vector) -> State:
        return first_state(self.algorithm, self.stop, x)

    def _resumed(self, saved: dict[str, Any], x: Vector, limits: Limits) -> State:
        """Return the live state for a stored one.

        The call may ask for a scale that the state lacks, or for another kind of stop. Those parts
        then begin anew.
        """
        template = jax.eval_shape(FirstOrder._first_state, self, x)
        hierarchies = self.algorithm.hierarchies
        adds_scale = hierarchies is not None and not formats.fits_scale(saved, hierarchies, x)
        if adds_scale:
            saved = formats.without_scale(saved)
            template = template._replace(vectors=template.vectors._replace(scale=None))
        has_same_stop = formats.stop_keys(saved) == formats.stop_keys(to_stored(template))
        if not has_same_stop:
            template, saved = (
                template._replace(stop=None, candidate=None),
                formats.without_stop(saved),
            )
        state = from_stored(saved, template)
        if hierarchies and adds_scale:
            scale = hierarchies.plain_scale(state.x).ready_for_survey()
            state = state._replace(vectors=state.vectors._replace(scale=scale))
            if self.algorithm.has_levels:
                state = compiled(surveyed, self.algorithm, state, limits.maxfev)
        if has_same_stop:
            return state
        return state._replace(
            stop=self.stop.first_state(jnp.zeros_like(state.scalars.value)),
            candidate=self.stop.first_candidate(self.algorithm, state.x),
        )


def _conclude(solver: FirstOrder, run: Run) -> tuple[Vector, Evaluation, Array]:
    return conclude(solver.stop, solver.algorithm.space, run)


def _open(solver: FirstOrder, start: Start, resumed: State | None, limits: Limits) -> Run:
    """Return the run that begins at `start`, or goes on from the state `resumed`."""
    algorithm, state = solver.algorithm, solver._first_state(start.x)
    if resumed is not None:
        state = (
            resumed if start.resumes is None else optax.tree.where(start.resumes, resumed, state)
        )
    if start.counts is not None:
        state = state._replace(counts=start.counts)
    elif algorithm.has_levels:
        state = surveyed(algorithm, state, limits.maxfev)
    rows = start.history or history.blank(solver.history_rows, vectors.scalar_dtype(state.x))
    run = open_run(algorithm, state, rows)
    phase = jnp.where(start.is_wanted, run.control.phase, DONE)
    run = run._replace(control=run.control._replace(phase=phase))
    return jax.tree.map(jnp.copy, shards.vary(run, shards.varying_axes((state.x, phase))))
