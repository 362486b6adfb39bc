"""Derivatives of the solution, by the implicit function theorem.

At a solution `g(x, θ) = 0`, so `dx = −H⁻¹ (∂g/∂θ) dθ`. An entry on a bound follows that bound, and
the others solve the reduced system. Where the theorem does not hold, because the solve did not
converge or the Hessian is singular, the derivative is NaN.

Each public function returns a value that the solver has already found, with a rule for its
derivative attached. So nothing more is computed unless a derivative is taken.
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
    """The problem. Its arrays are the `θ` of which the solution is a function."""

    objective: Objective
    """The objective, with its data."""
    space: Space
    """The bounds and the preconditioner."""


class Found(NamedTuple):
    """What the solver found. No derivative goes through it."""

    x: Vector
    """The solution."""
    gradient: Vector
    """The gradient there, which tells against which of two equal bounds an entry presses."""
    converged: Array
    """Whether the solve succeeded."""
    scaling: Scaling
    """What the solver has learned of the Hessian, which preconditions the linear solve."""


@jax.custom_jvp
def solution(model: Model, found: Found) -> Vector:
    """Return the solution, as a function of the arrays that the objective and the bounds use."""
    return found.x


@partial(solution.defjvp, symbolic_zeros=True)
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    """Return the solution and its tangent.

    The linear system is written for a `move` from the solution, in the units that the solver has
    learned, where the Hessian is far better conditioned.
    """
    model, found = primals
    x = solution(model, found)
    units, multilevel = found.scaling.units or _ones_like(found.x), found.scaling.multilevel
    basis: Any = found.scaling.basis
    excluded = _excluded_entries(model, found)
    origin = vectors.zeros_like(units)

    def point(model: Model, move: Vector) -> Vector:
        """Return the point that `move` leads to, in which entries on a bound follow it."""
        moved = [a + u * m for a, u, m in zip(vectors.to_real(x), units, move, strict=True)]
        return model.space.taken_from_bounds(vectors.from_parts(moved, x), found.x, found.gradient)

    def residual(model: Model, move: Vector) -> Vector:
        """Return what is zero at the solution: the gradient, or an excluded entry's move."""
        gradient = vectors.to_real(model.objective.gradient(point(model, move)))
        leaves = zip(excluded, move, units, gradient, strict=True)
        return [jnp.where(e, m, u * g) for e, m, u, g in leaves]

    def precondition(vector: Vector) -> Vector:
        """Apply the solver's approximate inverse Hessian, converted to the units of a move."""
        if multilevel is None and basis is None:
            whole = vectors.from_parts(vector, vectors.widen(x))
            return vectors.to_real(model.space.precondition(x, whole))
        gradient = [jnp.where(e, 0, v / u) for e, v, u in zip(excluded, vector, units, strict=True)]
        if multilevel is None:
            flat, unflatten = vectors.join(gradient)
            move = unflatten(vectors.times(basis, vectors.times(flat, basis)))
        else:
            move = vectors.to_real(multilevel.times(vectors.from_parts(gradient, vectors.widen(x))))
        leaves = zip(excluded, vector, move, units, strict=True)
        return [jnp.where(e, v, m / u) for e, v, m, u in leaves]

    def feasible(move: Vector) -> Vector:
        """Return `move`, cut so that no entry goes more than halfway to a bound."""
        if not model.space.has_bounds:
            return move
        whole = vectors.from_parts(vectors.multiply(units, move), vectors.widen(x))
        cut = vectors.to_real(model.space.shorten(x, [2 * leaf for leaf in whole]))
        return [c / (2 * u) for c, u in zip(cut, units, strict=True)]

    eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in vectors.widen(x))
    system = hessian.System(partial(residual, model), precondition, feasible, origin, eps)
    is_valid = found.converged & hessian.is_regular(system, excluded)

    def change(along: Callable[..., Any]) -> Vector:
        """Return the tangent: `−H⁻¹ (∂g/∂θ) dθ`, plus that of the bounds that entries are on."""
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
    """Return the `known` value at the solution, as a function of the model.

    The value is stationary in `x`, so its derivative needs no linear solve.
    """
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
    """Return the `known` aux data at the solution `x`, as a function of the model and of `x`."""
    return None if known is None else _aux(model, x, converged, known)


@jax.custom_jvp
def _aux(model: Model, x: Vector, converged: Array, known: Any) -> Any:
    return known


@partial(_aux.defjvp, symbolic_zeros=True)
def _aux_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    model, x, converged, _ = primals
    # Where the solve failed, the tangent of `x` says so.
    masked = _masked(converged, tangents[0]), tangents[1]
    change = jvp_of_varying(lambda both: both[0].objective.value(both[1])[1], (model, x), masked)
    return _aux(*primals), change


def _ones_like(x: Vector) -> Vector:
    """Return a one for each real unknown, sharded as `x` is."""
    return [leaf + 1 for leaf in vectors.zeros_like(jax.lax.stop_gradient(vectors.to_real(x)))]


def _excluded_entries(model: Model, found: Found) -> Vector:
    """Return a mask of the entries that are no part of the linear system.

    They are those on a bound, and those of a grid or mesh that the loss ignores, such as a masked
    boundary. The latter would make the Hessian singular. One counts as ignored if it seemed so
    during the solve, and the product of the Hessian with a random vector is zero there.
    """
    is_held, multilevel = _is_on_bound(model, found), found.scaling.multilevel
    if multilevel is None:
        return is_held
    objective, x = jax.lax.stop_gradient((model.objective, found.x))
    random = vectors.random_like(vectors.parts(vectors.widen(x)), jnp.int32(0))
    (response,) = jax.vjp(objective.gradient, x)[1](vectors.from_parts(random, vectors.widen(x)))
    leaves = zip(is_held, multilevel.seemed_unused(), vectors.parts(response), strict=True)
    return [held | (seemed_unused & (change == 0)) for held, seemed_unused, change in leaves]


def _is_on_bound(model: Model, found: Found) -> Vector:
    """Return a mask of the entries on a bound, which broadcasts to `vectors.parts(found.x)`."""
    leaves = zip(model.space.is_on_bound(found.x), found.x, strict=True)
    return [flag[None] if jnp.iscomplexobj(leaf) else flag for flag, leaf in leaves]


def _is_zero(tangent: Any) -> bool:
    """Return whether the tangent is known to be zero while tracing."""
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def _masked(keep: Array, tangents: Any) -> Any:
    """Return the tangents if `keep` is true, and otherwise zeros."""
    return jax.tree.map(lambda t: t if _is_zero(t) else jnp.where(keep, t, 0), tangents)


def jvp_of_varying(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """Return the tangent of `function(primal)`, differentiating only the leaves that vary.

    Another leaf may have no derivative, or an infinite one.
    """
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
    """Return the tangent `change(along)` if `is_valid`, and otherwise NaN.

    `along(f)` is the derivative of `f(model)` along `tangent`, and `like` is the value whose
    tangent is wanted. The NaN becomes zero where it is multiplied by zero. A failed solve that the
    caller has masked out of a batch then leaves the others' gradient as it is.
    """
    kept = _masked(is_valid, tangent)
    valid = change(lambda function: jvp_of_varying(function, model, kept))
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
    """Return NaN for each entry that is not zero.

    That is not linear, so JAX cannot transpose it. It poses as the solution of a symmetric linear
    system, which makes reverse mode apply the same function to the cotangent.
    """

    def spoil(_: Any, t: Array) -> Array:
        return jnp.where(t == 0, t, jnp.nan)

    return jax.lax.custom_linear_solve(lambda t: t, tangent, spoil, symmetric=True)
