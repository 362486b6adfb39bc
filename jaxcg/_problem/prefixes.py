"""Options that give a number for each entry of a pytree: bounds, limits and weights.

Such an option is a *prefix* of the tree: it has the tree's structure, except that one number or
array may stand for a whole subtree.
"""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.checks import is_traced
from jaxcg._problem.parameters import Layout


def by_leaf(prefix: Any, layout: Layout, default: float, name: str, whole: str) -> list[Any]:
    """Return what `prefix` gives each of the layout's kept leaves: None, a number or an array.

    A flat list for one leaf is an array, with `default` in place of None. An error calls the prefix
    `name`, and the tree `whole`.
    """

    def spread(part: Any, outline: Any) -> list[Any]:
        """Return an item for each leaf of `outline`, a subtree with integers as its leaves."""
        if part is None or isinstance(part, numbers.Number) or hasattr(part, "shape"):
            return [part] * len(jax.tree.leaves(outline))
        if isinstance(outline, int) and isinstance(part, list | tuple):
            return [as_array([default if entry is None else entry for entry in part])]
        structure: Any
        children, structure = jax.tree.flatten(outline, is_leaf=lambda node: node is not outline)
        try:
            if isinstance(outline, int):
                raise ValueError(f"Expected a number or an array, got {part!r}.")
            parts = structure.flatten_up_to(part)
        except ValueError as error:
            raise ValueError(
                f"{name} must have the structure of {whole}, with None for whatever is free. "
                f"{error}"
            ) from None
        return [found for pair in zip(parts, children, strict=True) for found in spread(*pair)]

    # Any leaf will do as a stand-in, since only the structure is read.
    found = spread(prefix, layout.structure.unflatten([0] * layout.structure.num_leaves))
    pairs = zip(found, layout.types, strict=True)
    return [given for given, kind in pairs if kind is not None and kind.size]


def as_array(values: Any) -> Any:
    """Return an array of JAX's if the values are traced, and otherwise one of NumPy's."""
    return jnp.asarray(values) if is_traced(values) else np.asarray(values)


def in_rank_of(given: Any, kind: Any, name: str) -> Any:
    """Return `given` with as many axes as a leaf of the type `kind`.

    It must hold real numbers and broadcast to that leaf, or an error calls it `name`.
    """
    given, rank = given if isinstance(given, jax.Array) else np.asarray(given), len(kind.shape)
    fits = given.ndim <= rank and all(
        size in (1, wanted)
        for size, wanted in zip(given.shape[::-1], kind.shape[::-1], strict=False)
    )
    if not fits or given.dtype.kind not in "iufV":
        raise ValueError(
            f"{name} has {given.dtype} of shape {given.shape} for a leaf of shape {kind.shape}. "
            "Give a real number, or an array that broadcasts to the leaf."
        )
    return given.reshape((1,) * (rank - given.ndim) + given.shape)
