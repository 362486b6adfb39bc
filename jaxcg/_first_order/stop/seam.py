"""The interface of a stop: the part that decides when a first-order run is over.

The loop holds one stop, and never asks which kind it is.

| kind | for | ends with |
|---|---|---|
| `ToleranceStop` | a call with `tol` | success, once the gradient is that small |
| `UncheckedStop` | few unknowns | `SEEMS_CONVERGED`, and Newton's method checks the point |
| `CheckedStop` | any other call | success, once the point has passed the stop's own check |

A stop is a constant. What changes during a run is its *state*, a tuple of scalars that the loop
carries.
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
    """What a pass of the loop has done, as the stop sees it."""

    progress: Progress
    """The run's progress, including this pass."""
    counts: Counts
    """The run's counts, including this pass."""
    line: Line
    """The line along which the pass has searched."""
    trial: TrialScalars
    """The value and inner products where the pass has computed the gradient."""
    trial_step: Array
    """The step along the line to that trial."""
    value: Array
    """The value where the step ends. After a leap it is an estimate."""
    norm: Array
    """The gradient's norm there. After a leap it is an estimate too."""
    products: Products
    """The inner products there, from which the next direction was chosen."""
    moves: Array
    """Whether a step was taken."""
    has_secant_pair: Array
    """Whether the step showed a positive curvature."""
    is_new_objective: Array
    """Whether the run begins afresh, so that nothing learned of the loss still holds."""
    has_true_gradient: Array
    """Whether the trial is the current point, whose gradient is then computed and not estimated."""
    is_new_point: Array
    """Whether the search is over, or the stop has chosen the point that was evaluated."""


class Finding(NamedTuple):
    """A stop's two reasons to end a run, each with the status that it gives."""

    is_reached: Array
    """Whether the trial's gradient is small enough to end the run by itself."""
    status_if_reached: Any
    """The status in that case."""
    is_stalled: Array
    """Whether the run has ceased to make progress."""
    status_if_stalled: Any
    """The status in that case."""


class Stop:
    """The base of all stops. Its defaults suit one that evaluates no points of its own."""

    measures_point: ClassVar[bool] = False
    """Whether the stop needs `Sums.xy` and `Sums.largest_x`."""

    def first_state(self, zero: Array) -> Any:
        """Return the state of a new run, with scalars of the dtype of `zero`."""
        return None

    def for_changed_objective(self, state: Any) -> Any:
        """Return the state without its signs of convergence, but with the loss's size."""
        return state

    def is_small(self, norm: Array, limits: Limits) -> Array:
        """Return whether a gradient's norm is reason enough to take a trial and stop searching."""
        raise NotImplementedError

    def is_search_futile(
        self, line: Line, search: SearchState, trial: Trial, is_unchanged: Array
    ) -> Array | bool:
        """Return whether the search should count as failed, although it would go on.

        `is_unchanged` says that the trial has exactly the value and gradient of the line's start.
        """
        return False

    def observe(self, state: Any, seen: Pass, limits: Limits, eps: float) -> tuple[Any, Finding]:
        """Return the state after a pass, and the stop's reasons to end the run there."""
        raise NotImplementedError

    # The methods below are for a stop that evaluates points of its own.

    def first_candidate(self, algorithm: Algorithm, x: Vector) -> Any:
        """Return the vectors that the stop keeps in a new run, or None if it keeps none."""
        return None

    def is_checking(self, state: Any) -> Array:
        """Return whether the solver is away from its best point, in order to check that.

        Its steps then do not count as iterations.
        """
        return jnp.bool_(False)

    def may_be_on_ridge(self, state: Any) -> Array | bool:
        """Return whether a line may start beside a saddle or a maximum."""
        return False

    def wants_turn(self, state: Any) -> Array | bool:
        """Return whether `supervise` must see the run before the next pass."""
        return False

    def supervise(
        self,
        algorithm: Algorithm,
        run: Any,
        limits: Limits,
        make_passes: Callable[[Any], Any],
        goes_on: Callable[[Any], Array],
    ) -> Any:
        """Run to the end or to the pause, which is when `goes_on` turns false.

        `make_passes` makes passes until then, or until the stop wants a turn.
        """
        return make_passes(run)

    def best_point(self, run: Any, x: Vector, found: Evaluation) -> tuple[Vector, Evaluation]:
        """Return the answer so far and its evaluation, given that the solver is at `x`."""
        return x, found
