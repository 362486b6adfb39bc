"""The rule that an entry stops at zero before it changes its sign, as in Andrew and Gao's OWL-QN.

`split` writes each entry as the difference of two *parts*, `u − v`. Left alone, a steep slope moves
both parts at once. The step is then twice as long as the learned scale expects, and both parts must
later shrink along a line with no curvature. So a first-order method is shown a gradient that holds
one part at zero while the other is in use.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._base.vectors import Vector
from jaxcg._l1.split import L1Penalty
from jaxcg._problem.objective import Objective
from jaxcg._tracing.staging import Staged, stage_on


def stopping_at_zero(
    split: Objective, penalty: L1Penalty, tol: Array | None, z: Vector
) -> Objective:
    """Return the objective `split`, with a gradient that keeps one part of each entry at zero.

    Where a part is zero and the other is in use, its slope is made positive, so that its bound
    holds it. `z` is a split vector to trace with.
    """
    count, least_share = len(penalty.weights), split.eps(z) ** 0.5

    def with_gradient(function: Staged, tol: Array | None, z: Vector) -> Any:
        value, aux, gradient = function(z)

        def slope_of(part: int, other: int) -> Array:
            # A part that is nearly zero does not count as in use. The stop could overlook it, and
            # report success while the slope of the other part is hidden.
            is_in_use = z[other] * gradient[other] > least_share * jnp.abs(value)
            if tol is not None:
                is_in_use &= z[other] > tol
            is_held = is_in_use & (z[part] == 0)
            return jnp.where(is_held, jnp.abs(gradient[part]), gradient[part])

        shown = list(gradient)
        for negative, positive in enumerate(penalty.penalised, count):
            shown[positive] = slope_of(positive, negative)
            shown[negative] = slope_of(negative, positive)
        return value, aux, shown

    return replace(split, with_gradient=stage_on((split.with_gradient, tol), with_gradient, z))
