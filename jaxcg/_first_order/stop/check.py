"""One turn of the check, on scalars: the facts, the table's action, and the check's next state.

`stages.py` and `records.py` define the terms.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base.scalars import counted
from jaxcg._first_order.stop import constants
from jaxcg._first_order.stop.facts import facts_of, is_smooth, is_too_weak, least_growth
from jaxcg._first_order.stop.records import Check, Comparison, Solve
from jaxcg._first_order.stop.stages import Action, Stage, transition


class Decision(NamedTuple):
    """What a turn has decided, for the code that carries it out on vectors."""

    action: Array
    """The number of the `Action`."""
    is_stationary: Array
    """Whether the candidate was found to be stationary."""
    grows_units: Array
    """Whether the learned units of hidden unknowns are to grow."""
    least_growth: Array
    """If so, the factor by which a unit must be too small in order to grow."""


def decide(old: Check, seen: Comparison, solve: Solve, n: int) -> tuple[Check, Decision]:
    """Return the check's next state and its decision, for a problem of `n` real unknowns."""
    check = optax.tree.where(old.stage == Stage.RETURNING.value, _after_step(old, seen, n), old)
    check = optax.tree.where(old.stage == Stage.DESCENDING.value, _after_descent(old, solve), check)
    facts = facts_of(check, seen, solve, n)
    action, stage = transition(old.stage, facts)

    # Units grow when the solver has had its chance with them, and is to go on.
    is_after_return = (action == Action.RETRY.value) & facts.returned
    grows = facts.hidden & (is_after_return | (action == Action.ACCEPT_POINT.value))
    results = {
        Action.BEGIN: _begun(check, solve, n),
        Action.RETRY: _retried(check, solve, grows, n),
        Action.RESIZE: _resized(check, seen, solve),
        Action.STRETCH: check._replace(loss_change=seen.loss_change),
        Action.RELEASE: _released(check, seen, solve),
        Action.SUCCEED_HERE: check._replace(value=solve.value),
    }
    for kind, result in results.items():
        check = optax.tree.where(action == kind.value, result, check)
    decision = Decision(action, facts.stationary, grows, least_growth(seen, facts.lower, n))
    return check._replace(stage=stage), decision


def _after_step(old: Check, seen: Comparison, n: int) -> Check:
    """Count a step of the return.

    One falling direction has no more than one unknown's part of the loss change, so a step is idle
    only if it gains a negligible share of that.
    """
    has_few = n <= constants.FEW_UNKNOWNS
    share = constants.IDLE_GAIN_IF_FEW if has_few else constants.IDLE_GAIN_IF_MANY
    is_idle = ~(seen.height < old.height - share / n * old.loss_change)
    return old._replace(
        height=jnp.where(is_idle, old.height, seen.height),
        steps=old.steps + 1,
        idle_steps=jnp.where(is_idle, old.idle_steps + 1, 0),
    )


def _after_descent(old: Check, solve: Solve) -> Check:
    """Reset the count of attempts if the solver has got clearly below the last candidate."""
    has_gained = old.value - solve.value > constants.CLEAR_GAIN * jnp.abs(solve.value) + solve.noise
    return old._replace(attempts=jnp.where(has_gained, 0, old.attempts))


def _begun(old: Check, solve: Solve, n: int) -> Check:
    """Return the state for the first attempt at a new candidate.

    It asks for the strict loss change, unless the last attempt led to no clear gain. Noise may then
    be what keeps the value from zero.
    """
    loss_change = jnp.where(old.attempts > 0, solve.usual_change, solve.strict_change)
    return _next_attempt(
        old._replace(value=solve.value, retries=jnp.int32(0)), loss_change, solve, n
    )


def _retried(old: Check, solve: Solve, grows_units: Array, n: int) -> Check:
    """Return the state for another attempt, with either larger units or a larger loss change."""
    usual = solve.usual_change
    larger = jnp.clip(
        constants.ENLARGEMENT * old.wanted_change, usual, constants.MOST_ENLARGEMENT * usual
    )
    new = old._replace(retries=counted(old.retries, ~grows_units))
    return _next_attempt(new, jnp.where(grows_units, old.wanted_change, larger), solve, n)


def _next_attempt(old: Check, loss_change: Array, solve: Solve, n: int) -> Check:
    """Begin an attempt, at the length that should cause `loss_change` by the last curvature."""
    full_length = jnp.sqrt(loss_change / float(n)) * jnp.sqrt(solve.inverse_curvature)
    length = full_length / constants.STRETCH
    return old._replace(
        wanted_change=loss_change, length=length, resizes=jnp.int32(0), attempts=old.attempts + 1
    )


def _resized(old: Check, seen: Comparison, solve: Solve) -> Check:
    """Correct the length of the small perturbation.

    If it led out of the domain, the wanted loss change shrinks with the length.
    """
    found = jnp.where(is_too_weak(old, seen), seen.unpinned_change, seen.free_change)
    correction = jnp.sqrt(old.wanted_change / constants.STRETCH**2 / found)
    correction = jnp.minimum(correction, constants.MOST_LENGTHENING)
    correction = jnp.where(solve.is_finite, correction, 1 / constants.SHORTENING_OUTSIDE_DOMAIN)
    loss_change = jnp.where(solve.is_finite, 1, correction**2) * old.wanted_change
    return old._replace(
        wanted_change=loss_change, length=correction * old.length, resizes=old.resizes + 1
    )


def _released(old: Check, seen: Comparison, solve: Solve) -> Check:
    """Return the state at the start of the return, with what the full perturbation has shown."""
    none, smooth = jnp.int32(0), is_smooth(old, seen, solve)
    return old._replace(
        loss_change=seen.loss_change,
        is_smooth=smooth,
        height=seen.height,
        steps=none,
        idle_steps=none,
    )
