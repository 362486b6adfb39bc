"""The state from which a solve goes on, and the form in which users store it.

The stored form is nested dictionaries of arrays. It names no class of ours, so any checkpoint
library restores it without a template, and the classes here can change without breaking it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._algorithm import Algorithm
from jaxcg._course import Course, Trail, blank_course, blank_trail
from jaxcg._staging import is_traced
from jaxcg._stopping import Counts, Progress, first_progress
from jaxcg._vectors import Vector
from jaxcg.methods._dense import DenseBFGS
from jaxcg.methods._lbfgs import LBFGS
from jaxcg.methods._li_chen_qu import MLS
from jaxcg.methods._table import Method

FORMAT = 1


class State(NamedTuple):
    x: Vector
    trail: Trail
    course: Course
    progress: Progress
    counts: Counts


def first_state(algorithm: Algorithm, x: Vector) -> State:
    course = blank_course(x, algorithm.search.window)
    trail = blank_trail(x, algorithm.quasi_newton, algorithm.preconditioner is not None)
    progress = first_progress(course.objective_value, course.objective_value)
    counts = Counts(*[jnp.int32(0)] * len(Counts._fields))
    return State(x, trail, course, progress, counts)


def to_stored(state: State, method: str) -> dict[str, Any]:
    # The method's name is a key, so that it can be checked under `jit` as well.
    return {"format": jnp.int32(FORMAT), method: _as_dictionaries(state)}


def contents(stored: Any, method: str) -> dict[str, Any]:
    """What a state that `method` stored holds."""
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
    return stored[method]


def choice_of_auto(contents: dict[str, Any]) -> Method:
    """What `auto` picked then, which another machine or release might not pick now."""
    memory = contents["trail"].get("memory")
    if memory is None:
        return MLS()
    return LBFGS(len(memory["curvatures"])) if "curvatures" in memory else DenseBFGS()


def restore(contents: dict[str, Any], algorithm: Algorithm, x: Vector) -> State:
    return _restore(contents, jax.eval_shape(lambda x: first_state(algorithm, x), x), "state")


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
