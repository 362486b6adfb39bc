"""The inverse Hessian and the standard errors, from the last model."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.vectors import times
from jaxcg._newton.model import Model, row_norms


def invert(model: Model, is_flat: Array, is_held: Array) -> tuple[Array, Array]:
    """Return the inverse Hessian, and the square roots of its diagonal.

    `is_flat` marks directions of the basis, and `is_held` unknowns that a bound holds. A held
    unknown has zero variance. One that mostly moves along flat directions is *undetermined*: it has
    an infinite variance, and no covariance with another. The others get the variance that is left
    when the flat directions are fixed.
    """
    # The inverse is `factor·factorᵀ`.
    factor = jnp.where(is_flat, 0, model.basis / jnp.sqrt(model.curvatures))
    errors = row_norms(factor)
    is_undetermined = (row_norms(jnp.where(is_flat, model.basis, 0)) > errors) & ~is_held
    factor = jnp.where((is_undetermined | is_held)[:, None], 0, factor)
    is_infinite = np.eye(is_flat.size, dtype=bool) & is_undetermined
    inverse = jnp.where(is_infinite, jnp.inf, times(factor, factor.T))
    return inverse, jnp.where(is_undetermined, jnp.inf, jnp.where(is_held, 0, errors))
