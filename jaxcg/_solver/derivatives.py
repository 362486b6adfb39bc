"""Derivatives of the solution, by the implicit function theorem.

At a solution `g(x, θ) = 0`, so `dx = −H⁻¹ (∂g/∂θ) dθ`. An entry on a bound follows that bound, and
the others solve the reduced system. Where the theorem does not hold, because the solve did not
converge or the Hessian is singular, the derivative is NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcg._base import shards, vectors
from jaxcg._base.vectors import Vector
from jaxcg._iteration.space import Space
from jaxcg._problem.objective import Objective
from jaxcg._run.seam import Scaling
from jaxcg._solver import hessian


class Model(NamedTuple):
    """Its arrays are what the solution is a function of."""

    objective: Objective
    space: Space


class Found(NamedTuple):
    """What the loop found. No derivative goes through it."""

    x: Vector
    gradient: Vector
    converged: Array
    scaling: Scaling


@jax.custom_jvp
def solution(model: Model, found: Found) -> Vector:
    """The point, as a function of the arrays that the objective and the bounds use."""
    return found.x


@partial(solution.defjvp, symbolic_zeros=True)
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    model, found = primals
    x = solution(model, found)
    units, multilevel = found.scaling.units or _ones_like(found.x), found.scaling.multilevel
    basis: Any = found.scaling.basis
    stays = _stays(model, found)
    origin = vectors.zeros_like(units)

    def point(model: Model, move: Vector) -> Vector:
        """`move` is in the solver's units, in which the Hessian is far better conditioned."""
        moved = [a + u * m for a, u, m in zip(vectors.to_real(x), units, move, strict=True)]
        return model.space.taken_from_bounds(vectors.from_parts(moved, x), found.x, found.gradient)

    def residual(model: Model, move: Vector) -> Vector:
        gradient = vectors.to_real(model.objective.gradient(point(model, move)))
        leaves = zip(stays, move, units, gradient, strict=True)
        return [jnp.where(is_held, m, u * g) for is_held, m, u, g in leaves]

    def precondition(vector: Vector) -> Vector:
        if multilevel is None and basis is None:
            whole = vectors.from_parts(vector, vectors.widen(x))
            return vectors.to_real(model.space.precondition(x, whole))
        gradient = [jnp.where(s, 0, v / u) for s, v, u in zip(stays, vector, units, strict=True)]
        if multilevel is None:
            flat, unflatten = vectors.join(gradient)
            move = unflatten(vectors.times(basis, vectors.times(flat, basis)))
        else:
            move = vectors.to_real(multilevel.times(vectors.from_parts(gradient, vectors.widen(x))))
        leaves = zip(stays, vector, move, units, strict=True)
        return [jnp.where(s, v, m / u) for s, v, m, u in leaves]

    def feasible(move: Vector) -> Vector:
        if not model.space.has_bounds:
            return move
        whole = vectors.from_parts(vectors.multiply(units, move), vectors.widen(x))
        cut = vectors.to_real(model.space.shorten(x, [2 * leaf for leaf in whole]))
        return [c / (2 * u) for c, u in zip(cut, units, strict=True)]

    eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in vectors.widen(x))
    system = hessian.System(partial(residual, model), precondition, feasible, origin, eps)
    is_valid = found.converged & hessian.is_regular(system, stays)

    def change(along: Callable[..., Any]) -> Vector:
        move = hessian.solve(system, along(lambda a: residual(a, origin)), is_valid)
        free = vectors.from_parts(vectors.multiply(units, vectors.negative(move)), x)
        if not model.space.has_bounds:
            return free
        fixed = jax.lax.stop_gradient(x)
        held = along(lambda a: a.space.taken_from_bounds(fixed, found.x, found.gradient))
        return [a + b for a, b in zip(free, held, strict=True)]

    return x, _if_valid(is_valid, change, model, tangents[0], x)


@jax.custom_jvp
def least_value(model: Model, found: Found, known: Array) -> Array:
    """The `known` value at the solution. It is stationary in `x`, so no solve is needed."""
    return known


@partial(least_value.defjvp, symbolic_zeros=True)
def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    model, found, known = primals

    def value_at_solution(model: Model) -> Array:
        x = model.space.taken_from_bounds(found.x, found.x, found.gradient)
        return model.objective.value(x)[0]

    def change(along: Callable[..., Any]) -> Array:
        return along(value_at_solution)

    try:
        tangent = _if_valid(found.converged, change, model, tangents[0], known)
    except ValueError:  # JAX cannot differentiate a callback, and `x` may be all that is wanted.
        never = found.converged & False
        tangent = _if_valid(never, lambda _: jnp.zeros_like(known), model, tangents[0], known)
    return least_value(*primals), tangent


@jax.custom_jvp
def gradient(model: Model, x: Vector, converged: Array, known: Vector) -> Vector:
    """Return the `known` gradient at the solution `x`, as a function of the model and of `x`.

    Without bounds and constraints it is zero whatever the model, and so has no need of this.
    """
    return known


@partial(gradient.defjvp, symbolic_zeros=True)
def _gradient_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    model, x, converged, known = primals

    def real_gradient(model: Model, parts: Vector) -> Vector:
        return vectors.to_real(model.objective.gradient(vectors.from_parts(parts, x)))

    parts = vectors.to_real(x)
    moves = vectors.to_real(
        [jnp.zeros_like(v) if _is_zero(t) else t for v, t in zip(x, tangents[1], strict=True)]
    )

    def change(along: Callable[..., Any]) -> Vector:
        # The Hessian is its own transpose, and `custom_vjp` supports reverse mode alone.
        (by_move,) = jax.vjp(partial(real_gradient, model), parts)[1](_masked(converged, moves))
        by_model = along(lambda varied: real_gradient(varied, parts))
        return vectors.from_parts(vectors.add(by_move, by_model), known)

    return gradient(*primals), _if_valid(converged, change, model, tangents[0], known)


def aux(model: Model, x: Vector, converged: Array, known: Any) -> Any:
    """The `known` aux data at the solution."""
    return None if known is None else _aux(model, x, converged, known)


@jax.custom_jvp
def _aux(model: Model, x: Vector, converged: Array, known: Any) -> Any:
    return known


@partial(_aux.defjvp, symbolic_zeros=True)
def _aux_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    model, x, converged, _ = primals
    # Where the solve failed, the tangent of `x` says so.
    masked = _masked(converged, tangents[0]), tangents[1]
    change = _jvp(lambda both: both[0].objective.value(both[1])[1], (model, x), masked)
    return _aux(*primals), change


def _ones_like(x: Vector) -> Vector:
    return [leaf + 1 for leaf in vectors.zeros_like(jax.lax.stop_gradient(vectors.to_real(x)))]


def _stays(model: Model, found: Found) -> Vector:
    """The entries that are no part of the linear system: those on a bound, and those of a grid or
    mesh that the loss ignores, such as a masked boundary. They would make the Hessian singular."""
    is_held, multilevel = _is_held(model, found), found.scaling.multilevel
    if multilevel is None:
        return is_held
    objective, x = jax.lax.stop_gradient((model.objective, found.x))
    random = vectors.random_like(vectors.parts(vectors.widen(x)), jnp.int32(0))
    (response,) = jax.vjp(objective.gradient, x)[1](vectors.from_parts(random, vectors.widen(x)))
    leaves = zip(is_held, multilevel.seemed_unused(), vectors.parts(response), strict=True)
    return [held | (seemed_unused & (change == 0)) for held, seemed_unused, change in leaves]


def _is_held(model: Model, found: Found) -> Vector:
    pairs = zip(model.space.is_on_bound(found.x), found.x, strict=True)
    return [flag[None] if jnp.iscomplexobj(leaf) else flag for flag, leaf in pairs]


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def _masked(keep: Array, tangents: Any) -> Any:
    return jax.tree.map(lambda t: t if _is_zero(t) else jnp.where(keep, t, 0), tangents)


def _jvp(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """Along just the leaves that vary. Another may have no derivative, or an infinite one."""
    leaves, structure = jax.tree.leaves(primal), jax.tree.structure(primal)
    changes = {i: t for i, t in enumerate(jax.tree.leaves(tangent)) if not _is_zero(t)}

    def of_varying(varying: dict[int, Array]) -> Any:
        return function(
            jax.tree.unflatten(structure, [varying.get(i, v) for i, v in enumerate(leaves)])
        )

    return jax.jvp(of_varying, ({i: leaves[i] for i in changes},), (changes,))[1]


def _if_valid(
    is_valid: Array, change: Callable[..., Any], model: Model, tangent: Any, like: Any
) -> Any:
    """`change(along)` if it is valid, where `along(f)` is the derivative of `f(model)`.

    Otherwise NaN, unless that is multiplied by zero. A failed solve that the caller has masked out
    of a batch then leaves the others' gradient as it is.
    """
    kept = _masked(is_valid, tangent)
    valid = change(lambda function: _jvp(function, model, kept))
    lost = [t for t in jax.tree.leaves(_masked(~is_valid, tangent)) if not _is_zero(t)]
    if not lost:
        return valid
    total = vectors.total([jnp.real(_nan_unless_zero(t)) for t in lost])

    def of_leaf(leaf: Array, primal: Array) -> Array:
        spread = jnp.zeros_like(leaf) + total.astype(leaf.dtype)
        return jnp.where(
            is_valid, leaf, _nan_unless_zero(shards.vary(spread, shards.varying_axes(primal)))
        )

    return jax.tree.map(of_leaf, valid, like)


def _nan_unless_zero(tangent: Array) -> Array:
    """Posing as the solution of a linear system, so that reverse mode applies it as it is."""

    def spoil(_: Any, t: Array) -> Array:
        return jnp.where(t == 0, t, jnp.nan)

    return jax.lax.custom_linear_solve(lambda t: t, tangent, spoil, symmetric=True)
