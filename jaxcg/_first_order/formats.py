"""The first-order solver's stored state, and the way from each earlier format to the present."""

from typing import Any

import jax.numpy as jnp
import optax

from jaxcg._base.vectors import Vector
from jaxcg._first_order.stop.pace import no_limit
from jaxcg._first_order.stop.stages import Stage
from jaxcg._scale.multilevel import Hierarchies

# In format 3, the solver was away from its candidate from this stage on.
_FIRST_STAGE_AWAY = 2


def migrated(contents: dict[str, Any]) -> dict[str, Any]:
    # Under `jit` the number is not known, so the keys tell the format.
    if "has_started" not in contents["progress"]:
        contents = _from_format_1(contents)
    if "settling" in contents["progress"]:
        contents = _from_format_2(contents)
    return _from_format_3(contents) if "pace" in contents["progress"] else contents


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
    return contents | {"progress": _without(contents["progress"], "settling")}


def _from_format_3(contents: dict[str, Any]) -> dict[str, Any]:
    """Its check was another, so one that was under way begins again at its candidate."""
    progress = contents["progress"]
    contents = _without_pins(contents) | {"progress": _without(progress, "pace", "stage")}
    if "candidate" in contents:
        return _at_candidate(contents, progress["stage"] >= _FIRST_STAGE_AWAY)
    return contents | {"stop": _pace_from_format_3(progress["pace"])}


def _without_pins(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 3 did not look for pinned cells, so its levels go on with none."""
    scale = contents["trail"].get("scale", {})
    if "coarse" not in scale:
        return contents
    coarse = {
        key: levels | {"is_pinned": jnp.zeros_like(levels["is_used"])}
        for key, levels in scale["coarse"].items()
    }
    scale = scale | {"coarse": coarse, "has_pins": jnp.bool_(False)}
    return contents | {"trail": contents["trail"] | {"scale": scale}}


def _pace_from_format_3(pace: dict[str, Any]) -> dict[str, Any]:
    """It marked a curvature that was not yet measured by zero."""
    is_measured = jnp.asarray(pace["inverse_curvature"]) > 0
    return pace | {
        "is_measured": is_measured,
        "inverse_curvature": jnp.where(is_measured, pace["inverse_curvature"], 1),
        "most_size": no_limit(jnp.asarray(pace["size"])),
    }


def stop_keys(contents: dict[str, Any]) -> set[str]:
    """They tell the kinds of stop apart."""
    return set(contents.get("stop", ()))


def without_stop(contents: dict[str, Any]) -> dict[str, Any]:
    if "candidate" in contents:
        is_checking = contents["stop"]["check"]["stage"] != Stage.DESCENDING.value
        contents = _at_candidate(contents, is_checking)
    return _without(contents, "stop")


def _at_candidate(contents: dict[str, Any], is_checking: Any) -> dict[str, Any]:
    """The direction belongs to the point that the check had reached, so the run starts afresh."""
    x = optax.tree.where(is_checking, contents["candidate"]["x"], contents["x"])
    has_started = contents["progress"]["has_started"] & ~is_checking
    progress = contents["progress"] | {"has_started": has_started}
    return _without(contents, "candidate") | {"x": x, "progress": progress}


def _without(entries: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: entry for name, entry in entries.items() if name not in names}


def coarse_shapes(contents: dict[str, Any]) -> list[list[tuple[int, ...]]] | None:
    """For each leaf, the shapes of its coarse levels. None if the state has no scale."""
    if (scale := contents["trail"].get("scale")) is None:
        return None

    def of_leaf(index: int) -> list[tuple[int, ...]]:
        units = scale.get("coarse", {}).get(str(index), {}).get("units", {})
        return [jnp.shape(units[str(k)]) for k in range(len(units))]

    return list(map(of_leaf, range(len(scale["units"]))))


def fits_scale(contents: dict[str, Any], hierarchies: Hierarchies, x: Vector) -> bool:
    wanted = [[kind.shape for kind in types] for types in hierarchies.coarse_types(x)]
    return coarse_shapes(contents) == wanted


def without_scale(contents: dict[str, Any]) -> dict[str, Any]:
    return contents | {"trail": _without(contents["trail"], "scale")}
