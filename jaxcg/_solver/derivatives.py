"""Derivatives of the solution, by the implicit function theorem.

At a solution `g(x, θ) = 0`, so `dx = −H⁻¹ (∂g/∂θ) dθ`. Where that does not hold, because the solve
did not converge or the Hessian is singular, the derivative is NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg
from jax.sharding import auto_axes, explicit_axes, use_abstract_mesh

from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.vectors import Vector

Operator = Callable[[Vector], Vector]


@jax.custom_jvp
def solution(algorithm: Algorithm, x: Vector, converged: Array) -> Vector:
    """`x`, as a function of the arrays that the objective uses."""
    return x


@solution.defjvp
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    algorithm, x, converged = primals
    x = solution(algorithm, x, converged)
    real_x = vectors.to_real(x)

    def gradient(algorithm: Any, real_x: Vector) -> Vector:
        return vectors.to_real(algorithm.objective.with_gradient(vectors.from_real(real_x, x))[2])

    def precondition(vector: Vector) -> Vector:
        like = vectors.widen(x)
        return vectors.to_real(algorithm.space.precondition(x, vectors.from_real(vector, like)))

    def hessian_at(real_x: Vector) -> Operator:
        # Reverse mode, which `custom_vjp` supports. The Hessian is its own transpose.
        pull_back = jax.vjp(lambda point: gradient(algorithm, point), real_x)[1]
        return lambda vector: pull_back(vector)[0]

    unit = max(float(jnp.finfo(leaf.dtype).eps) for leaf in vectors.widen(x))
    residual, push = jax.jvp(lambda a: gradient(a, real_x), (algorithm,), (tangents[0],))
    is_regular = _is_regular(hessian_at, precondition, real_x, residual, unit)

    def solve(hessian: Operator, target: Vector) -> Vector:
        return _solve(hessian, precondition, target, unit)

    change = jax.lax.custom_linear_solve(hessian_at(real_x), push, solve, symmetric=True)
    sign = -_one_or_nan(converged & is_regular, real_x[0].dtype)
    return x, vectors.from_real(vectors.scale(sign, change), x)


@jax.custom_jvp
def value(algorithm: Algorithm, x: Vector, converged: Array, known: Array) -> Array:
    """The `known` value at the solution. It is stationary in `x`, so no solve is needed."""
    return known


@value.defjvp
def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    algorithm, x, converged, known = primals
    change = jax.jvp(lambda a: a.objective.value(x)[0], (algorithm,), (tangents[0],))[1]
    return value(*primals), change * _one_or_nan(converged, known.dtype)


@jax.custom_jvp
def aux(algorithm: Algorithm, x: Vector, known: Any) -> Any:
    """The `known` aux data at the solution."""
    return known


@aux.defjvp
def _aux_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    change = jax.jvp(lambda a, x: a.objective.value(x)[1], primals[:2], tangents[:2])[1]
    return aux(*primals), change


def _solve(hessian: Operator, precondition: Operator, target: Vector, unit: float) -> Vector:
    """`H⁻¹ target`, or NaN if the true residual shows that it was not found."""
    largest = vectors.norm(target, jnp.inf)
    size = jnp.where(largest > 0, largest, 1)
    target = vectors.scale(1 / size, target)
    maxiter = min(10 * vectors.real_size(target) + 100, 20_000)
    answer = _linear_cg(hessian, precondition, target, unit**0.8, maxiter)
    miss = vectors.norm(vectors.subtract(hessian(answer), target), jnp.inf)
    return vectors.scale(size * _one_or_nan(miss <= unit**0.35, size.dtype), answer)


def _linear_cg(
    hessian: Operator, precondition: Operator, target: Vector, tol: float, maxiter: int
) -> Vector:
    def solve(hessian: Operator, precondition: Operator, target: Vector) -> Vector:
        return cg(hessian, target, tol=tol, maxiter=maxiter, M=precondition)[0]

    shardings = [jax.typeof(leaf).sharding for leaf in target]
    mesh = next((sharding.mesh for sharding in shardings if any(sharding.spec)), None)
    if mesh is None:
        return solve(hessian, precondition, target)
    # The inner products of `cg` refuse explicit mesh axes, while the objective may need them.
    axes, specs = mesh.explicit_axes, [sharding.spec for sharding in shardings]
    operators = [explicit_axes(f, axes=axes, in_sharding=(specs,)) for f in (hessian, precondition)]
    with use_abstract_mesh(mesh):
        return auto_axes(partial(solve, *operators), axes=axes, out_sharding=specs)(target)


def _is_regular(
    hessian_at: Callable[[Vector], Operator],
    precondition: Operator,
    x: Vector,
    gradient: Vector,
    unit: float,
) -> Array:
    """Whether the Hessian is invertible, and would be much the same at the exact solution.

    A singular system can still have a solution, which is then not the derivative. One with a
    random right side has none. Its solution also points where the curvature is least, and there
    a Newton step must leave the curvature nearly as it is.
    """
    x, gradient = jax.lax.stop_gradient((x, gradient))
    hessian = hessian_at(x)
    keys = jax.random.split(jax.random.key(0), len(x))
    noise = [
        0 * leaf + jax.random.normal(key, leaf.shape, leaf.dtype)
        for key, leaf in zip(keys, x, strict=True)
    ]
    softest = jax.lax.stop_gradient(_solve(hessian, precondition, noise, unit))
    newton = _linear_cg(hessian, precondition, gradient, 1e-2, 200)
    refined = hessian_at(vectors.subtract(x, jax.lax.stop_gradient(newton)))
    drift = vectors.dot(softest, refined(softest)) / vectors.dot(softest, noise) - 1
    return jnp.abs(drift) < 0.1


def _one_or_nan(condition: Array, dtype: Any) -> Array:
    return jnp.where(condition, 1, jnp.nan).astype(dtype)
