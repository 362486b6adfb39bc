"""From the arguments of `minimize` to a traced problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._constraints.staging import Constraints
from jaxcg._iteration.space import Space
from jaxcg._l1.split import L1Penalty
from jaxcg._problem import options
from jaxcg._problem.bounds import as_box
from jaxcg._problem.objective import Objective, stage_objective, stage_preconditioner
from jaxcg._problem.packing import Packing
from jaxcg._problem.parameters import Layout, as_parameters
from jaxcg._problem.placement import batch_size, placed_for
from jaxcg._run.limits import Limits
from jaxcg._scale.choice import asks_for_levels
from jaxcg._solver import formats
from jaxcg._tracing.cost import cost


class Constrained(NamedTuple):
    """The parts from which the merit function of a constrained problem is made."""

    loss: Objective
    """The objective without the constraints' terms."""
    constraints: Constraints
    """The traced constraints with their limits."""
    rows: Layout
    """The layout of the constraints' values."""


@dataclass(frozen=True)
class Problem:
    """What is to be solved, whichever solver does it."""

    layout: Layout
    """How the user's parameters map to the solver's vectors."""
    given: Vector
    """The start, on the devices where the user has put it."""
    x: Vector
    """The start, on the mesh of the objective."""
    objective: Objective
    """The traced function that the solvers minimise."""
    space: Space
    """The bounds and the user's preconditioner."""
    limits: Limits
    """`tol` and the budgets."""
    norm: float
    """The order of the gradient's norm to which `tol` applies."""
    history_rows: int
    """How many rows the history has room for."""
    saved: dict[str, Any] | None
    """The contents of the state to resume, or None in a new solve."""
    penalty: L1Penalty | None = None
    """The L1 penalty, if any. With one, all fields above but `given` are for the split vector."""
    constrained: Constrained | None = None
    """The loss and constraints, if there are any. `objective` is then their merit function."""

    @cached_property
    def gradient_cost(self) -> float:
        """The estimated cost of one value with its gradient."""
        assert self.objective.with_gradient is not None
        return cost(self.objective.with_gradient)

    @cached_property
    def batch_size(self) -> int:
        """How many problems `vmap` solves at once."""
        return batch_size(self.x, self.objective, self.space.without_preconditioner, self.limits)


def prepare(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    *,
    jac: Any,
    has_aux: bool,
    bounds: Any,
    preconditioner: Any,
    scale: Any,
    tol: Any,
    norm: Any,
    maxiter: Any,
    maxfev: Any,
    history: Any,
    saved: dict[str, Any] | None,
) -> Problem:
    """Check the arguments of `minimize`, and trace its functions. The layers are added later."""
    order = options.as_norm(norm)
    parameters = as_parameters(x0)
    layout = Layout.of(parameters)
    leaves = layout.flatten(parameters, "`x0`")
    packing = (Packing.apart if asks_for_levels(scale) else Packing.of)(leaves)
    packing = packing if saved is None else formats.packing_of(saved, leaves)
    layout, given = replace(layout, packing=packing), packing.join(leaves)
    dtype = vectors.scalar_dtype(given)
    limits = Limits(options.as_tolerance(tol, dtype), *options.as_budgets(maxiter, maxfev))
    rows = options.history_rows(history, maxiter)
    box = as_box(bounds, layout)

    args = args if isinstance(args, tuple) else (args,)
    x, objective = placed_for(
        given,
        (box, limits),
        lambda x: stage_objective(fun, layout, x, args, jac=jac, has_aux=has_aux),
    )
    space = Space(stage_preconditioner(preconditioner, layout, x), box)
    return Problem(layout, given, x, objective, space, limits, order, rows, saved)
