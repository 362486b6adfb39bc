"""Whether a stall is a solution: the last word of the stopping rule for `tol=None`."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.vectors import Vector

PROBES = 2
# The first probe goes this many times as far as the minimum may be.
_OVERSHOOT = 16


def is_stationary(algorithm: Algorithm, x: Vector, value: Array, gradient: Vector) -> Array:
    """Whether rounding explains the gradient at a point where the solver has stalled.

    The first probe goes down the gradient by a distance of the order of rounding, and requires
    the slope to turn and grow as it does at a smooth minimum. Stiff directions dominate that
    probe, so the second goes a little further along just the entries that the first left as
    they were, and requires the slope to turn there too.
    """
    with_gradient = algorithm.objective.with_gradient
    assert with_gradient is not None
    units = [float(jnp.finfo(leaf.dtype).eps) for leaf in x]
    value_unit = max(float(jnp.finfo(value.dtype).eps), min(max(units), 2.0**-23))
    size = jnp.abs(value).astype(vectors.scalar_dtype(x))
    # A search that goes by values stalls as soon as they can no longer tell points apart.
    invisible = value_unit ** (1.5 if algorithm.search.sees_through_noise else 0.75) * size
    extents = [jnp.abs(leaf) for leaf in vectors.widen(x)]
    extent = vectors.norm(extents, jnp.inf)

    def probe(index: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        suspect, passed = carry
        largest = vectors.norm(suspect, jnp.inf)
        direction = vectors.scale(-1 / jnp.where(largest > 0, largest, 1), suspect)
        fall = -vectors.dot(gradient, direction)
        weighted = zip(units, extents, direction, strict=True)
        rounding = vectors.total([u**0.75 * e * jnp.abs(d) for u, e, d in weighted])
        near = _OVERSHOOT * jnp.maximum(
            rounding / vectors.dot(direction, direction), invisible / fall
        )
        further = jnp.maximum(max(units) ** 0.3 * extent, _OVERSHOOT * invisible / fall)
        step = jnp.where(largest > 0, jnp.where(index == 0, near, further), 0)

        there = with_gradient(algorithm.space.point(x, step, direction))[2]
        required = jnp.where(index == 0, (_OVERSHOOT - 1) * fall, 0)
        passed &= vectors.dot(there, direction) >= required
        unmoved = [
            jnp.where(jnp.abs(new - old) < 2 * jnp.abs(old), old, 0)
            for new, old in zip(there, gradient, strict=True)
        ]
        return unmoved, passed

    return jax.lax.fori_loop(0, PROBES, probe, (gradient, jnp.bool_(True)))[1]
