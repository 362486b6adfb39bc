"""The next trial point of each phase, formed from the model.

`z` is a step in the coordinates of the model's basis `B`, so that the unknowns move by `B·z`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.vectors import Vector, times
from jaxcg._iteration.space import Space
from jaxcg._newton import constants
from jaxcg._newton.control import CONFIRM, EXPLORE, REFINE, STEP, Control
from jaxcg._newton.model import Model, Resolution, row_maxima, row_norms
from jaxcg._newton.trial import Trial, flat


def next_trial(
    space: Space,
    x: Vector,
    model: Model,
    resolution: Resolution,
    is_held: Array,
    control: Control,
    eps: float,
) -> tuple[Model, Trial]:
    """Return the model in the whitened basis for the next Hessian, and the next trial."""
    (start, unflatten), phase = vectors.join(x), control.phase
    curvatures = _assumed_curvatures(resolution, control)
    newton = -resolution.slopes / jnp.sqrt(curvatures)
    z = jnp.where((phase == STEP) | (phase == CONFIRM), newton, 0)
    z = jnp.where(phase == EXPLORE, control.distance * _exploring_direction(model, resolution), z)
    model = _whitened(model, curvatures, resolution.is_unused)

    meets_bound = jnp.bool_(False)
    if not space.has_bounds:
        end = start + times(model.basis, z)
    else:
        lower, upper = map(flat, space.sides(x))
        z, end, meets_bound = _within_bounds(model.basis, z, start, lower, upper, is_held)
    # The basis mixes the unknowns, but a step has no reason to move one that the model ignores.
    end = jnp.where((phase == STEP) & resolution.is_unused, start, end)
    shares = constants.PERTURBATION_ROUNDINGS * eps * _random(z)
    perturbation = jnp.where((phase == CONFIRM) & ~is_held, shares, 0)
    point = space.clip(unflatten(end + perturbation * start))
    return model, Trial(point, z, meets_bound)


def _whitened(model: Model, curvatures: Array, is_unused: Array) -> Model:
    """Return the whitened model, in which the row of an unused unknown keeps its length.

    With no curvature to limit it, that row would grow until it overflows.
    """
    new = model.whitened(curvatures)
    factors = jnp.where(is_unused, row_maxima(model.basis) / row_maxima(new.basis), 1)
    return new._replace(basis=factors[:, None] * new.basis)


def _assumed_curvatures(resolution: Resolution, control: Control) -> Array:
    """Return the curvature that the next trial assumes along each direction.

    In the present basis, 1 is what the last trial assumed.
    """
    phase, curvatures = control.phase, resolution.curvatures
    # A direction with neither slope nor curvature grows no longer, so that exploring can use it.
    is_idle = resolution.is_flat & (resolution.slopes == 0)
    least = jnp.where(is_idle, jnp.maximum(control.damping, 1), control.damping)
    undamped = jnp.where(resolution.is_singular, constants.SINGULAR_MARGIN, 1) * curvatures
    others = jnp.where((phase == REFINE) | (phase == CONFIRM), undamped, 1)
    return jnp.where(phase == STEP, jnp.maximum(curvatures, least), others)


def has_negative_curvature(model: Model, resolution: Resolution) -> Array:
    """Return whether the lowest curvature is negative beyond rounding."""
    return (model.curvatures[0] < 0) & ~resolution.is_flat[0]


def _exploring_direction(model: Model, resolution: Resolution) -> Array:
    """Return the way downhill along the most negative curvature, or else a mix of all directions.

    The flat directions make up most of the mix, since they have the longest columns.
    """
    is_first = np.arange(model.curvatures.size) == 0
    downhill = jnp.where(is_first, jnp.where(resolution.slopes > 0, -1.0, 1.0), 0)
    shows_nothing = (resolution.slopes == 0) & jnp.all(model.products == 0, axis=0)
    mix = _random(model.curvatures) * jnp.where(shows_nothing, constants.FURTHER_IF_NO_CURVATURE, 1)
    return jnp.where(has_negative_curvature(model, resolution), downhill, mix)


def _random(like: Array) -> np.ndarray:
    """Return numbers of either sign, between a half and one in size, the same in every run."""
    numbers = np.random.default_rng(0).uniform(-0.5, 0.5, like.size)
    return (numbers + np.copysign(0.5, numbers)).astype(like.dtype)


class _Path(NamedTuple):
    """A step that bends at each bound, as far as it has been followed."""

    travelled: Array
    """The part of the step that has been taken, in the model's basis."""
    remaining: Array
    """The way from there to the model's minimum with the fixed entries, in the same basis."""
    basis: Array
    """The basis, with the part that would move a fixed entry taken out of every row."""
    is_fixed: Array
    """For each entry, whether it is held or has met its bound."""
    fixed_at: Array
    """For each fixed entry, its bound. The others have their value at the start of the step."""
    is_over: Array
    """Whether the last leg has reached the minimum without meeting a bound."""


def _within_bounds(
    basis: Array, z: Array, x: Array, lower: Array, upper: Array, is_held: Array
) -> tuple[Array, Array, Array]:
    """Return the bent step's coordinates, its end, and whether it brings an entry to a bound.

    Each entry that meets its bound stays there, and the others go on to the model's minimum with
    that entry fixed. A step that was clipped would leave a narrow valley, and mostly go uphill.
    """
    lengths = row_norms(basis)

    def to_next_bound(path: _Path) -> _Path:
        here, way = x + times(basis, path.travelled), times(basis, path.remaining)
        bound = jnp.where(is_held, x, jnp.where(way > 0, upper, lower))
        shares = jnp.where(way == 0, jnp.inf, jnp.maximum((bound - here) / way, 0))
        shares = jnp.where(path.is_fixed, jnp.inf, jnp.where(is_held, 0, shares))
        share = jnp.minimum(jnp.min(shares), 1)
        # Of those that are on a bound already, the one that presses hardest is fixed first.
        order = jnp.where(shares > 0, shares, jnp.where(is_held, -jnp.inf, -jnp.abs(way) / lengths))
        is_met = (jnp.arange(x.size) == jnp.argmin(order)) & (share < 1)
        # The basis is whitened, so fixing an entry is an orthogonal projection along its row.
        row = jnp.sum(jnp.where(is_met[:, None], path.basis, 0), axis=0)
        length = row_norms(row[None])
        normal = row / jnp.where(length > 0, length, 1)
        return _Path(
            travelled=path.travelled + share * path.remaining,
            remaining=(1 - share) * (path.remaining - normal * times(normal, path.remaining)),
            basis=path.basis - jnp.outer(times(path.basis, normal), normal),
            is_fixed=path.is_fixed | is_met,
            fixed_at=jnp.where(is_met, bound, path.fixed_at),
            is_over=~(share < 1),
        )

    start = _Path(0 * z, z, basis, jnp.zeros(x.size, bool), x, jnp.bool_(False))
    path = shards.while_loop(lambda path: ~path.is_over, to_next_bound, start)
    end = jnp.where(path.is_fixed, path.fixed_at, x + times(basis, path.travelled))
    return path.travelled, end, jnp.any(path.fixed_at != x)
