"""The inverse Hessian and the standard errors, from the last model."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.vectors import times
from jaxcg._newton.model import Model, row_norms


def invert(model: Model, is_flat: Array, is_held: Array) -> tuple[Array, Array]:
    """The inverse Hessian and the roots of its diagonal.

    An unknown that mostly moves along flat directions has an infinite variance, and no covariance
    with another. The others get what is left when those directions are fixed.
    """
    roots = jnp.where(is_flat, 0, model.basis / jnp.sqrt(model.curvatures))
    errors = row_norms(roots)
    is_undetermined = (row_norms(jnp.where(is_flat, model.basis, 0)) > errors) & ~is_held
    roots = jnp.where((is_undetermined | is_held)[:, None], 0, roots)
    is_infinite = np.eye(is_flat.size, dtype=bool) & is_undetermined
    inverse = jnp.where(is_infinite, jnp.inf, times(roots, roots.T))
    return inverse, jnp.where(is_undetermined, jnp.inf, jnp.where(is_held, 0, errors))
