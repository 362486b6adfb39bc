"""What users store, and the names that it is stored under.

A state is nested dictionaries of arrays. It names no class of ours, so a checkpoint library
restores it without a template. A pickle does name classes, by the module that held them then.
"""

import sys
import types
from typing import Any

import jax.numpy as jnp

from jaxcg._iteration.line import Step
from jaxcg._iteration.scale import Scale
from jaxcg._iteration.state import DescentScalars, DescentVectors
from jaxcg._iteration.vectors import Vector
from jaxcg._problem.packing import Packing
from jaxcg._problem.staging import is_traced
from jaxcg._solver.rest import Pace, first_pace
from jaxcg._solver.state import Best, Candidate, Check, State
from jaxcg._solver.stopping import UNCHECKED, Counts, Progress
from jaxcg._training.minibatch import Minibatch
from jaxcg._training.regime import Watch
from jaxcg._training.state import Carried, Stay
from jaxcg.methods._dense import DenseBFGS, Matrices
from jaxcg.methods._lbfgs import LBFGS, Pairs
from jaxcg.methods._li_chen_qu import MLS
from jaxcg.methods._self_scaled import InverseHessian, SSBroyden
from jaxcg.methods._table import Method

SOLVER_FORMAT = 3

# For each class, the stored name of each field in the fields' order. A field that is None is left
# out. So a field may be renamed at will, and a name here may never change.
_STORED_NAMES: dict[type, str] = {
    State: "x trail course progress counts best candidate",
    DescentVectors: "gradient preconditioned direction memory scale",
    DescentScalars: (
        "objective_value slope gradient_square direction_square theta next_step since_restart "
        "bend estimated value_error value_noise earlier_values"
    ),
    Pairs: "steps changes inverse curvatures scale slot",
    Matrices: "projection learned scale",
    Progress: (
        "first_value first_norm best_value best_norm idle_iterations failed_searches may_leap "
        "has_started met_nan_gradient bounds_checksum first_size pace stage"
    ),
    Pace: "size decrease quiet_iterations next_decrease inverse_curvature",
    Candidate: "x objective_value gradient peak check",
    Check: (
        "objective_value least_work work length slope lowest is_smooth rounds failures "
        "attempts steps idle_steps"
    ),
    Scale: "units weights power factor level gains pairs steps next_pair",
    InverseHessian: "matrix scale",
    Counts: "nit nfev njev restarts",
    Best: "x objective_value gradient aux_leaves",
    Carried: "course trail landing averages expected_value first_value has_started is_lost",
    Step: "step objective_value ratio bend value_error noise_seen",
    Stay: "squares share",
}

# An optimizer's state is restored into a template, so its layout cannot change. On changing
# batches the method's slots are free, and the minibatch rule keeps its state in them.
_MINIBATCH_SLOTS = {
    "updates": ("course", "since_restart"),
    "gradient_norm": ("course", "gradient_square"),
    "peak_norm": ("course", "value_noise"),
    "usual_slope": ("course", "objective_value"),
    "squares": ("averages", "squares"),
    "momentum": ("trail", "direction"),
    "drift": ("trail", "gradient"),
    "reach": ("course", "next_step"),
    "probe_credit": ("course", "theta"),
    "slope": ("course", "slope"),
    "drift_slope": ("course", "bend"),
    "walk_square": ("course", "direction_square"),
    "persistence": ("course", "value_error"),
    "momentum_share": ("landing", "noise_seen"),
    "expected_value": ("landing", "objective_value"),
    "leeway": ("landing", "value_error"),
    "streak": ("landing", "step"),
    "patience": ("landing", "ratio"),
    "paused_square": ("landing", "bend"),
}

# Modules that pickles name and that have moved, with the public names that they held.
_MOVED_MODULES = {
    "jaxcg._result": ("Iteration", "Result", "Status"),
    "jaxcg._minimize": ("minimize",),
}


def keep_pickles_readable(package: types.ModuleType) -> None:
    for module, names in _MOVED_MODULES.items():
        sys.modules[module] = alias = types.ModuleType(module)
        vars(alias).update({name: getattr(package, name) for name in names})


def to_stored(node: Any) -> Any:
    children = _children(node)
    return node if children is None else {key: to_stored(v) for key, v in children.items()}


def from_stored(stored: Any, template: Any, path: str = "state") -> Any:
    """The live form of `stored`. `template` has its structure, shapes and dtypes."""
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
        return list(live.values())
    return type(template)(*map(live.get, _STORED_NAMES[type(template)].split()))


def _children(node: Any) -> dict[str, Any] | None:
    if isinstance(node, list):
        return {str(index): leaf for index, leaf in enumerate(node)}
    if isinstance(node, tuple):
        named = zip(_STORED_NAMES[type(node)].split(), node, strict=True)
        return {name: child for name, child in named if child is not None}
    return None


def stored_carried(carried: Carried) -> dict[str, Any]:
    return to_stored(carried._replace(stay=carried.stay._replace(updates=-carried.stay.updates)))


def live_carried(stored: dict[str, Any], template: Carried) -> Carried:
    """The slot for the length of the stay holds its negative. Earlier releases kept a positive
    share there and no travel, and their stay counts as too long to be taken back."""
    carried = from_stored(stored, template)
    slot = carried.stay.updates
    return carried._replace(stay=carried.stay._replace(updates=jnp.where(slot > 0, 1e6, -slot)))


def holds_minibatch(carried: Carried) -> Any:
    """The rule stores its count as `−1 − count`, in a slot that the method keeps at 0 or more."""
    return carried.scalars.since_restart < 0


def read_minibatch(carried: Carried) -> tuple[Minibatch, Watch]:
    stored = to_stored(carried)
    fields = {name: stored[group][slot] for name, (group, slot) in _MINIBATCH_SLOTS.items()}
    fields = {name: list(v.values()) if isinstance(v, dict) else v for name, v in fields.items()}
    fields["updates"] = -1 - fields["updates"]
    return Minibatch(*map(fields.pop, Minibatch._fields)), Watch(**fields)


def write_minibatch(carried: Carried, state: Minibatch, watch: Watch) -> Carried:
    stored = to_stored(carried)
    fields = state._asdict() | watch._asdict() | {"updates": -1 - state.updates}
    for name, (group, slot) in _MINIBATCH_SLOTS.items():
        stored[group][slot] = to_stored(fields[name])
    return from_stored(stored, carried)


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


def has_scale(contents: dict[str, Any]) -> bool:
    return "scale" in contents["trail"]


def choice_of_auto(contents: dict[str, Any]) -> Method:
    """What `auto` picked then, which another machine or release might not pick now."""
    memory = contents["trail"].get("memory")
    if memory is None:
        return MLS()
    if "matrix" in memory:
        return SSBroyden()
    return LBFGS(len(memory["curvatures"])) if "curvatures" in memory else DenseBFGS()
