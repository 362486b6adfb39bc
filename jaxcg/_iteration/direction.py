"""The scalars of the next direction, from the inner products at the end of a line.

The direction is `−θg + βd + γy`, where `g` is the new gradient, `d` the old direction and `y` the
change of gradient. The method's rule gives θ, β and γ, and `advance.py` combines the vectors. A
*restart* goes along `−g`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards
from jaxcg._base.vectors import LARGEST_COUNT, Sums
from jaxcg._iteration import constants, runaway
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.line import Step, interpolated_square
from jaxcg._iteration.state import DescentScalars
from jaxcg.methods._rule import Products


class DirectionRequest(NamedTuple):
    """What the driver wants of the next direction."""

    is_wanted: Array
    """Whether to choose a new direction at all. If not, the line stays as it is."""
    forgets: Array
    """Whether to forget the past, and go along `−g` with a step of unit length."""
    keeps_direction: Array
    """Whether the point is the same and only its gradient is new."""
    has_secant_pair: Array
    """Whether a step was taken whose secant pair, the step and its `y`, is to be learned from."""
    restarts: Array | bool = False
    """Whether to drop the old direction, although the objective is the same."""


class Recurrence(NamedTuple):
    """The scalars with which `form_direction` combines the vectors."""

    request: DirectionRequest
    """What the driver has asked for."""
    beyond: Array
    """How far past the last trial the gradient is continued, as a multiple of `y`."""
    trial_step: Array
    """The step to the last trial, at which the gradient was computed."""
    products: Products
    """The inner products where the step ends."""
    theta: Array
    """θ, the weight of `−g`."""
    beta: Array
    """β, the weight of the old direction."""
    gamma: Array | None
    """γ, the weight of `y`, or None for a rule without a third term."""


class _Proposal(NamedTuple):
    """A direction `−θg + βd + γy`, described by scalars."""

    theta: Array
    """θ, the weight of `−g`."""
    beta: Array
    """β, the weight of the old direction."""
    gamma: Array | None
    """γ, the weight of `y`, or None for a rule without a third term."""
    slope: Array
    """The direction's inner product with `g`."""
    square: Array
    """The square of its length."""


def unit_step(gg: Array) -> Array:
    """Return the step along `−g` that has unit length, given `g·Pg`.

    Like all else here, a change of variables leaves it the same.
    """
    return 1 / jnp.sqrt(jnp.where(gg > 0, gg, 1))


def choose_direction(
    algorithm: Algorithm, old: DescentScalars, sums: Sums, step: Step, request: DirectionRequest
) -> tuple[DescentScalars, Recurrence]:
    """Choose the method's direction, or `−g` if that is not finite or does not descend.

    Its slope and length follow from the products, so they cost no pass over memory.
    """
    p = _products(algorithm, old, sums, step)
    # The slope of the new direction needs `g·Py`, and a rule `y·Pg`. They differ if `P` varies.
    gy = step.ratio * (sums.gy + (step.ratio - 1) * sums.yy)
    directed, chosen = _next_direction(algorithm, old, p, gy, request)
    # Rounding shrinks with the value, and what was noise at a great height would excuse any rise.
    noise = jnp.maximum(constants.NOISE_DECAY * old.value_noise, step.noise_seen)
    new = directed._replace(
        value=step.value,
        gradient_square=p.gg,
        nonlinearity=jnp.where(request.forgets, 1, step.nonlinearity),
        estimated=step.ratio != 1,
        value_error=step.value_error,
        value_noise=noise * jnp.fmin(jnp.abs(step.value / old.value), 1),
        earlier_values=_earlier_values(old, step.value, request.forgets),
    )
    recurrence = Recurrence(request, step.ratio - 1, step.size / step.ratio, p, *chosen[:3])
    return optax.tree.where(request.is_wanted, new, old), recurrence


def _next_direction(
    algorithm: Algorithm, old: DescentScalars, p: Products, gy: Array, request: DirectionRequest
) -> tuple[DescentScalars, _Proposal]:
    """Return `old` with the scalars that depend on the direction replaced, and that direction."""
    theta, beta, gamma, restarts = _coefficients(algorithm, p, request.keeps_direction)
    proposal, descends = _propose(p, gy, theta, beta, gamma)
    restarts |= request.forgets | request.restarts | ~descends
    # Along a direction at nearly a right angle to the gradient, nothing would limit the step.
    if algorithm.guards_steps:
        restarts |= (proposal.slope / p.gg) * (proposal.slope / proposal.square) < algorithm.eps
    steepest = _Proposal(1, 0, None if gamma is None else 0, -p.gg, p.gg)  # type: ignore[arg-type]
    chosen = optax.tree.where(restarts, steepest, proposal)
    first_step = _first_step(algorithm, old, p, chosen.theta, request, restarts)
    if algorithm.guards_steps and not algorithm.scales_direction:
        first_step = runaway.near_last_step(first_step, p, chosen.square, request.has_secant_pair)
    if algorithm.guards_steps:
        is_same_objective = request.restarts | ~request.forgets
        first_step = runaway.within_predicted_gain(first_step, old, p, restarts & is_same_objective)
    return old._replace(
        slope=chosen.slope,
        direction_square=chosen.square,
        theta=jnp.where(request.keeps_direction & ~restarts, p.theta, chosen.theta),
        first_step=first_step,
        since_restart=jnp.where(restarts, 0, p.since_restart),
    ), chosen


def choose_on_levels(
    algorithm: Algorithm, scalars: DescentScalars, recurrence: Recurrence, sums: list[Array]
) -> tuple[DescentScalars, Recurrence, Array]:
    """Ask the rule again, with products taken in a multilevel scale that has just changed.

    `sums` holds `g·Pg`, `g·Py` and `y·Py`. The last result says whether a step was taken. If none
    was, the earlier choice stands.
    """
    (gg, gy, yy), request = sums, recurrence.request
    p = recurrence.products._replace(gg=gg, gp=gg - gy, gy=gy, yy=yy, pp=gg - 2 * gy + yy)
    directed, (theta, beta, gamma, *_) = _next_direction(algorithm, scalars, p, gy, request)
    taken = request.is_wanted & ~request.forgets & ~request.keeps_direction
    better = directed, recurrence._replace(theta=theta, beta=beta, gamma=gamma)
    scalars, recurrence = optax.tree.where(taken, better, (scalars, recurrence))
    return scalars, recurrence, taken


def _products(algorithm: Algorithm, old: DescentScalars, sums: Sums, step: Step) -> Products:
    """Return the products where the step ends. After a leap they follow from the trial's."""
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
        n=jnp.int32(min(algorithm.n, LARGEST_COUNT)),
    )


def _coefficients(
    algorithm: Algorithm, p: Products, keeps_direction: Array
) -> tuple[Array, Array, Array | None, Array]:
    """Return θ, β and γ as the rule gives them, and whether it or the search wants a restart."""
    if algorithm.rule is None:  # `advance._from_memory` improves on this.
        return jnp.ones_like(p.gg), jnp.zeros_like(p.gg), None, jnp.bool_(True)
    beta, theta, gamma, restarts = algorithm.rule(shards.vary(p, shards.varying_axes(p)))
    if not algorithm.scales_direction:
        restarts |= algorithm.search.wants_restart(p)
    same = 0, 1, None if gamma is None else 0, False
    return optax.tree.where(keeps_direction, same, (theta, beta, gamma, restarts))


def _propose(
    p: Products, gy: Array, theta: Array, beta: Array, gamma: Array | None
) -> tuple[_Proposal, Array]:
    """Return the direction with its slope and square, and whether it descends beyond doubt."""
    slope = beta * p.gd - theta * p.gg
    parts = theta * (theta * p.gg) + beta * (beta * p.dd)
    square = parts - 2 * beta * (theta * p.gd)
    if gamma is not None:
        slope += gamma * gy
        square += gamma * (gamma * p.yy + 2 * (beta * p.dy - theta * gy))
    rounding = constants.SIGN_CANCELLATION * jnp.finfo(slope.dtype).eps
    descends = (slope < -rounding * jnp.abs(theta * p.gg)) & (square > rounding * parts)
    return _Proposal(theta, beta, gamma, slope, square), descends & jnp.isfinite(slope)


def _first_step(
    algorithm: Algorithm,
    old: DescentScalars,
    p: Products,
    theta: Array,
    request: DirectionRequest,
    restarts: Array,
) -> Array:
    """Return the first trial step along the new direction.

    It is 1 if the method scales its direction, and otherwise the same multiple of `−g` as last
    time.
    """
    if algorithm.scales_direction:
        return jnp.where(restarts, unit_step(p.gg), 1)
    is_same = request.keeps_direction & ~restarts
    step = jnp.where(is_same, old.first_step, p.step * jnp.abs(p.theta / theta))
    return jnp.where(~request.forgets & (step > 0) & (step < jnp.inf), step, unit_step(p.gg))


def _earlier_values(old: DescentScalars, value: Array, forgets: Array) -> list[Array] | None:
    """Return the window of earlier values, moved on by one step."""
    if old.earlier_values is None:
        return None
    return [jnp.where(forgets, value, v) for v in [old.value, *old.earlier_values[:-1]]]
