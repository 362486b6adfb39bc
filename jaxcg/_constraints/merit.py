"""The merit function of a round: the augmented Lagrangian of Powell, Hestenes and Rockafellar.

    f(x) + Σ λ·r + ρ·r²/2,    r = c(x) − clip(c(x) + λ/ρ, lower, upper)

`f` is the loss, `c` the rows, `λ` the multipliers, `ρ` the penalties and `r` the residuals.

It is no higher than `f` at any feasible point, and equals `f` where the residual `r` is zero. So a
local minimiser of it with no residual is a local minimiser of the constrained problem.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector
from jaxcg._constraints.staging import Constraints
from jaxcg._problem.box import Box
from jaxcg._problem.objective import Objective
from jaxcg._tracing.staging import Staged, stage_on


@stored_as("multipliers penalties")
class Weights(NamedTuple):
    """The parameters of the merit function, which change from round to round."""

    multipliers: Vector
    """Each row's `λ`, which is positive at an upper limit. The result has the opposite sign."""
    penalties: Vector
    """Each row's `ρ`, which is positive."""


def blank_weights(constraints: Constraints, x: Vector) -> Weights:
    """Return weights to trace the merit function with, before the penalties are measured."""
    zeros = [jnp.zeros_like(leaf) for leaf in constraints.values(x)]
    return Weights(zeros, [leaf + 1 for leaf in zeros])


def violations(limits: Box, rows: Vector) -> Vector:
    """Return how far each row is beyond its limits: positive above them, and negative below."""
    return vectors.subtract(rows, limits.clip(rows))


def residuals(limits: Box, weights: Weights, rows: Vector) -> Vector:
    """Return `r`, which is zero for a feasible row that is on its limit or has no multiplier."""

    def of_leaf(low: Any, high: Any, row: Array, multiplier: Array, penalty: Array) -> Array:
        shift = multiplier / penalty
        is_high = row - high > -shift
        is_slack = (row - low >= -shift) & ~is_high & (low < high)
        return jnp.where(is_slack, -shift, jnp.where(is_high, row - high, row - low))

    return list(map(of_leaf, *limits, rows, weights.multipliers, weights.penalties))


def next_multipliers(weights: Weights, residual: Vector) -> Vector:
    """Return `λ + ρ·r`, with which the Lagrangian has the gradient of the merit function.

    A row that does not bind gets an exact zero, which the sum could miss by rounding.
    """
    leaves = zip(weights.multipliers, weights.penalties, residual, strict=True)
    return [jnp.where(r == -old / rho, 0, old + rho * r) for old, rho, r in leaves]


def added_terms(limits: Box, weights: Weights, rows: Vector) -> Array:
    """Return `Σ λ·r + ρ·r²/2`, which the merit function adds to the loss."""
    residual = residuals(limits, weights, rows)
    leaves = zip(weights.multipliers, weights.penalties, residual, strict=True)
    return vectors.total([r * (multiplier + rho * r / 2) for multiplier, rho, r in leaves])


def stage_merit(
    objective: Objective, constraints: Constraints, weights: Weights, x: Vector
) -> Objective:
    """Return the traced merit function, which leaves out the aux data of the loss."""

    def added(constraints: Constraints, weights: Weights, x: Vector) -> Array:
        return added_terms(constraints.limits, weights, constraints.values(x))

    def joined(loss: Array, term: Array) -> Array:
        return (loss.astype(term.dtype) + term).astype(loss.dtype)

    def value(loss: Staged, constraints: Constraints, weights: Weights, x: Vector) -> Any:
        return joined(loss(x)[0], added(constraints, weights, x)), None

    def with_gradient(both: Staged, constraints: Constraints, weights: Weights, x: Vector) -> Any:
        loss, _, gradient = both(x)
        term, of_term = jax.value_and_grad(added, argnums=2)(constraints, weights, x)
        of_term = vectors.widen(vectors.conjugate(of_term))
        return joined(loss, term), None, vectors.add(gradient, of_term)

    return Objective(
        value=stage_on((objective.value, constraints, weights), value, x),
        with_gradient=stage_on((objective.with_gradient, constraints, weights), with_gradient, x),
        has_own_gradient=objective.has_own_gradient,
    )


def reweighted(merit: Objective, weights: Weights) -> Objective:
    """Return the merit function with other weights, without tracing it again.

    This relies on `stage_merit`, which makes the weights the last arrays that a function captures.
    """
    leaves = jax.tree.leaves(weights)

    def swapped(staged: Any) -> Staged:
        return replace(staged, captured=[*staged.captured[: -len(leaves)], *leaves])

    return replace(merit, value=swapped(merit.value), with_gradient=swapped(merit.with_gradient))
