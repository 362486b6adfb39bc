"""The key under which a traced function is found in the cache of compiled programs.

Whatever is not understood here is compared as it compares itself, or else by identity, which at
worst costs a compilation. The rules of custom derivatives are left out of the key.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxcg._tracing.jaxprs import high_level_primitive, name_of, settings_of

# These settings of a custom derivative are new objects in every trace. They matter only to a
# derivative, which is traced separately and has a fingerprint of its own.
_DERIVATIVE_RULES = frozenset(
    {"jvp_jaxpr_fun", "jvp_rule", "fwd_jaxpr_thunk", "fwd", "bwd", "out_trees"}
)


def fingerprint(jaxpr: Any) -> Hashable:
    """Return a key that is equal for jaxprs with the same operations on the same types."""
    numbers: dict[Any, int] = {}

    def of_atom(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _key(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def of_equation(eqn: Any) -> Hashable:
        return _operation(eqn), *map(of_atom, eqn.invars), *map(of_atom, eqn.outvars)

    inputs = tuple(map(of_atom, [*jaxpr.constvars, *jaxpr.invars]))
    # An equation without results or effects does nothing. Counting a batch leaves one behind.
    body = tuple(of_equation(eqn) for eqn in jaxpr.eqns if eqn.outvars or eqn.effects)
    return inputs, body, tuple(map(of_atom, jaxpr.outvars))


def _operation(eqn: Any) -> Hashable:
    """Return a key for what the equation does, apart from its operands and results."""
    ignored = _DERIVATIVE_RULES if name_of(eqn).startswith("custom_") else ()
    settings = tuple((k, _key(v)) for k, v in settings_of(eqn).items() if k not in ignored)
    kind: Any = type(high_level_primitive(eqn))
    return eqn.primitive, kind, settings, eqn.ctx


@dataclass(frozen=True, eq=False)
class _Identity:
    """Compares by identity, and keeps the object alive so that its identity is not reused."""

    held: Any
    """The object that is compared."""

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.held is self.held


def _key(value: Any) -> Hashable:
    """Return a hashable stand-in for a literal or for a setting of an equation."""
    if isinstance(value, jax.stages.Traced):
        return _key(value.jaxpr)
    if isinstance(value, ClosedJaxpr):
        return fingerprint(value.jaxpr), _key(value.consts)
    if isinstance(value, Jaxpr):
        return fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if isinstance(value, jax.Array):
        return _Identity(value)
    is_host_array = hasattr(value, "shape") and hasattr(value, "__array__")
    if is_host_array or isinstance(value, float | complex):
        # Bytes tell 0.0 from −0.0, and make NaN equal to itself.
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value
