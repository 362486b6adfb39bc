"""The check of a candidate, on vectors: perturbing it, and comparing a point with it."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector
from jaxcg._first_order.stop.records import FEW_UNKNOWNS, Check, Comparison
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._run.seam import Evaluation
from jaxcg._scale.scale import Scale

# An entry of the gradient may be this share of its response. Beyond a few unknowns the share
# grows with √n, up to the last: each has only 1/n of the energy, and some hardly respond by chance.
_SHARE_OF_RESPONSE, _MOST_SHARE = 1 / 30, 1 / 2
# The small perturbation moves an unknown by so many roundings, or in half precision by this share.
_ROUNDINGS, _LONGEST = 12, 0.025
# An unknown that tends to zero has no rounding, so this share of its way stands in, if it is more.
_SHARE_OF_WAY = 1e-10
# A unit grows by at most this factor at once, since the gradient that sets it may be noise.
_MOST_GROWTH = 1e8


@stored_as("x gradient response start", objective_value="value")
class Candidate(NamedTuple):
    """The point at which the solver last came to rest."""

    x: Vector
    value: Array
    gradient: Vector
    response: Vector
    """For each real unknown, the most that its gradient has since differed from the candidate's.
    It stays zero for one that the loss ignores."""
    start: Vector
    """Where the solve began."""


def first_candidate(algorithm: Algorithm, x: Vector) -> Candidate:
    zeros = vectors.zeros_like(x)
    return Candidate(x, algorithm.objective.blank()[0], zeros, vectors.parts(zeros), x)


def compare(
    algorithm: Algorithm, old: Candidate, x: Vector, free_gradient: Vector, scale: Scale | None
) -> tuple[Candidate, Comparison, Vector]:
    """The candidate with this point's response, the comparison, and each unit's due growth."""
    n, dtype, g = float(algorithm.n), vectors.scalar_dtype(x), vectors.parts(free_gradient)
    own = vectors.parts(algorithm.space.free_gradient(old.x, old.gradient))
    move = vectors.parts(vectors.subtract(vectors.widen(x), vectors.widen(old.x)))
    change = list(map(jnp.abs, vectors.subtract(g, own)))
    response = list(map(jnp.maximum, old.response, change))

    share = min(_SHARE_OF_RESPONSE * max(n / FEW_UNKNOWNS, 1) ** 0.5, _MOST_SHARE)
    allowed = [share * leaf for leaf in response]
    steep_now = list(map(_ratio, g, allowed))
    steep_always = list(map(jnp.minimum, steep_now, map(_ratio, own, allowed)))
    growth = _growth(scale, own, response, steep_now, n)
    rising = [
        (new > most).astype(new.dtype) for new, most in zip(change, old.response, strict=True)
    ]
    maxima = zip(steep_always, steep_now, rising, growth, strict=True)
    unpinned = move if scale is None else scale.unpinned(move)
    sums = map(_terms, move, unpinned, g, own, change, _least_moves(old))
    terms = ([*largest, *added] for largest, added in zip(maxima, sums, strict=True))
    seen = Comparison(*vectors.reduce(terms, dtype, maxima=4))
    return old._replace(response=response), seen._replace(distance=seen.distance / n), growth


def _terms(
    move: Array, unpinned: Array, g: Array, own: Array, change: Array, least: Array
) -> Vector:
    """Of the sums in a `Comparison`."""
    energy = jnp.abs(move) * change
    free_energy = jnp.where(jnp.abs(move) > 2 * least, energy, 0)
    height, slope_energy = move * (g + own) / 2, jnp.abs(move * own)
    return [height, energy, jnp.abs(unpinned) * change, free_energy, slope_energy, jnp.abs(move)]


def _ratio(g: Array, allowed: Array) -> Array:
    """A gradient that is too small to square counts as zero."""
    return jnp.where(jnp.abs(g) > float(jnp.finfo(g.dtype).tiny) ** 0.5, jnp.abs(g) / allowed, 0)


def _growth(
    scale: Scale | None, own: Vector, response: Vector, steepness: Vector, n: float
) -> Vector:
    """For an entry that is too steep: the factor on its unit that would make its gradient as large
    as the others' responses. Its own response grows with the square of that factor."""
    if scale is None:
        return list(map(jnp.zeros_like, own))
    units = list(map(jnp.sqrt, scale.diagonal(own)))
    scaled = vectors.multiply(units, response)
    usual = jnp.sqrt(vectors.dot(scaled, scaled) / n)

    def of_leaf(unit: Array, g: Array, most: Array, steep: Array) -> Array:
        wanted = usual.astype(g.dtype) / unit
        factor = jnp.fmin(wanted / jnp.abs(g), jnp.sqrt(wanted / most))
        return jnp.where(steep > 1, jnp.fmin(factor, _MOST_GROWTH), 0)

    return list(map(of_leaf, units, own, response, steepness))


def replaced(old: Candidate, when: Array, x: Vector, found: Evaluation) -> Candidate:
    new = old._replace(x=x, value=found.value, gradient=found.gradient)
    return optax.tree.where(when, new, old)


def without_response(old: Candidate, when: Array) -> Candidate:
    return old._replace(response=[jnp.where(when, 0, leaf) for leaf in old.response])


def perturbed(
    algorithm: Algorithm, candidate: Candidate, check: Check, multiple: Array, scale: Scale | None
) -> Vector:
    """Each free unknown moves by a random share of its unit, away from any bound. `multiple` is 1
    for the small perturbation."""
    space, x, wide = algorithm.space, candidate.x, vectors.widen(candidate.x)
    random = vectors.random_like(vectors.parts(wide), check.rounds - 1)
    squares = space.precondition(x, vectors.from_parts(random, wide), scale)
    lengths = vectors.scale(check.length, [jnp.sqrt(jnp.abs(v)) for v in vectors.parts(squares)])
    moves = [
        jnp.sign(r) * jnp.maximum(length, least * jnp.sqrt(jnp.abs(r)))
        for r, length, least in zip(random, lengths, _least_moves(candidate), strict=True)
    ]
    move = vectors.scale(multiple, vectors.from_parts(moves, wide))
    move = space.reflect(x, candidate.gradient, move)
    return space.point(x, jnp.ones_like(check.length), move)


def without_unused_moves(candidate: Candidate, when: Array, x: Vector) -> Vector:
    """An unknown that the loss does not depend on goes back to where it was."""
    is_unused = [when & (leaf == 0) for leaf in candidate.response]
    parts = map(jnp.where, is_unused, vectors.parts(candidate.x), vectors.parts(x))
    return vectors.from_parts(list(parts), x)


def _least_moves(candidate: Candidate) -> Vector:
    def of_leaf(like: Array, x: Array, start: Array) -> Array:
        share = min(_ROUNDINGS * float(jnp.finfo(like.dtype).eps), _LONGEST)
        return jnp.maximum(share * jnp.abs(x), max(share, _SHARE_OF_WAY) * jnp.abs(x - start))

    points = (vectors.parts(vectors.widen(point)) for point in (candidate.x, candidate.start))
    return list(map(of_leaf, candidate.x, *points))
