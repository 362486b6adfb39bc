"""The check of a candidate, on vectors: perturbing it, and comparing a point with it.

`stages.py` and `records.py` define the terms. An unknown's *least move* is the shortest one that
rounding does not swallow.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.stored import stored_as
from jaxcg._base.vectors import Vector
from jaxcg._first_order.stop import constants
from jaxcg._first_order.stop.records import Check, Comparison
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._run.seam import Evaluation
from jaxcg._scale.scale import Scale


@stored_as("x gradient response start", objective_value="value")
class Candidate(NamedTuple):
    """The point at which the solver last seemed converged."""

    x: Vector
    """The point itself."""
    value: Array
    """The value there, as the objective returned it."""
    gradient: Vector
    """The gradient there, including the entries that a bound holds."""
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
    """Compare the point `x` with the candidate.

    Returns the candidate with its responses brought up to date, the comparison, and for each
    unknown the factor by which its unit is too small.
    """
    n, dtype, g = float(algorithm.n), vectors.scalar_dtype(x), vectors.parts(free_gradient)
    candidate_g = vectors.parts(algorithm.space.free_gradient(old.x, old.gradient))
    move = vectors.parts(vectors.subtract(vectors.widen(x), vectors.widen(old.x)))
    gradient_change = list(map(jnp.abs, vectors.subtract(g, candidate_g)))
    response = list(map(jnp.maximum, old.response, gradient_change))

    share = constants.SHARE_OF_RESPONSE * max(n / constants.FEW_UNKNOWNS, 1) ** 0.5
    share = min(share, constants.MOST_SHARE_OF_RESPONSE)
    allowed = [share * leaf for leaf in response]
    steep_now = list(map(_steepness, g, allowed))
    steep_always = list(map(jnp.minimum, steep_now, map(_steepness, candidate_g, allowed)))
    growth = _growth(scale, candidate_g, response, steep_now, n)
    rising = [
        (new > most).astype(new.dtype)
        for new, most in zip(gradient_change, old.response, strict=True)
    ]
    maxima = zip(steep_always, steep_now, rising, growth, strict=True)
    unpinned = move if scale is None else scale.unpinned(move)
    sums = map(_terms, move, unpinned, g, candidate_g, gradient_change, _least_moves(old))
    terms = ([*largest, *added] for largest, added in zip(maxima, sums, strict=True))
    # The first four fields of a `Comparison` are maxima, and the others are sums.
    seen = Comparison(*vectors.reduce(terms, dtype, maxima=4))
    return old._replace(response=response), seen._replace(distance=seen.distance / n), growth


def _terms(
    move: Array, unpinned: Array, g: Array, candidate_g: Array, gradient_change: Array, least: Array
) -> Vector:
    """Return one leaf's terms of the sums in a `Comparison`, in the order of its fields."""
    loss_change = jnp.abs(move) * gradient_change
    free_change = jnp.where(jnp.abs(move) > constants.FREE_MOVE * least, loss_change, 0)
    height, change_by_slope = move * (g + candidate_g) / 2, jnp.abs(move * candidate_g)
    return [
        height,
        loss_change,
        jnp.abs(unpinned) * gradient_change,
        free_change,
        change_by_slope,
        jnp.abs(move),
    ]


def _steepness(g: Array, allowed: Array) -> Array:
    """Return `|g| / allowed`. An entry that is too small to square counts as zero."""
    return jnp.where(jnp.abs(g) > float(jnp.finfo(g.dtype).tiny) ** 0.5, jnp.abs(g) / allowed, 0)


def _growth(
    scale: Scale | None, candidate_g: Vector, response: Vector, steep_now: Vector, n: float
) -> Vector:
    """Return the factor by which each steep entry's unit is too small, and zero for the others.

    It is the factor that would make the entry's scaled gradient as large as the others' responses.
    The entry's own response grows with the square of that factor.
    """
    if scale is None:
        return list(map(jnp.zeros_like, candidate_g))
    units = list(map(jnp.sqrt, scale.diagonal(candidate_g)))
    scaled = vectors.multiply(units, response)
    usual = jnp.sqrt(vectors.dot(scaled, scaled) / n)

    def of_leaf(unit: Array, g: Array, most: Array, steep: Array) -> Array:
        wanted = usual.astype(g.dtype) / unit
        factor = jnp.fmin(wanted / jnp.abs(g), jnp.sqrt(wanted / most))
        return jnp.where(steep > 1, jnp.fmin(factor, constants.MOST_GROWTH), 0)

    return list(map(of_leaf, units, candidate_g, response, steep_now))


def replaced(old: Candidate, when: Array, x: Vector, found: Evaluation) -> Candidate:
    """Return the candidate, moved to `x` if `when` holds."""
    new = old._replace(x=x, value=found.value, gradient=found.gradient)
    return optax.tree.where(when, new, old)


def without_response(old: Candidate, when: Array) -> Candidate:
    """Return the candidate, with its responses reset to zero if `when` holds."""
    return old._replace(response=[jnp.where(when, 0, leaf) for leaf in old.response])


def perturbed(
    algorithm: Algorithm, candidate: Candidate, check: Check, multiple: Array, scale: Scale | None
) -> Vector:
    """Return the candidate's point, moved by `multiple` times the small perturbation.

    Each free unknown moves by a random share of its unit, away from any bound.
    """
    space, x, wide = algorithm.space, candidate.x, vectors.widen(candidate.x)
    random = vectors.random_like(vectors.parts(wide), check.attempts - 1)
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
    """Return `x`. If `when` holds, each unknown that the loss ignores is put back where it was."""
    is_unused = [when & (leaf == 0) for leaf in candidate.response]
    parts = map(jnp.where, is_unused, vectors.parts(candidate.x), vectors.parts(x))
    return vectors.from_parts(list(parts), x)


def _least_moves(candidate: Candidate) -> Vector:
    """Return the least move of each real unknown."""

    def of_leaf(like: Array, x: Array, start: Array) -> Array:
        eps = float(jnp.finfo(like.dtype).eps)
        share = min(constants.LEAST_MOVE_IN_ROUNDINGS * eps, constants.LONGEST_LEAST_MOVE)
        share_of_way = max(share, constants.LEAST_MOVE_AS_SHARE_OF_WAY)
        return jnp.maximum(share * jnp.abs(x), share_of_way * jnp.abs(x - start))

    points = (vectors.parts(vectors.widen(point)) for point in (candidate.x, candidate.start))
    return list(map(of_leaf, candidate.x, *points))
