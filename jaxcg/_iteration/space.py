"""The one place that knows the space: where a step leads, and in what units it is measured."""

from typing import NamedTuple

from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.vectors import Vector
from jaxcg._problem.staging import Staged


class Space(NamedTuple):
    preconditioner: Staged | None

    def point(self, x: Vector, step: Array, direction: Vector) -> Vector:
        """Every trial point and every iterate is formed here."""
        return vectors.add_scaled(x, step, direction)

    def precondition(self, x: Vector, vector: Vector) -> Vector:
        return vector if self.preconditioner is None else self.preconditioner(x, vector)
