"""The state from which a solve goes on, and the form in which users store it.

The stored form is nested dictionaries of arrays. It names no class of ours, so any checkpoint
library restores it without a template, and the classes here can change without breaking it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._iteration import Course, blank_course
from jaxcg._staging import is_traced
from jaxcg._stopping import Progress, first_progress
from jaxcg._vectors import Vector

FORMAT = 1


class State(NamedTuple):
    x: Vector
    course: Course
    progress: Progress
    nit: Array
    nfev: Array
    njev: Array
    restarts: Array
    may_leap: Array


def first_state(x: Vector, memory: int, window: int, preconditioned: bool) -> State:
    course = blank_course(x, memory, window, preconditioned)
    progress = first_progress(course.objective_value, course.objective_value)
    zero = jnp.int32(0)
    return State(x, course, progress, zero, zero, zero, zero, jnp.bool_(True))


def to_stored(state: State, method: str) -> dict[str, Any]:
    # The method's name is a key, so that it can be checked under `jit` as well.
    return {"format": jnp.int32(FORMAT), method: _as_dictionaries(state)}


def from_stored(stored: Any, method: str, template: State) -> State:
    """`template` holds the shapes and dtypes that this call needs."""
    if not isinstance(stored, dict) or "format" not in stored:
        raise TypeError("`state` must be `result.state` of an earlier call to `minimize`.")
    if not is_traced(stored["format"]) and stored["format"] != FORMAT:
        raise ValueError(f"`state` has format {stored['format']}. Upgrade jaxcg to read it.")
    if method not in stored:
        (other,) = stored.keys() - {"format"}
        raise ValueError(
            f"`state` comes from method {other!r}, not {method!r}. Pass that method, or leave "
            "`state` out and start from result.x."
        )
    return _restore(stored[method], template, "state")


def _as_dictionaries(node: Any) -> Any:
    fields = _fields(node)
    return node if fields is None else {key: _as_dictionaries(v) for key, v in fields.items()}


def _fields(node: Any) -> dict[str, Any] | None:
    if isinstance(node, list):
        return {str(index): leaf for index, leaf in enumerate(node)}
    if isinstance(node, tuple):
        return {key: v for key, v in zip(node._fields, node, strict=True) if v is not None}  # type: ignore[attr-defined]
    return None


def _restore(stored: Any, template: Any, path: str) -> Any:
    fields = _fields(template)
    if fields is None:
        leaf = jnp.asarray(stored)
        found, wanted = f"{leaf.dtype}{list(leaf.shape)}", f"{template.dtype}{list(template.shape)}"
    else:
        found, wanted = str(sorted(stored)), str(sorted(fields))
    if found != wanted:
        raise ValueError(
            f"`state` does not fit this call: {path} has {found}, where {wanted} is needed. Use the "
            "same shapes and dtypes of `x0`, `method`, `line_search` and `preconditioner` as "
            "before, or leave `state` out and start from result.x."
        )
    if fields is None:
        return leaf
    restored = {key: _restore(stored[key], v, f"{path}.{key}") for key, v in fields.items()}
    return list(restored.values()) if isinstance(template, list) else template._replace(**restored)
