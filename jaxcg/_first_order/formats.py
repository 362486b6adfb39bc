"""The first-order solver's stored state, and the way from each earlier format to the present.

The keys here are stored names, some of which differ from the fields that they fill:

| key | holds |
|---|---|
| "trail" | `DescentVectors` |
| "course" | `DescentScalars` |
| "pace" | `Convergence` |
"""

from typing import Any

import jax.numpy as jnp
import optax

from jaxcg._base.vectors import Vector
from jaxcg._first_order.stop.convergence import no_limit
from jaxcg._first_order.stop.stages import Stage
from jaxcg._scale.multilevel import Hierarchies

# In format 3, the solver was away from its candidate from this stage on.
_FIRST_STAGE_AWAY = 2


def migrated(contents: dict[str, Any]) -> dict[str, Any]:
    """Return the contents of a stored state of any format in the present one."""
    # Under `jit` the number is not known, so the keys tell the format.
    if "has_started" not in contents["progress"]:
        contents = _from_format_1(contents)
    if "settling" in contents["progress"]:
        contents = _from_format_2(contents)
    return _from_format_3(contents) if "pace" in contents["progress"] else contents


def _from_format_1(contents: dict[str, Any]) -> dict[str, Any]:
    """Add the fields that format 1 lacked. It marked a run that had not started by a NaN value."""
    value = jnp.asarray(contents["course"]["objective_value"])
    added = {
        "has_started": ~jnp.isnan(value),
        "met_nan_gradient": jnp.bool_(False),
        "bounds_checksum": jnp.int32(0),
        "first_size": jnp.zeros_like(value),
    }
    return contents | {"progress": contents["progress"] | added}


def _from_format_2(contents: dict[str, Any]) -> dict[str, Any]:
    """Drop "settling", where format 2 kept the schedule of another default stop."""
    return contents | {"progress": _without(contents["progress"], "settling")}


def _from_format_3(contents: dict[str, Any]) -> dict[str, Any]:
    """Convert the stop. Format 3 had another check, so one under way restarts at its candidate."""
    progress = contents["progress"]
    contents = _without_pins(contents) | {"progress": _without(progress, "pace", "stage")}
    if "candidate" in contents:
        return _at_candidate(contents, progress["stage"] >= _FIRST_STAGE_AWAY)
    return contents | {"stop": _convergence_from_format_3(progress["pace"])}


def _without_pins(contents: dict[str, Any]) -> dict[str, Any]:
    """Mark no cell as pinned, since format 3 did not look for such cells."""
    scale = contents["trail"].get("scale", {})
    if "coarse" not in scale:
        return contents
    coarse = {
        key: levels | {"is_pinned": jnp.zeros_like(levels["is_used"])}
        for key, levels in scale["coarse"].items()
    }
    scale = scale | {"coarse": coarse, "has_pins": jnp.bool_(False)}
    return contents | {"trail": contents["trail"] | {"scale": scale}}


def _convergence_from_format_3(estimate: dict[str, Any]) -> dict[str, Any]:
    """Convert the convergence estimate. Format 3 marked a curvature not yet measured by zero."""
    is_measured = jnp.asarray(estimate["inverse_curvature"]) > 0
    return estimate | {
        "is_measured": is_measured,
        "inverse_curvature": jnp.where(is_measured, estimate["inverse_curvature"], 1),
        "most_size": no_limit(jnp.asarray(estimate["size"])),
    }


def stop_keys(contents: dict[str, Any]) -> set[str]:
    """Return the keys of the stop's state, which tell the kinds of stop apart."""
    return set(contents.get("stop", ()))


def without_stop(contents: dict[str, Any]) -> dict[str, Any]:
    """Drop the stop's state and vectors. A run in the middle of a check goes to its candidate."""
    if "candidate" in contents:
        is_checking = contents["stop"]["check"]["stage"] != Stage.DESCENDING.value
        contents = _at_candidate(contents, is_checking)
    return _without(contents, "stop")


def _at_candidate(contents: dict[str, Any], is_checking: Any) -> dict[str, Any]:
    """Drop the candidate, and if `is_checking`, make it the current point.

    The direction belongs to the point that the check had reached, so the run then starts afresh.
    """
    x = optax.tree.where(is_checking, contents["candidate"]["x"], contents["x"])
    has_started = contents["progress"]["has_started"] & ~is_checking
    progress = contents["progress"] | {"has_started": has_started}
    return _without(contents, "candidate") | {"x": x, "progress": progress}


def _without(entries: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: entry for name, entry in entries.items() if name not in names}


def coarse_shapes(contents: dict[str, Any]) -> list[list[tuple[int, ...]]] | None:
    """Return the shapes of each leaf's coarse levels, or None if the state has no scale."""
    if (scale := contents["trail"].get("scale")) is None:
        return None

    def of_leaf(index: int) -> list[tuple[int, ...]]:
        units = scale.get("coarse", {}).get(str(index), {}).get("units", {})
        return [jnp.shape(units[str(k)]) for k in range(len(units))]

    return list(map(of_leaf, range(len(scale["units"]))))


def fits_scale(contents: dict[str, Any], hierarchies: Hierarchies, x: Vector) -> bool:
    """Return whether the state has a scale with the levels of these hierarchies."""
    wanted = [[kind.shape for kind in types] for types in hierarchies.coarse_types(x)]
    return coarse_shapes(contents) == wanted


def without_scale(contents: dict[str, Any]) -> dict[str, Any]:
    return contents | {"trail": _without(contents["trail"], "scale")}
