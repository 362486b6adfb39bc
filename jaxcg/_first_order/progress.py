"""What a run remembers of its progress, whichever stop it has.

An iteration is *idle* if it sets no new record: it lowers neither the best value, beyond noise, nor
the best norm of the gradient. A run *stalls* when it is idle for long, or its searches fail.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import LARGEST_COUNT
from jaxcg._first_order import constants
from jaxcg._run.limits import Limits
from jaxcg._run.result import Status


@stored_as(
    "first_value first_norm best_value best_norm idle_iterations failed_searches may_leap "
    "has_started bounds_checksum first_size",
    met_nan_gradient="met_nonfinite_gradient",
)
class Progress(NamedTuple):
    """The records and counts from which a stall is told."""

    first_value: Array
    """The value at the start of the solve."""
    first_norm: Array
    """The gradient's norm there."""
    best_value: Array
    """The lowest value so far. Only a decrease beyond the noise lowers it."""
    best_norm: Array
    """The least norm of the gradient so far."""
    idle_iterations: Array
    """How many of the latest iterations were idle."""
    failed_searches: Array
    """How many searches have failed since the last step."""
    may_leap: Array
    """Whether searches may leap. They may not once a leap has made the run start over."""
    has_started: Array
    """Whether the objective has been evaluated, so that the state's values and direction hold."""
    met_nonfinite_gradient: Array
    """Whether a trial no higher than its start had a gradient that is not finite."""
    bounds_checksum: Array
    """A checksum of the bounds, by which a resumed run notices that they have changed."""
    first_size: Array
    """The largest magnitude of an entry of the start."""


def blank_progress(zero: Array) -> Progress:
    """Return the progress of a run that has evaluated nothing."""
    none, no = jnp.int32(0), jnp.bool_(False)
    return Progress(zero, zero, zero, zero, none, none, ~no, no, no, none, zero)


def first_progress(old: Progress, value: Array, norm: Array) -> Progress:
    """Return the progress at the first gradient of a new objective."""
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
    """Return the progress at a point that the stop has chosen.

    That may be higher than those before, so the records begin anew.
    """
    none = jnp.int32(0)
    return progress._replace(
        best_value=value, best_norm=norm, idle_iterations=none, failed_searches=none
    )


def name_stall(progress: Progress, norm: Array) -> Array:
    """Return the status of a run that has stalled with a gradient of this norm."""
    has_fallen = norm < constants.CONVINCING_FALL * progress.first_norm
    name = jnp.where(has_fallen, Status.PRECISION_LIMIT.value, Status.SEARCH_FAILED.value)
    return jnp.where(progress.met_nonfinite_gradient, Status.NONFINITE_GRADIENT.value, name)


def spare_evaluations(limits: Limits, nfev: Array, estimated: Array) -> Array:
    """Return how many evaluations the searches may still spend.

    One is held back for the point that is returned. After a leap another is, in case the run must
    start over. Without `maxfev`, the answer is the largest count.
    """
    if limits.maxfev is None:
        return jnp.int32(LARGEST_COUNT)
    return limits.maxfev - nfev - jnp.where(estimated, 2, 1)
