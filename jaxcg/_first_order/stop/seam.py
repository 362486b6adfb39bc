"""What the loop asks of a stop. It never asks which kind it has.

| kind | for | ends with |
|---|---|---|
| `Tolerance` | a call with `tol` | success, once the gradient is that small |
| `Rest` | few unknowns | `SEEMS_CONVERGED`, and Newton's method checks the point |
| `CheckedRest` | any other call | success, once a point of rest has passed its own check |

A stop is a constant. What it remembers is its *memory*, a tuple of scalars that the loop carries.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.vectors import Vector
from jaxcg._first_order.progress import Progress
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.line import TrialScalars
from jaxcg._run.limits import Counts, Limits
from jaxcg._run.seam import Evaluation
from jaxcg.methods._rule import Products
from jaxcg.searches._protocol import Line, SearchState, Trial


class Pass(NamedTuple):
    """What a pass of the loop has done. `progress` and `counts` include it."""

    progress: Progress
    counts: Counts
    line: Line
    trial: TrialScalars
    trial_step: Array
    value: Array
    """At the current point. After a leap it is an estimate, and so is `norm`."""
    norm: Array
    products: Products
    moves: Array
    has_secant_pair: Array
    """Whether the step showed a positive curvature."""
    is_new_objective: Array
    is_at_hand: Array
    """Whether the trial is the current point, so that its true gradient is known."""
    is_new_point: Array
    """Whether the search is over, or the stop has chosen the point that was evaluated."""


class Finding(NamedTuple):
    """Two reasons to end a run, each with the status that it gives."""

    is_reached: Array
    status_if_reached: Any
    is_stalled: Array
    status_if_stalled: Any


class Stop:
    """The defaults are those of a stop that only watches."""

    measures_point: ClassVar[bool] = False
    """Whether it needs `Sums.xy` and `Sums.largest_x`."""

    def first_memory(self, zero: Array) -> Any:
        return None

    def for_changed_objective(self, memory: Any) -> Any:
        """Without any sign of rest, but with what it knows of the loss's size."""
        return memory

    def is_small(self, norm: Array, limits: Limits) -> Array:
        """Whether a gradient's norm is reason enough to take a trial and stop searching."""
        raise NotImplementedError

    def is_search_futile(
        self, line: Line, search: SearchState, trial: Trial, is_unchanged: Array
    ) -> Array | bool:
        """`is_unchanged` says that the trial has the very value and gradient of the start."""
        return False

    def observe(self, memory: Any, seen: Pass, limits: Limits, eps: float) -> tuple[Any, Finding]:
        raise NotImplementedError

    # The rest is for a stop that evaluates points of its own.

    def first_candidate(self, algorithm: Algorithm, x: Vector) -> Any:
        """The vectors that it keeps."""
        return None

    def is_checking(self, memory: Any) -> Array:
        """If so, the solver is away from its best point, and its steps are no iterations."""
        return jnp.bool_(False)

    def may_be_on_ridge(self, memory: Any) -> Array | bool:
        """Whether a line may start beside a saddle or a maximum."""
        return False

    def wants_turn(self, memory: Any) -> Array | bool:
        """Whether `supervise` must see the run before the next pass."""
        return False

    def supervise(
        self,
        algorithm: Algorithm,
        run: Any,
        limits: Limits,
        iterate: Callable[[Any], Any],
        goes_on: Callable[[Any], Array],
    ) -> Any:
        """Run to the end or the pause. `iterate` makes passes until then, or until its turn."""
        return iterate(run)

    def best_point(self, run: Any, x: Vector, found: Evaluation) -> tuple[Vector, Evaluation]:
        """What to return of a run whose solver is at `x`."""
        return x, found
