"""The default stop, on vectors: nudge the point at which the solver came to rest, and compare.

`check.py` says what the comparison means. Vectors here have real leaves.
"""

import functools

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._first_order.check import FALL, Comparison, Plan, decide
from jaxcg._first_order.state import Candidate, Run
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.scale import with_larger_units
from jaxcg._run import history
from jaxcg._run.limits import Limits

# A unit grows by at most this factor at once, since the gradient that sets it may be noise.
_MOST_GROWTH = 1e8
# The short nudge moves an unknown by so many roundings at least, or by this share of itself.
_ROUNDINGS, _LONGEST = 12, 0.025


def review(algorithm: Algorithm, run: Run, limits: Limits) -> Run:
    """Follows each rest, and each step from then on until the candidate is judged."""
    assert run.candidate is not None
    old, descent, scale = run.candidate, run.descent, run.descent.scale
    g = vectors.parts(descent.gradient)
    before = vectors.parts(algorithm.space.free_gradient(old.x, old.gradient))
    offset = vectors.parts(vectors.subtract(vectors.widen(run.x), vectors.widen(old.x)))
    peak = [jnp.maximum(p, jnp.abs(leaf)) for p, leaf in zip(old.peak, g, strict=True)]
    diagonal = list(map(jnp.ones_like, g)) if scale is None else scale.diagonal(g)
    # On a grid the nudges of some neighbours cancel, and would leave a peak that is only noise.
    nearby = scale.local_means(peak) if scale else peak
    steepness = list(map(_share_of_peak, g, map(jnp.maximum, peak, nearby)))
    growth = list(map(functools.partial(_growth, old.check.slope), diagonal, g, before, steepness))
    terms = map(_terms, offset, g, before, peak, steepness, growth, diagonal, _floors(old.x))
    seen = Comparison(*vectors.reduce(terms, old.check.work.dtype, maxima=2))

    scalars = scale and scale.scalars()
    control, check, scalars, plan = algorithm.on_scalars(
        decide, run.control, old.check, scalars, seen, run.last.value, limits
    )

    if scale is not None and scalars is not None:
        units = with_larger_units(scale, growth, plan.least_growth)
        memory = descent.memory and descent.memory.forget(plan.least_growth < jnp.inf)
        descent = descent._replace(
            scale=scale.with_scalars(scalars)._replace(units=units), memory=memory
        )
    # An unknown that the loss does not depend on goes back at once.
    is_unused = [plan.drops_unused & (leaf == 0) for leaf in peak]
    kept = list(map(jnp.where, is_unused, vectors.parts(old.x), vectors.parts(run.x)))
    here = vectors.from_parts(kept, run.x)
    latest = here, run.last.value, run.last.gradient
    x, value, gradient = optax.tree.where(plan.is_new, latest, (old.x, old.value, old.gradient))
    free = vectors.parts(algorithm.space.free_gradient(x, gradient))
    peak = vectors.where(plan.nudges, list(map(jnp.abs, free)), peak)
    new = run._replace(descent=descent, candidate=Candidate(x, value, gradient, peak, check))
    return new._replace(
        x=vectors.where(plan.nudges, _nudged(algorithm, new, plan), here),
        control=control,
        history=run.history and history.record(run.history, control.report),
    )


def _terms(offset: Array, g: Array, before: Array, peak: Array, *rest: Array) -> Vector:
    steepness, growth, diagonal, floor = rest
    work = jnp.abs(offset) * peak
    return [
        steepness,
        growth,
        offset * (g + before) / 2,
        work,
        jnp.where(jnp.abs(offset) > 2 * floor, work, 0),
        jnp.abs(offset * before),
        jnp.abs(offset),
        diagonal * peak * peak,
    ]


def _share_of_peak(g: Array, peak: Array) -> Array:
    """A gradient that is too small to square counts as zero."""
    return jnp.where(jnp.abs(g) > float(jnp.finfo(g.dtype).tiny) ** 0.5, jnp.abs(g) / peak, 0)


def _growth(slope: Array, diagonal: Array, g: Array, before: Array, steepness: Array) -> Array:
    """For an entry that has not fallen: the factor on its unit that would make it as steep as the
    nudge made the others. The part that its own move has caused grows with the unit's square."""
    wanted = slope.astype(g.dtype) / jnp.sqrt(diagonal)
    growth = jnp.fmin(wanted / jnp.abs(before), jnp.sqrt(wanted / jnp.abs(g - before)))
    return jnp.where(steepness > FALL, jnp.fmin(growth, _MOST_GROWTH), 0)


def _floors(x: Vector) -> Vector:
    shares = [min(_ROUNDINGS * float(jnp.finfo(leaf.dtype).eps), _LONGEST) for leaf in x]
    return [s * jnp.abs(v) for s, v in zip(shares, vectors.parts(vectors.widen(x)), strict=True)]


def _nudged(algorithm: Algorithm, run: Run, plan: Plan) -> Vector:
    """Each free unknown moves by a random share of its unit, away from any bound."""
    assert run.candidate is not None
    x, _, gradient, _, check = run.candidate
    space, wide = algorithm.space, vectors.widen(x)
    random = vectors.random_like(vectors.parts(wide), check.rounds)
    squares = space.precondition(x, vectors.from_parts(random, wide), run.descent.scale)
    lengths = vectors.scale(check.length, [jnp.sqrt(jnp.abs(v)) for v in vectors.parts(squares)])
    moves = [
        jnp.sign(r) * jnp.maximum(length, floor * jnp.sqrt(jnp.abs(r)))
        for r, length, floor in zip(random, lengths, _floors(x), strict=True)
    ]
    move = vectors.scale(plan.multiple, vectors.from_parts(moves, wide))
    if space.box is not None:
        move = space.box.reflect(x, gradient, move)
    return space.point(x, jnp.ones_like(check.length), move)
