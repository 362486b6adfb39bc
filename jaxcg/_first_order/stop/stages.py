"""The stages of `CheckedStop`, and every transition between them.

The point at which the solver seems converged is the *candidate*. To check it, the stop makes a
*perturbation*: it moves every unknown a little at random. Then comes the *return*, in which the
solver runs on from there. That answers two questions.

- Is the candidate stationary? The perturbation changes each entry of the gradient by some amount,
  its *response*. Each entry must be small beside that, at the candidate or where the solver comes
  back to, and the loss must be smooth there. An entry that is not small is *steep*. Each entry is
  compared with itself, so no unit can hide one.
- Is it a minimum? From a saddle or a slope, the solver soon gets lower than the candidate.

One perturbation with its return is an *attempt*. Until a lower point is found, the candidate is the
answer.
"""

import enum
from typing import NamedTuple

from jax import Array

from jaxcg._base.scalars import first_that_holds


class Stage(enum.IntEnum):
    """Where the check stands. Stored states hold these numbers, so they must not change."""

    DESCENDING = 0
    """The ordinary solve. Only here do steps count as iterations."""
    SMALL_PERTURBATION = 1
    """The point is a tenth of the way out, to find the right length."""
    FULL_PERTURBATION = 2
    """The point is all the way out. Beside the small one, it shows whether the loss is smooth."""
    RETURNING = 3
    """The solver runs on from there."""


class Action(enum.IntEnum):
    """What the stop does in one turn."""

    NONE = 0
    """Leave the run as it is."""
    BEGIN = enum.auto()
    """Make the current point the candidate, and perturb it."""
    RESIZE = enum.auto()
    """Make the small perturbation again, at a corrected length."""
    STRETCH = enum.auto()
    """Make the full perturbation."""
    RELEASE = enum.auto()
    """Let the solver run."""
    RETRY = enum.auto()
    """Make another attempt at the same candidate, with a larger perturbation or larger units."""
    ACCEPT_POINT = enum.auto()
    """Give up the candidate. The way from it to the current point counts as one iteration."""
    SUCCEED = enum.auto()
    """End with the candidate, and `CONVERGED`."""
    SUCCEED_HERE = enum.auto()
    """Make the current point the candidate, as one more iteration, and end with `CONVERGED`."""
    FAIL = enum.auto()
    """End with the candidate, and the status of a stall."""
    RUN_OUT = enum.auto()
    """End with the candidate, and `MAX_ITERATIONS`."""


class Facts(NamedTuple):
    """What the table of transitions knows of the current point. `facts.py` works it out."""

    seems_converged: Array
    """The solver gets no further by itself."""
    outside_domain: Array
    """The value or the gradient is not finite."""
    wrong_length: Array
    """The perturbation changes the loss far more or far less than was wanted."""
    may_resize: Array
    """This attempt has resizes left."""
    lower: Array
    """The point is lower than the candidate."""
    better: Array
    """The point is lower by next to nothing, and its own gradient is known and small."""
    may_iterate: Array
    """`maxiter` leaves room for one more iteration."""
    stationary: Array
    """The loss is smooth, and each entry of the gradient is small here or at the candidate. It is
    also true of a loss that falls towards zero for ever, once its gradient nearly underflows."""
    hidden: Array
    """Some unknown's learned unit is so much too small that the solver cannot move it."""
    confirmed: Array
    """The candidate is stationary, no unknown is hidden, and each entry is small here. That last is
    not asked of a large problem, whose return is cut short."""
    too_small_for_saddles: Array
    """The first perturbation was sized by the value, which is far below the size of the loss. A way
    down from a saddle could hide at that distance, so a larger perturbation must follow."""
    returned: Array
    """The solver seems converged again, or has had its share of steps."""
    may_retry: Array
    """The candidate has attempts left."""
    may_begin: Array
    """Not too many candidates have followed each other without a clear gain."""


def transition(stage: Array, facts: Facts) -> tuple[Array, Array]:
    """Return the action and the next stage.

    The first row that fits counts, and if none does, nothing happens. A run that ends has a stage
    too, from which a resumed one goes on. After a failure it stands at the candidate, so it must
    not skip the full perturbation.
    """
    descending, small, full, returning = Stage
    f = facts
    passes = f.returned & f.confirmed
    # fmt: off
    table: list[tuple[Stage, Array | bool, Action, Stage]] = [
        # in stage   if                                       do                   go to
        (descending, f.seems_converged & f.may_begin,         Action.BEGIN,        small),
        (descending, f.seems_converged,                       Action.FAIL,         descending),

        (small,      f.outside_domain & ~f.may_resize,        Action.FAIL,         small),
        (small,      f.outside_domain,                        Action.RESIZE,       small),
        (small,      f.wrong_length & f.may_resize,           Action.RESIZE,       small),
        (small,      True,                                    Action.STRETCH,      full),

        (full,       f.outside_domain & ~f.may_resize,        Action.FAIL,         small),
        (full,       f.outside_domain,                        Action.RESIZE,       small),
        (full,       True,                                    Action.RELEASE,      returning),

        (returning,  f.lower & ~f.may_iterate,                Action.RUN_OUT,      returning),
        (returning,  f.lower,                                 Action.ACCEPT_POINT, descending),
        (returning,  f.stationary & f.too_small_for_saddles,  Action.RETRY,        small),
        (returning,  passes & f.better & ~f.may_iterate,      Action.RUN_OUT,      returning),
        (returning,  passes & f.better,                       Action.SUCCEED_HERE, returning),
        (returning,  passes,                                  Action.SUCCEED,      returning),
        (returning,  f.returned & f.may_retry,                Action.RETRY,        small),
        (returning,  f.returned,                              Action.FAIL,         returning),
    ]
    # fmt: on
    rows = [((stage == now.value) & holds, do.value, to.value) for now, holds, do, to in table]
    action = first_that_holds(*((fits, do) for fits, do, _ in rows), otherwise=Action.NONE.value)
    return action, first_that_holds(*((fits, to) for fits, _, to in rows), otherwise=stage)
