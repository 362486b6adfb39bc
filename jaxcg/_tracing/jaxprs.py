"""The few ways in which the other modules look into a jaxpr.

A jaxpr is a list of *equations*, each of which applies one operation to its operands. An operand is
an *atom*: a variable, or a *literal* that is written into the equation. Calls, loops and
conditionals hold further jaxprs, their *bodies*.

JAX is moving `scan`, `checkpoint` and the custom derivatives to *high-level primitives*, which all
share one name and keep their settings in an object. `name_of` and `settings_of` hide that.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

# These run their one inner jaxpr once, on their own operands.
CALLS = frozenset({"jit", "closed_call", "eval_jaxpr", "checkpoint", "remat2", "shard_map"})
# The name that each high-level primitive had as an ordinary one, by the name of its class.
_ORDINARY_NAMES = {
    "Scan3": "scan",
    "RematTraced": "checkpoint",
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
}


def high_level_primitive(equation: Any) -> Any:
    """Return the object that describes the equation, or None if its primitive is ordinary."""
    return equation.params.get("_prim")


def name_of(equation: Any) -> str:
    """Return the name of the operation, such as "add" or "scan"."""
    high_level = high_level_primitive(equation)
    return _ORDINARY_NAMES.get(type(high_level).__name__, equation.primitive.name)


def settings_of(equation: Any) -> Mapping[str, Any]:
    """Return what the operation is given besides its operands, such as axes or a loop's body."""
    return getattr(high_level_primitive(equation), "params", equation.params)


def inner_jaxprs(equation: Any) -> Iterator[Any]:
    """Yield the bodies of a call, a loop or a conditional."""
    for value in settings_of(equation).values():
        for item in value if isinstance(value, tuple | list) else [value]:
            body = item.jaxpr if isinstance(item, jax.stages.Traced) else item
            if isinstance(body, ClosedJaxpr | Jaxpr):
                yield body if isinstance(body, Jaxpr) else body.jaxpr


def equations(jaxpr: Any) -> Iterator[Any]:
    """Yield all equations, those of inner jaxprs too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def shape_of(variable: Any) -> tuple[Any, ...]:
    """Return the variable's shape, which is empty for a token or another type without one."""
    return getattr(variable.aval, "shape", ())


def is_mutable(variable: Any) -> bool:
    """Return whether the variable is a `jax.Ref`, which an equation may write to."""
    return isinstance(variable.aval, jax.ref.AbstractRef)


def has_known_entries(variable: Any) -> bool:
    """Return False if the variable is empty, or if `jax.export` has left its size open."""
    return all(isinstance(side, int) and side > 0 for side in shape_of(variable))
