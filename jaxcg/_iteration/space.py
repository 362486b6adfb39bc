"""The one place that knows the space: where a step leads, which entries may move, and their units.

Everything else asks here, and so need not know whether there are bounds, a preconditioner or a
learned scale. Without them each answer is its argument, and costs nothing.

A bound *holds* an entry that lies on it while the gradient pushes outwards. Other entries are
*free*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._problem.box import Box
from jaxcg._scale.scale import Scale
from jaxcg._tracing.staging import Staged


class Space(NamedTuple):
    """The bounds and the preconditioner of a problem."""

    preconditioner: Staged | None = None
    """The user's traced function of a point and a vector, or None."""
    box: Box | None = None
    """The bounds, or None if there are none."""

    @property
    def has_bounds(self) -> bool:
        return self.box is not None

    @property
    def without_preconditioner(self) -> "Space":
        """The bounds alone, for a part that has no use for a preconditioner."""
        return Space(box=self.box)

    def point(self, x: Vector, step: Array, direction: Vector) -> Vector:
        """Return `x + step · direction`, clipped. Every point along a direction is formed here."""
        return self.clip(vectors.add_scaled(x, step, direction))

    def clip(self, x: Vector) -> Vector:
        return x if self.box is None else self.box.clip(x)

    def inside(self, x: Vector) -> Vector:
        """Return `x`, moved a little off any bound that it is on."""
        return x if self.box is None else self.box.inside(x)

    def admit(self, given: Vector) -> tuple[Vector, Array, Array]:
        """Return a start within the bounds, whether those are valid, and their checksum.

        A start is not clipped to bounds that are not valid.
        """
        if self.box is None:
            return given, jnp.bool_(True), jnp.int32(0)
        x = self.box.clip(given)
        # XLA would take seconds to work these out for bounds that are constants of the program.
        box = jax.lax.optimization_barrier(self.box)
        is_valid = box.is_valid()
        return vectors.where(is_valid, x, given), is_valid, box.checksum(x)

    def sides(self, x: Vector) -> tuple[Vector, Vector]:
        """Return the lower and upper bounds of each entry. An open side is the largest number."""
        return (self.box or Box([None] * len(x), [None] * len(x))).sides(x)

    def is_on_bound(self, x: Vector) -> Vector:
        if self.box is None:
            return [jnp.zeros((), bool)] * len(x)
        return self.box.is_on_bound(x)

    def taken_from_bounds(self, x: Vector, at: Vector, gradient: Vector) -> Vector:
        """Return `x`, with the bound itself for each entry that is on one at the point `at`."""
        return x if self.box is None else self.box.taken_from_bounds(x, at, gradient)

    def shorten(self, x: Vector, displacement: Vector) -> Vector:
        """Return the part of `displacement` that stays within the bounds."""
        return displacement if self.box is None else self.box.shorten(x, displacement)

    def reflect(self, x: Vector, gradient: Vector, move: Vector) -> Vector:
        """Return `move`, reversed where there is more room that way, and zero where `x` is held."""
        return move if self.box is None else self.box.reflect(x, gradient, move)

    def released(self, x: Vector, free_gradient: Vector, later: Vector) -> Vector:
        """Return the entries of the gradient `later` that a bound held at `x`."""
        if self.box is None:
            return vectors.zeros_like(later)
        return self.box.released(x, free_gradient, later)

    def inverse_breakpoints(self, x: Vector, direction: Vector) -> Vector:
        """Return, for each entry, one over the step at which it meets a bound."""
        if self.box is None:
            return vectors.zeros_like(direction)
        return self.box.inverse_breakpoints(x, direction)

    def difference(self, point: Vector, x: Vector) -> Vector:
        """Return what to add to `x` to get `point`, so that not even rounding leaves the box."""
        difference = vectors.subtract(point, x)
        return difference if self.box is None else self.box.round_inward(x, difference)

    def travelled(self, x: Vector, step: Array, direction: Vector) -> Vector:
        """Return the direction of the straight line from `x` to `point(x, step, direction)`."""
        if self.box is None:
            return direction
        wanted = vectors.scale(step, direction)
        cut = self.box.shorten(x, wanted)
        return [
            jnp.where(c == w, d, back)
            for c, w, d, back in zip(
                cut, wanted, direction, vectors.scale(1 / step, cut), strict=True
            )
        ]

    def moving(self, point: Vector, direction: Vector) -> Vector:
        """Return the entries of `direction` that no bound has stopped at `point`."""
        return direction if self.box is None else self.box.restrict(point, direction)

    def free_gradient(self, x: Vector, gradient: Vector) -> Vector:
        """Return the gradient as the method sees it, with zeros where a bound holds the entry."""
        return gradient if self.box is None else self.box.free_gradient(x, gradient)

    def free_direction(self, x: Vector, free_gradient: Vector, direction: Vector) -> Vector:
        """Return `direction`, with zeros where an entry is held or would leave the box at once."""
        if self.box is None:
            return direction
        return self.box.free_direction(x, free_gradient, direction)

    def projected_gradient(self, x: Vector, gradient: Vector) -> Vector:
        """Return the vector to whose norm `tol` applies. Under bounds it has the sign of `−g`."""
        return gradient if self.box is None else self.shorten(x, vectors.negative(gradient))

    def precondition(self, x: Vector, vector: Vector, scale: Scale | None = None) -> Vector:
        """Return `vector` times the learned `scale`, or else times the user's preconditioner."""
        if scale is not None:
            return scale.times(vector)
        return vector if self.preconditioner is None else self.preconditioner(x, vector)
