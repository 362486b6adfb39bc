"""Whether a point is a solution, measured afresh from gradients near it.

The test trusts nothing that the method believes, and has two parts.

1. *Each unknown.* All move a little, forth and back. Each entry of the gradient must change by more
   than its own size, and in opposite senses, as it does near a smooth minimum. That compares like
   with like, so no unit can hide an unknown. Those that fail are *suspects*, and move again alone.
2. *All together.* Linear conjugate gradients on differences of the gradient find the Newton step.
   The decrease that it promises, the Newton decrement, must be within the tolerance. That finds
   the valleys which no single unknown shows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _shards
from jaxcg._iteration import vectors
from jaxcg._iteration.vectors import Vector
from jaxcg._solver.neighbourhood import Neighbourhood

_FORTH, _BACK, _NEWTON, _OVER = range(4)

# How many times its own size an entry must change. When suspects move alone, a gradient that
# merely dies away passes too, as it does where an unknown's best value is infinite.
_CHANGE_TOGETHER, _CHANGE_ALONE = 4.0, 0.5
# Noise and curvature may spoil the mirror image by this fraction. A kink spoils it wholly.
_MOST_ASYMMETRY = 0.3
# Suspects move again while their number falls by this factor, or their moves still grow.
_MOST_ROUNDS, _FEWER, _MOST_GROWTH = 5, 0.7, 1e3
# A first round whose energy is off by more than this factor had the wrong curvature, and is made
# again with the right one. One that met no finite gradient or no curvature changes it blindly.
_MISJUDGED, _BLIND_CHANGE, _MOST_CORRECTIONS = 100.0, 1e4, 3
# Curvature below `eps` to this power, relative to the usual one, is rounding. Counting it as that
# much lets a flat direction pass.
_FLATNESS_EXPONENT = 0.7


class Finding(NamedTuple):
    passed: Array
    is_complete: Array
    """False if the budget ran out first."""
    evaluations: Array
    neglected: Vector
    """If there are suspects, not zero for those whose gradient hardly changed."""
    has_suspects: Array
    newton: Vector
    decrement: Array
    allowed: Array
    inverse_curvature: Array
    noise: Array
    """Of the gradient, as a decrement."""
    is_rough: Array


class _Scalars(NamedTuple):
    stage: Array
    evaluations: Array
    inverse_curvature: Array
    corrections: Array
    rounds: Array
    suspects: Array
    multiple: Array
    """Of the direction, at which the next gradient is taken."""
    energy: Array
    """`δ·Hδ` of the first round's move `δ`."""
    allowed: Array
    is_rough: Array
    noise: Array
    residual_square: Array
    direction_square: Array
    decrement: Array
    newton_steps: Array


class _Test(NamedTuple):
    """Its vectors have real leaves."""

    scalars: _Scalars
    direction: Vector
    residual: Vector
    """In the first part, the change of gradient on the way forth, then the neglected suspects."""
    newton: Vector


def test_point(near: Neighbourhood, most_newton_steps: Array, budget: Array) -> Finding:
    def goes_on(test: _Test) -> Array:
        return (test.scalars.stage != _OVER) & (test.scalars.evaluations < budget)

    def one_gradient(test: _Test) -> _Test:
        change = near.evaluate(test.scalars.multiple, test.direction)
        stages: list[Callable[[], _Test]] = [
            lambda: _after_forth(test, change),
            lambda: _after_back(near, test, change),
            lambda: _after_newton(near, test, change, most_newton_steps),
        ]
        after = _shards.switch(test.scalars.stage, stages, test)
        return _set(after, evaluations=test.scalars.evaluations + 1)

    zero, none = jnp.zeros_like(near.inverse_curvature), jnp.int32(0)
    counts = ("stage", "evaluations", "corrections", "rounds", "newton_steps")
    blank = _Scalars(*(none if name in counts else zero for name in _Scalars._fields))
    blank = blank._replace(is_rough=jnp.bool_(False))
    zeros = vectors.zeros_like(near.gradient)
    start = _Test(blank, near.move(near.inverse_curvature), zeros, zeros)
    start = _set(start, inverse_curvature=near.inverse_curvature, multiple=1, suspects=near.n)
    s, _, residual, newton = _shards.while_loop(goes_on, one_gradient, start)

    is_complete, has_suspects = s.stage == _OVER, s.suspects > 0
    return Finding(
        passed=is_complete & ~has_suspects & ~s.is_rough & (s.decrement <= s.allowed),
        is_complete=is_complete,
        evaluations=s.evaluations,
        neglected=residual,
        has_suspects=has_suspects,
        newton=newton,
        decrement=s.decrement,
        allowed=s.allowed,
        inverse_curvature=s.inverse_curvature,
        noise=s.noise,
        is_rough=s.is_rough,
    )


def _set(test: _Test, **scalars: Array | int) -> _Test:
    cast = {k: jnp.asarray(v, getattr(test.scalars, k).dtype) for k, v in scalars.items()}
    return test._replace(scalars=test.scalars._replace(**cast))


def _after_forth(test: _Test, change: Vector) -> _Test:
    return _set(test._replace(residual=change), stage=_BACK, multiple=-1)


def _after_back(near: Neighbourhood, test: _Test, back: Vector) -> _Test:
    test, corrected = _calibrate(near, test, back)
    s = test.scalars
    suspects, unmoved, count = _suspects(near, test, back)
    suspects, grew = _lengthened(near, suspects, unmoved, s.allowed / count)
    is_corrected = corrected != s.inverse_curvature
    goes_again = ((count <= _FEWER * s.suspects) | grew) & (s.rounds + 1 < _MOST_ROUNDS)
    stage = jnp.where(count == 0, _NEWTON, jnp.where(goes_again, _FORTH, _OVER))
    again = _set(
        test._replace(direction=suspects, residual=unmoved),
        stage=stage,
        multiple=1,
        rounds=s.rounds + 1,
    )
    again = _set(again, suspects=count)
    anew = _set(
        test._replace(direction=near.move(corrected)),
        stage=_FORTH,
        multiple=1,
        inverse_curvature=corrected,
        corrections=s.corrections + 1,
    )
    next_part = optax.tree.where(count == 0, _start_newton(near, again), again)
    return optax.tree.where(is_corrected, anew, next_part)


def _calibrate(near: Neighbourhood, test: _Test, back: Vector) -> tuple[_Test, Array]:
    """Set the tolerance by the first round, and say what inverse curvature it should have had."""
    s = test.scalars
    response = vectors.scale(jnp.full_like(s.energy, 0.5), vectors.subtract(test.residual, back))
    energy, free_energy, allowed = near.energies(s.inverse_curvature, test.direction, response)
    intended = near.intended_energy(s.inverse_curvature)
    too_small, too_large = energy < intended / _MISJUDGED, free_energy > intended * _MISJUDGED
    factor = jnp.where(
        too_small, intended / energy, jnp.where(too_large, intended / free_energy, 1)
    )
    factor = jnp.where(energy == 0, _BLIND_CHANGE, jnp.where(energy > 0, factor, 1))
    factor = jnp.where(jnp.isfinite(energy), factor, 1 / _BLIND_CHANGE)
    is_first = s.rounds == 0
    may_correct = is_first & (s.corrections < _MOST_CORRECTIONS) & (factor > 0)
    noise, is_rough = _asymmetry(near, test, back)
    measured = _set(test, energy=energy, allowed=allowed, noise=noise, is_rough=is_rough)
    test = test._replace(scalars=optax.tree.where(is_first, measured.scalars, s))
    return test, s.inverse_curvature * jnp.where(may_correct, factor, 1)


def _asymmetry(near: Neighbourhood, test: _Test, back: Vector) -> tuple[Array, Array]:
    """By how much the two changes of gradient fail to mirror each other, as a decrement, and
    whether that is too much for a smooth function. A move that a bound has cut mirrors nothing."""

    def terms(unit: Array, forth: Array, back: Array, is_cut: Array) -> list[Array]:
        even, odd = jnp.square(unit * (forth + back)), jnp.square(unit * (forth - back))
        return [even, odd, jnp.where(is_cut, 1, jnp.zeros_like(odd))]

    units, cut = near.units(test.scalars.inverse_curvature), near.is_cut(test.direction)
    even, odd, cuts = vectors.reduce(map(terms, units, test.residual, back, cut), near.value.dtype)
    return jnp.nan_to_num(even, posinf=0), (even > _MOST_ASYMMETRY**2 * odd) & (cuts == 0)


def _suspects(near: Neighbourhood, test: _Test, back: Vector) -> tuple[Vector, Vector, Array]:
    """Their next moves, those among them whose gradient hardly changed at all, and their number."""
    s = test.scalars
    multiple = jnp.where(s.rounds == 0, _CHANGE_TOGETHER, _CHANGE_ALONE)

    def of_leaf(move: Array, forth: Array, back: Array, least: Array, is_cut: Array) -> Vector:
        smaller, larger = (f(jnp.abs(forth), jnp.abs(back)) for f in (jnp.minimum, jnp.maximum))
        change = jnp.where(is_cut, larger, jnp.where((forth > 0) == (back > 0), 0, smaller))
        move = jnp.where(change >= jnp.abs(least), 0, move)
        return [move, jnp.where(larger < jnp.abs(least), move, 0)]

    required, cut = vectors.scale(multiple, near.gradient), near.is_cut(test.direction)
    leaves = map(of_leaf, test.direction, test.residual, back, required, cut)
    moves, unmoved = map(list, zip(*leaves, strict=True))
    return moves, unmoved, vectors.total([(move != 0).astype(move.dtype) for move in moves])


def _lengthened(
    near: Neighbourhood, moves: Vector, unmoved: Vector, share: Array
) -> tuple[Vector, Array]:
    """Whatever its unit, an unknown is finished if its slope turns before it could gain its share
    of the tolerance. So let it move that far, and say whether that is much further for any."""

    def growth(gain: Array) -> Array:
        return jnp.where(jnp.abs(gain) > 0, jnp.clip(1 / jnp.abs(gain), 1, _MOST_GROWTH), 1)

    factors = list(map(growth, vectors.scale(1 / share, vectors.multiply(unmoved, near.gradient))))
    return vectors.multiply(moves, factors), vectors.norm(factors, jnp.inf) > 2


def _start_newton(near: Neighbourhood, test: _Test) -> _Test:
    zeros = vectors.zeros_like(near.gradient)
    blank = _set(test._replace(direction=zeros), residual_square=1)
    return _next_conjugate_direction(near, blank, near.gradient)


def _after_newton(near: Neighbourhood, test: _Test, change: Vector, most_steps: Array) -> _Test:
    s = test.scalars
    curvature = vectors.dot(test.direction, change) / s.multiple
    step = s.residual_square / jnp.maximum(curvature, _flatness(near) * s.direction_square)
    test = _set(
        test._replace(newton=vectors.add_scaled(test.newton, jnp.nan_to_num(step), test.direction)),
        decrement=s.decrement + step * s.residual_square,
        newton_steps=s.newton_steps + 1,
    )
    residual = vectors.add_scaled(test.residual, step / s.multiple, change)
    test = _next_conjugate_direction(near, test, residual)
    is_spent = test.scalars.newton_steps >= most_steps
    return _set(test, stage=jnp.where(is_spent, _OVER, test.scalars.stage))


def _next_conjugate_direction(near: Neighbourhood, test: _Test, residual: Vector) -> _Test:
    s = test.scalars
    residual, preconditioned = near.precondition(s.inverse_curvature, residual)
    square = vectors.dot(residual, preconditioned)
    beta = jnp.where(s.newton_steps == 0, 0, square / s.residual_square)
    direction = vectors.subtract(vectors.scale(beta, test.direction), preconditioned)
    direction_square = square + beta * (beta * s.direction_square)
    multiple = jnp.sqrt(s.energy) / jnp.sqrt(direction_square)
    # However flat the rest may be, it can add no more than this.
    rest = square / _flatness(near)
    is_open = (s.decrement + rest > s.allowed) & (rest > s.decrement)
    # Without a curvature to go by, the decrement is whatever the gradient may hide.
    is_blind = is_open & ~(s.energy > 0)
    return _set(
        test._replace(direction=direction, residual=residual),
        stage=jnp.where(is_open & ~is_blind, _NEWTON, _OVER),
        multiple=near.within_bounds(multiple, direction),
        residual_square=square,
        direction_square=direction_square,
        decrement=s.decrement + jnp.where(is_blind | ~(square >= 0), jnp.abs(rest), 0),
    )


def _flatness(near: Neighbourhood) -> float:
    return near.algorithm.eps**_FLATNESS_EXPONENT
