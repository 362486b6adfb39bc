"""How each of the `Facts` that the table of transitions reads is worked out."""

import jax.numpy as jnp
from jax import Array

from jaxcg._first_order.stop.records import (
    FEW_UNKNOWNS,
    NEGLIGIBLE_SHARE,
    STRETCH,
    Check,
    Comparison,
    Solve,
)
from jaxcg._first_order.stop.stages import Facts

# On a parabola the full perturbation has a hundred times the energy of the small one, and at a kink
# or in noise ten times.
_SMOOTH = 50.0
# The small one must outweigh the candidate's own slope by this factor. The full one could do that
# by crossing a kink.
_OUTWEIGHS_SLOPE = 2.0
# One that changes the loss by this share of its size and decrease says nothing local.
_MOST_LOCAL = 0.3
# A small one whose energy is too low or too high by these factors is made again, up to so many
# times. A weak one leaves entries steep, which costs a long return.
_TOO_WEAK, _TOO_STRONG, _MOST_RESIZES = 10.0, 30.0, 6
# A perturbation with under this share of the usual energy may not show a way down.
_TOO_SMALL = 0.1
# A short return gets this share of the iterations so far, and so many steps at least.
_SHARE_IF_SHORT, _STEPS_IF_SHORT = 1 / 8, 8
# Among up to so many unknowns, it has the steps to find a single way down.
_THOUSANDS, _STEPS_IF_THOUSANDS = 10_000, 40
# A thorough return gets more. A run of fewer iterations than this says too little for a short one.
_SHARE_IF_THOROUGH, _STEPS_IF_THOROUGH, _TELLING_ITERATIONS = 1 / 3, 200, 8
# Either ends after so many idle steps in a row, plus this share of its steps while it is not back.
_MOST_IDLE_STEPS, _IDLE_SHARE = 5, 1 / 4
# Rounds without a clear gain could follow a kink for ever.
_MOST_RETRIES, _MOST_ROUNDS = 4, 20
# A unit that is too small by this factor hides its unknown from the solver.
_FAR_TOO_SMALL = 30.0


def facts_of(check: Check, seen: Comparison, solve: Solve, n: int) -> Facts:
    # Of a loss that has vanished, no gradient can be judged and none is needed.
    stationary = (check.is_smooth & (seen.steep_always <= 1)) | solve.has_vanished
    is_back = (seen.steep_now <= 1) | solve.has_vanished
    lower = _is_lower(check, seen, solve, stationary)
    hidden = seen.growth > least_growth(seen, lower, n)
    may_be_short = stationary & _suffices_to_start_back(check, seen, solve, n)
    is_first_round, has_rounds_left = check.rounds == 1, check.rounds < _MOST_ROUNDS
    is_small = check.wanted_energy < _TOO_SMALL * solve.usual_energy
    return Facts(
        at_rest=solve.is_at_rest,
        outside_domain=~solve.is_finite,
        wrong_length=is_too_weak(check, seen) | _is_too_strong(check, seen),
        may_resize=check.resizes < _MOST_RESIZES,
        lower=lower,
        better=is_back & _is_better(check, seen, solve),
        may_iterate=solve.may_iterate,
        stationary=stationary,
        hidden=hidden,
        confirmed=stationary & ~hidden & (is_back | may_be_short),
        too_small_for_saddles=is_first_round & is_small,
        returned=_has_returned(check, solve, may_be_short, is_back, n),
        may_retry=(check.retries < _MOST_RETRIES) & has_rounds_left,
        may_begin=has_rounds_left,
    )


def least_growth(seen: Comparison, is_lower: Array, n: int) -> Array:
    """The factor by which a unit must be too small in order to count. A lower point may come after
    only a few steps, when one entry in n seems √n times further off by chance."""
    return _FAR_TOO_SMALL * jnp.where(is_lower, n**0.5, 1).astype(seen.growth.dtype)


def is_too_weak(check: Check, seen: Comparison) -> Array:
    """Of the small perturbation. One that bounds have stopped cannot be made stronger."""
    least = check.wanted_energy / STRETCH**2 / _TOO_WEAK
    return (seen.unpinned_energy < least) & (seen.distance > 0)


def _is_too_strong(check: Check, seen: Comparison) -> Array:
    return seen.free_energy > check.wanted_energy / STRETCH**2 * _TOO_STRONG


def is_smooth(check: Check, seen: Comparison, solve: Solve) -> Array:
    """At the full perturbation, while `check` still has the energy of the small one."""
    small, full = check.energy, seen.energy
    is_parabola = full >= _SMOOTH * small
    outweighs_slope = small >= _OUTWEIGHS_SLOPE * seen.slope_energy / STRETCH
    # A gradient of exactly zero is stationary, whatever lies around it.
    is_level = seen.slope_energy == 0
    return (is_parabola & outweighs_slope & _is_local(check, seen, solve)) | is_level


def _is_local(check: Check, seen: Comparison, solve: Solve) -> Array:
    """False where the solver has run on until rounding the unknowns matters more than the loss."""
    value, energy = check.value, seen.unpinned_energy
    size = jnp.abs(value) + jnp.maximum(solve.first_value - value, 0)
    is_exact_fit = (value >= 0) & (value <= NEGLIGIBLE_SHARE * energy)
    is_far_out = (seen.distance > solve.first_size) & (solve.first_size > 0)
    is_far_out &= energy > jnp.abs(value)
    is_far_out &= (value < 0) | (energy > _TOO_STRONG * check.wanted_energy)
    return ((energy <= _MOST_LOCAL * size) | is_exact_fit) & ~is_far_out


def _is_lower(check: Check, seen: Comparison, solve: Solve, stationary: Array) -> Array:
    """By the values, or by the height if the values do not deny it."""
    fall = check.value - solve.value - solve.value_error
    # Stiff unknowns may have forced a large energy, which must not hide a slope in the others.
    energy = jnp.where(stationary, check.energy, jnp.minimum(check.energy, check.wanted_energy))
    by_height = (seen.height < -NEGLIGIBLE_SHARE * energy) & _is_no_higher(check, solve)
    return by_height | (fall > energy + solve.noise)


def _is_better(check: Check, seen: Comparison, solve: Solve) -> Array:
    """The height decides, unless the candidate lies on a peak of the noise."""
    is_below = (seen.height < 0) | (check.value - solve.value > seen.energy + solve.rounding)
    return is_below & _is_no_higher(check, solve) & ~solve.is_estimated & ~solve.has_vanished


def _is_no_higher(check: Check, solve: Solve) -> Array:
    """A wrong gradient looks like noise, and must not lead above the start."""
    most = jnp.minimum(check.value + solve.noise - solve.value_error, solve.first_value)
    return solve.value <= most


def _suffices_to_start_back(check: Check, seen: Comparison, solve: Solve, n: int) -> Array:
    """Whether the return may be short: the problem is large, and nothing hints at a way down."""
    is_in_doubt = (check.height <= 0) | (seen.rising > 0)
    return ~is_in_doubt & (solve.nit >= _TELLING_ITERATIONS) & (n > FEW_UNKNOWNS)


def _has_returned(check: Check, solve: Solve, may_be_short: Array, is_back: Array, n: int) -> Array:
    counts = check.steps, check.idle_steps, solve.nit
    steps, idle_steps, nit = (count.astype(check.height.dtype) for count in counts)
    least = _STEPS_IF_SHORT if n > _THOUSANDS else _STEPS_IF_THOUSANDS
    short = jnp.maximum(least, _SHARE_IF_SHORT * nit)
    thorough = jnp.maximum(_STEPS_IF_THOROUGH, _SHARE_IF_THOROUGH * nit)
    patience = _MOST_IDLE_STEPS + jnp.where(is_back, 0, jnp.floor(_IDLE_SHARE * steps))
    has_had_steps = steps >= jnp.where(may_be_short, short, thorough)
    return solve.is_at_rest | (idle_steps >= patience) | has_had_steps
