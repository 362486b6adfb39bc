"""One turn of the check, on scalars: the facts, the table's action, and what that remembers."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base.scalars import counted
from jaxcg._first_order.stop.facts import facts_of, is_smooth, is_too_weak, least_growth
from jaxcg._first_order.stop.records import (
    FEW_UNKNOWNS,
    NEGLIGIBLE_SHARE,
    STRETCH,
    Check,
    Comparison,
    Solve,
)
from jaxcg._first_order.stop.stages import Action, Stage, transition

# A resize corrects the length by this factor at most.
_MOST_CORRECTION = 1e3
# A retry has ten times the energy, but between once and a hundred times the usual. One that has
# larger units keeps its energy.
_ENLARGEMENT, _MOST_ENLARGEMENT = 10.0, 100.0
# A candidate that is lower than the last by this share of the loss gets all its rounds anew.
_CLEAR_GAIN = 2e-4
# Conjugate gradients enter a flat valley with tiny gains, which few unknowns can afford.
_IDLE_IF_FEW = 1e-6


class Decision(NamedTuple):
    action: Array
    is_stationary: Array
    grows_units: Array
    least_growth: Array
    """If units grow, those do that are too small by more than this factor."""


def decide(old: Check, seen: Comparison, solve: Solve, n: int) -> tuple[Check, Decision]:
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
        Action.STRETCH: check._replace(energy=seen.energy),
        Action.RELEASE: _released(check, seen, solve),
        Action.SUCCEED_HERE: check._replace(value=solve.value),
    }
    for kind, result in results.items():
        check = optax.tree.where(action == kind.value, result, check)
    decision = Decision(action, facts.stationary, grows, least_growth(seen, facts.lower, n))
    return check._replace(stage=stage), decision


def _after_step(old: Check, seen: Comparison, n: int) -> Check:
    """One falling direction has no more than one unknown's part of the energy, so a step of the
    return is idle only if it gains a negligible share of that."""
    share = _IDLE_IF_FEW if n <= FEW_UNKNOWNS else NEGLIGIBLE_SHARE
    is_idle = ~(seen.height < old.height - share / n * old.energy)
    return old._replace(
        height=jnp.where(is_idle, old.height, seen.height),
        steps=old.steps + 1,
        idle_steps=jnp.where(is_idle, old.idle_steps + 1, 0),
    )


def _after_descent(old: Check, solve: Solve) -> Check:
    has_gained = old.value - solve.value > _CLEAR_GAIN * jnp.abs(solve.value) + solve.noise
    return old._replace(rounds=jnp.where(has_gained, 0, old.rounds))


def _begun(old: Check, solve: Solve, n: int) -> Check:
    """If the last round led to no clear gain, noise may be what keeps the value from zero."""
    energy = jnp.where(old.rounds > 0, solve.usual_energy, solve.strict_energy)
    return _next_round(old._replace(value=solve.value, retries=jnp.int32(0)), energy, solve, n)


def _retried(old: Check, solve: Solve, grows_units: Array, n: int) -> Check:
    usual = solve.usual_energy
    larger = jnp.clip(_ENLARGEMENT * old.wanted_energy, usual, _MOST_ENLARGEMENT * usual)
    new = old._replace(retries=counted(old.retries, ~grows_units))
    return _next_round(new, jnp.where(grows_units, old.wanted_energy, larger), solve, n)


def _next_round(old: Check, energy: Array, solve: Solve, n: int) -> Check:
    length = jnp.sqrt(energy / float(n)) * jnp.sqrt(solve.inverse_curvature) / STRETCH
    return old._replace(
        wanted_energy=energy, length=length, resizes=jnp.int32(0), rounds=old.rounds + 1
    )


def _resized(old: Check, seen: Comparison, solve: Solve) -> Check:
    """An energy that leads out of the domain is no longer wanted."""
    found = jnp.where(is_too_weak(old, seen), seen.unpinned_energy, seen.free_energy)
    correction = jnp.minimum(jnp.sqrt(old.wanted_energy / STRETCH**2 / found), _MOST_CORRECTION)
    correction = jnp.where(solve.is_finite, correction, 1 / _MOST_CORRECTION)
    energy = jnp.where(solve.is_finite, 1, correction**2) * old.wanted_energy
    return old._replace(
        wanted_energy=energy, length=correction * old.length, resizes=old.resizes + 1
    )


def _released(old: Check, seen: Comparison, solve: Solve) -> Check:
    none, smooth = jnp.int32(0), is_smooth(old, seen, solve)
    return old._replace(
        energy=seen.energy, is_smooth=smooth, height=seen.height, steps=none, idle_steps=none
    )
