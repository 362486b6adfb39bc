"""The vectors of the next direction, from the scalars that `direction.py` has chosen.

A *secant pair* is a step `s` with the change of gradient `y` that it caused. The learned scale and
a quasi-Newton memory both learn from it here.
"""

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
    """Form the direction that `choose_direction` picked at the new point `x`.

    The scalars are returned too, since bounds, levels and a quasi-Newton memory each change the
    slope.
    """
    space, scale, request = algorithm.space, old.scale, recurrence.request
    hierarchies, is_wanted = algorithm.hierarchies, request.is_wanted
    if hierarchies and scale and not scale.coarse:
        secant_pair = functools.partial(_secant_pair_for_scale, algorithm, x, old, trial)
        scale = learn(
            hierarchies, scale, request.has_secant_pair, recurrence.trial_step, secant_pair
        )
        # This is always true. It makes what overwrites the secant pair's vectors wait until the
        # scale has read them, so that XLA copies none.
        is_wanted &= scale.pairs >= 0

    def at_x(at_trial: Vector, before: Vector) -> Vector:
        """Return a gradient at `x`: the trial's, or after a leap the interpolated one."""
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
        pair = _secant_pair_for_memory(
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
            _gradient_terms(recurrence, g, vectors.subtract(g, p)), recurrence.beta, d
        )
    direction = space.free_direction(x, new.gradient, direction)
    if space.has_bounds:  # The entries that were dropped have changed the slope.
        slope = jnp.where(is_wanted, vectors.dot(new.gradient, direction), scalars.slope)
        scalars = scalars._replace(slope=slope)
    return scalars, new._replace(direction=vectors.where(is_wanted, direction, old.direction))


def _gradient_terms(recurrence: Recurrence, g: Vector, y: Vector) -> Vector:
    """Return `−θg + γy`."""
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
    """Return the scalars and the direction in a multilevel scale.

    Levels change too much to wait for a line, so the rule is asked again in the new scale. `g` and
    `y` hold the leaves of the finest level, and then those of the coarse ones.
    """
    assert algorithm.hierarchies is not None
    fine = len(d)
    pg, py = ([*scale.times(v[:fine]), *scale.coarse_times(v[fine:])] for v in (g, y))
    leaves = zip(g, y, pg, py, strict=True)
    terms = (list(map(vectors.product, (u, v, v), (pu, pu, pv))) for u, v, pu, pv in leaves)
    sums = vectors.reduce(terms, scalars.slope.dtype)
    scalars, recurrence, taken = algorithm.on_scalars(choose_on_levels, scalars, recurrence, sums)
    downhill = _gradient_terms(recurrence, pg, py)
    direction = vectors.add_scaled(downhill[:fine], recurrence.beta, d)
    coarse = vectors.scale(taken, downhill[fine:])
    return scalars, algorithm.hierarchies.add_prolonged(scale, direction, coarse)


def _secant_pair_for_scale(
    algorithm: Algorithm, x: Vector, old: DescentVectors, trial: TrialVectors
) -> tuple[Vector, Vector, Vector]:
    """Return the direction and `−y` of the entries that no bound has stopped, and no coarse `y`."""
    # Only the square of `y` counts, and with the usual sign XLA would store it.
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
    """Return the change of gradient that the memory should learn from.

    Under bounds, `y` is a difference of free gradients. But an entry that has just met its bound
    has a true change of gradient, and one that was held all along has none.
    """
    if not algorithm.space.has_bounds:
        return y
    y = vectors.subtract(y, vectors.subtract(trial.free_gradient, trial.gradient))
    return [jnp.where(d == 0, 0, v) for d, v in zip(new.direction, y, strict=True)]


def _preconditioned(descent: DescentVectors) -> Vector:
    """Return the gradient times the learned scale or the user's preconditioner, if any."""
    if descent.scale is not None:
        return descent.scale.times(descent.gradient)
    return descent.preconditioned or descent.gradient


def _secant_pair_for_memory(
    algorithm: Algorithm,
    x: Vector,
    new: DescentVectors,
    y: Vector,
    coarse_y: Vector,
    recurrence: Recurrence,
) -> SecantPair:
    """Return the secant pair of the last step. `new` still holds the old direction."""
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
    """Update the memory, and take its direction if that descends. If not, restart along `−g`."""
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
    """Return the scalars for the memory's direction if it is taken, and whether it is."""
    request = recurrence.request
    taken = request.is_wanted & ~request.forgets & (scale > 0) & (slope < 0) & jnp.isfinite(slope)
    quasi_newton = steepest._replace(
        slope=slope,
        # The part along the gradient: the whole would need the preconditioner's inverse.
        direction_square=slope * (slope / steepest.gradient_square),
        first_step=jnp.ones_like(slope),
        since_restart=recurrence.products.since_restart,
    )
    return optax.tree.where(taken, quasi_newton, steepest), taken
