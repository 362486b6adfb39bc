"""Conversion between a user's pytree of parameters and the solver's list of leaves.

A leaf that is not a number, such as a mask, a random key or a string, is *fixed*: it is handed to
the objective and returned in the result as it came.
"""

import numbers
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.vectors import Vector
from jaxcg._problem.packing import Packing


@dataclass(frozen=True, eq=False)
class Layout:
    """The structure of the parameters, and what each leaf is.

    Vectors omit empty leaves, which have no maximum and which checkpoint libraries refuse, and
    hold the others as `packing` has joined them.
    """

    structure: Any
    """The tree structure of the parameters."""
    types: tuple[Any, ...]
    """Each leaf's shape and dtype, or None if it is fixed."""
    fixed: tuple[Any, ...]
    """Each fixed leaf itself, and None for the others."""
    packing: Packing
    """How the leaves that vectors hold are joined."""

    @staticmethod
    def of(tree: Any) -> "Layout":
        """Return the layout of `tree`, with no leaves joined."""
        leaves, structure = jax.tree.flatten(tree)
        types = tuple(
            jax.ShapeDtypeStruct(jnp.shape(v), jnp.result_type(v)) if _is_numeric(v) else None
            for v in leaves
        )
        fixed = tuple(v if kind is None else None for v, kind in zip(leaves, types, strict=True))
        kept = [kind for kind in types if kind is not None and kind.size]
        return Layout(structure, types, fixed, Packing.apart(kept))

    @property
    def kept_types(self) -> list[Any]:
        """The shapes and dtypes of the leaves that vectors hold, before they are joined."""
        return [kind for kind in self.types if kind is not None and kind.size]

    @property
    def of_parameters(self) -> "Layout":
        """The layout of the user's parameters, without what a layer such as L1 has added."""
        return Layout(self.structure, self.types, self.fixed, self.packing)

    @property
    def packing_of_vectors(self) -> Packing:
        """The packing of the solver's vectors, in which a layer may add leaves of its own."""
        return self.packing

    def flatten(self, tree: Any, name: str) -> Vector:
        """Return `tree` as a vector, or raise an error that calls it `name` if it does not fit."""
        wanted = [kind.shape for kind in self.types if kind is not None]
        try:
            nodes = zip(self.structure.flatten_up_to(tree), self.types, strict=True)
            leaves = [leaf for leaf, kind in nodes if kind is not None]
        except ValueError:
            leaves = []
        if [np.shape(leaf) if _is_array(leaf) else None for leaf in leaves] != wanted:
            found, structure = jax.tree.flatten(tree)
            raise ValueError(
                f"{name} must have the structure and shapes of the parameters, {self.structure} "
                f"with {wanted}, but has {structure} with {list(map(np.shape, found))}."
            )
        return self.packing.join([jnp.asarray(leaf) for leaf in leaves if jnp.size(leaf)])

    def unflatten(self, vector: Vector, *, is_point: bool = True) -> Any:
        """Return the vector as a pytree like the parameters.

        A point gets the fixed leaves back. A gradient or a direction has None in their places.
        """
        remaining = iter(self.packing.split(vector))

        def leaf(kind: Any, fixed: Any) -> Any:
            if kind is None:
                return fixed if is_point else None
            return (
                next(remaining).astype(kind.dtype)
                if kind.size
                else jnp.zeros(kind.shape, kind.dtype)
            )

        return self.structure.unflatten(map(leaf, self.types, self.fixed))


def as_parameters(x0: Any) -> Any:
    """Return `x0` with its numbers as floating-point arrays. A flat list becomes one array."""
    if isinstance(x0, list) and _is_vector(x0):
        x0 = jnp.asarray(x0) if any(isinstance(v, jax.Array) for v in x0) else np.asarray(x0)
    parameters = jax.tree.map(_as_float_array, x0)
    leaves = jax.tree.leaves(parameters)
    if leaves and not any(map(_is_numeric, leaves)):
        raise TypeError(
            f"`x0` has no number to optimise, only {leaves[0]!r} and its like. Pass such things "
            "through `args`."
        )
    if not any(leaf.size for leaf in filter(_is_numeric, leaves)):
        raise ValueError("`x0` is empty. Give it at least one number to optimise.")
    return parameters


def _is_vector(entries: list[Any]) -> bool:
    """Return whether a list is one array. With only JAX's scalars, it is an ordinary pytree."""
    are_scalars = all(_is_numeric(v) and np.ndim(v) == 0 for v in entries)
    return are_scalars and any(isinstance(v, numbers.Number) for v in entries)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | numbers.Number)


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return bool(jnp.issubdtype(leaf.dtype, jnp.number))
    return isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)


def _as_float_array(leaf: Any) -> Any:
    if not _is_array(leaf) and hasattr(leaf, "__array__"):
        leaf = np.asarray(leaf)
    if not _is_numeric(leaf):
        return leaf
    if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind in "iuO":
        leaf = np.asarray(leaf, float)  # By way of int32, a large integer would wrap around.
    array = jnp.asarray(leaf)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array.astype(jnp.result_type(float))
    # A weakly typed leaf would change its type in the first step.
    return array.astype(array.dtype) if array.weak_type else array
