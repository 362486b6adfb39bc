"""The quadratic model of the loss, kept in a basis in which its Hessian is diagonal.

The basis `B` is *whitened*: it is scaled so that `B·Bᵀ` is the inverse of the damped Hessian. The
next Hessian is taken in its *projected* form `Bᵀ(H·B)`, which is then close to the identity. That
is as accurate as a Jacobian, whereas `H` itself has the square of a Jacobian's condition number,
and in float32 loses its flat directions.

The basis also carries the damping from step to step. A direction whose curvature vanishes keeps a
share of what it had, so no step is much longer than the one before.

Vectors here are flat real arrays. A matrix has a row for each unknown, and a column for each
*direction* of the basis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import times
from jaxcg._newton import constants


@stored_as("basis products curvatures")
class Model(NamedTuple):
    """The Hessian at the current point, in a basis that makes it diagonal."""

    basis: Array
    """The matrix `B`, with a direction in each column."""
    products: Array
    """The matrix `H·B`."""
    curvatures: Array
    """The diagonal of `Bᵀ·H·B`, whose other entries are zero. Negative ones come first."""

    def whitened(self, curvatures: Array) -> "Model":
        """Return the same model, in the basis in which the given curvatures would be 1."""
        factors = jax.lax.rsqrt(curvatures)
        return Model(self.basis * factors, self.products * factors, self.curvatures / curvatures)

    @property
    def is_unstable(self) -> Array:
        """For each direction, whether its curvature is far from the 1 that the basis assumed."""
        return ~(jnp.abs(self.curvatures - 1) <= constants.STABLE_CURVATURE_CHANGE)


class Resolution(NamedTuple):
    """Which of a model's slopes and curvatures can be told from rounding error."""

    stiffness: Array
    """For each unknown, about the square root of the Hessian's diagonal, or zero if it is held."""
    is_unused: Array
    """For each unknown, whether it is free and has neither slope nor curvature."""
    slopes: Array
    """The slope `Bᵀg` of each direction, with zero in place of one that is only rounding error."""
    curvatures: Array
    """The magnitude of each curvature, raised to the least that can be told from zero."""
    uncancelled_share: Array
    """Each curvature, as a share of what it would be if its terms did not cancel."""
    is_singular: Array
    """For each direction, whether it has no curvature that this precision could show."""
    is_unresolved: Array
    """For each direction, whether it is so damped that only a longer column shows its curvature."""

    @property
    def is_flat(self) -> Array:
        """For each direction, whether no curvature has been seen along it."""
        return self.is_singular | self.is_unresolved


def row_maxima(matrix: Array) -> Array:
    return jnp.max(jnp.abs(matrix), axis=1)


def row_norms(matrix: Array) -> Array:
    """Return each row's 2-norm, scaled first since squares in physical units overflow float32."""
    largest = row_maxima(matrix)
    scaled = matrix / jnp.where(largest > 0, largest, 1)[:, None]
    return largest * jnp.sqrt(jnp.sum(scaled * scaled, axis=1))


def first_basis(x: Array) -> Array:
    """Return a diagonal basis with the magnitude of each unknown, or 1 where that is zero."""
    return jnp.where(x == 0, 1, jnp.abs(x))[:, None] * np.eye(x.size, dtype=x.dtype)


def first_curvatures(x: Array, value: Array, gradient: Array, projected: Array) -> Array:
    """Return a positive curvature for each column of `first_basis(x)`, to damp the first step.

    The Hessian's diagonal may be zero by chance. So the slopes, the value and the couplings between
    the unknowns set lower limits.
    """
    has_size, size = x != 0, jnp.abs(value)
    slopes = jnp.abs(jnp.where(has_size, x, 1) * gradient)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    # With this curvature, a step lowers the loss by its own size.
    from_slope = jnp.where(size > 0, slopes * (slopes / size) / 2, 0)
    own = jnp.maximum(jnp.abs(jnp.sum(projected * np.eye(x.size, dtype=x.dtype), 1)), from_slope)
    own = jnp.maximum(own, jnp.where(has_size, constants.FIRST_CURVATURE_SHARE * size, 0))
    # An unknown at zero has no size, so it borrows from those that it is coupled with.
    borrowed = jnp.where(has_size & (own > 0), projected * (projected / own), 0)
    own = jnp.where(has_size, own, jnp.maximum(own, jnp.max(borrowed, axis=1)))
    for stand_in in (jnp.maximum(slopes, row_maxima(projected)), size, 1):
        own = jnp.where(own > 0, own, stand_in)
    return own


def diagonalise(basis: Array, products: Array, projected: Array, factors: Array) -> Model:
    """Return the model in the rotated basis that makes `projected`, which is `Bᵀ·H·B`, diagonal.

    Each direction is first multiplied by its entry of `factors`.
    """
    largest = factors * jnp.max(jnp.abs(projected) * factors, axis=1)
    factors *= jax.lax.rsqrt(jnp.maximum(largest / constants.LARGEST_PROJECTED_ENTRY, 1))
    # LAPACK stores matrices by column, so the transpose needs no copy.
    scaled = (factors[:, None] * projected * factors).T
    curvatures, rotation = jnp.linalg.eigh(scaled, symmetrize_input=False)
    rotation *= factors[:, None]
    return Model(times(basis, rotation), times(products, rotation), curvatures)


def resolve(model: Model, value: Array, gradient: Array, is_held: Array, eps: float) -> Resolution:
    """Compare the model's slopes and curvatures with the rounding errors that they may have."""
    stiffness = jnp.where(is_held, 0, row_norms(model.products))
    # This is the root of the curvature that a direction would have if its terms did not cancel.
    gross = times(stiffness, jnp.abs(model.basis))
    size, slopes = jnp.abs(model.curvatures), times(gradient, model.basis)
    # A curvature has one error from the cancelling of its terms, and one from the eigensolver.
    singular = (constants.SINGULAR_ROUNDINGS * eps * gross) ** 2
    unresolved = constants.EIGENVALUE_ROUNDINGS * eps
    is_unused = (stiffness == 0) & (gradient == 0) & ~is_held
    # In a sum of squares, the terms of a slope add up to at most `gross` times the loss's root.
    rounding = eps * gross * jnp.sqrt(jnp.abs(value))
    is_weak = model.is_unstable & (
        size < constants.WEAK_ROUNDINGS * eps * jnp.maximum(gross * gross, 1)
    )
    return Resolution(
        stiffness=stiffness,
        is_unused=is_unused,
        slopes=jnp.where(is_weak & (jnp.abs(slopes) <= rounding), 0, slopes),
        curvatures=jnp.maximum(size, jnp.maximum(singular, unresolved)),
        uncancelled_share=size / (gross * gross),
        is_singular=((size <= singular) & (singular > unresolved)) | (gross == 0),
        is_unresolved=(size <= unresolved) & (singular <= unresolved),
    )
