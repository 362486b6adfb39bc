"""The quadratic model of the loss, kept in a basis in which its Hessian is diagonal.

The basis `B` is scaled so that `B·Bᵀ` is the inverse of the damped Hessian. The next Hessian is
taken as `Bᵀ(H·B)`, which is then close to the identity. That is as accurate as a Jacobian, whereas
`H` itself has the square of a Jacobian's condition number, and in float32 loses its flat
directions. It also makes the basis the memory of the damping: a direction whose curvature vanishes
keeps a share of what it had, so no step is much longer than the one before.

Vectors here are flat real arrays. An index `j` runs over the basis, and `i` over the unknowns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import times

# At first, to change an unknown by its own size is taken to change the loss by this share or more.
_FIRST_SHARE = 0.03
# No entry of a projected Hessian may exceed this, so that its small eigenvalues keep their digits.
_LARGEST_ENTRY = 2.0
# An eigenvalue below so many roundings of the largest is known only to be small.
_EIGENVALUE_ROUNDINGS = 30
# A direction is singular if its terms cancel to within so many roundings.
_SINGULAR_ROUNDINGS = 8
# Below so many roundings of its terms, a curvature cannot keep noise in the slope from a long step.
_WEAK_ROUNDINGS = 100
# A curvature is stable if it is within this share of the last one.
_STABLE = 0.25


@stored_as("basis products curvatures")
class Model(NamedTuple):
    basis: Array
    """`B`, with a direction in each column."""
    products: Array
    """`H·B`"""
    curvatures: Array
    """The diagonal of `Bᵀ·H·B`, whose other entries are zero. Negative ones come first."""

    def whitened(self, curvatures: Array) -> "Model":
        """The same model, in the basis in which the given curvatures would be 1."""
        factors = jax.lax.rsqrt(curvatures)
        return Model(self.basis * factors, self.products * factors, self.curvatures / curvatures)

    @property
    def is_unstable(self) -> Array:
        """For a model that was taken in a basis which whitened the last one."""
        return ~(jnp.abs(self.curvatures - 1) <= _STABLE)


class Resolution(NamedTuple):
    """What rounding leaves of a model's slopes and curvatures."""

    stiffness: Array
    """For each unknown, about the root of the Hessian's diagonal. It is zero for a held one."""
    is_unused: Array
    """Whether a free unknown has neither slope nor curvature."""
    slopes: Array
    """`Bᵀg`, with zero in place of what is mere rounding."""
    curvatures: Array
    """Their absolute values, raised to the least that can be told from zero."""
    share_left: Array
    """The curvature, as a share of what it would be if its terms did not cancel."""
    is_singular: Array
    """Whether the direction has no curvature that this precision could show."""
    is_unresolved: Array
    """Whether the direction is so damped that only a longer basis vector can show its curvature."""

    @property
    def is_flat(self) -> Array:
        return self.is_singular | self.is_unresolved


def row_maxima(matrix: Array) -> Array:
    return jnp.max(jnp.abs(matrix), axis=1)


def row_norms(matrix: Array) -> Array:
    """Without the squares, which overflow float32 in physical units."""
    largest = row_maxima(matrix)
    scaled = matrix / jnp.where(largest > 0, largest, 1)[:, None]
    return largest * jnp.sqrt(jnp.sum(scaled * scaled, axis=1))


def first_basis(x: Array) -> Array:
    return jnp.where(x == 0, 1, jnp.abs(x))[:, None] * np.eye(x.size, dtype=x.dtype)


def first_curvatures(x: Array, value: Array, gradient: Array, projected: Array) -> Array:
    """A positive curvature for each column of `first_basis(x)`, to damp the first step with.

    The Hessian's own diagonal may be zero by chance, so the other terms stand in for it.
    """
    has_size, size = x != 0, jnp.abs(value)
    slopes = jnp.abs(jnp.where(has_size, x, 1) * gradient)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    # With this curvature, a step lowers the loss by its own size.
    from_slope = jnp.where(size > 0, slopes * (slopes / size) / 2, 0)
    own = jnp.maximum(jnp.abs(jnp.sum(projected * np.eye(x.size, dtype=x.dtype), 1)), from_slope)
    own = jnp.maximum(own, jnp.where(has_size, _FIRST_SHARE * size, 0))
    # An unknown at zero has no size, so it borrows from those that it is coupled with.
    borrowed = jnp.where(has_size & (own > 0), projected * (projected / own), 0)
    own = jnp.where(has_size, own, jnp.maximum(own, jnp.max(borrowed, axis=1)))
    for stand_in in (jnp.maximum(slopes, row_maxima(projected)), size, 1):
        own = jnp.where(own > 0, own, stand_in)
    return own


def diagonalise(basis: Array, products: Array, projected: Array, factors: Array) -> Model:
    """`projected` is `Bᵀ·H·B`. Each direction is first multiplied by its factor."""
    largest = factors * jnp.max(jnp.abs(projected) * factors, axis=1)
    factors *= jax.lax.rsqrt(jnp.maximum(largest / _LARGEST_ENTRY, 1))
    # LAPACK stores matrices by column, so the transpose needs no copy.
    scaled = (factors[:, None] * projected * factors).T
    curvatures, rotation = jnp.linalg.eigh(scaled, symmetrize_input=False)
    rotation *= factors[:, None]
    return Model(times(basis, rotation), times(products, rotation), curvatures)


def resolve(model: Model, value: Array, gradient: Array, is_held: Array, eps: float) -> Resolution:
    stiffness = jnp.where(is_held, 0, row_norms(model.products))
    # The root of the curvature that a direction would have if its terms did not cancel.
    gross = times(stiffness, jnp.abs(model.basis))
    size, slopes = jnp.abs(model.curvatures), times(gradient, model.basis)
    singular, unresolved = (_SINGULAR_ROUNDINGS * eps * gross) ** 2, _EIGENVALUE_ROUNDINGS * eps
    is_unused = (stiffness == 0) & (gradient == 0) & ~is_held
    # In a sum of squares, the terms of a slope add up to at most `gross` times the loss's root.
    rounding = eps * gross * jnp.sqrt(jnp.abs(value))
    is_weak = model.is_unstable & (size < _WEAK_ROUNDINGS * eps * jnp.maximum(gross * gross, 1))
    return Resolution(
        stiffness=stiffness,
        is_unused=is_unused,
        slopes=jnp.where(is_weak & (jnp.abs(slopes) <= rounding), 0, slopes),
        curvatures=jnp.maximum(size, jnp.maximum(singular, unresolved)),
        share_left=size / (gross * gross),
        is_singular=((size <= singular) & (singular > unresolved)) | (gross == 0),
        is_unresolved=(size <= unresolved) & (singular <= unresolved),
    )
