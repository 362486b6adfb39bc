"""What a run remembers of its progress, whichever stop it has."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import LARGEST_COUNT
from jaxcg._run.limits import Limits
from jaxcg._run.result import Status

# A norm within this power of the number range can be squared, with room for a preconditioner.
SQUARABLE_EXPONENT = 0.4
# After a failed search comes one along `−g`. If that fails too, the run has stalled.
MOST_FAILED_SEARCHES = 2
# A gradient that has fallen this far was the right one, so what stalls the run is precision.
CONVINCING_FALL = 1e-3


@stored_as(
    "first_value first_norm best_value best_norm idle_iterations failed_searches may_leap "
    "has_started bounds_checksum first_size",
    met_nan_gradient="met_nonfinite_gradient",
)
class Progress(NamedTuple):
    first_value: Array
    first_norm: Array
    best_value: Array
    best_norm: Array
    idle_iterations: Array
    """Since the value or the gradient's norm was last lowered."""
    failed_searches: Array
    may_leap: Array
    has_started: Array
    met_nonfinite_gradient: Array
    """Whether a trial no higher than its start had a gradient that is not finite."""
    bounds_checksum: Array
    first_size: Array
    """The largest entry of the start."""


def blank_progress(zero: Array) -> Progress:
    none, no = jnp.int32(0), jnp.bool_(False)
    return Progress(zero, zero, zero, zero, none, none, ~no, no, no, none, zero)


def first_progress(old: Progress, value: Array, norm: Array) -> Progress:
    """At the first gradient of a new objective."""
    return blank_progress(jnp.zeros_like(value))._replace(
        first_value=value,
        first_norm=norm,
        best_value=value,
        best_norm=norm,
        has_started=jnp.isfinite(value),
        bounds_checksum=old.bounds_checksum,
        first_size=old.first_size,
    )


def after_move(progress: Progress, value: Array, norm: Array, noise: Array) -> Progress:
    is_lower = value < progress.best_value - noise
    improved = is_lower | (norm < progress.best_norm)
    return progress._replace(
        best_value=jnp.where(is_lower, value, progress.best_value),
        best_norm=jnp.minimum(norm, progress.best_norm),
        idle_iterations=jnp.where(improved, 0, progress.idle_iterations + 1),
        failed_searches=jnp.int32(0),
    )


def after_restart(progress: Progress, value: Array, norm: Array) -> Progress:
    """At a point that the stop has chosen, which may be higher than those before."""
    none = jnp.int32(0)
    return progress._replace(
        best_value=value, best_norm=norm, idle_iterations=none, failed_searches=none
    )


def name_stall(progress: Progress, norm: Array) -> Array:
    has_fallen = norm < CONVINCING_FALL * progress.first_norm
    name = jnp.where(has_fallen, Status.PRECISION_LIMIT.value, Status.SEARCH_FAILED.value)
    return jnp.where(progress.met_nonfinite_gradient, Status.NONFINITE_GRADIENT.value, name)


def spare_evaluations(limits: Limits, nfev: Array, estimated: Array) -> Array:
    """The budget left, less one to close with and, after a leap, one to return to the start."""
    if limits.maxfev is None:
        return jnp.int32(LARGEST_COUNT)
    return limits.maxfev - nfev - jnp.where(estimated, 2, 1)
