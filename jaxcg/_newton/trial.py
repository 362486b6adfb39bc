"""A trial point, and its comparison with what the model predicted."""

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
    x: Vector
    value: Array
    gradient: Vector


@stored_as("x coordinates meets_bound")
class Trial(NamedTuple):
    """The point to evaluate next."""

    x: Vector
    coordinates: Array
    """Of the way there, in the model's basis."""
    meets_bound: Array


class Comparison(NamedTuple):
    """Of a trial with the current point. Slopes and curvatures are along the step between them."""

    length: Array
    """The largest entry of the step."""
    square: Array
    """The step's square in the model's basis."""
    slope_before: Array
    slope_after: Array
    curvature_before: Array
    curvature_after: Array
    gradient_error: Array
    """The square of what the model got wrong of the gradient, in its basis."""
    nonfinite_slopes: Array
    """How many entries of the trial's gradient are not finite."""
    gradient_norm: Array
    """At the trial, as `tol` judges it."""
    value_before: Array
    value_after: Array
    meets_bound: Array


def flat(vector: Vector) -> Array:
    return vectors.join(vector)[0]


def held_entries(space: Space, point: Point) -> Array:
    if not space.has_bounds:
        return jnp.zeros(vectors.real_size(point.x), bool)
    lower, upper = map(flat, space.sides(point.x))
    return box.is_held(lower, upper, flat(point.gradient), flat(point.x))


def without_held(
    products_of: Callable[[Array], Array], basis: Array, is_held: Array, keeps_length: Array
) -> Array:
    """`H·B` for the Hessian in which held entries are coupled with nothing.

    Each gets the curvature that the basis assumes for it, and so leaves the basis as it is.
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
    """`projected` is the trial's Hessian in the model's basis."""
    step, z = flat(after.x) - flat(before.x), trial.coordinates
    free_before, free_after = free_gradients
    error = times(free_after - free_before, model.basis) - model.curvatures * z
    terms = [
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
