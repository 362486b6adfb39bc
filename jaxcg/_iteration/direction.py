"""From the end of one line to the start of the next.

`choose_direction` works on scalars and picks θ, β and γ. `form_direction` then updates the vectors.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.vectors import Sums, Vector
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.line import Step, TrialVectors, interpolated_square
from jaxcg._iteration.scale import Lesson, learn
from jaxcg._iteration.state import DescentScalars, DescentVectors
from jaxcg.methods._pair import Pair
from jaxcg.methods._rule import Products

# A sum of a few terms that cancel to within so many roundings has a sign that is chance.
_CANCELLATION = 16
# Noise that a search has seen is remembered for about ten lines.
_NOISE_DECAY = 0.9


class Request(NamedTuple):
    """What the driver wants of the next direction."""

    is_wanted: Array
    """If false, the line stays as it is."""
    forgets: Array
    """Forget the past: go along `−g`, with a step of unit length."""
    keeps_direction: Array
    """The point is the same and only its gradient is new."""
    has_pair: Array
    """A step was taken, and what it showed of the curvature is to be learned from."""


class Recurrence(NamedTuple):
    """The scalars with which `form_direction` combines the vectors."""

    request: Request
    beyond: Array
    """How far past the last trial the gradient is continued, as a multiple of `y`."""
    trial_step: Array
    products: Products
    theta: Array
    beta: Array
    gamma: Array | None


class _Proposal(NamedTuple):
    """The direction `−θg + βd + γy`. A rule without a third term has no γ."""

    theta: Array
    beta: Array
    gamma: Array | None
    slope: Array
    square: Array


def unit_step(gg: Array) -> Array:
    """The first trial along `−g`. Like all else here, a change of variables leaves it the same."""
    return 1 / jnp.sqrt(jnp.where(gg > 0, gg, 1))


def choose_direction(
    algorithm: Algorithm, old: DescentScalars, sums: Sums, step: Step, request: Request
) -> tuple[DescentScalars, Recurrence]:
    """The method's direction, or `−g` if that is not finite or does not descend.

    Its slope and length follow from the products, so they cost no pass over memory.
    """
    p = _products(algorithm, old, sums, step)
    theta, beta, gamma, restarts = _coefficients(algorithm, p, request.keeps_direction)
    gy = step.ratio * (sums.gy + (step.ratio - 1) * sums.yy)
    proposal, descends = _propose(p, gy, theta, beta, gamma)
    restarts |= request.forgets | ~descends
    steepest = _Proposal(1, 0, None if gamma is None else 0, -p.gg, p.gg)  # type: ignore[arg-type]
    chosen = optax.tree.where(restarts, steepest, proposal)

    is_same = request.keeps_direction & ~restarts
    new = DescentScalars(
        value=step.value,
        slope=chosen.slope,
        gradient_square=p.gg,
        direction_square=chosen.square,
        theta=jnp.where(is_same, old.theta, chosen.theta),
        first_step=_first_step(algorithm, old, p, chosen.theta, request, restarts),
        since_restart=jnp.where(restarts, 0, p.since_restart),
        nonlinearity=jnp.where(request.forgets, 1, step.nonlinearity),
        estimated=step.ratio != 1,
        value_error=step.value_error,
        value_noise=jnp.maximum(_NOISE_DECAY * old.value_noise, step.noise_seen),
        earlier_values=_earlier_values(old, step.value, request.forgets),
    )
    recurrence = Recurrence(request, step.ratio - 1, step.size / step.ratio, p, *chosen[:3])
    return optax.tree.where(request.is_wanted, new, old), recurrence


def form_direction(
    algorithm: Algorithm,
    x: Vector,
    scalars: DescentScalars,
    old: DescentVectors,
    trial: TrialVectors,
    recurrence: Recurrence,
) -> tuple[DescentScalars, DescentVectors]:
    """The vectors for the direction that `choose_direction` picked at `x`."""
    is_wanted, scale = recurrence.request.is_wanted, None
    if old.scale is not None:
        scale = learn(old.scale, _lesson(algorithm, x, old, trial, recurrence))
        # Always true. What overwrites the lesson's vectors now waits for it, and XLA copies none.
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
    )
    if old.memory is not None:
        new = new._replace(scale=scale)
        pair = _pair(algorithm, x, old, new, trial, recurrence)
        return _from_memory(algorithm, x, scalars, new, pair, recurrence)

    space, g = algorithm.space, _preconditioned(new)
    direction = vectors.scale(-recurrence.theta, g)
    direction = vectors.add_scaled(direction, recurrence.beta, space.moving(x, old.direction))
    if recurrence.gamma is not None:
        y = vectors.subtract(g, _preconditioned(old))
        direction = vectors.add_scaled(direction, recurrence.gamma, y)
    direction = space.free_direction(x, new.gradient, direction)
    if space.box is not None:  # The entries that were dropped have changed the slope.
        slope = jnp.where(is_wanted, vectors.dot(new.gradient, direction), scalars.slope)
        scalars = scalars._replace(slope=slope)
    # The rule's products were taken in the old scale, so the new one begins with the next line.
    direction = vectors.where(is_wanted, direction, old.direction)
    return scalars, new._replace(direction=direction, scale=scale)


def _lesson(
    algorithm: Algorithm,
    x: Vector,
    old: DescentVectors,
    trial: TrialVectors,
    recurrence: Recurrence,
) -> Lesson:
    def vectors_of_pair() -> tuple[Vector, Vector, Vector]:
        d, after = algorithm.space.moving(x, old.direction), trial.free_gradient
        if algorithm.space.box is not None:  # An entry that a bound has stopped says nothing.
            after = [
                jnp.where(u == 0, p, g) for u, p, g in zip(d, old.gradient, after, strict=True)
            ]
        return d, after, old.gradient

    return Lesson(recurrence.request.has_pair, recurrence.trial_step, vectors_of_pair)


def _preconditioned(descent: DescentVectors) -> Vector:
    if descent.scale is not None:
        return descent.scale.times(descent.gradient)
    return descent.preconditioned or descent.gradient


def _products(algorithm: Algorithm, old: DescentScalars, sums: Sums, step: Step) -> Products:
    """The products where the step ends. After a leap they follow from those at the trial."""
    ratio = step.ratio
    gg = interpolated_square(sums, ratio)
    gy = ratio * (sums.yg + (ratio - 1) * sums.yy)
    dy = sums.gd - old.slope
    return Products(
        gg=gg,
        gp=gg - gy,
        gd=sums.gd + (ratio - 1) * dy,
        gy=gy,
        pp=old.gradient_square,
        pd=old.slope,
        dd=old.direction_square,
        dy=ratio * dy,
        yy=ratio * ratio * sums.yy,
        step=step.size,
        theta=old.theta,
        since_restart=old.since_restart + 1,
        n=jnp.int32(min(algorithm.n, 2**31 - 1)),
    )


def _coefficients(
    algorithm: Algorithm, p: Products, keeps_direction: Array
) -> tuple[Array, Array, Array | None, Array]:
    """θ, β and γ as the rule gives them, and whether it or the search asks for a restart."""
    if algorithm.rule is None:  # `_from_memory` improves on this.
        return jnp.ones_like(p.gg), jnp.zeros_like(p.gg), None, jnp.bool_(True)
    beta, theta, gamma, restarts = algorithm.rule(shards.vary(p, shards.varying_axes(p)))
    if not algorithm.scales_direction:
        restarts |= algorithm.search.wants_restart(p)
    same = 0, 1, None if gamma is None else 0, False
    return optax.tree.where(keeps_direction, same, (theta, beta, gamma, restarts))


def _propose(
    p: Products, gy: Array, theta: Array, beta: Array, gamma: Array | None
) -> tuple[_Proposal, Array]:
    """The direction with its slope and square, and whether it descends beyond doubt."""
    slope = beta * p.gd - theta * p.gg
    parts = theta * (theta * p.gg) + beta * (beta * p.dd)
    square = parts - 2 * beta * (theta * p.gd)
    if gamma is not None:
        slope += gamma * gy
        square += gamma * (gamma * p.yy + 2 * (beta * p.dy - theta * gy))
    rounding = _CANCELLATION * jnp.finfo(slope.dtype).eps
    descends = (slope < -rounding * jnp.abs(theta * p.gg)) & (square > rounding * parts)
    return _Proposal(theta, beta, gamma, slope, square), descends & jnp.isfinite(slope)


def _first_step(
    algorithm: Algorithm,
    old: DescentScalars,
    p: Products,
    theta: Array,
    request: Request,
    restarts: Array,
) -> Array:
    """1 if the method scales its direction. Otherwise the same multiple of `−g` as last time."""
    if algorithm.scales_direction:
        return jnp.where(restarts, unit_step(p.gg), 1)
    is_same = request.keeps_direction & ~restarts
    step = jnp.where(is_same, old.first_step, p.step * jnp.abs(old.theta / theta))
    return jnp.where(~request.forgets & (step > 0) & (step < jnp.inf), step, unit_step(p.gg))


def _earlier_values(old: DescentScalars, value: Array, forgets: Array) -> list[Array] | None:
    if old.earlier_values is None:
        return None
    return [jnp.where(forgets, value, v) for v in [old.value, *old.earlier_values[:-1]]]


def _pair(
    algorithm: Algorithm,
    x: Vector,
    old: DescentVectors,
    new: DescentVectors,
    trial: TrialVectors,
    recurrence: Recurrence,
) -> Pair:
    request, p = recurrence.request, recurrence.products
    s, y = vectors.scale(p.step, old.direction), vectors.subtract(new.gradient, old.gradient)
    sy, yy = p.step * p.dy, p.yy
    if algorithm.space.box is not None:
        # An entry that has just met its bound has a true change of gradient, and a held one none.
        y = vectors.subtract(y, vectors.subtract(trial.free_gradient, trial.gradient))
        y = [jnp.where(u == 0, 0, v) for u, v in zip(s, y, strict=True)]
        sy = vectors.dot(s, y)
    if algorithm.space.box is not None or new.scale is not None:
        yy = vectors.dot(y, algorithm.space.precondition(x, y, new.scale))
    is_valid = request.is_wanted & ~request.forgets & ~request.keeps_direction
    is_valid &= (sy > 0) & (yy > 0) & jnp.isfinite(1 / sy + yy)  # BFGS needs positive curvature.
    return Pair(s, y, sy, yy, p.step * (p.step * -p.pd), is_valid)


def _from_memory(
    algorithm: Algorithm,
    x: Vector,
    steepest: DescentScalars,
    new: DescentVectors,
    pair: Pair,
    recurrence: Recurrence,
) -> tuple[DescentScalars, DescentVectors]:
    """The quasi-Newton direction, if the memory has one that descends."""
    method: Any = algorithm.quasi_newton
    space, request, g = algorithm.space, recurrence.request, new.gradient
    precondition = functools.partial(space.precondition, x, scale=new.scale)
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
