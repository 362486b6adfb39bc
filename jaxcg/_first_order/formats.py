"""The first-order solver's stored state, and the way from each earlier format to the present."""

from typing import Any

import jax.numpy as jnp

from jaxcg._base.stored import to_stored
from jaxcg._first_order.rest import first_pace
from jaxcg._first_order.stopping import UNCHECKED
from jaxcg._iteration.scale import halved_axes
from jaxcg._problem.grids import Grids


def migrated(contents: dict[str, Any]) -> dict[str, Any]:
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
