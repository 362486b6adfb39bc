"""The direction to take when the objective has changed since the last update.

A change of gradient across two batches is mostly noise, so no rule's β means anything, and the
minimum of one batch's line lies too far. So β is fixed, the gradient is divided by its running
size, and only a share of the searched step is taken. The next batch tells how that share was
chosen: it grows while the new gradient still descends along the old direction, and falls when
it does not, which anneals the step once noise is all that is left.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._iteration import vectors
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.direction import unit_step
from jaxcg._iteration.state import DescentScalars
from jaxcg._iteration.vectors import Vector
from jaxcg.searches._protocol import Line

# The customary momentum, and Adam-like memory of the gradient's size.
_MOMENTUM = 0.9
_SQUARE_DECAY = 0.99
# An entry whose square is below this fraction of the mean is not magnified further.
_LEAST_SQUARE = 1e-6
# The share starts cautious, never dies out, and changes by about a fifth per step at most.
_FIRST_SHARE, _LEAST_SHARE, _MOST_CREDIT = 0.1, 0.02, 3.0
_ADAPTATION_RATE = 0.2
# Some overshoot is healthy: without this allowance the step shrinks long before it should.
_TOLERATED_COSINE = 0.12


class Averages(NamedTuple):
    squares: Vector
    share: Array
    """Of the searched step. Anything above 1 is credit against later overshoots."""


def first_averages(x: Vector) -> Averages:
    squares = [jnp.abs(leaf) for leaf in vectors.zeros_like(x)]
    return Averages(squares, jnp.asarray(_FIRST_SHARE, vectors.scalar_dtype(x)))


def direction_from_averages(
    algorithm: Algorithm,
    x: Vector,
    gradient: Vector,
    previous: tuple[DescentScalars, Vector, Averages],
    goes_on: Array,
) -> tuple[DescentScalars, Vector, Averages]:
    """`goes_on` says that the previous direction was chosen here too, and can be built on."""
    scalars, direction, averages = previous
    squares = [
        _SQUARE_DECAY * old + (1 - _SQUARE_DECAY) * jnp.abs(leaf) ** 2
        for old, leaf in zip(averages.squares, gradient, strict=True)
    ]
    if algorithm.space.preconditioner is None:
        mean = vectors.total(squares) / algorithm.n + jnp.finfo(scalars.slope.dtype).tiny
        sizes = [jnp.sqrt(square + _LEAST_SQUARE) for square in vectors.scale(1 / mean, squares)]
        scaled = [
            leaf / size.astype(leaf.dtype) for leaf, size in zip(gradient, sizes, strict=True)
        ]
    else:
        scaled = algorithm.space.precondition(x, gradient)

    direction = algorithm.space.free_direction(x, gradient, direction)
    gg, gd = vectors.dot(gradient, scaled), vectors.dot(gradient, direction)
    cosine = gd / (jnp.sqrt(gg) * jnp.sqrt(scalars.direction_square))
    goes_on &= jnp.isfinite(cosine)
    change = jnp.where(goes_on, jnp.exp(_ADAPTATION_RATE * (_TOLERATED_COSINE - cosine)), 1)
    # Momentum may cancel half of this batch's descent, and no more.
    beta = jnp.where(gd > 0, jnp.minimum(_MOMENTUM, gg / (2 * gd)), _MOMENTUM)
    beta = jnp.where(goes_on, beta, 0)
    scalars = scalars._replace(
        slope=beta * gd - gg,
        direction_square=gg + beta * (beta * scalars.direction_square - 2 * gd),
        since_restart=jnp.int32(0),
        nonlinearity=jnp.ones_like(gg),
        estimated=jnp.bool_(False),
        first_step=jnp.where(goes_on, scalars.first_step, unit_step(gg)),
    )
    direction = vectors.subtract(vectors.scale(beta, direction), scaled)
    direction = algorithm.space.free_direction(x, gradient, direction)
    share = jnp.clip(averages.share * change, _LEAST_SHARE, _MOST_CREDIT)
    return scalars, direction, Averages(squares, share)


def shorten(line: Line, averages: Averages, searched: Array) -> Array:
    """The step to take. One lucky batch must not lengthen it much."""
    return jnp.minimum(averages.share, 1) * jnp.minimum(searched, 2 * line.first_step)
