"""An optimizer's stored state. It is restored into a template, so its layout cannot change."""

from typing import Any

import jax.numpy as jnp

from jaxcg._base.stored import from_stored, to_stored
from jaxcg._training.minibatch import Minibatch
from jaxcg._training.regime import Watch
from jaxcg._training.state import Carried

# On changing batches the method's slots are free, and the minibatch rule keeps its state in them.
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
    "fruitless_share": ("averages", "share"),
    "expected_value": ("landing", "objective_value"),
    "leeway": ("landing", "value_error"),
    "streak": ("landing", "step"),
    "patience": ("landing", "ratio"),
    "paused_square": ("landing", "bend"),
}
_BELOW_ONE = 0.99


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
    # Earlier releases left the length of the method's last stay there, which is 1 or more.
    share = fields["fruitless_share"]
    fields["fruitless_share"] = jnp.where(share < 1, share, 0)
    watch = Watch(**{name: fields.pop(name) for name in Watch._fields})
    return Minibatch(**fields), watch


def write_minibatch(carried: Carried, state: Minibatch, watch: Watch) -> Carried:
    stored = to_stored(carried)
    fields = state._asdict() | watch._asdict() | {"updates": -1 - state.updates}
    fields["fruitless_share"] = jnp.minimum(state.fruitless_share, _BELOW_ONE)
    for name, (group, slot) in _MINIBATCH_SLOTS.items():
        stored[group][slot] = to_stored(fields[name])
    return from_stored(stored, carried)
