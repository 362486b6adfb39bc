"""What `minimize` asks of a solver.

A `Solver` opens a `Run` at a `Start`, advances it until it pauses or ends, and closes it into an
`Outcome`. Watching, resuming and handing over to another solver are all built on those three steps.
A *pass* is one turn of a solver's loop.
"""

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
    """What the objective gave at one point."""

    value: Array
    """The value of the objective."""
    aux: Any
    """What `fun` returned beside its value, or None where the solver has not kept it."""
    gradient: Vector
    """The gradient of the objective."""


class Start(NamedTuple):
    """Where a solver begins."""

    x: Vector
    """The first point."""
    counts: Counts | None = None
    """What the solvers before this one have spent, or None in a new solve."""
    history: Iteration | None = None
    """The iterations that they have recorded, or None if there are none."""
    first_value: Array | None = None
    """The value at which the whole solve began, or None if it begins here."""
    is_wanted: Any = True
    """Whether the solver is to run. If not, it makes no pass. Under `jit` this may be traced, so a
    solver that turns out not to be needed is still opened and closed.
    """
    resumes: Any = None
    """Whether a saved state is used. If false, the solver begins anew at `x`. With None, a saved
    state is always used.
    """
    rounds: dict[str, Any] | None = None
    """What the layer for constraints has carried so far, as it is stored."""


class Curvature(NamedTuple):
    """What Newton's method knows of the Hessian at the answer."""

    hess_inv: Array
    """The inverse Hessian, as a matrix in the order of `vectors.join`."""
    standard_errors: Vector
    """The square roots of its diagonal, in the shapes of the unknowns."""


class Scaling(NamedTuple):
    """What a solver has learned of the Hessian, which speeds up a linear solve with it."""

    units: Vector | None
    """A length for each real unknown, in which the Hessian is better conditioned."""
    multilevel: Multilevel | None = None
    """The preconditioner on the levels of a grid or mesh, if the solver had any. Its finest level
    is the squares of the units.
    """
    basis: Array | None = None
    """A matrix whose product with its transpose is about the inverse Hessian."""


class Outcome(NamedTuple):
    """Where a solver ends."""

    x: Vector
    """The point that the solver returns."""
    found: Evaluation
    """The value, aux data and gradient at `x`."""
    status: Array
    """A `Status`, or `SEEMS_CONVERGED` for a point that the next solver is to check."""
    counts: Counts
    """What the whole solve has cost so far."""
    history: Iteration | None
    """The ring of recorded iterations, or None if none was asked for."""
    first_value: Array
    """The value at which the whole solve began."""
    nhev: Array | None = None
    """The Hessian-vector products that this solver took, or None if it takes none."""
    curvature: Curvature | None = None
    """The inverse Hessian and the standard errors at `x`, or None if the solver has none."""
    rounds: dict[str, Any] | None = None
    """What the method of multipliers has carried so far, as it is stored, or None."""

    def as_start(self) -> Start:
        """Return the start of a solver that goes on from here."""
        return Start(self.x, self.counts, self.history, self.first_value, rounds=self.rounds)


class Run(Protocol):
    """A pytree with all that changes during a solve."""

    @property
    def counts(self) -> Counts:
        """What the solve has cost so far."""

    @property
    def report(self) -> Iteration:
        """The latest iteration, without its `x`."""

    @property
    def status(self) -> Array:
        """`RUNNING`, `SEEMS_CONVERGED` or a `Status`."""

    @property
    def is_done(self) -> Array:
        """Whether the loop has ended, and not merely paused."""


class Solver(Protocol):
    """A pytree with all that stays fixed during a solve."""

    def open(self, start: Start, saved: dict[str, Any] | None, limits: Limits) -> Any:
        """Return a `Run` at `start`, or from the `saved` state.

        The run shares no memory with the inputs, since it is updated in place.
        """

    def advance(self, run: Any, origin: Vector, limits: Limits, pause: Pause) -> Any:
        """Return the run at its end or at the pause. `origin` is the point where the call began."""

    def close(self, run: Any) -> tuple[Outcome, dict[str, Any]]:
        """Return the outcome, and the state to store."""

    def current_point(self, run: Any) -> Vector:
        """Return the point that the latest iteration reached."""

    def is_checking(self, run: Any) -> Array:
        """Return whether the run's evaluations serve to check that point, and not to improve it."""

    def points_per_pass(self, x: Vector) -> int:
        """Return how many evaluations one pass needs, below which a budget is of no use."""

    def blank_state(self, x: Vector) -> dict[str, Any]:
        """Return the shapes and dtypes of the state that it would store."""

    def scaling(self, run: Any) -> Scaling:
        """Return what the run has learned of the Hessian, for the derivatives of the solution."""


class InnerSolver(Solver, Protocol):
    """A solver that a layer above may give a sequence of objectives, each much like the last."""

    def with_objective(self, objective: Objective) -> "InnerSolver":
        """Return this solver for an objective that differs from its own in its arrays alone."""

    def counting(self, run: Any, gradients: Array) -> Any:
        """Return the run with this many evaluations by the layer added to its counts."""

    def reopen(self, run: Any, x: Vector, rise: Array, forgets: Array) -> Any:
        """Return the run ready to go on from `x`, with what it has learned unless it `forgets`.

        The new objective is higher than the last by `rise`.
        """

    def gain_left(self, run: Any, iterations: Array) -> Array:
        """Estimate how far the value can still fall, after `iterations` on this objective."""


def admit(space: Space, given: Vector) -> tuple[Vector, Array, Array]:
    """Return the start clipped to the bounds, a status, and the checksum of the bounds.

    The status is `RUNNING`, unless the start is not finite or the bounds are not valid.
    """
    x, has_valid_bounds, checksum = space.admit(given)
    # Zero times NaN or infinity is NaN, while no finite entry can make this sum overflow.
    is_finite = jnp.isfinite(vectors.dot(vectors.zeros_like(x), vectors.widen(x)))
    status = jnp.where(is_finite, jnp.int32(RUNNING), Status.NONFINITE_START.value)
    return x, jnp.where(has_valid_bounds, status, Status.INVALID_BOUNDS.value), checksum
