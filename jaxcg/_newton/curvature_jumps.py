"""Steps across a point at which the curvature jumps, as a penalty's does at an inequality's limit.

If it jumps far up, the far side is a *wall*. A model that was taken before the wall knows nothing
of it. So the solver must get just inside the wall, where the next Hessian includes it.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._newton import constants
from jaxcg._newton.trial import Comparison


def crosses_jump(seen: Comparison) -> Array:
    """Return whether the step seems to have crossed a curvature jump.

    Hermite's rule then fails, but the gain still lies between those that the two slopes predict.
    """
    before, after = seen.curvature_before, seen.curvature_after
    gain = seen.value_before - seen.value_after
    has_jumped = jnp.abs(after - before) > constants.CURVATURE_JUMP * jnp.abs(before)
    return has_jumped & ((gain + seen.slope_before) * (gain + seen.slope_after) <= 0)


def meets_wall(seen: Comparison) -> Array:
    """Return whether the step ends uphill, with far more curvature than it began with."""
    before = jnp.maximum(jnp.abs(seen.curvature_before), -seen.slope_before)
    return (seen.slope_after > 0) & (seen.curvature_after > constants.WALL_FACTOR * before)


def damping_at_wall(seen: Comparison, noise: Array, otherwise: Array) -> Array:
    """Return the damping that cuts a rejected step back to just inside the wall that it met.

    A Newton step from the far end finds that point. Shortening by a fixed factor would only creep
    towards the wall. A step that met no wall gets the damping `otherwise`.
    """
    slope, curvature = seen.slope_after, seen.curvature_after
    share = 1 - slope / curvature + jnp.sqrt(constants.DEPTH_IN_WALL * noise / curvature)
    can_cut = meets_wall(seen) & (share > 0)
    return jnp.where(can_cut, jnp.maximum(1 / share, constants.LEAST_CUT_AT_WALL), otherwise)
