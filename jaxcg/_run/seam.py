"""What `minimize` asks of a solver."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxcg._base.vectors import Vector
from jaxcg._run.limits import Counts, Limits, Pause
from jaxcg._run.result import Iteration


class Evaluation(NamedTuple):
    value: Array
    aux: Any
    """None where the solver has not kept it."""
    gradient: Vector


class Start(NamedTuple):
    """Where a solver begins."""

    x: Vector
    counts: Counts | None
    """None in a new solve."""


class Outcome(NamedTuple):
    """Where a solver ends."""

    x: Vector
    found: Evaluation
    status: Array
    counts: Counts
    history: Iteration | None


class Run(Protocol):
    """A pytree with all that changes during a solve."""

    @property
    def counts(self) -> Counts: ...

    @property
    def report(self) -> Iteration:
        """The latest iteration, without its `x`."""

    @property
    def is_done(self) -> Array: ...

    def iterate(self) -> Vector:
        """The point that the latest iteration reached."""


class Solver(Protocol):
    """A pytree with all that stays fixed during a solve."""

    def open(self, start: Start, saved: dict[str, Any] | None, limits: Limits) -> Any:
        """A `Run` that shares no memory with its inputs, since it is updated in place."""

    def advance(self, run: Any, origin: Vector, limits: Limits, pause: Pause) -> Any:
        """Run to the end, or to the pause. The call began at `origin`."""

    def close(self, run: Any) -> tuple[Outcome, dict[str, Any]]:
        """The outcome, and the state to store."""

    def units(self, run: Any) -> Vector | None:
        """A length for each real unknown, in which the Hessian is better conditioned."""
