"""A solver's stored state: its format, and what all solvers keep in it."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base.checks import is_traced
from jaxcg._base.stored import from_stored
from jaxcg._base.vectors import Vector
from jaxcg._first_order.formats import migrated
from jaxcg._problem.packing import Packing
from jaxcg._run.limits import Counts
from jaxcg._run.seam import Start

SOLVER_FORMAT = 3


def stored_solver_state(contents: dict[str, Any], method: str) -> dict[str, Any]:
    # The method's name is a key, so that it can be checked under `jit` as well.
    return {"format": jnp.int32(SOLVER_FORMAT), method: contents}


def solver_contents(stored: Any, method: str) -> dict[str, Any]:
    """What a state that `method` stored holds, in the current format."""
    if not isinstance(stored, dict) or "format" not in stored:
        raise TypeError("`state` must be `result.state` of an earlier call to `minimize`.")
    if not is_traced(stored["format"]) and stored["format"] > SOLVER_FORMAT:
        raise ValueError(f"`state` has format {stored['format']}. Upgrade jaxcg to read it.")
    if method not in stored:
        (other,) = stored.keys() - {"format"}
        raise ValueError(
            f"`state` comes from method {other!r}, not {method!r}. Pass that method, or leave "
            "`state` out and start from result.x."
        )
    return migrated(stored[method])


def packing_of(contents: dict[str, Any], leaves: Vector) -> Packing:
    """A state goes on with its leaves as they were. Before format 3 they were always apart."""
    return (Packing.apart if len(contents["x"]) == len(leaves) else Packing.by_size)(leaves)


def start_of(contents: dict[str, Any], like: Vector) -> Start:
    counts: Any = [jax.ShapeDtypeStruct((), jnp.int32)] * len(Counts._fields)
    return Start(
        from_stored(contents["x"], like, "state.x"),
        from_stored(contents["counts"], Counts(*counts), "state.counts"),
    )
