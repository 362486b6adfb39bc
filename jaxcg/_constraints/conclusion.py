"""What the result says of the point at which a constrained solve has ended."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.stored import from_stored
from jaxcg._base.vectors import Vector
from jaxcg._constraints.merit import Weights, next_multipliers, residuals, violations
from jaxcg._constraints.staging import Constraints
from jaxcg._problem.objective import Objective
from jaxcg._run.seam import Evaluation


def weights_in(stored_rounds: Any, constraints: Constraints) -> Weights:
    """Return the weights of the last round, from the stored form of `Rounds`."""
    rows = constraints.values.output_types
    return from_stored(stored_rounds["weights"], Weights(rows, rows))


def conclude(
    functions: tuple[Objective, Constraints], weights: Weights, x: Vector
) -> tuple[Evaluation, Vector, Array]:
    """Return the evaluated loss, the multipliers in the user's sign, and the largest violation.

    If any row is not finite, its multiplier is NaN and those of the others are zero. The result's
    message finds the row by that.
    """
    loss, constraints = functions
    assert loss.with_gradient is not None
    rows = constraints.values(x)
    # `zeros_like` gives NaN for an entry that is not finite.
    is_finite = jnp.isfinite(vectors.total(vectors.zeros_like(rows)))
    found = next_multipliers(weights, residuals(constraints.limits, weights, rows))
    found = vectors.where(is_finite, [0 - leaf for leaf in found], vectors.zeros_like(rows))
    violation = vectors.norm(violations(constraints.limits, rows), jnp.inf)
    return Evaluation(*loss.with_gradient(x)), found, violation
