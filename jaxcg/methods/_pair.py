"""What a quasi-Newton memory is given to remember."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxcg._base.vectors import Vector

Precondition = Callable[[Vector], Vector]


class Pair(NamedTuple):
    """A step `s` along `d = −Hp`, and the change of gradient `y` that it caused."""

    s: Vector
    y: Vector
    sy: Array
    yy: Array
    """`y·Py` under a preconditioner `P`."""
    sbs: Array
    """`s·H⁻¹s`"""
    is_valid: Array
    """If false, the memory stays as it is."""
