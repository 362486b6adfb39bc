"""A solver's stored state, and the way from each earlier format to the present one."""

from typing import Any

import jax.numpy as jnp

from jaxcg._base.checks import is_traced
from jaxcg._base.stored import to_stored
from jaxcg._base.vectors import Vector
from jaxcg._iteration.scale import halved_axes
from jaxcg._problem.grids import Grids
from jaxcg._problem.packing import Packing
from jaxcg._solver.rest import first_pace
from jaxcg._solver.state import State
from jaxcg._solver.stopping import UNCHECKED

SOLVER_FORMAT = 3


def stored_solver_state(state: State, method: str) -> dict[str, Any]:
    # The method's name is a key, so that it can be checked under `jit` as well.
    return {"format": jnp.int32(SOLVER_FORMAT), method: to_stored(state)}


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
    contents = stored[method]
    # Under `jit` the number is not known, so the keys tell the format.
    if "has_started" not in contents["progress"]:
        contents = _from_format_1(contents)
    return contents if "pace" in contents["progress"] else _from_format_2(contents)


def _from_format_1(contents: dict[str, Any]) -> dict[str, Any]:
    """It marked a run that had not started by a value of NaN."""
    value = jnp.asarray(contents["course"]["objective_value"])
    added = {
        "has_started": ~jnp.isnan(value),
        "met_nan_gradient": jnp.bool_(False),
        "bounds_checksum": jnp.int32(0),
        "first_size": jnp.zeros_like(value),
    }
    return contents | {"progress": contents["progress"] | added}


def _from_format_2(contents: dict[str, Any]) -> dict[str, Any]:
    """Under "settling" it kept the schedule of another default stop, which has no use now."""
    kept = {name: v for name, v in contents["progress"].items() if name != "settling"}
    pace = first_pace(jnp.zeros_like(jnp.asarray(kept["first_value"])))
    return contents | {"progress": kept | {"pace": to_stored(pace), "stage": jnp.int32(UNCHECKED)}}


def without_candidate(contents: dict[str, Any]) -> dict[str, Any]:
    kept = {name: v for name, v in contents.items() if name != "candidate"}
    return kept | {"progress": contents["progress"] | {"stage": jnp.int32(UNCHECKED)}}


def packing_of(contents: dict[str, Any], leaves: Vector) -> Packing:
    """A state goes on with its leaves as they were. Before format 3 they were always apart."""
    return (Packing.apart if len(contents["x"]) == len(leaves) else Packing.by_size)(leaves)


def grids_of(contents: dict[str, Any]) -> Grids:
    if (scale := contents["trail"].get("scale")) is None:
        return None
    coarse, units = scale.get("coarse", {}), scale["units"]
    keys = map(str, range(len(units)))
    return tuple(
        halved_axes(units[k], coarse[k]["units"]["0"]) if k in coarse else () for k in keys
    )


def without_scale(contents: dict[str, Any]) -> dict[str, Any]:
    return contents | {"trail": {k: v for k, v in contents["trail"].items() if k != "scale"}}
