"""Whether a point is a solution, measured afresh from gradients near it.

The test trusts nothing that the method believes, and has two parts.

1. *Each unknown.* All move a little, forth and back. Each entry of the gradient must change by
   several times its own size, in opposite senses, as it does near a smooth minimum. That compares
   like with like, so no unit can hide an unknown. Those that fail are *suspects*, and move again
   alone.
2. *All together.* Linear conjugate gradients on differences of the gradient find the Newton step.
   The decrease that it promises, the Newton decrement, must be within the tolerance. That finds
   the valleys which no single unknown shows. On a large problem the steps run out first, and the
   decrement is a lower bound.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _shards
from jaxcg._iteration import vectors
from jaxcg._iteration.vectors import Vector
from jaxcg._solver import accuracy
from jaxcg._solver.accuracy import Demand, Reach
from jaxcg._solver.neighbourhood import Neighbourhood
from jaxcg._xla import in_one_kernel

_FORTH, _BACK, _NEWTON, _OVER = range(4)

# How many times its own size an entry must change. When suspects move alone, a gradient that
# merely dies away passes too, as it does where an unknown's best value is infinite.
_CHANGE_TOGETHER, _CHANGE_ALONE = 4.0, 0.5
# Noise and curvature may spoil the mirror image by this fraction. A kink spoils it wholly.
_MOST_ASYMMETRY = 0.3
# Suspects move again while their number falls by this factor, or one's move at least doubles.
_MOST_ROUNDS, _FEWER, _LEAST_GROWTH, _MOST_GROWTH = 5, 0.7, 2, 1e3
# A first round whose energy is off by more than this factor had the wrong curvature, and is made
# again with the right one. One that met no finite gradient or no curvature changes it blindly.
_MISJUDGED, _BLIND_CHANGE, _MOST_CORRECTIONS = 100.0, 1e4, 3
# Curvature below `eps` to this power, relative to the usual one, is rounding. Counting it as that
# much lets a flat direction pass.
_FLATNESS_EXPONENT = 0.7


class Findings(NamedTuple):
    """The scalars of a test."""

    reach: Reach
    stage: Array
    evaluations: Array
    multiple: Array
    """Of the direction, at which the next gradient is taken."""
    corrections: Array
    rounds: Array
    suspects: Array
    energy: Array
    """Of the first round's move."""
    allowed: Array
    """The largest decrement that passes."""
    noise: Array
    """How far the first round's changes were from mirroring each other, as a decrement."""
    is_rough: Array
    """Whether that is too far for a smooth function."""
    newton_steps: Array
    residual_square: Array
    direction_square: Array
    decrement: Array

    @property
    def is_complete(self) -> Array:
        """False if the budget ran out first."""
        return self.stage == _OVER

    @property
    def passed(self) -> Array:
        is_smooth = (self.suspects == 0) & ~self.is_rough
        return self.is_complete & is_smooth & (self.decrement <= self.allowed)

    def set(self, **fields: Any) -> "Findings":
        cast: Any = {name: jnp.asarray(v, getattr(self, name).dtype) for name, v in fields.items()}
        return self._replace(**cast)


class Test(NamedTuple):
    """Its vectors have real leaves."""

    findings: Findings
    direction: Vector
    change: Vector
    """What the next stage needs, in one vector to save memory. After the way forth, its change of
    gradient. After a round, the moves of the *neglected* suspects, whose gradient hardly changed
    at all. In the second part, the residual."""
    newton: Vector


class _Round(NamedTuple):
    """The reductions over a move forth and back."""

    inverse_gain: Array
    """The largest `1/|move·g|` among the neglected."""
    suspects: Array
    cuts: Array
    energy: Array
    free_energy: Array
    """Of the entries whose move rounding did not dictate."""
    rounding_decrement: Array
    even: Array
    odd: Array


def first_findings(demand: Demand, inverse_curvature: Array) -> Findings:
    zero, none = jnp.zeros_like(inverse_curvature), jnp.int32(0)
    counts = dict.fromkeys(("stage", "evaluations", "corrections", "rounds", "newton_steps"), none)
    fields: Any = dict.fromkeys(Findings._fields, zero) | counts
    fields |= {"reach": accuracy.reach(demand, inverse_curvature), "is_rough": jnp.bool_(False)}
    return Findings(**fields).set(multiple=1, suspects=demand.n)


def test_point(
    near: Neighbourhood, demand: Demand, first: Findings, most_newton_steps: Array, budget: Array
) -> Test:
    def goes_on(test: Test) -> Array:
        return ~test.findings.is_complete & (test.findings.evaluations < budget)

    def one_gradient(test: Test) -> Test:
        found = test.findings
        change = near.change_of_gradient(found.multiple, test.direction)
        stages = [
            lambda: Test(found.set(stage=_BACK, multiple=-1), test.direction, change, test.newton),
            lambda: _after_round(near, demand, test, change),
            lambda: _after_product(demand, test, change),
        ]
        stepped = _shards.switch(found.stage, stages, like=test)
        turns = [lambda: stepped, lambda: _conjugate(near, demand, stepped, most_newton_steps)]
        after = _shards.switch(stepped.findings.stage == _NEWTON, turns, like=test)
        return after._replace(findings=after.findings.set(evaluations=found.evaluations + 1))

    zeros = vectors.zeros_like(near.gradient)
    return _shards.while_loop(
        goes_on, one_gradient, Test(first, near.move(first.reach), zeros, zeros)
    )


def _after_round(near: Neighbourhood, demand: Demand, test: Test, back: Vector) -> Test:
    old = test.findings
    required = vectors.scale(
        jnp.where(old.rounds == 0, _CHANGE_TOGETHER, _CHANGE_ALONE), near.gradient
    )
    is_cut = near.is_cut(test.direction)
    judged = list(map(_judge_entries, test.change, back, required, is_cut))
    leaves = map(
        _round_terms,
        judged,
        test.direction,
        test.change,
        back,
        is_cut,
        near.gradient,
        near.units,
        *near.roundings(old.reach),
    )
    sums = _Round(*vectors.reduce(leaves, old.energy.dtype, maxima=1))
    new, share = in_one_kernel(_plan_round, demand, old, sums)

    moves, neglected = [], []
    for (is_suspect, is_neglected), move, g in zip(
        judged, test.direction, near.gradient, strict=True
    ):
        # Whatever its unit, an unknown is finished if its slope turns before it could gain its
        # share of the tolerance. So let it move that far.
        growth = jnp.clip(share.astype(g.dtype) / jnp.abs(move * g), 1, _MOST_GROWTH)
        moves.append(
            jnp.where(is_neglected & (growth > 1), growth * move, jnp.where(is_suspect, move, 0))
        )
        neglected.append(jnp.where(is_neglected, move, 0))
    direction = vectors.where(new.corrections > old.corrections, near.move(new.reach), moves)
    change = vectors.where(new.stage == _NEWTON, near.gradient, neglected)
    return Test(new, direction, change, test.newton)


def _judge_entries(forth: Array, back: Array, least: Array, is_cut: Array) -> tuple[Array, Array]:
    """Which are suspects, and which of those are neglected."""
    smaller, larger = (f(jnp.abs(forth), jnp.abs(back)) for f in (jnp.minimum, jnp.maximum))
    change = jnp.where(is_cut, larger, jnp.where((forth > 0) == (back > 0), 0, smaller))
    return ~(change >= jnp.abs(least)), larger < jnp.abs(least)


def _round_terms(judged: tuple[Array, Array], move: Array, *entries: Array) -> list[Array]:
    forth, back, is_cut, gradient, unit, rounding, tolerated = entries
    is_suspect, is_neglected = (flag & (move != 0) for flag in judged)
    energy, is_free = jnp.where(move == 0, 0, move * (forth - back) / 2), jnp.abs(move) > rounding
    return [
        jnp.where(is_neglected, 1 / jnp.abs(move * gradient), 0),
        is_suspect.astype(move.dtype),
        jnp.where(is_cut, 1, jnp.zeros_like(move)),
        energy,
        jnp.where(is_free, energy, 0),
        jnp.where(is_free, 0, energy * tolerated**2),
        jnp.square(unit * (forth + back)),
        jnp.square(unit * (forth - back)),
    ]


def _plan_round(demand: Demand, old: Findings, sums: _Round) -> tuple[Findings, Array]:
    """What follows a round, and each suspect's share of the tolerance."""
    is_first, inverse_curvature = old.rounds == 0, old.reach.inverse_curvature
    measured = old.set(
        energy=sums.energy,
        allowed=accuracy.allowed(demand, old.reach, sums.free_energy, sums.rounding_decrement),
        noise=jnp.nan_to_num(inverse_curvature * sums.even, posinf=0),
        # A move that a bound has cut mirrors nothing.
        is_rough=(sums.even > _MOST_ASYMMETRY**2 * sums.odd) & (sums.cuts == 0),
    )
    new = optax.tree.where(is_first, measured, old)
    share = new.allowed / sums.suspects
    is_worth_another = (sums.suspects <= _FEWER * old.suspects) | (
        share * sums.inverse_gain > _LEAST_GROWTH
    )
    stage = jnp.where(is_worth_another & (old.rounds + 1 < _MOST_ROUNDS), _FORTH, _OVER)
    stage = jnp.where(sums.suspects == 0, _NEWTON, stage)
    new = new.set(stage=stage, multiple=1, rounds=old.rounds + 1, suspects=sums.suspects)

    factor = _correction(old.reach, sums)
    anew = old.set(stage=_FORTH, multiple=1, corrections=old.corrections + 1)
    anew = anew._replace(reach=accuracy.reach(demand, inverse_curvature * factor))
    is_corrected = is_first & (old.corrections < _MOST_CORRECTIONS) & (factor > 0) & (factor != 1)
    return optax.tree.where(is_corrected, anew, new), share


def _correction(reach: Reach, sums: _Round) -> Array:
    """The factor on the inverse curvature that would have given the move its intended energy."""
    factor = jnp.where(
        sums.free_energy > reach.energy * _MISJUDGED, reach.energy / sums.free_energy, 1
    )
    is_too_small = (sums.energy > 0) & (sums.energy < reach.energy / _MISJUDGED)
    factor = jnp.where(is_too_small, reach.energy / sums.energy, factor)
    factor = jnp.where(sums.energy == 0, _BLIND_CHANGE, factor)
    return jnp.where(jnp.isfinite(sums.energy), factor, 1 / _BLIND_CHANGE)


def _after_product(demand: Demand, test: Test, change: Vector) -> Test:
    """A step of linear conjugate gradients. `change` is `H` times a multiple of the direction."""

    def plan(demand: Demand, old: Findings, product: Array) -> tuple[Findings, Array, Array]:
        curvature = jnp.maximum(product / old.multiple, _flatness(demand) * old.direction_square)
        step = old.residual_square / curvature
        decrement = old.decrement + step * old.residual_square
        new = old.set(decrement=decrement, newton_steps=old.newton_steps + 1)
        return new, jnp.nan_to_num(step), step / old.multiple

    new, step, multiple = in_one_kernel(
        plan, demand, test.findings, vectors.dot(test.direction, change)
    )
    residual = vectors.add_scaled(test.change, multiple, change)
    return Test(
        new, test.direction, residual, vectors.add_scaled(test.newton, step, test.direction)
    )


def _conjugate(near: Neighbourhood, demand: Demand, test: Test, most_steps: Array) -> Test:
    away = functools.partial(near.away_from_bounds, test.findings.reach)
    residual = away(test.change)
    preconditioned = away(near.precondition(test.findings.reach, residual))
    square = vectors.dot(residual, preconditioned)
    new, beta = in_one_kernel(_plan_conjugate, demand, test.findings, square, most_steps)
    direction = vectors.subtract(vectors.scale(beta, test.direction), preconditioned)
    new = new.set(multiple=near.within_bounds(new.multiple, direction))
    return Test(new, direction, residual, test.newton)


def _plan_conjugate(
    demand: Demand, old: Findings, square: Array, most_steps: Array
) -> tuple[Findings, Array]:
    beta = jnp.where(old.newton_steps == 0, 0, square / old.residual_square)
    direction_square = square + beta * (beta * old.direction_square)
    # However flat the rest may be, it can add no more than this.
    rest = square / _flatness(demand)
    is_open = (old.decrement + rest > old.allowed) & (rest > old.decrement)
    # Without a curvature to go by, the decrement is whatever the gradient may hide.
    is_blind = (is_open & ~(old.energy > 0)) | ~(square >= 0)
    return old.set(
        stage=jnp.where(is_open & ~is_blind & (old.newton_steps < most_steps), _NEWTON, _OVER),
        multiple=jnp.sqrt(old.energy) / jnp.sqrt(direction_square),
        residual_square=square,
        direction_square=direction_square,
        decrement=old.decrement + jnp.where(is_blind, jnp.abs(rest), 0),
    ), beta


def _flatness(demand: Demand) -> float:
    return demand.eps**_FLATNESS_EXPONENT
