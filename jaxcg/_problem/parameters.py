"""The way between a user's pytree of parameters and the solver's list of leaves."""

import numbers
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._iteration.vectors import Vector


@dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of the parameters.

    Vectors omit empty leaves, which have no maximum and which checkpoint libraries refuse.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @staticmethod
    def of(tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return Layout(structure, tuple(map(jnp.shape, leaves)), tuple(map(jnp.result_type, leaves)))

    def flatten(self, tree: Any, name: str) -> Vector:
        """The leaves of `tree`. `name` tells the user what it is, should it not fit."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(map(jnp.shape, leaves))
        if structure != self.structure or shapes != self.shapes:
            raise ValueError(
                f"{name} must have the structure and shapes of the parameters, {self.structure} "
                f"with {self.shapes}, but has {structure} with {shapes}."
            )
        return [jnp.asarray(leaf) for leaf in leaves if jnp.size(leaf)]

    def unflatten(self, vector: Vector) -> Any:
        rest = iter(vector)
        return self.structure.unflatten(
            jnp.zeros(shape, dtype) if 0 in shape else next(rest).astype(dtype)
            for shape, dtype in zip(self.shapes, self.dtypes, strict=True)
        )


def as_parameters(x0: Any) -> Any:
    """`x0` as a pytree of floating-point arrays. A flat list of numbers is one vector."""
    if isinstance(x0, list) and x0 and all(isinstance(v, numbers.Number) for v in x0):
        x0 = np.asarray(x0)
    parameters = jax.tree.map(_as_float_array, x0)
    if not any(leaf.size for leaf in jax.tree.leaves(parameters)):
        raise ValueError("`x0` is empty. Give it at least one number to optimise.")
    return parameters


def _as_float_array(leaf: Any) -> jax.Array:
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic | numbers.Number):
        raise TypeError(
            f"`x0` must hold only numbers and arrays, but has {leaf!r}. Pass other things "
            "through `args`."
        )
    array = jnp.asarray(leaf)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array.astype(jnp.result_type(float))
    # A weakly typed leaf would change its type in the first step.
    return array.astype(array.dtype) if array.weak_type else array
