"""Conversion between live states and the nested dictionaries of arrays that users store.

A *live* state is made of named tuples and lists. Its *stored* form names no class of ours, so a
checkpoint library restores it without a template.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp

_Class = TypeVar("_Class", bound=type)
# For each registered class, the field that goes with each stored name.
_FIELDS: dict[type, dict[str, str]] = {}


def stored_as(names: str, **fields: str) -> Callable[[_Class], _Class]:
    """Register the names under which a named tuple's fields are stored, which may never change.

    `names` lists, with spaces between, the fields that are stored under their own names. Any other
    is given as `stored_name="field"`. A field whose value is None is not stored.
    """

    def register(kind: Any) -> Any:
        _FIELDS[kind] = {name: name for name in names.split()} | fields
        assert sorted(_FIELDS[kind].values()) == sorted(kind._fields), kind
        return kind

    return register


def to_stored(node: Any) -> Any:
    """Return a live state as nested dictionaries. A list's keys are its indices, as strings."""
    children = _children(node)
    return node if children is None else {key: to_stored(v) for key, v in children.items()}


def from_stored(stored: Any, template: Any, path: str = "state") -> Any:
    """Return the live form of `stored`, or raise if it does not fit `template`.

    `template` is a live state with the right structure, shapes and dtypes. `path` is what the error
    calls this part of the state.
    """
    children = _children(template)
    if children is None:
        leaf = jnp.asarray(stored)
        found, wanted = f"{leaf.dtype}{list(leaf.shape)}", f"{template.dtype}{list(template.shape)}"
    else:
        found, wanted = str(sorted(stored)), str(sorted(children))
    if found != wanted:
        raise ValueError(
            f"`state` does not fit this call: {path} has {found}, where {wanted} is needed. Use "
            "the same shapes and dtypes of parameters, and the same `method`, `line_search`, "
            "`scale` and `preconditioner` as before, or start without the state."
        )
    if children is None:
        return leaf
    live = {key: from_stored(stored[key], v, f"{path}.{key}") for key, v in children.items()}
    if isinstance(template, list):
        return [live.get(str(index)) for index in range(len(template))]
    return type(template)(**{v: live.get(name) for name, v in _FIELDS[type(template)].items()})


def _children(node: Any) -> dict[str, Any] | None:
    """Return a node's children by their stored names, or None if it is a leaf."""
    if isinstance(node, list):
        return {str(index): leaf for index, leaf in enumerate(node) if leaf is not None}
    if isinstance(node, tuple):
        named = ((name, getattr(node, field)) for name, field in _FIELDS[type(node)].items())
        return {name: child for name, child in named if child is not None}
    return None
