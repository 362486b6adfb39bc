"""Solving with the Hessian at a solution, by linear conjugate gradients on its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.vectors import Vector

Operator = Callable[[Vector], Vector]

# The solve aims at four fifths of the digits, and has failed if its residual has under a third.
_AIM_EXPONENT, _FAILURE_EXPONENT = 0.8, 0.35
# Rounding makes a badly conditioned system take several times n steps.
_STEPS_PER_UNKNOWN, _LEAST_STEPS, _MOST_STEPS = 10, 100, 20_000
# The way to the exact solution is needed only roughly, and may change a curvature by a tenth.
_ROUGH_TOLERANCE, _ROUGH_STEPS, _MOST_DRIFT = 1e-2, 200, 0.1


class System(NamedTuple):
    """Its vectors have real leaves of one dtype."""

    gradient: Operator
    precondition: Operator
    feasible: Operator
    """Shortens a move from `x` so that it stays within the bounds."""
    x: Vector
    eps: float

    def hessian_at(self, x: Vector) -> Operator:
        # Reverse mode, which `custom_vjp` supports. The Hessian is its own transpose.
        pull_back = jax.vjp(self.gradient, x)[1]
        return lambda vector: pull_back(vector)[0]


def solve(system: System, target: Vector, is_wanted: Array) -> Vector:
    """`H⁻¹ target`, differentiable and transposable."""

    def if_wanted(hessian: Operator, target: Vector) -> Vector:
        target = [jnp.where(is_wanted, leaf, 0) for leaf in target]
        return _solve(hessian, system.precondition, target, system.eps)

    hessian = system.hessian_at(system.x)
    return jax.lax.custom_linear_solve(hessian, target, if_wanted, symmetric=True)


def solve_symmetric(product: Operator, target: Vector, eps: float) -> Vector:
    """The same for another positive semidefinite matrix, which needs no preconditioner."""

    def solved(product: Operator, target: Vector) -> Vector:
        return _solve(product, lambda vector: vector, target, eps)

    return jax.lax.custom_linear_solve(product, target, solved, symmetric=True)


def is_regular(system: System, is_held: Vector) -> Array:
    """Whether the Hessian is invertible, and would be much the same at the exact solution.

    A singular system can still have a solution, which is then not the derivative. One with a
    random right side has none. Its solution also points where the curvature is least, and there
    a Newton step must leave the curvature nearly as it is.
    """
    x, gradient = jax.lax.stop_gradient((system.x, system.gradient(system.x)))
    hessian, keys = system.hessian_at(x), jax.random.split(jax.random.key(0), len(x))
    noise = [
        jnp.where(held, 0, 0 * leaf + jax.random.normal(key, leaf.shape, leaf.dtype))
        for key, leaf, held in zip(keys, x, is_held, strict=True)
    ]
    softest = jax.lax.stop_gradient(_solve(hessian, system.precondition, noise, system.eps))
    newton = _linear_cg(hessian, system.precondition, gradient, _ROUGH_TOLERANCE, _ROUGH_STEPS)
    move = jax.lax.stop_gradient(system.feasible(vectors.negative(newton)))
    refined = system.hessian_at([a + b for a, b in zip(x, move, strict=True)])
    curvature = vectors.dot(softest, noise)
    drift = vectors.dot(softest, refined(softest)) - curvature
    return jax.lax.stop_gradient(jnp.abs(drift) <= _MOST_DRIFT * curvature)


def _solve(hessian: Operator, precondition: Operator, target: Vector, eps: float) -> Vector:
    """`H⁻¹ target`, or NaN if the true residual shows that it was not found."""
    largest = vectors.norm(target, jnp.inf)
    size = jnp.where(largest > 0, largest, 1)
    target = vectors.scale(1 / size, target)
    steps = min(_STEPS_PER_UNKNOWN * vectors.real_size(target) + _LEAST_STEPS, _MOST_STEPS)
    answer = _linear_cg(hessian, precondition, target, eps**_AIM_EXPONENT, steps)
    miss = vectors.norm(vectors.subtract(hessian(answer), target), jnp.inf)
    is_found = (miss <= eps**_FAILURE_EXPONENT) | (largest == 0)
    return [jnp.where(is_found, leaf, jnp.nan) for leaf in vectors.scale(size, answer)]


def _linear_cg(
    hessian: Operator, precondition: Operator, target: Vector, tol: float, most_steps: int
) -> Vector:
    def goes_on(carry: tuple[Vector, Vector, Vector, Array, Array]) -> Array:
        _, residual, _, _, steps = carry
        return (vectors.dot(residual, residual) > enough) & (steps < most_steps)

    def step(
        carry: tuple[Vector, Vector, Vector, Array, Array],
    ) -> tuple[Vector, Vector, Vector, Array, Array]:
        answer, residual, direction, square, steps = carry
        preconditioned = precondition(residual)
        new_square = vectors.dot(residual, preconditioned)
        direction = vectors.add_scaled(preconditioned, new_square / square, direction)
        product = hessian(direction)
        length = new_square / vectors.dot(direction, product)
        answer = vectors.add_scaled(answer, length, direction)
        return (
            answer,
            vectors.add_scaled(residual, -length, product),
            direction,
            new_square,
            steps + 1,
        )

    enough, zeros = tol**2 * vectors.dot(target, target), vectors.zeros_like(target)
    start = zeros, target, zeros, jnp.ones_like(enough), jnp.int32(0)
    return shards.while_loop(goes_on, step, start)[0]
