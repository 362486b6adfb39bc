"""The check of a candidate, on scalars: the facts that `stages.py` reads, and each action's sums.

A perturbation's size is its *energy*, `Σ |move| · |change of gradient|`. That is about twice what
it adds to the loss, and so depends on no unknown's unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base.scalars import counted
from jaxcg._base.stored import stored_as
from jaxcg._first_order.stop.stages import Action, Facts, Stage, transition

# The full perturbation is ten small ones. On a parabola it has a hundred times the energy, and at a
# kink or in noise ten times.
STRETCH, _SMOOTH = 10.0, 50.0
# The small one must outweigh the candidate's own slope by this factor. The full one could do that
# by crossing a kink.
_OUTWEIGHS_SLOPE = 2.0
# One that changes the loss by this share of its size and decrease says nothing local.
_MOST_LOCAL = 0.3
# A small one whose energy is off by this factor is made again, up to so many times. Each corrects
# the length a thousandfold at most.
_WRONG_ENERGY, _MOST_RESIZES, _MOST_CORRECTION = 30.0, 6, 1e3
# A difference below this share of the energy is no difference. Noise must stay below it too.
NEGLIGIBLE_SHARE = 1e-3
# A perturbation with under this share of the usual energy may not show a way down.
_TOO_SMALL = 0.1
# The return gets this share of the iterations so far, and so many steps at least.
_SHARE_OF_RUN, _LEAST_STEPS = 1 / 8, 8
# Among up to so many unknowns, it has the steps to find a single way down.
_THOUSANDS, _STEPS_IF_THOUSANDS = 10_000, 40
# It gets more where that is cheap or the run says little: with few unknowns or few iterations.
_FEW_UNKNOWNS, _STEPS_IF_THOROUGH, _SHARE_IF_THOROUGH = 200, 200, 1 / 3
# It ends sooner after so many steps in a row that gain under a negligible share of one unknown's
# part of the energy, since one falling direction has no more than that part.
_MOST_IDLE_STEPS = 5
# A retry has ten times the energy, but between once and a hundred times the usual. One that has
# larger units keeps its energy.
_ENLARGEMENT, _MOST_ENLARGEMENT, _MOST_RETRIES = 10.0, 100.0, 4
# Rounds that gain under this share of the loss could follow a kink for ever.
_CLEAR_GAIN, _MOST_ROUNDS = 2e-4, 20
# A unit that is too small by this factor hides its unknown from the solver.
_FAR_TOO_SMALL = 30.0


@stored_as(
    "stage value wanted_energy energy length is_smooth height steps idle_steps resizes retries "
    "rounds"
)
class Check(NamedTuple):
    """What the check remembers."""

    stage: Array
    value: Array
    """The candidate's."""
    wanted_energy: Array
    """Of this round's full perturbation."""
    energy: Array
    """Of the latest perturbation. Rounding may force more than was wanted."""
    length: Array
    """Of the small perturbation, in each unknown's learned unit."""
    is_smooth: Array
    """What the two perturbations of this round have shown."""
    height: Array
    """The least so far in this round."""
    steps: Array
    """Of the return."""
    idle_steps: Array
    """Those in a row that have hardly lowered the height."""
    resizes: Array
    """In this round."""
    retries: Array
    """At this candidate, with a larger perturbation."""
    rounds: Array
    """Begun since the last clear gain."""


def first_check(zero: Array) -> Check:
    none = jnp.int32(0)
    return Check(none, zero, zero, zero, zero, jnp.bool_(False), zero, *[none] * 5)


class Comparison(NamedTuple):
    """Of the current point with the candidate."""

    steep_always: Array
    """Above 1 if an entry of the gradient is too large both here and at the candidate."""
    steep_now: Array
    """Above 1 if one is too large here."""
    rising: Array
    """Positive if an entry's gradient has just changed more than ever, as on a way down."""
    growth: Array
    """The largest factor by which an unknown's learned unit is too small."""
    height: Array
    """Above the candidate, by the trapezoid rule. That holds where values differ by rounding."""
    energy: Array
    free_energy: Array
    """Of the entries that moved by more than their least move."""
    slope_energy: Array
    """What the candidate's own gradient makes of the move."""
    distance: Array
    """The mean move of an unknown."""


class Solve(NamedTuple):
    """What the check needs to know of the solve."""

    value: Array
    """At the current point."""
    value_error: Array
    """How far that may be off, after a leap."""
    is_estimated: Array
    """Whether a leap has interpolated the value and gradient."""
    noise: Array
    """Values closer than this may differ by rounding alone."""
    is_finite: Array
    is_at_rest: Array
    has_vanished: Array
    """Whether the candidate's loss is too small to compute with."""
    nit: Array
    may_iterate: Array
    first_value: Array
    first_size: Array
    """The largest entry of the start."""
    usual_energy: Array
    """A small share of the loss's size, which counts some of the decrease so far."""
    strict_energy: Array
    """The same of the value alone, so that a large decrease cannot excuse what is left."""
    inverse_curvature: Array


class Decision(NamedTuple):
    action: Array
    is_stationary: Array
    grows_units: Array
    least_growth: Array
    """If units grow, those do that are too small by more than this factor."""


def decide(old: Check, seen: Comparison, solve: Solve, n: int) -> tuple[Check, Decision]:
    check = optax.tree.where(old.stage == Stage.RETURNING.value, _after_step(old, seen, n), old)
    stationary = (check.is_smooth & (seen.steep_always <= 1)) | solve.has_vanished
    lower, correction = _is_lower(check, seen, solve, stationary), _correction(check, seen, solve)
    is_in_doubt = ~stationary | (check.height <= 0) | (seen.rising > 0)
    may_be_short = ~is_in_doubt & (solve.nit >= _LEAST_STEPS) & (n > _FEW_UNKNOWNS)
    is_back = (seen.steep_now <= 1) | solve.has_vanished
    # After only a few steps, one entry in n seems that far off by chance.
    least_growth = _FAR_TOO_SMALL * jnp.where(lower, n**0.5, 1).astype(seen.growth.dtype)
    hidden = seen.growth > least_growth
    has_gained = check.value - solve.value > _CLEAR_GAIN * jnp.abs(solve.value) + solve.noise
    starts_afresh = has_gained & (old.stage == Stage.DESCENDING.value)
    check = check._replace(rounds=jnp.where(starts_afresh, 0, check.rounds))
    facts = Facts(
        at_rest=solve.is_at_rest,
        outside_domain=~solve.is_finite,
        wrong_length=correction != 1,
        may_resize=check.resizes < _MOST_RESIZES,
        lower=lower,
        better=(seen.height < 0)
        & _is_no_higher(check, solve)
        & is_back
        & ~solve.is_estimated
        & ~solve.has_vanished,
        may_iterate=solve.may_iterate,
        stationary=stationary,
        confirmed=stationary & ~hidden & (is_back | may_be_short),
        too_small_for_saddles=(check.rounds == 1)
        & (check.wanted_energy < _TOO_SMALL * solve.usual_energy),
        returned=_has_returned(check, solve, may_be_short, is_back, n),
        may_retry=(check.retries < _MOST_RETRIES) & (check.rounds < _MOST_ROUNDS),
        may_begin=check.rounds < _MOST_ROUNDS,
    )
    action, stage = transition(old.stage, facts)

    is_after_return = (action == Action.RETRY.value) & facts.returned
    grows = hidden & (is_after_return | (action == Action.ACCEPT_POINT.value))
    results = {
        Action.BEGIN: _begun(check, solve, n),
        Action.RETRY: _retried(check, solve, grows, n),
        Action.RESIZE: _resized(check, correction, solve),
        Action.STRETCH: check._replace(energy=seen.energy),
        Action.RELEASE: _released(check, seen, solve),
        Action.SUCCEED_HERE: check._replace(value=solve.value),
    }
    for kind, result in results.items():
        check = optax.tree.where(action == kind.value, result, check)
    return check._replace(stage=stage), Decision(action, stationary, grows, least_growth)


def _correction(check: Check, seen: Comparison, solve: Solve) -> Array:
    """The factor on the small perturbation's length, which is 1 if that is about right."""
    wanted = check.wanted_energy / STRETCH**2
    is_weak = (seen.energy < wanted / _WRONG_ENERGY) & (seen.distance > 0)
    is_strong = seen.free_energy > wanted * _WRONG_ENERGY
    ratio = jnp.where(is_weak, wanted / seen.energy, wanted / seen.free_energy)
    factor = jnp.where(is_weak | is_strong, jnp.minimum(jnp.sqrt(ratio), _MOST_CORRECTION), 1)
    return jnp.where(solve.is_finite, factor, 1 / _MOST_CORRECTION)


def _is_lower(check: Check, seen: Comparison, solve: Solve, stationary: Array) -> Array:
    """By the values, or by the height if the values do not deny it."""
    fall = check.value - solve.value - solve.value_error
    # Stiff unknowns may have forced a large energy, which must not hide a slope in the others.
    energy = jnp.where(stationary, check.energy, jnp.minimum(check.energy, check.wanted_energy))
    by_height = (seen.height < -NEGLIGIBLE_SHARE * energy) & _is_no_higher(check, solve)
    return by_height | (fall > energy + solve.noise)


def _is_no_higher(check: Check, solve: Solve) -> Array:
    """A wrong gradient looks like noise, and must not lead above the start."""
    most = jnp.minimum(check.value + solve.noise - solve.value_error, solve.first_value)
    return solve.value <= most


def _after_step(old: Check, seen: Comparison, n: int) -> Check:
    is_idle = ~(seen.height < old.height - NEGLIGIBLE_SHARE / n * old.energy)
    return old._replace(
        height=jnp.where(is_idle, old.height, seen.height),
        steps=old.steps + 1,
        idle_steps=jnp.where(is_idle, old.idle_steps + 1, 0),
    )


def _has_returned(check: Check, solve: Solve, may_be_short: Array, is_back: Array, n: int) -> Array:
    steps, nit = (count.astype(check.height.dtype) for count in (check.steps, solve.nit))
    short = jnp.maximum(
        _LEAST_STEPS if n > _THOUSANDS else _STEPS_IF_THOUSANDS, _SHARE_OF_RUN * nit
    )
    thorough = jnp.maximum(_STEPS_IF_THOROUGH, _SHARE_IF_THOROUGH * nit)
    is_idle = check.idle_steps >= _MOST_IDLE_STEPS + jnp.where(is_back, 0, check.steps // 4)
    return solve.is_at_rest | is_idle | (steps >= jnp.where(may_be_short, short, thorough))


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


def _resized(old: Check, correction: Array, solve: Solve) -> Check:
    """An energy that leads out of the domain is no longer wanted."""
    energy = jnp.where(solve.is_finite, 1, correction**2) * old.wanted_energy
    return old._replace(
        wanted_energy=energy, length=correction * old.length, resizes=old.resizes + 1
    )


def _released(old: Check, seen: Comparison, solve: Solve) -> Check:
    small, full = old.energy, seen.energy
    is_smooth = full >= _SMOOTH * small
    is_smooth &= small >= _OUTWEIGHS_SLOPE * seen.slope_energy / STRETCH
    # A gradient of exactly zero is stationary, whatever lies around it.
    is_smooth = (is_smooth & _is_local(old, seen, solve)) | (seen.slope_energy == 0)
    none = jnp.int32(0)
    return old._replace(
        energy=seen.energy, is_smooth=is_smooth, height=seen.height, steps=none, idle_steps=none
    )


def _is_local(check: Check, seen: Comparison, solve: Solve) -> Array:
    """False where the solver has run on until rounding the unknowns matters more than the loss."""
    size = jnp.abs(check.value) + jnp.maximum(solve.first_value - check.value, 0)
    is_exact_fit = (check.value >= 0) & (check.value <= NEGLIGIBLE_SHARE * seen.energy)
    is_far_out = (seen.distance > solve.first_size) & (solve.first_size > 0)
    is_far_out &= seen.energy > jnp.abs(check.value)
    is_far_out &= (check.value < 0) | (seen.energy > _WRONG_ENERGY * check.wanted_energy)
    return ((seen.energy <= _MOST_LOCAL * size) | is_exact_fit) & ~is_far_out
