"""Steps across a joint, where the curvature jumps, as a penalty's does at an inequality's limit.

If it jumps far up, the far side is a *wall*. A model that was taken before the wall knows nothing
of it, so the solver must get just inside, where the next Hessian includes it.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._newton.trial import Comparison

# A curvature that changes by this share along a step may have jumped.
_JUMP = 0.25
# If it has grown so many times, the step has met a wall.
_WALL = 10
# The next trial is then so much shorter at least, and so deep in the wall that the value rises by
# this share of its noise.
_LEAST_CUT, _DEPTH = 1.5, 0.1


def crosses_joint(seen: Comparison) -> Array:
    """Hermite's rule then fails, but the gain is still between those of the two slopes."""
    before, after = seen.curvature_before, seen.curvature_after
    gain = seen.value_before - seen.value_after
    has_jumped = jnp.abs(after - before) > _JUMP * jnp.abs(before)
    return has_jumped & ((gain + seen.slope_before) * (gain + seen.slope_after) <= 0)


def meets_wall(seen: Comparison) -> Array:
    before = jnp.maximum(jnp.abs(seen.curvature_before), -seen.slope_before)
    return (seen.slope_after > 0) & (seen.curvature_after > _WALL * before)


def damping_at_wall(seen: Comparison, noise: Array, otherwise: Array) -> Array:
    """What cuts a rejected step back to its lowest point, by a Newton step from its far end.

    Shorter and shorter steps would only creep towards the wall.
    """
    slope, curvature = seen.slope_after, seen.curvature_after
    share = 1 - slope / curvature + jnp.sqrt(_DEPTH * noise / curvature)
    return jnp.where(meets_wall(seen) & (share > 0), jnp.maximum(1 / share, _LEAST_CUT), otherwise)
