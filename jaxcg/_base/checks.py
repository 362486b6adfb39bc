"""Checks that several modules share, and their errors for wrong calls."""

import difflib
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcg._base.constants import LEAST_SIMILARITY

T = TypeVar("T")
# What to suggest for a name of SciPy's whose nearest spelling among ours is another method.
_KNOWN_AS = {"cg": "prp+"}


def is_traced(*trees: Any) -> bool:
    """Return whether any leaf is a tracer, whose value is not known until the program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def look_up(argument: str, name: str, table: Mapping[str, T]) -> T:
    """Return the entry for `name` in any letter case, or raise and suggest the nearest name.

    `argument` is what the error calls the option, such as "method".
    """
    key = name.lower().replace("_plus", "+").replace("_", "-")
    if key in table:
        return table[key]
    nearest = difflib.get_close_matches(
        _KNOWN_AS.get(key, key), table, n=1, cutoff=LEAST_SIMILARITY
    )
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"Unknown {argument} {name!r}.{hint} Choose from: {', '.join(table)}.")


def check_range(
    name: str, value: Any, low: float, high: float = math.inf, *, closed: bool = False
) -> None:
    """Require a real number between `low` and `high`, which it may equal if `closed`.

    A traced value has no number yet, and passes.
    """
    if is_traced(value):
        return
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iufV":
        raise TypeError(f"`{name}` must be a real number, not {value!r}.")
    if not (low <= value <= high if closed else low < value < high):
        if high == math.inf:
            allowed = f"{'at least' if closed else 'above'} {low}"
        else:
            allowed = f"in [{low}, {high}]" if closed else f"in ({low}, {high})"
        raise ValueError(f"`{name}` must be {allowed}, but is {value}.")


def check_size(name: str, value: Any) -> None:
    """Require a concrete positive integer, as anything that sets an array's shape must be."""
    if not isinstance(value, int | np.integer):
        hint = f" With optax.inject_hyperparams, pass static_args='{name}'."
        raise TypeError(
            f"`{name}` sets the size of an array, so it must be a Python integer, not {value!r}."
            + (hint if isinstance(value, jax.Array) else "")
        )
    check_range(name, value, 1, closed=True)
