"""Reading traced programs: what tells two apart, and which of their numbers can be inputs."""

import functools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

# These differ on every trace, and matter only to a derivative, which is staged separately.
_DERIVATIVE_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
# The settings that an equation remembers from when it was traced, under any JAX's names for them.
_CONTEXT = ("configs", "threefry_partitionable", "compute_type", "xla_metadata")


def inner_jaxprs(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        for item in value if isinstance(value, tuple | list) else [value]:
            if isinstance(item, ClosedJaxpr | Jaxpr):
                yield getattr(item, "jaxpr", item)


def operations(jaxpr: Any) -> list[str]:
    """The names of all that it computes, in order, apart from changes of type."""
    names = []
    for equation in jaxpr.eqns:
        if equation.primitive.name != "convert_element_type":
            names.append(equation.primitive.name)
        for inner in inner_jaxprs(equation):
            names += operations(inner)
    return names


def fingerprint(jaxpr: Any) -> Hashable:
    """Equal for jaxprs that compute the same thing from the same inputs."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _key(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def equation(eqn: Any) -> Hashable:
        is_custom = eqn.primitive.name.startswith("custom_")
        settings = tuple(
            (key, _key(value))
            for key, value in eqn.params.items()
            if not (is_custom and key in _DERIVATIVE_RULES)
        )
        context = tuple(str(getattr(eqn.ctx, field, None)) for field in _CONTEXT)
        return eqn.primitive, settings, context, *map(name, eqn.invars), *map(name, eqn.outvars)

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


@dataclass(frozen=True, eq=False)
class _Identity:
    """Compares by identity, and keeps the object alive so that its identity is not reused."""

    held: Any

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.held is self.held


def _key(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        constants = tuple(map(_key, getattr(value, "consts", ())))
        return fingerprint(getattr(value, "jaxpr", value)), constants
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if isinstance(value, jax.Array):
        return _Identity(value)
    if isinstance(value, float | complex) or (
        hasattr(value, "shape") and hasattr(value, "__array__")
    ):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


def opened(closed: Any, *, numbers_too: bool = False) -> tuple[Any, list[Any]]:
    """A jaxpr that holds no array, and the arrays that it takes as its first inputs instead.

    They include those that a `jax.jit` function within has closed over, and if asked, the
    floating-point numbers at the top level.
    """
    jaxpr = closed.jaxpr
    variables, values = list(jaxpr.constvars), list(closed.consts)

    def new_input(aval: Any, value: Any) -> Var:
        variables.append(Var(aval))
        values.append(value)
        return variables[-1]

    def lifted(eqn: Any) -> Any:
        # An exponent that XLA can see saves it a logarithm and an exponential.
        if numbers_too and eqn.primitive.name != "pow":
            atoms = [new_input(a.aval, _as_scalar(a)) if _is_number(a) else a for a in eqn.invars]
            eqn = eqn.replace(invars=atoms)
        if eqn.primitive is not _plain_jit().primitive:
            return eqn
        inner, arrays = opened(eqn.params["jaxpr"])
        if not arrays:
            return eqn
        params = eqn.params | {"jaxpr": ClosedJaxpr(inner, [])}
        for key in ("in_shardings", "in_layouts", "donated_invars"):
            params[key] = (*_plain_jit().params[key] * len(arrays), *params[key])
        atoms = [new_input(v.aval, array) for v, array in zip(inner.invars, arrays, strict=False)]
        return eqn.replace(invars=[*atoms, *eqn.invars], params=params)

    equations = list(map(lifted, jaxpr.eqns))
    if not values:
        return jaxpr, []
    inputs, about = [*variables, *jaxpr.invars], jaxpr.debug_info
    about = about._replace(arg_names=("",) * len(inputs))
    return Jaxpr([], inputs, jaxpr.outvars, equations, jaxpr.effects, about), values


def _is_number(atom: Any) -> bool:
    return type(atom) is Literal and jnp.issubdtype(getattr(atom.aval, "dtype", int), jnp.inexact)


def _as_scalar(literal: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.asarray(literal.val).astype(literal.aval.dtype)


@functools.cache
def _plain_jit() -> Any:
    """An equation that shows how `jax.jit` describes an input of which nothing is required."""
    return jax.make_jaxpr(jax.jit(lambda x: -x))(np.float32(0)).eqns[0]
