"""The surroundings of a point that is being tested: how far to move in it, and what is found there.

Its vectors have real leaves. An *energy* is `δ·Hδ` for a move `δ`: twice the rise from a minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.scale import Scale
from jaxcg._iteration.vectors import Vector
from jaxcg._solver.accuracy import Reach

# In half precision, a move of hundreds of roundings would be as large as the unknown. So one that
# is made for the sake of rounding is at most this fraction of it, or else just so many roundings.
_LONGEST_MOVE, _FEWEST_ROUNDINGS = 0.03, 8.0
# A move goes at most half way to a bound, on which the objective may be singular.
_SHARE_OF_ROOM = 0.5
# Any odd step between the leaves' seeds will do, and any one bit of the hash.
_SEED_STEP, _SIGN_BIT = 7919, 1024


class Neighbourhood(NamedTuple):
    algorithm: Algorithm
    x: Vector
    """As the objective takes it."""
    gradient: Vector
    scale: Scale | None
    units: Vector
    """The square roots of the preconditioner's diagonal."""

    def move(self, reach: Reach) -> Vector:
        """Every free unknown takes an equal share of the intended energy, in a random sense."""
        shares = vectors.scale(reach.share, self.units)
        lengths = list(map(jnp.maximum, shares, self.roundings(reach)[0]))
        return self._where_free(vectors.multiply(lengths, _signs(self.gradient)))

    def roundings(self, reach: Reach) -> tuple[Vector, list[Array]]:
        """Each unknown's least move, and for each leaf the fraction of it that is tolerated."""
        moves, fractions = [], []
        for leaf, part in zip(self.x, vectors.parts(vectors.widen(self.x)), strict=True):
            eps, longest = float(jnp.finfo(leaf.dtype).eps), _LONGEST_MOVE
            is_coarse = _FEWEST_ROUNDINGS * eps > longest / _FEWEST_ROUNDINGS
            longest = max(longest, _FEWEST_ROUNDINGS * eps)
            moves.append(
                jnp.minimum(reach.roundings.astype(part.dtype) * eps, longest) * jnp.abs(part)
            )
            fraction = reach.tolerated_fraction.astype(part.dtype)
            fractions.append(jnp.maximum(fraction, is_coarse / _FEWEST_ROUNDINGS))
        return moves, fractions

    def change_of_gradient(self, multiple: Array, direction: Vector) -> Vector:
        space, with_gradient = self.algorithm.space, self.algorithm.objective.with_gradient
        assert with_gradient is not None
        move = self._feasible(vectors.scale(multiple, direction))
        point = space.point(self.x, jnp.ones_like(multiple), self.whole(move))
        there = vectors.parts(with_gradient(point)[2])
        return self._where_free(vectors.subtract(there, self.gradient))

    def is_cut(self, move: Vector) -> Vector:
        """Where a bound leaves no room for the move in both senses."""
        if self.algorithm.space.box is None:
            return [jnp.zeros((), bool)] * len(move)
        forth, back = self._feasible(move), self._feasible(vectors.negative(move))
        return [(f != m) | (b != -m) for m, f, b in zip(move, forth, back, strict=True)]

    def away_from_bounds(self, reach: Reach, vector: Vector) -> Vector:
        if self.algorithm.space.box is None:
            return vector
        leaves = zip(self.is_cut(self.move(reach)), self._where_free(vector), strict=True)
        return [jnp.where(is_cut, 0, leaf) for is_cut, leaf in leaves]

    def precondition(self, reach: Reach, vector: Vector) -> Vector:
        """`vector` times the stand-in for the inverse Hessian."""
        product = self.algorithm.space.precondition(self.x, self.whole(vector), self.scale)
        return vectors.scale(reach.inverse_curvature, vectors.parts(product))

    def within_bounds(self, multiple: Array, direction: Vector) -> Array:
        box = self.algorithm.space.box
        if box is None:
            return multiple
        return jnp.minimum(multiple, _SHARE_OF_ROOM / box.crowding(self.x, self.whole(direction)))

    def whole(self, parts: Vector) -> Vector:
        return vectors.from_parts(parts, vectors.widen(self.x))

    def _feasible(self, move: Vector) -> Vector:
        box = self.algorithm.space.box
        if box is None:
            return move
        whole_way = self.whole([leaf / _SHARE_OF_ROOM for leaf in move])
        return [leaf * _SHARE_OF_ROOM for leaf in vectors.parts(box.shorten(self.x, whole_way))]

    def _where_free(self, vector: Vector) -> Vector:
        box = self.algorithm.space.box
        if box is None:
            return vector
        leaves = zip(box.is_on_bound(self.x), self.gradient, vector, strict=True)
        return [jnp.where(is_on & (g == 0), 0, leaf) for is_on, g, leaf in leaves]


def neighbourhood(
    algorithm: Algorithm, x: Vector, gradient: Vector, scale: Scale | None
) -> Neighbourhood:
    parts = vectors.parts(algorithm.space.free_gradient(x, gradient))
    if scale is not None:
        diagonal = scale.diagonal(parts)
    elif algorithm.space.preconditioner is None:
        diagonal = list(map(jnp.ones_like, parts))
    else:  # An estimate, which is exact if the user's preconditioner is diagonal.
        product = algorithm.space.precondition(x, vectors.from_parts(_signs(parts), gradient))
        diagonal = list(map(jnp.abs, vectors.parts(product)))
    return Neighbourhood(algorithm, x, parts, scale, list(map(jnp.sqrt, diagonal)))


def _signs(like: Vector) -> Vector:
    def of_leaf(index: int, leaf: Array) -> Array:
        is_up = vectors.scrambled_index(leaf, _SEED_STEP * index) & _SIGN_BIT > 0
        return jnp.where(is_up, jnp.ones_like(leaf), -1)

    return [of_leaf(index, leaf) for index, leaf in enumerate(like)]
