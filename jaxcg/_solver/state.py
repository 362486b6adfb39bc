"""The state from which a solve goes on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._formats import as_dictionaries, from_dictionaries
from jaxcg._iteration.algorithm import Algorithm
from jaxcg._iteration.state import Course, Trail, blank_course, blank_trail
from jaxcg._iteration.vectors import Vector
from jaxcg._problem.staging import is_traced
from jaxcg._solver.stopping import Counts, Progress, first_progress

FORMAT = 1


class Best(NamedTuple):
    """The lowest point so far. Only a search that may go uphill needs one."""

    x: Vector
    objective_value: Array
    gradient: Vector
    aux_leaves: list[Array] | None


class State(NamedTuple):
    x: Vector
    trail: Trail
    course: Course
    progress: Progress
    counts: Counts
    best: Best | None


def first_state(algorithm: Algorithm, x: Vector) -> State:
    course = blank_course(x, algorithm.search.window)
    trail = blank_trail(x, algorithm.quasi_newton, algorithm.preconditioner is not None)
    progress = first_progress(course.objective_value, course.objective_value)
    counts = Counts(*[jnp.int32(0)] * len(Counts._fields))
    value, aux = algorithm.objective.blank()
    best = Best(x, value, trail.gradient, jax.tree.leaves(aux) or None)
    return State(x, trail, course, progress, counts, best if algorithm.search.window > 1 else None)


def to_stored(state: State, method: str) -> dict[str, Any]:
    # The method's name is a key, so that it can be checked under `jit` as well.
    return {"format": jnp.int32(FORMAT), method: as_dictionaries(state)}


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


def restore(contents: dict[str, Any], algorithm: Algorithm, x: Vector) -> State:
    return from_dictionaries(contents, jax.eval_shape(lambda x: first_state(algorithm, x), x))
