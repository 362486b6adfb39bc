"""An optimizer's stored state, and how the minibatch rule shares it with the method.

A checkpoint is restored into a template, so the layout cannot change. A *slot* is one array of it.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._base.stored import from_stored, to_stored
from jaxcg._training.minibatch import Minibatch
from jaxcg._training.regime import Watch
from jaxcg._training.state import Carried

# On changing batches the method's slots are free, and the minibatch rule keeps its state in them.
# This gives the stored group and name of the slot for each field of `Minibatch` and `Watch`.
_MINIBATCH_SLOTS = {
    "updates": ("course", "since_restart"),
    "gradient_norm": ("course", "gradient_square"),
    "recent_max_norm": ("course", "value_noise"),
    "usual_slope": ("course", "objective_value"),
    "squares": ("averages", "squares"),
    "momentum": ("trail", "direction"),
    "drift": ("trail", "gradient"),
    "base_rate": ("course", "next_step"),
    "search_credit": ("course", "theta"),
    "slope": ("course", "slope"),
    "drift_slope": ("course", "bend"),
    "walk_square": ("course", "direction_square"),
    "persistence": ("course", "value_error"),
    "momentum_share": ("landing", "noise_seen"),
    "fruitless_share": ("averages", "share"),
    "expected_value": ("landing", "objective_value"),
    "leeway": ("landing", "value_error"),
    "streak": ("landing", "step"),
    "patience": ("landing", "ratio"),
    "paused_square": ("landing", "bend"),
}

# The slot ("averages", "share") has had several uses, which its range tells apart. The method
# stores minus its count of updates there, and the minibatch rule a share that is kept below 1.
_LARGEST_STORED_SHARE = 0.99
# This stands for a count of updates that was not stored. It is too many for them to be undone.
_MANY_UPDATES = 1e6


def stored_carried(carried: Carried) -> dict[str, Any]:
    """Return the state as nested dictionaries, with the method's count of updates negated."""
    return to_stored(_with_updates(carried, -carried.since_loss_changed.updates))


def live_carried(stored: dict[str, Any], template: Carried) -> Carried:
    """Return the state that `stored_carried` wrote, or that an earlier release did.

    Earlier releases kept a positive share in the slot of the count, and no sum of the steps. Their
    updates therefore cannot be undone.
    """
    carried = from_stored(stored, template)
    slot = carried.since_loss_changed.updates
    return _with_updates(carried, jnp.where(slot > 0, _MANY_UPDATES, -slot))


def _with_updates(carried: Carried, updates: Array) -> Carried:
    return carried._replace(since_loss_changed=carried.since_loss_changed._replace(updates=updates))


def holds_minibatch(carried: Carried) -> Any:
    """Return whether the slots hold the minibatch rule's state, and not the method's.

    The rule stores its count as `−1 − count`, in a slot that the method keeps at 0 or more.
    """
    return carried.scalars.since_restart < 0


def read_minibatch(carried: Carried) -> tuple[Minibatch, Watch]:
    """Return the minibatch rule's state, which means nothing unless `holds_minibatch` is true."""
    stored = to_stored(carried)
    fields = {name: stored[group][slot] for name, (group, slot) in _MINIBATCH_SLOTS.items()}
    fields = {name: list(v.values()) if isinstance(v, dict) else v for name, v in fields.items()}
    fields["updates"] = -1 - fields["updates"]
    # Earlier releases left the method's count of updates there, which is 1 or more.
    share = fields["fruitless_share"]
    fields["fruitless_share"] = jnp.where(share < 1, share, 0)
    watch = Watch(**{name: fields.pop(name) for name in Watch._fields})
    return Minibatch(**fields), watch


def write_minibatch(carried: Carried, state: Minibatch, watch: Watch) -> Carried:
    """Return `carried` with the minibatch rule's state in its slots."""
    stored = to_stored(carried)
    fields = state._asdict() | watch._asdict() | {"updates": -1 - state.updates}
    fields["fruitless_share"] = jnp.minimum(state.fruitless_share, _LARGEST_STORED_SHARE)
    for name, (group, slot) in _MINIBATCH_SLOTS.items():
        stored[group][slot] = to_stored(fields[name])
    return from_stored(stored, carried)
