"""Derivatives of a constrained solution, and of its multipliers.

For given multipliers, the solution minimises the merit function, and `derivatives` applies. The
multipliers in turn are where the constraints' residuals at that minimiser vanish. The Jacobian of
those residuals is symmetric, and near `−1/ρ` for penalties `ρ`, so a few steps of linear conjugate
gradients solve with it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._constraints.merit import Weights, residuals, reweighted
from jaxcg._constraints.staging import Constraints
from jaxcg._solver import derivatives, hessian
from jaxcg._solver.derivatives import Found, Model


def attach(
    merit: Model, constraints: Constraints, weights: Weights, found: Found, value: Array
) -> tuple[Vector, Array, Vector]:
    """Return the solution and the least `value`, with their derivatives attached.

    The third result is zeros that have the derivatives of the multipliers.
    """
    roots = list(map(jnp.sqrt, weights.penalties))

    def changed(change: Vector) -> Weights:
        """Return the weights with `change·√ρ` added to their multipliers.

        In these units the Jacobian of the residuals is near minus the identity.
        """
        scaled = vectors.multiply(roots, change)
        return weights._replace(multipliers=vectors.add(weights.multipliers, scaled))

    def model(change: Vector) -> Model:
        return merit._replace(objective=reweighted(merit.objective, changed(change)))

    def residual(change: Vector) -> Vector:
        rows = constraints.values(derivatives.solution(model(change), found))
        return vectors.negative(
            vectors.multiply(roots, residuals(constraints.limits, changed(change), rows))
        )

    def solve(product: Callable[[Vector], Vector], target: Vector) -> Vector:
        return hessian.solve_symmetric(product, target, constraints.eps)

    # The multipliers have been found already, so the root is a change of zero.
    change = jax.lax.custom_root(residual, vectors.zeros_like(roots), lambda _, zero: zero, solve)
    x = derivatives.solution(model(change), found)
    value = derivatives.least_value(model(_stationary(change)), found._replace(x=x), value)
    return x, value, vectors.multiply(roots, change)


@jax.custom_jvp
def _stationary(change: Vector) -> Vector:
    """Return `change`, with a first derivative of zero.

    The least value is stationary in the multipliers, so its first derivative needs none of theirs,
    which may not exist. A second derivative still sees them.
    """
    return change


@_stationary.defjvp
def _stationary_jvp(primals: Any, _: Any) -> tuple[Vector, Vector]:
    return primals[0], list(map(jnp.zeros_like, primals[0]))
