"""Derivatives of a constrained solution, and of its multipliers.

For given multipliers, the solution minimises the merit function, and `derivatives` applies. The
multipliers in turn are where the constraints' residuals at that minimiser vanish. The Jacobian of
those residuals is symmetric, and near `−1/ρ` for penalties `ρ`, so a few steps of linear conjugate
gradients solve with it.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._constraints.merit import Weights, residuals, reweighted
from jaxcg._constraints.staging import Constraints
from jaxcg._solver import derivatives, hessian
from jaxcg._solver.derivatives import Found, Model


class _Optimum(NamedTuple):
    """A constrained solution, as a function of a change of its multipliers.

    The change is in units of `√ρ`, in which the Jacobian of the residuals is near the identity.
    """

    merit: Model
    """The merit function with the multipliers that were found."""
    constraints: Constraints
    """The rows and their limits."""
    weights: Weights
    """Those multipliers, and the penalties."""
    found: Found
    """The point at which the solve ended."""

    def in_own_units(self, change: Vector) -> Vector:
        return vectors.multiply(list(map(jnp.sqrt, self.weights.penalties)), change)

    def model(self, change: Vector) -> Model:
        objective = reweighted(self.merit.objective, self._weights(change))
        return self.merit._replace(objective=objective)

    def residual(self, change: Vector) -> Vector:
        """Return the scaled residuals at the minimiser for the changed multipliers."""
        rows = self.constraints.values(derivatives.solution(self.model(change), self.found))
        unscaled = residuals(self.constraints.limits, self._weights(change), rows)
        return vectors.negative(self.in_own_units(unscaled))

    def _weights(self, change: Vector) -> Weights:
        multipliers = vectors.add(self.weights.multipliers, self.in_own_units(change))
        return self.weights._replace(multipliers=multipliers)


def attach(
    merit: Model, constraints: Constraints, weights: Weights, found: Found, value: Array
) -> tuple[Vector, Array, Vector]:
    """Return the solution and the least `value`, with their derivatives attached.

    The third result is zeros that have the derivatives of the multipliers.
    """
    optimum = _Optimum(merit, constraints, weights, found)
    change = _root(optimum)
    x = derivatives.solution(optimum.model(change), found)
    value = derivatives.least_value(optimum.model(_stationary(change)), found._replace(x=x), value)
    return x, value, optimum.in_own_units(change)


# `lax.custom_root` would trace the residuals in every solve, and fails under `jacfwd` in JAX 0.12.
@jax.custom_jvp
def _root(optimum: _Optimum) -> Vector:
    """Return the change at which the residuals vanish. The solve has left it at zero."""
    return vectors.zeros_like(optimum.weights.penalties)


@partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    (optimum,), (tangent,) = primals, tangents
    change = _root(optimum)
    drift = derivatives.jvp_of_varying(lambda varied: varied.residual(change), optimum, tangent)
    _, jacobian = jax.linearize(optimum.residual, change)
    return change, vectors.negative(
        hessian.solve_symmetric(jacobian, drift, optimum.constraints.eps)
    )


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
