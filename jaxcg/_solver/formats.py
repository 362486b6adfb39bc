"""The layout of `result.state`: its format number, and what all solvers keep in it.

A state is `{"format": number, method's name: contents}`. The *contents* always hold the point "x"
and the "counts", and beside them the state of each solver. A first-order state is known by its key
"trail".
"""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxcg._base.checks import is_traced
from jaxcg._base.stored import from_stored, to_stored
from jaxcg._base.vectors import Vector
from jaxcg._first_order.formats import migrated
from jaxcg._problem.packing import Packing
from jaxcg._run.limits import Counts
from jaxcg._run.seam import Outcome, Start

SOLVER_FORMAT = 4


class Role(enum.IntEnum):
    """The solvers that a call may have, in the order in which they run. States keep the numbers."""

    FIRST = 0
    """A first-order method."""
    NEWTON = 1
    FALLBACK = 2
    """A first-order method with its own stop, for where the Hessian has misled Newton's."""
    REVIEW = 3
    """Newton's method on differences, after a first-order success without a Hessian."""


class Layer(enum.StrEnum):
    """The key under which a state keeps what belongs to the problem that a layer has made.

    A call without that layer then finds only the point and the counts.
    """

    L1 = "l1"
    CONSTRAINTS = "constrained"


# The first solver's state is the whole dictionary, to which each later one adds a key.
_KEYS = {Role.NEWTON: "newton", Role.FALLBACK: "fallback", Role.REVIEW: "review"}
# These keys belong to the whole solve, and to no one solver.
_OF_THE_SOLVE = ("stage", "nhev", "rounds")


def stored_solver_state(contents: dict[str, Any], method: str) -> dict[str, Any]:
    # The method's name is a key, so that it can be checked under `jit` as well.
    return {"format": jnp.int32(SOLVER_FORMAT), method: contents}


def solver_contents(stored: Any, method: str) -> dict[str, Any]:
    """Return the contents of a state that `method` stored, in the current format."""
    if not isinstance(stored, dict) or "format" not in stored:
        raise TypeError("`state` must be `result.state` of an earlier call to `minimize`.")
    if not is_traced(stored["format"]) and np.any(np.asarray(stored["format"]) > SOLVER_FORMAT):
        raise ValueError(f"`state` has format {stored['format']}. Upgrade jaxcg to read it.")
    if method not in stored:
        (other,) = stored.keys() - {"format"}
        raise ValueError(
            f"`state` comes from method {other!r}, not {method!r}. Pass that method, or leave "
            "`state` out and start from result.x."
        )
    return migrated(stored[method]) if "trail" in stored[method] else stored[method]


def around(contents: dict[str, Any], layer: Layer, x: Vector) -> dict[str, Any]:
    """Return contents with the outer point `x`, which hold `contents` under the layer's key."""
    return {"x": to_stored(x), "counts": contents["counts"], layer.value: contents}


def within(
    contents: dict[str, Any] | None, layer: Layer, like: Vector, inner: Callable[[Vector], Vector]
) -> dict[str, Any] | None:
    """Return the contents that `around` has wrapped, or None if there is no state.

    From a state that lacks the layer, it takes the counts, and the point as `inner` converts it.
    """
    if contents is None or layer.value in contents:
        return contents and contents[layer.value]
    return {"x": to_stored(inner(start_of(contents, like).x)), "counts": contents["counts"]}


def packing_of(contents: dict[str, Any], leaves: Vector) -> Packing:
    """Return the packing with which the state was stored. Before format 3 leaves were apart."""
    return (Packing.apart if len(contents["x"]) == len(leaves) else Packing.by_size)(leaves)


def start_of(contents: dict[str, Any], like: Vector) -> Start:
    """Return the stored point and counts, checked against the shapes and dtypes of `like`."""
    counts: Any = [jax.ShapeDtypeStruct((), jnp.int32)] * len(Counts._fields)
    return Start(
        from_stored(contents["x"], like, "state.x"),
        from_stored(contents["counts"], Counts(*counts), "state.counts"),
        rounds=contents.get("rounds"),
    )


def state_of_role(contents: dict[str, Any] | None, role: Role) -> dict[str, Any] | None:
    """Return the stored state of the solver in one role, or None if there is none."""
    if contents is None:
        return None
    if role in _KEYS:
        return contents.get(_KEYS[role])
    others = (*_KEYS.values(), *_OF_THE_SOLVE)
    return {k: v for k, v in contents.items() if k not in others} if "trail" in contents else None


def interrupted_role(contents: dict[str, Any] | None, roles: list[Role]) -> Any:
    """Return the role at which a resumed solve goes on.

    That is the one of `roles` that a budget or a callback has cut short, or else `Role.FIRST`.
    The number may be traced.
    """
    if contents is None or "stage" not in contents:
        return Role.FIRST
    role = contents["stage"] if is_traced(contents["stage"]) else np.asarray(contents["stage"])
    return sum(role * (role == one) for one in roles)


def nhev_of(contents: dict[str, Any] | None, roles: list[Role]) -> Any:
    """Return the Hessian-vector products so far, or None if no plan has had Newton's method."""
    if contents is not None and "nhev" in contents:
        return jnp.asarray(contents["nhev"])
    return jnp.int32(0) if Role.NEWTON in roles else None


def zeros(types: dict[str, Any]) -> dict[str, Any]:
    """Return a state for a solver that did not run, so that the structure is always the same."""
    return jax.device_put(jax.tree.map(lambda kind: np.zeros(kind.shape, kind.dtype), types))


def joined(
    states: dict[Role, dict[str, Any]], outcome: Outcome, interrupted: Any, last: Any
) -> dict[str, Any]:
    """Return the contents that hold the states of all roles.

    `last` is the solver that has made the outcome, and `interrupted` the one at which to go on.
    """
    contents = dict(states.get(Role.FIRST, {}))
    if outcome.nhev is not None:
        contents["nhev"] = outcome.nhev
    if outcome.rounds is not None:
        contents["rounds"] = outcome.rounds
    if states.keys() == {Role.FIRST}:
        return contents
    # A review that makes no iteration leaves the first solver's point as it is.
    if Role.REVIEW in states:
        last = jnp.where(contents["counts"]["nit"] == outcome.counts.nit, Role.FIRST.value, last)
    x = to_stored(outcome.x)
    # If a later solver has moved the point, a resumed first solver begins afresh from there.
    if Role.FIRST in states:
        has_started = contents["progress"]["has_started"] & (last == Role.FIRST)
        contents["progress"] = contents["progress"] | {"has_started": has_started}
        x = optax.tree.where(last == Role.FIRST, contents["x"], x)
    shared = {"x": x, "counts": to_stored(outcome.counts), "stage": jnp.int32(interrupted)}
    return contents | shared | {key: states[one] for one, key in _KEYS.items() if one in states}
