"""What a method sees, and what it answers."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike


class Products(NamedTuple):
    """The scalars from which a rule forms the next direction.

    `g` is the new gradient, `p` the previous one, `d` the previous direction and `y = g − p`.
    A field of two letters is their inner product: `gy` is `g·y`. Under a preconditioner these
    are the products in the transformed variables.
    """

    gg: Array
    gp: Array
    gd: Array
    gy: Array
    pp: Array
    pd: Array
    dd: Array
    dy: Array
    yy: Array
    step: Array
    """The step just taken along `d`."""
    theta: Array
    """The θ with which `d` was formed."""
    since_restart: Array
    """Steps taken since the direction was last `−g`, the one just taken included."""
    n: Array
    """The number of real unknowns."""


class Coefficients(NamedTuple):
    """The next direction: `−theta·g + beta·d + gamma·y`, or `−g` if `restart` is true."""

    beta: ArrayLike
    theta: ArrayLike = 1.0
    gamma: ArrayLike = 0.0
    restart: ArrayLike = False


Rule = Callable[[Products], Coefficients | ArrayLike]
"""A rule returns its coefficients, or β alone."""
