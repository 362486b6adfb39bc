"""The surroundings of a point that is being tested: how far to move in it, and what is found there.

Its vectors have real leaves. An *energy* is `δ·Hδ` for a move `δ`: twice the rise from a minimum.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.scale import Scale
from jaxcg._iteration.vectors import Vector
from jaxcg._solver import accuracy

# A move is so many times the tolerated error, which keeps differences of gradients clear of noise.
# After a stall the tolerance is wider, and the move must still see a quadratic.
_MAGNIFICATION, _MAGNIFICATION_AFTER_STALL = 64.0, 16.0
# An error of so many roundings of an unknown is always tolerated.
_ROUNDINGS = 4.0
# In half precision that would make a move as large as the unknown. So a move that is made for the
# sake of rounding is at most this fraction of it, or else just so many roundings.
_LONGEST_MOVE, _FEWEST_ROUNDINGS = 0.03, 8.0


class Neighbourhood(NamedTuple):
    algorithm: Algorithm
    x: Vector
    """As the objective takes it."""
    value: Array
    gradient: Vector
    scale: Scale | None
    diagonal: Vector
    """Of the preconditioner."""
    inverse_curvature: Array
    sizes: accuracy.Sizes
    """With `point` and `start` yet to be divided by the inverse curvature."""
    fruitless: Array

    @property
    def n(self) -> int:
        return self.algorithm.n

    def tolerance(self, inverse_curvature: Array) -> Array:
        point, start = self.sizes.point / inverse_curvature, self.sizes.start / inverse_curvature
        sizes = self.sizes._replace(point=point, start=start)
        return accuracy.tolerance(sizes, self.fruitless, self.algorithm.eps)

    def intended_energy(self, inverse_curvature: Array) -> Array:
        return self._magnification() ** 2 * self.tolerance(inverse_curvature)

    def units(self, inverse_curvature: Array) -> Vector:
        """Moves of an energy of one."""
        return vectors.scale(jnp.sqrt(inverse_curvature), list(map(jnp.sqrt, self.diagonal)))

    def move(self, inverse_curvature: Array) -> Vector:
        """Every free unknown takes an equal share of the intended energy, in a random sense."""
        lengths = map(jnp.maximum, self._shares(inverse_curvature), self._roundings()[0])
        move = vectors.multiply(list(lengths), _signs(self.gradient))
        box = self.algorithm.space.box
        if box is None:
            return move
        is_on = self._by_parts(box.is_on_bound(self.x))
        leaves = zip(is_on, self.gradient, move, strict=True)
        return [jnp.where(on & (g == 0), 0, leaf) for on, g, leaf in leaves]

    def energies(
        self, inverse_curvature: Array, move: Vector, response: Vector
    ) -> tuple[Array, Array, Array]:
        """The move's, the part of it that rounding did not dictate, and the tolerated decrement."""
        roundings, errors = self._roundings()

        def terms(move: Array, response: Array, rounding: Array, error: Array) -> list[Array]:
            energy, is_free = jnp.where(move == 0, 0, move * response), jnp.abs(move) > rounding
            return [energy, jnp.where(is_free, energy, 0), jnp.where(is_free, 0, energy * error**2)]

        leaves = map(terms, move, response, roundings, errors)
        energy, free, rounded = vectors.reduce(leaves, self.value.dtype)
        measured = jnp.maximum(free, 0) / self._magnification() ** 2
        allowed = jnp.minimum(measured, self.tolerance(inverse_curvature))
        return (
            energy,
            free,
            allowed + accuracy.credible_rounding(self.sizes, jnp.maximum(rounded, 0)),
        )

    def evaluate(self, multiple: Array, direction: Vector) -> Vector:
        """The change of gradient along a move."""
        space, with_gradient = self.algorithm.space, self.algorithm.objective.with_gradient
        assert with_gradient is not None
        move = self._feasible(vectors.scale(multiple, direction))
        point = space.point(self.x, jnp.ones_like(multiple), self._whole(move))
        change = vectors.subtract(vectors.parts(with_gradient(point)[2]), self.gradient)
        if space.box is not None:  # A held entry's gradient is left out here, and may be infinite.
            is_free = self.move(self.inverse_curvature)
            change = [jnp.where(m == 0, 0, c) for m, c in zip(is_free, change, strict=True)]
        return change

    def is_cut(self, move: Vector) -> Vector:
        """Where a bound leaves no room for the move in both senses."""
        forth, back = self._feasible(move), self._feasible(vectors.negative(move))
        if self.algorithm.space.box is None:
            return [jnp.zeros((), bool)] * len(move)
        return [(f != m) | (b != -m) for m, f, b in zip(move, forth, back, strict=True)]

    def precondition(self, inverse_curvature: Array, vector: Vector) -> tuple[Vector, Vector]:
        """`vector` and its product with the inverse Hessian's stand-in, away from all bounds."""

        def away_from_bounds(vector: Vector) -> Vector:
            if self.algorithm.space.box is None:
                return vector
            move = self.move(inverse_curvature)
            leaves = zip(move, self.is_cut(move), vector, strict=True)
            return [jnp.where(is_cut | (m == 0), 0, leaf) for m, is_cut, leaf in leaves]

        vector = away_from_bounds(vector)
        product = self.algorithm.space.precondition(self.x, self._whole(vector), self.scale)
        return vector, away_from_bounds(vectors.scale(inverse_curvature, vectors.parts(product)))

    def within_bounds(self, multiple: Array, direction: Vector) -> Array:
        box = self.algorithm.space.box
        if box is None:
            return multiple
        return jnp.minimum(multiple, 0.5 / box.crowding(self.x, self._whole(direction)))

    def _feasible(self, move: Vector) -> Vector:
        """At most half way to a bound, on which the objective may be singular."""
        box = self.algorithm.space.box
        if box is None:
            return move
        twice = self._whole([2 * leaf for leaf in move])
        return [leaf / 2 for leaf in vectors.parts(box.shorten(self.x, twice))]

    def _magnification(self) -> Array:
        factor = jnp.where(self.fruitless > 0, _MAGNIFICATION_AFTER_STALL, _MAGNIFICATION)
        return factor.astype(self.value.dtype)

    def _shares(self, inverse_curvature: Array) -> Vector:
        share = jnp.sqrt(self.intended_energy(inverse_curvature) / self.n)
        return vectors.scale(share, self.units(inverse_curvature))

    def _roundings(self) -> tuple[Vector, list[Array]]:
        """Each unknown's least move, and for each leaf the fraction of it that is tolerated."""
        moves, fractions = [], []
        for leaf, part in zip(self.x, vectors.parts(vectors.widen(self.x)), strict=True):
            eps = float(jnp.finfo(leaf.dtype).eps)
            error = _ROUNDINGS * eps * jnp.sqrt(accuracy.loosening(self.fruitless, part.dtype))
            longest = max(_LONGEST_MOVE, _FEWEST_ROUNDINGS * eps)
            move = jnp.minimum(self._magnification().astype(part.dtype) * error, longest)
            moves.append(move * jnp.abs(part))
            fractions.append(jnp.minimum(error / move, 1 / _FEWEST_ROUNDINGS))
        return moves, fractions

    def _whole(self, parts: Vector) -> Vector:
        return vectors.from_parts(parts, vectors.widen(self.x))

    def _by_parts(self, flags: Vector) -> Vector:
        pairs = zip(flags, self.x, strict=True)
        return [flag[None] if jnp.iscomplexobj(leaf) else flag for flag, leaf in pairs]


def diagonal_of(algorithm: Algorithm, x: Vector, scale: Scale | None) -> Vector:
    """Of the preconditioner. For the user's own, an estimate that is exact if it is diagonal."""
    like = vectors.parts(vectors.zeros_like(x))
    if scale is not None:
        return scale.diagonal(like)
    if algorithm.space.preconditioner is None:
        return [leaf + 1 for leaf in like]
    signs = vectors.from_parts(_signs(like), vectors.widen(x))
    return list(map(jnp.abs, vectors.parts(algorithm.space.precondition(x, signs))))


def _signs(like: Vector) -> Vector:
    def of_leaf(seed: int, leaf: Array) -> Any:
        is_up = vectors.scrambled_index(leaf, 7919 * seed) & 1024 > 0
        return jnp.where(is_up, 1, -1).astype(leaf.dtype) + 0 * jnp.isfinite(leaf).astype(
            leaf.dtype
        )

    return [of_leaf(seed, leaf) for seed, leaf in enumerate(like)]
