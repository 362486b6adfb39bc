"""What the iteration asks of a quasi-Newton method. It never asks which one it has.

A method is a constant, such as `LBFGS(memory=10)`. What it has learned of the inverse Hessian `H`
is its *memory*, a named tuple of arrays that the loop carries.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

from jax import Array

from jaxcg._base.vectors import Vector

Precondition = Callable[[Vector], Vector]
"""A function that multiplies a vector by the preconditioner or the learned scale, if any."""


class SecantPair(NamedTuple):
    """A step `s` along `d = −Hp`, and the change of gradient `y` that it caused."""

    s: Vector
    """The step."""
    y: Vector
    """The change of gradient."""
    sy: Array
    """`s·y`, which is positive in a valid pair."""
    yy: Array
    """`y·y`, or `y·Py` under a preconditioner `P`."""
    sbs: Array
    """`s·H⁻¹s`, the curvature along the step that the memory predicted."""
    is_valid: Array
    """Whether the pair may be learned from. If not, the memory stays as it is."""


class Memory(Protocol):
    """An approximation of the inverse Hessian."""

    def direction(self, gradient: Vector, precondition: Precondition) -> Vector:
        """Return `−H·gradient`."""

    def forget(self, when: Array) -> "Memory":
        """Return a memory that knows nothing if `when` is true, and otherwise this one."""

    def map_vectors(self, function: Callable[[Vector], Vector]) -> "Memory":
        """Apply `function` to each field that has a leaf for every leaf of the unknowns."""


class QuasiNewton(abc.ABC):
    """A method that takes its direction from a memory of secant pairs, and not from a rule."""

    name: ClassVar[str]
    """What a result calls the method."""

    keeps_matrix: ClassVar[bool]
    """Whether the memory has a row for each unknown, which fixes the order of the unknowns."""

    @abc.abstractmethod
    def empty_memory(self, zeros: Vector) -> Memory:
        """Return a memory that knows nothing, for unknowns of the same shapes as `zeros`."""

    @abc.abstractmethod
    def remember(self, memory: Any, pair: SecantPair, precondition: Precondition) -> Memory:
        """Return the memory with this pair in it, or as it was if the pair is not valid."""
