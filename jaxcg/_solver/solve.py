"""Running the solvers of a plan in turn. Each goes on from where the one before it has ended.

In a plain call a solver that is not needed is not even compiled. Under `jit` all are part of the
program, and one that is not needed makes no pass.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxcg._base.checks import is_traced
from jaxcg._run.limits import SEEMS_CONVERGED, Limits
from jaxcg._run.result import Status
from jaxcg._run.seam import Outcome, Scaling, Start
from jaxcg._run.watching import Watcher, close_after, drive
from jaxcg._solver import formats
from jaxcg._solver.choice import Plan
from jaxcg._solver.formats import Role
from jaxcg._solver.problem import Problem

# A solver takes over if the one before it has ended with one of these statuses.
_TAKES_OVER = {
    Role.NEWTON: (SEEMS_CONVERGED,),
    Role.FALLBACK: (Status.PRECISION_LIMIT, Status.SEARCH_FAILED),
    Role.REVIEW: (Status.CONVERGED,),
}
# After these, a resumed solve goes on at the same solver.
_INTERRUPTED = (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.STOPPED_BY_CALLBACK)


class Solution(NamedTuple):
    """What the solvers of a plan have found."""

    outcome: Outcome
    """Where the last solver that ran has ended."""
    state: dict[str, Any]
    """The contents of the state to store."""
    scaling: Callable[[], Scaling]
    """Returns what a solver has learned of the Hessian. Only derivatives need that, so it is
    computed on demand."""


def solve(problem: Problem, plan: Plan, watcher: Watcher) -> Solution:
    """Run each solver of the plan that is needed, and show `watcher` its progress."""
    # No derivative goes through a loop. Those of the solution are attached afterwards.
    solvers, x, saved = constant((plan.solvers, problem.x, problem.saved))
    start = Start(x) if saved is None else formats.start_of(saved, x)
    limits = problem.limits if start.counts is None else problem.limits.after(start.counts)
    interrupted = formats.interrupted_role(saved, list(solvers))

    outcome: Any = None
    states, runs, last = {}, {}, min(solvers)
    nhev = formats.nhev_of(saved, list(solvers))
    with watcher:
        for role, solver in solvers.items():
            if outcome is None:  # The first solver runs, unless a later one was cut short.
                is_wanted = resumes = interrupted <= role
            else:
                points, budget = solver.points_per_pass(x), problem.limits.maxfev
                outcome, takes_over = _hand_over(outcome, role, points, limits, budget)
                start, resumes = outcome.as_start(), interrupted == role
                is_wanted = resumes | takes_over
            if role != Role.FIRST and _is_known(is_wanted, False):
                states[role] = formats.zeros(solver.blank_state(x))
                continue
            own, resumes = _state_to_resume(saved, role, resumes)
            run = solver.open(start._replace(is_wanted=is_wanted, resumes=resumes), own, limits)
            new, states[role], runs[role] = drive(
                solver, run, start.x, limits, problem.layout, watcher
            )
            outcome, last = _merged(is_wanted, new, outcome), _choose(is_wanted, role, last)
            nhev = nhev if new.nhev is None else nhev + new.nhev

    close_after(outcome, watcher)
    outcome = outcome._replace(nhev=nhev)
    interrupted = _choose(_is_among(outcome.status, _INTERRUPTED), last, Role.FIRST)
    state = formats.joined(states, outcome, interrupted, last)
    chosen = Role.NEWTON if Role.NEWTON in runs else min(runs)
    return Solution(outcome, state, lambda: solvers[chosen].scaling(runs[chosen]))


def _state_to_resume(saved: dict[str, Any] | None, role: Role, resumes: Any) -> tuple[Any, Any]:
    """Return the solver's stored state, and the flag that says whether it goes on from that.

    The flag is None where that is not in doubt.
    """
    own = formats.state_of_role(saved, role)
    if role == Role.FIRST:  # Its state is kept even while it is not wanted.
        return own, None
    return (None, None) if _is_known(resumes, False) else (own, resumes)


def constant(tree: Any) -> Any:
    """Return `tree`, cut off from any derivative that is being traced."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def _hand_over(
    outcome: Outcome, role: Role, points: int, limits: Limits, own_budget: Any
) -> tuple[Outcome, Any]:
    """Return the outcome so far, and whether the solver in `role` takes over from it.

    If only the budget keeps it from that, the outcome's status says so. The solver needs `points`
    evaluations for a pass, and `own_budget` is the `maxfev` of this call alone.
    """
    is_due = _is_among(outcome.status, _TAKES_OVER[role])
    if limits.maxfev is None:
        return outcome, is_due
    if role == Role.REVIEW:
        # Calls that never have room to resume and make a pass would not come to an end.
        is_due &= own_budget > points
    has_budget = outcome.counts.nfev + points <= limits.maxfev
    status = jnp.where(is_due & ~has_budget, Status.MAX_EVALUATIONS.value, outcome.status)
    return outcome._replace(status=status), is_due & has_budget


def _merged(is_wanted: Any, new: Outcome, old: Outcome | None) -> Outcome:
    """Return the `new` outcome if its solver was wanted, and otherwise the `old` one."""
    if old is None or _is_known(is_wanted, True):
        return new
    # Shapes are fixed under `jit`, so there NaN stands for a Hessian that was not taken.
    unknown = jax.tree.map(
        lambda leaf: jnp.full_like(leaf, jnp.nan), new.curvature or old.curvature
    )

    def alike(one: Outcome) -> Outcome:
        found = one.found._replace(aux=None)
        return one._replace(found=found, curvature=one.curvature or unknown, nhev=None)

    return optax.tree.where(is_wanted, alike(new), alike(old))


def _is_among(status: Any, statuses: tuple[int, ...]) -> Any:
    return (jnp if is_traced(status) else np).isin(status, np.array(statuses, np.int32))


def _is_known(flag: Any, value: bool) -> bool:
    """Return whether `flag` is not traced, and equals `value`."""
    return not is_traced(flag) and bool(flag) == value


def _choose(flag: Any, one: Any, other: Any) -> Any:
    """Return one of two roles by `flag`, as an array only if that is traced."""
    if is_traced(flag):
        return jnp.where(flag, jnp.int32(one), jnp.int32(other))
    return one if flag else other
