"""When to stop, and what to call it. docs/stopping.md gives the rules in words."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._iteration import Algorithm
from jaxcg._result import Status
from jaxcg._vectors import Vector

# The probe of `is_stationary` goes this many times as far as the minimum may be.
_OVERSHOOT = 16
PROBES_OF_STATIONARITY = 2


class Limits(NamedTuple):
    """`maxiter` and `maxfev` are totals, which include what a resumed state had used."""

    tol: Array | None
    maxiter: Array
    maxfev: Array | None


class Progress(NamedTuple):
    """What the stopping rules remember. Saved states hold these fields by name."""

    first_value: Array
    first_norm: Array
    best_value: Array
    best_norm: Array
    idle_iterations: Array
    failed_searches: Array


def first_progress(value: Array, norm: Array) -> Progress:
    return Progress(value, norm, value, norm, jnp.int32(0), jnp.int32(0))


def after_move(progress: Progress, value: Array, norm: Array, noise: Array) -> Progress:
    is_lower = value < progress.best_value - noise
    improved = is_lower | (norm < progress.best_norm)
    return progress._replace(
        best_value=jnp.where(is_lower, value, progress.best_value),
        best_norm=jnp.minimum(norm, progress.best_norm),
        idle_iterations=jnp.where(improved, 0, progress.idle_iterations + 1),
        failed_searches=jnp.int32(0),
    )


def tolerance(limits: Limits, progress: Progress) -> Array:
    if limits.tol is not None:
        return limits.tol
    # Relative, for an objective that is scaled down. Absolute, for a start that is far out.
    return jnp.minimum(1e-6, 1e-8 * progress.first_norm)


def has_stalled(progress: Progress, nit: Array) -> Array:
    # A gradient's norm can stand still for long in a long run that is going well.
    return (progress.failed_searches >= 2) | (progress.idle_iterations > 30 + nit // 4)


def is_unbounded(progress: Progress, value: Array) -> Array:
    return value < jnp.minimum(-1e30, 1e6 * progress.first_value)


def name_stall(progress: Progress, value: Array, norm: Array) -> Array:
    fell_far = value < -1e15 * jnp.maximum(1, jnp.abs(progress.first_value))
    otherwise = jnp.where(fell_far, Status.UNBOUNDED.value, Status.SEARCH_FAILED.value)
    return jnp.where(norm < 1e-3 * progress.first_norm, Status.PRECISION_LIMIT.value, otherwise)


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
        near = _OVERSHOOT * jnp.maximum(rounding / vectors.dot(direction, direction), invisible / fall)
        further = jnp.maximum(max(units) ** 0.3 * extent, _OVERSHOOT * invisible / fall)
        step = jnp.where(largest > 0, jnp.where(index == 0, near, further), 0)

        there = with_gradient(vectors.add_scaled(x, step, direction))[2]
        required = jnp.where(index == 0, (_OVERSHOOT - 1) * fall, 0)
        passed &= vectors.dot(there, direction) >= required
        unmoved = [
            jnp.where(jnp.abs(new - old) < 2 * jnp.abs(old), old, 0)
            for new, old in zip(there, gradient, strict=True)
        ]
        return unmoved, passed

    return jax.lax.fori_loop(0, PROBES_OF_STATIONARITY, probe, (gradient, jnp.bool_(True)))[1]
