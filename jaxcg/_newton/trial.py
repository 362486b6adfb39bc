"""A trial point, and its comparison with what the model predicted.

An entry is *held* if it is on a bound and the gradient presses it outward. The others are *free*.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector, times
from jaxcg._iteration.space import Space
from jaxcg._newton.model import Model, row_norms
from jaxcg._problem import box


@stored_as("x gradient", objective_value="value")
class Point(NamedTuple):
    """A point that has been evaluated."""

    x: Vector
    """The unknowns."""
    value: Array
    """The loss at `x`."""
    gradient: Vector
    """The gradient at `x`, including that of the held entries."""


@stored_as("x coordinates meets_bound")
class Trial(NamedTuple):
    """The point to evaluate next."""

    x: Vector
    """The unknowns."""
    coordinates: Array
    """The step from the current point to `x`, in the model's basis."""
    meets_bound: Array
    """Whether the step brings an entry to a bound that it was not on."""


class Comparison(NamedTuple):
    """The scalars that compare a trial with the current point.

    *Before* is the current point and *after* the trial. Slopes and curvatures are derivatives along
    the step `s` between them, which is not normalised.
    """

    length: Array
    """The largest magnitude of an entry of `s`."""
    squared_length: Array
    """The squared norm of `s` in the model's basis, which is the curvature that it assumed."""
    slope_before: Array
    """`g·s` at the current point."""
    slope_after: Array
    """`g·s` at the trial."""
    curvature_before: Array
    """`s·Hs` at the current point."""
    curvature_after: Array
    """`s·Hs` at the trial."""
    squared_gradient_error: Array
    """The squared error of the model's prediction of the trial's gradient, in its basis."""
    nonfinite_slopes: Array
    """How many free entries of the trial's gradient are not finite."""
    gradient_norm: Array
    """The norm of the projected gradient at the trial, which `tol` is compared with."""
    value_before: Array
    """The loss at the current point."""
    value_after: Array
    """The loss at the trial."""
    meets_bound: Array
    """Whether the step brings an entry to a bound that it was not on."""


def flat(vector: Vector) -> Array:
    """Return all leaves as one real array."""
    return vectors.join(vector)[0]


def held_entries(space: Space, point: Point) -> Array:
    """Return a flat mask of the entries that are held at `point`."""
    if not space.has_bounds:
        return jnp.zeros(vectors.real_size(point.x), bool)
    lower, upper = map(flat, space.sides(point.x))
    return box.is_held(lower, upper, flat(point.gradient), flat(point.x))


def without_held(
    products_of: Callable[[Array], Array], basis: Array, is_held: Array, keeps_length: Array
) -> Array:
    """Return `H·B` for the Hessian in which held entries are coupled with nothing.

    If `keeps_length`, each gets the curvature that the basis assumes for it, and so leaves the
    basis as it is. Otherwise it gets none.
    """
    lengths = row_norms(basis)[:, None]
    assumed = jnp.where(keeps_length, basis / lengths / lengths, 0)
    return jnp.where(is_held[:, None], assumed, products_of(jnp.where(is_held[:, None], 0, basis)))


def compare(
    model: Model,
    before: Point,
    after: Point,
    trial: Trial,
    projected: Array,
    free_gradients: tuple[Array, Array],
    gradient_norm: Array,
) -> Comparison:
    """Reduce the current point and the evaluated trial to the scalars that `acceptance` judges.

    `projected` is the trial's Hessian in the model's basis. `free_gradients` are the flat gradients
    before and after, with zeros for the held entries.
    """
    step, z = flat(after.x) - flat(before.x), trial.coordinates
    free_before, free_after = free_gradients
    error = times(free_after - free_before, model.basis) - model.curvatures * z
    terms = [  # They are in the order of the fields of `Comparison`.
        jnp.abs(step),
        z * z,
        step * free_before,
        # The slope of an entry that stays on its bound may be infinite.
        jnp.where(step == 0, 0, step * flat(after.gradient)),
        z * model.curvatures * z,
        z * times(projected, z),
        error * error,
        (~jnp.isfinite(free_after)).astype(z.dtype),
    ]
    values = (point.value.astype(z.dtype) for point in (before, after))
    sums = vectors.reduce([terms], z.dtype, maxima=1)
    return Comparison._make([*sums, gradient_norm, *values, trial.meets_bound])
