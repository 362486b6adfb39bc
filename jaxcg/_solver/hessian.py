"""Solving with the Hessian at a solution, by linear conjugate gradients on its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.vectors import Vector
from jaxcg._solver import constants

Operator = Callable[[Vector], Vector]


class System(NamedTuple):
    """The linear system of the Hessian `H` at a solution. Its leaves are real and of one dtype."""

    gradient: Operator
    """The gradient as a function of the point. Its derivative is `H`."""
    precondition: Operator
    """Multiplies a vector by an approximation of `H⁻¹`."""
    feasible: Operator
    """Shortens a move from `x` so that it stays within the bounds."""
    x: Vector
    """The solution."""
    eps: float
    """The machine epsilon of the gradient."""

    def hessian_at(self, x: Vector) -> Operator:
        """Return the function that multiplies a vector by the Hessian at `x`."""
        # Reverse mode, which `custom_vjp` supports. The Hessian is its own transpose.
        pull_back = jax.vjp(self.gradient, x)[1]
        return lambda vector: pull_back(vector)[0]


def solve(system: System, target: Vector, is_wanted: Array) -> Vector:
    """Return `H⁻¹ target` in a form that JAX can differentiate and transpose.

    It is NaN if the solve fails. Unless `is_wanted`, it is zero and takes no step.
    """

    def if_wanted(hessian: Operator, target: Vector) -> Vector:
        target = [jnp.where(is_wanted, leaf, 0) for leaf in target]
        return _solve(hessian, system.precondition, target, system.eps)

    hessian = system.hessian_at(system.x)
    return jax.lax.custom_linear_solve(hessian, target, if_wanted, symmetric=True)


def solve_symmetric(product: Operator, target: Vector, eps: float) -> Vector:
    """Solve as `solve` does, with a positive semidefinite matrix that needs no preconditioner."""

    def solved(product: Operator, target: Vector) -> Vector:
        return _solve(product, lambda vector: vector, target, eps)

    return jax.lax.custom_linear_solve(product, target, solved, symmetric=True)


def is_regular(system: System, is_held: Vector) -> Array:
    """Return whether the Hessian is invertible, and would be much the same at the exact solution.

    A singular system can still have a solution, which is then not the derivative. One with a random
    right side has none. Its solution also points where the curvature is least, and there a Newton
    step must leave the curvature nearly as it is. The entries that `is_held` marks take no part.
    """
    x, gradient = jax.lax.stop_gradient((system.x, system.gradient(system.x)))
    hessian, keys = system.hessian_at(x), jax.random.split(jax.random.key(0), len(x))
    noise = [
        jnp.where(held, 0, 0 * leaf + jax.random.normal(key, leaf.shape, leaf.dtype))
        for key, leaf, held in zip(keys, x, is_held, strict=True)
    ]
    softest = jax.lax.stop_gradient(_solve(hessian, system.precondition, noise, system.eps))
    newton = _linear_cg(
        hessian, system.precondition, gradient, constants.ROUGH_TOLERANCE, constants.ROUGH_STEPS
    )
    move = jax.lax.stop_gradient(system.feasible(vectors.negative(newton)))
    refined = system.hessian_at([a + b for a, b in zip(x, move, strict=True)])
    curvature = vectors.dot(softest, noise)
    change = vectors.dot(softest, refined(softest)) - curvature
    return jax.lax.stop_gradient(jnp.abs(change) <= constants.MOST_CURVATURE_CHANGE * curvature)


def _solve(hessian: Operator, precondition: Operator, target: Vector, eps: float) -> Vector:
    """Return `H⁻¹ target`, or NaN if the true residual shows that it was not found."""
    largest = vectors.norm(target, jnp.inf)
    size = jnp.where(largest > 0, largest, 1)
    target = vectors.scale(1 / size, target)
    steps = min(
        constants.LINEAR_STEPS_PER_UNKNOWN * vectors.real_size(target)
        + constants.EXTRA_LINEAR_STEPS,
        constants.MOST_LINEAR_STEPS,
    )
    answer = _linear_cg(hessian, precondition, target, eps**constants.LINEAR_AIM_EXPONENT, steps)
    miss = vectors.norm(vectors.subtract(hessian(answer), target), jnp.inf)
    is_found = (miss <= eps**constants.LINEAR_FAILURE_EXPONENT) | (largest == 0)
    return [jnp.where(is_found, leaf, jnp.nan) for leaf in vectors.scale(size, answer)]


class _Iterate(NamedTuple):
    """The state of linear conjugate gradients."""

    answer: Vector
    """The approximation of `H⁻¹ target`."""
    residual: Vector
    """`target − H answer`, as the recurrence has it."""
    direction: Vector
    """The direction of the last step."""
    square: Array
    """`r·Pr` for the residual `r` before that step and the preconditioner `P`."""
    steps: Array
    """The number of steps so far."""


def _linear_cg(
    hessian: Operator, precondition: Operator, target: Vector, tol: float, most_steps: int
) -> Vector:
    """Return about `H⁻¹ target`, once the relative residual is `tol` or the steps have run out."""

    def goes_on(old: _Iterate) -> Array:
        return (vectors.dot(old.residual, old.residual) > enough) & (old.steps < most_steps)

    def step(old: _Iterate) -> _Iterate:
        preconditioned = precondition(old.residual)
        square = vectors.dot(old.residual, preconditioned)
        direction = vectors.add_scaled(preconditioned, square / old.square, old.direction)
        product = hessian(direction)
        length = square / vectors.dot(direction, product)
        answer = vectors.add_scaled(old.answer, length, direction)
        residual = vectors.add_scaled(old.residual, -length, product)
        return _Iterate(answer, residual, direction, square, old.steps + 1)

    enough, zeros = tol**2 * vectors.dot(target, target), vectors.zeros_like(target)
    start = _Iterate(zeros, target, zeros, jnp.ones_like(enough), jnp.int32(0))
    return shards.while_loop(goes_on, step, start).answer
