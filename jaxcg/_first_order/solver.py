"""The first-order loop as a solver for `minimize`."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxcg._base import shards, vectors
from jaxcg._base.stored import from_stored, to_stored
from jaxcg._base.vectors import Vector
from jaxcg._first_order import formats, loop
from jaxcg._first_order.conclusion import conclude
from jaxcg._first_order.control import DONE
from jaxcg._first_order.state import (
    Run,
    State,
    blank_candidate,
    first_state,
    open_run,
    with_used_entries,
)
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.scale import plain_scale
from jaxcg._problem.staging import compiled
from jaxcg._run import history
from jaxcg._run.limits import Limits, Pause
from jaxcg._run.seam import Outcome, Start


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FirstOrder:
    algorithm: Algorithm
    history_rows: int = field(metadata={"static": True})
    nudges: bool = field(metadata={"static": True})
    """Whether it checks the point at which it comes to rest, or leaves that to another solver."""

    def open(self, start: Start, saved: dict[str, Any] | None, limits: Limits) -> Run:
        return compiled(_open, self, start, saved and self._resumed(saved, start.x), limits)

    def advance(self, run: Run, origin: Vector, limits: Limits, pause: Pause) -> Run:
        return loop.advance(self.algorithm, run, origin, limits, pause)

    def close(self, run: Run) -> tuple[Outcome, dict[str, Any]]:
        x, found, status = compiled(conclude, self.algorithm.space, run)
        if self.algorithm.default_stop:  # A candidate keeps no aux data, so no state depends on it.
            found = found._replace(aux=None)
        first_value = run.control.progress.first_value
        return Outcome(x, found, status, run.counts, run.history, first_value), to_stored(
            run.state()
        )

    def blank_state(self, x: Vector) -> dict[str, Any]:
        return to_stored(jax.eval_shape(FirstOrder._first_state, self, x))

    def units(self, run: Run) -> Vector | None:
        if (scale := run.descent.scale) is None:
            return None
        unscaled = scale._replace(factor=jnp.ones_like(scale.factor))
        return list(map(jnp.sqrt, unscaled.diagonal(vectors.to_real(run.x))))

    def _first_state(self, x: Vector) -> State:
        state = first_state(self.algorithm, x)
        candidate = blank_candidate(self.algorithm, state.x) if self.nudges else None
        return state._replace(candidate=candidate)

    def _resumed(self, saved: dict[str, Any], x: Vector) -> State:
        """The call may ask for a scale that the state lacks, and `tol` may have come or gone."""
        algorithm = self.algorithm
        template = jax.eval_shape(FirstOrder._first_state, self, x)
        adds_scale = algorithm.grids is not None and algorithm.grids != formats.grids_of(saved)
        if adds_scale:
            saved = formats.without_scale(saved)
            template = template._replace(vectors=template.vectors._replace(scale=None))
        is_checking = self.nudges and "candidate" in saved
        if not is_checking:
            template, saved = template._replace(candidate=None), formats.without_candidate(saved)
        state = from_stored(saved, template)
        if adds_scale:
            scale = plain_scale(state.x, algorithm.grids or ())
            state = state._replace(vectors=state.vectors._replace(scale=scale))
        if self.nudges and not is_checking:
            state = state._replace(candidate=blank_candidate(algorithm, state.x))
        return state


def _open(solver: FirstOrder, start: Start, resumed: State | None, limits: Limits) -> Run:
    algorithm, state = solver.algorithm, solver._first_state(start.x)
    if resumed is not None:
        state = (
            resumed if start.resumes is None else optax.tree.where(start.resumes, resumed, state)
        )
    if start.counts is not None:
        state = state._replace(counts=start.counts)
    elif any(algorithm.grids or ()):
        state = with_used_entries(algorithm, state, limits.maxfev)
    rows = start.history or history.blank(solver.history_rows, vectors.scalar_dtype(state.x))
    run = open_run(algorithm, state, rows)
    phase = jnp.where(start.is_wanted, run.control.phase, DONE)
    run = run._replace(control=run.control._replace(phase=phase))
    return jax.tree.map(jnp.copy, shards.vary(run, shards.varying_axes((state.x, phase))))
