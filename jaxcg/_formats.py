"""The form in which users store a state: nested dictionaries of arrays.

It names no class of ours, so a checkpoint library restores it without a template, and our classes
can change without breaking it.
"""

from typing import Any

import jax.numpy as jnp

from jaxcg.methods._dense import DenseBFGS
from jaxcg.methods._lbfgs import LBFGS
from jaxcg.methods._li_chen_qu import MLS
from jaxcg.methods._table import Method


def as_dictionaries(node: Any) -> Any:
    fields = _fields(node)
    return node if fields is None else {key: as_dictionaries(v) for key, v in fields.items()}


def _fields(node: Any) -> dict[str, Any] | None:
    if isinstance(node, list):
        return {str(index): leaf for index, leaf in enumerate(node)}
    if isinstance(node, tuple):
        return {key: v for key, v in zip(node._fields, node, strict=True) if v is not None}  # type: ignore[attr-defined]
    return None


def from_dictionaries(stored: Any, template: Any, path: str = "state") -> Any:
    fields = _fields(template)
    if fields is None:
        leaf = jnp.asarray(stored)
        found, wanted = f"{leaf.dtype}{list(leaf.shape)}", f"{template.dtype}{list(template.shape)}"
    else:
        found, wanted = str(sorted(stored)), str(sorted(fields))
    if found != wanted:
        raise ValueError(
            f"`state` does not fit this call: {path} has {found}, where {wanted} is needed. Use "
            "the same shapes and dtypes of parameters, and the same `method`, `line_search` and "
            "`preconditioner` as before, or start without the state."
        )
    if fields is None:
        return leaf
    restored = {
        key: from_dictionaries(stored[key], v, f"{path}.{key}") for key, v in fields.items()
    }
    return list(restored.values()) if isinstance(template, list) else template._replace(**restored)


def choice_of_auto(contents: dict[str, Any]) -> Method:
    """What `auto` picked then, which another machine or release might not pick now."""
    memory = contents["trail"].get("memory")
    if memory is None:
        return MLS()
    return LBFGS(len(memory["curvatures"])) if "curvatures" in memory else DenseBFGS()
