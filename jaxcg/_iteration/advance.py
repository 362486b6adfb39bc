"""From the end of one line to the start of the next, on vectors."""

import functools
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.direction import Recurrence, choose_on_levels
from jaxcg._iteration.line import TrialVectors
from jaxcg._iteration.state import DescentScalars, DescentVectors
from jaxcg._scale.learning import learn
from jaxcg._scale.scale import Scale
from jaxcg.methods._quasi_newton import SecantPair


def form_direction(
    algorithm: Algorithm,
    x: Vector,
    scalars: DescentScalars,
    old: DescentVectors,
    trial: TrialVectors,
    recurrence: Recurrence,
) -> tuple[DescentScalars, DescentVectors]:
    """The vectors for the direction that `choose_direction` picked at `x`."""
    space, scale, request = algorithm.space, old.scale, recurrence.request
    hierarchies, is_wanted = algorithm.hierarchies, request.is_wanted
    if hierarchies and scale and not scale.coarse:
        lesson = functools.partial(_unstopped_pair, algorithm, x, old, trial)
        scale = learn(hierarchies, scale, request.has_secant_pair, recurrence.trial_step, lesson)
        # Always true. What overwrites the pair's vectors now waits for it, and XLA copies none.
        is_wanted &= scale.pairs >= 0

    def at_x(at_trial: Vector, before: Vector) -> Vector:
        if algorithm.search.leaps:
            # Were this the `y` of the inner products, XLA would store it for both to read.
            back = vectors.subtract(before, at_trial)
            at_trial = vectors.add_scaled(at_trial, -recurrence.beyond, back)
        return vectors.where(is_wanted, at_trial, before)

    new = old._replace(
        gradient=at_x(trial.free_gradient, old.gradient),
        preconditioned=old.preconditioned and at_x(trial.preconditioned or [], old.preconditioned),
        scale=scale,
    )
    y = vectors.subtract(new.gradient, old.gradient)
    coarse_y: Vector = []
    if hierarchies and scale and scale.coarse:
        scale, coarse_g, coarse_y = hierarchies.at_gradient(scale, new.gradient)
        step = recurrence.products.step
        scale = learn(
            hierarchies, scale, request.has_secant_pair, step, lambda: (old.direction, y, coarse_y)
        )
        new = new._replace(scale=scale)
    if old.memory is not None:
        pair = _pair(
            algorithm, x, new, _true_change(algorithm, new, y, trial), coarse_y, recurrence
        )
        return _from_memory(algorithm, x, scalars, new, pair, recurrence)

    d = space.moving(x, old.direction)
    if scale and scale.coarse:
        g, y = [*new.gradient, *coarse_g], [*y, *coarse_y]
        scalars, direction = _on_levels(algorithm, scalars, scale, g, d, y, recurrence)
    else:  # The rule's products were taken in the old scale, so the new one begins a line later.
        g, p = _preconditioned(new._replace(scale=old.scale)), _preconditioned(old)
        direction = vectors.add_scaled(
            _downhill(recurrence, g, vectors.subtract(g, p)), recurrence.beta, d
        )
    direction = space.free_direction(x, new.gradient, direction)
    if space.has_bounds:  # The entries that were dropped have changed the slope.
        slope = jnp.where(is_wanted, vectors.dot(new.gradient, direction), scalars.slope)
        scalars = scalars._replace(slope=slope)
    return scalars, new._replace(direction=vectors.where(is_wanted, direction, old.direction))


def _downhill(recurrence: Recurrence, g: Vector, y: Vector) -> Vector:
    """`−θg + γy`"""
    first = vectors.scale(-recurrence.theta, g)
    return first if recurrence.gamma is None else vectors.add_scaled(first, recurrence.gamma, y)


def _on_levels(
    algorithm: Algorithm,
    scalars: DescentScalars,
    scale: Scale,
    g: Vector,
    d: Vector,
    y: Vector,
    recurrence: Recurrence,
) -> tuple[DescentScalars, Vector]:
    """Levels change too much to wait for a line, so the rule is asked again in the new scale."""
    assert algorithm.hierarchies is not None
    fine = len(d)
    pg, py = ([*scale.times(v[:fine]), *scale.coarse_times(v[fine:])] for v in (g, y))
    leaves = zip(g, y, pg, py, strict=True)
    terms = (list(map(vectors.product, (u, v, v), (pu, pu, pv))) for u, v, pu, pv in leaves)
    sums = vectors.reduce(terms, scalars.slope.dtype)
    scalars, recurrence, taken = algorithm.on_scalars(choose_on_levels, scalars, recurrence, sums)
    downhill = _downhill(recurrence, pg, py)
    direction = vectors.add_scaled(downhill[:fine], recurrence.beta, d)
    coarse = vectors.scale(taken, downhill[fine:])
    return scalars, algorithm.hierarchies.add_prolonged(scale, direction, coarse)


def _unstopped_pair(
    algorithm: Algorithm, x: Vector, old: DescentVectors, trial: TrialVectors
) -> tuple[Vector, Vector, Vector]:
    # Only its square counts, and with the other sign XLA would store it.
    d, y = (
        algorithm.space.moving(x, old.direction),
        vectors.subtract(old.gradient, trial.free_gradient),
    )
    if algorithm.space.has_bounds:  # An entry that a bound has stopped says nothing.
        y = [jnp.where(u == 0, 0, v) for u, v in zip(d, y, strict=True)]
    return d, y, []


def _true_change(
    algorithm: Algorithm, new: DescentVectors, y: Vector, trial: TrialVectors
) -> Vector:
    """An entry that has just met its bound has a change of gradient, and a held one none."""
    if not algorithm.space.has_bounds:
        return y
    y = vectors.subtract(y, vectors.subtract(trial.free_gradient, trial.gradient))
    return [jnp.where(d == 0, 0, v) for d, v in zip(new.direction, y, strict=True)]


def _preconditioned(descent: DescentVectors) -> Vector:
    if descent.scale is not None:
        return descent.scale.times(descent.gradient)
    return descent.preconditioned or descent.gradient


def _pair(
    algorithm: Algorithm,
    x: Vector,
    new: DescentVectors,
    y: Vector,
    coarse_y: Vector,
    recurrence: Recurrence,
) -> SecantPair:
    request, p = recurrence.request, recurrence.products
    s, sy, yy = vectors.scale(p.step, new.direction), p.step * p.dy, p.yy
    if algorithm.space.has_bounds:
        sy = vectors.dot(s, y)
    if algorithm.space.has_bounds or new.scale is not None:
        coarse = new.scale.coarse_times(coarse_y) if new.scale else []
        yy = vectors.dot([*y, *coarse_y], [*algorithm.space.precondition(x, y, new.scale), *coarse])
    is_valid = request.is_wanted & ~request.forgets & ~request.keeps_direction
    is_valid &= (sy > 0) & (yy > 0) & jnp.isfinite(1 / sy + yy)  # BFGS needs positive curvature.
    return SecantPair(s, y, sy, yy, p.step * (p.step * -p.pd), is_valid)


def _from_memory(
    algorithm: Algorithm,
    x: Vector,
    steepest: DescentScalars,
    new: DescentVectors,
    pair: SecantPair,
    recurrence: Recurrence,
) -> tuple[DescentScalars, DescentVectors]:
    """The quasi-Newton direction, if the memory has one that descends."""
    method: Any = algorithm.quasi_newton
    space, request, g = algorithm.space, recurrence.request, new.gradient
    precondition = functools.partial(space.precondition, x)
    if algorithm.hierarchies and new.scale:
        precondition = functools.partial(algorithm.hierarchies.precondition, new.scale)
    memory = method.remember(new.memory, pair, precondition)
    direction = space.free_direction(x, g, memory.direction(g, precondition))

    slope = vectors.dot(g, direction)
    scalars, taken = algorithm.on_scalars(_adopt, steepest, recurrence, slope, memory.scale)
    downhill = space.free_direction(x, g, vectors.negative(_preconditioned(new)))
    otherwise = vectors.where(request.is_wanted, downhill, new.direction)
    return scalars, new._replace(
        direction=vectors.where(taken, direction, otherwise),
        memory=memory.forget(request.is_wanted & ~taken),
    )


def _adopt(
    _: Algorithm, steepest: DescentScalars, recurrence: Recurrence, slope: Array, scale: Array
) -> tuple[DescentScalars, Array]:
    request = recurrence.request
    taken = request.is_wanted & ~request.forgets & (scale > 0) & (slope < 0) & jnp.isfinite(slope)
    better = steepest._replace(
        slope=slope,
        # The part along the gradient: the whole would need the preconditioner's inverse.
        direction_square=slope * (slope / steepest.gradient_square),
        first_step=jnp.ones_like(slope),
        since_restart=recurrence.products.since_restart,
    )
    return optax.tree.where(taken, better, steepest), taken
