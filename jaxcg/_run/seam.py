"""What `minimize` asks of a solver."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._iteration.space import Space
from jaxcg._problem.objective import Objective
from jaxcg._run.limits import RUNNING, Counts, Limits, Pause
from jaxcg._run.result import Iteration, Status
from jaxcg._scale.multilevel import Multilevel


class Evaluation(NamedTuple):
    value: Array
    aux: Any
    """None where the solver has not kept it."""
    gradient: Vector


class Start(NamedTuple):
    """Where a solver begins."""

    x: Vector
    counts: Counts | None = None
    """None in a new solve."""
    history: Iteration | None = None
    first_value: Array | None = None
    """Where the solve began, if another solver has brought it here."""
    is_wanted: Any = True
    """If false, the solver makes no pass."""
    resumes: Any = None
    """If false, it begins anew at `x` although it has a saved state."""
    rounds: dict[str, Any] | None = None
    """What the layer for constraints has carried so far, as it is stored."""


class Curvature(NamedTuple):
    hess_inv: Array
    """In the order of `vectors.join`."""
    standard_errors: Vector


class Scaling(NamedTuple):
    """What a solver has learned of the Hessian, which speeds up a linear solve with it."""

    units: Vector | None
    """A length for each real unknown, in which the Hessian is better conditioned."""
    multilevel: Multilevel | None = None
    """Its finest level is the squares of the units."""
    basis: Array | None = None
    """A matrix whose product with its transpose is about the inverse Hessian."""


class Outcome(NamedTuple):
    """Where a solver ends."""

    x: Vector
    found: Evaluation
    status: Array
    counts: Counts
    history: Iteration | None
    first_value: Array
    nhev: Array | None = None
    curvature: Curvature | None = None
    rounds: dict[str, Any] | None = None

    def as_start(self) -> Start:
        return Start(self.x, self.counts, self.history, self.first_value, rounds=self.rounds)


class Run(Protocol):
    """A pytree with all that changes during a solve."""

    @property
    def counts(self) -> Counts: ...

    @property
    def report(self) -> Iteration:
        """The latest iteration, without its `x`."""

    @property
    def status(self) -> Array: ...

    @property
    def is_done(self) -> Array: ...


class Solver(Protocol):
    """A pytree with all that stays fixed during a solve."""

    def open(self, start: Start, saved: dict[str, Any] | None, limits: Limits) -> Any:
        """A `Run` that shares no memory with its inputs, since it is updated in place."""

    def advance(self, run: Any, origin: Vector, limits: Limits, pause: Pause) -> Any:
        """Run to the end, or to the pause. The call began at `origin`."""

    def close(self, run: Any) -> tuple[Outcome, dict[str, Any]]:
        """The outcome, and the state to store."""

    def iterate(self, run: Any) -> Vector:
        """The point that the latest iteration reached."""

    def is_checking(self, run: Any) -> Array:
        """Whether its evaluations serve to check that point."""

    def points_per_pass(self, x: Vector) -> int:
        """The evaluations that it needs in order to do anything."""

    def blank_state(self, x: Vector) -> dict[str, Any]:
        """The shapes and dtypes of the state that it would store."""

    def scaling(self, run: Any) -> Scaling:
        """For the derivatives of the solution."""


class InnerSolver(Solver, Protocol):
    """One that a layer above may hand a sequence of objectives, each much like the last."""

    def with_objective(self, objective: Objective) -> "InnerSolver":
        """It must differ from the present one in its arrays alone."""

    def counting(self, run: Any, gradients: Array) -> Any:
        """The run, with so many evaluations by the layer added to its counts."""

    def reopen(self, run: Any, x: Vector, rise: Array, forgets: Array) -> Any:
        """Go on from `x`, with what the run has learned unless it `forgets`.

        The new objective is higher by `rise`.
        """

    def gain_left(self, run: Any, iterations: Array) -> Array:
        """About how far the value can still fall, after so many iterations on this objective."""


def admit(space: Space, given: Vector) -> tuple[Vector, Array, Array]:
    """The start within the bounds, a status that may refuse it, and the checksum of the bounds."""
    x, has_valid_bounds, checksum = space.admit(given)
    is_finite = jnp.isfinite(vectors.dot(vectors.zeros_like(x), vectors.widen(x)))
    status = jnp.where(is_finite, jnp.int32(RUNNING), Status.NONFINITE_START.value)
    return x, jnp.where(has_valid_bounds, status, Status.INVALID_BOUNDS.value), checksum
