"""Reading traced programs: what tells two apart, and which of their numbers can be inputs."""

import functools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

# These differ on every trace, and matter only to a derivative, which is staged separately.
_DERIVATIVE_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
# These run their one inner jaxpr once, on their own operands.
CALLS = frozenset({"jit", "closed_call", "checkpoint", "remat2", "shard_map"})


def inner_jaxprs(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        for item in value if isinstance(value, tuple | list) else [value]:
            if isinstance(item, ClosedJaxpr | Jaxpr):
                yield item if isinstance(item, Jaxpr) else item.jaxpr


def shape_of(variable: Any) -> tuple[Any, ...]:
    """A token has none."""
    return getattr(variable.aval, "shape", ())


def has_known_entries(variable: Any) -> bool:
    """False if it is empty, or if `jax.export` has left its size open."""
    return all(isinstance(side, int) and side > 0 for side in shape_of(variable))


def equations(jaxpr: Any) -> Iterator[Any]:
    """All of them, however deep."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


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
        return eqn.primitive, settings, eqn.ctx, *map(name, eqn.invars), *map(name, eqn.outvars)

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
    if isinstance(value, ClosedJaxpr):
        return fingerprint(value.jaxpr), _key(value.consts)
    if isinstance(value, Jaxpr):
        return fingerprint(value)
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
    floating-point numbers at the top level and in a `scan`.
    """
    jaxpr = closed.jaxpr
    variables, values = list(jaxpr.constvars), list(closed.consts)

    def new_input(aval: Any, value: Any) -> Var:
        variables.append(Var(aval))
        values.append(value)
        return variables[-1]

    def lifted(eqn: Any) -> Any:
        name = eqn.primitive.name
        # An exponent that XLA can see saves it a logarithm and an exponential.
        if numbers_too and name != "pow":
            atoms = [new_input(a.aval, _as_scalar(a)) if _is_number(a) else a for a in eqn.invars]
            eqn = eqn.replace(invars=atoms)
        if not ((name == "scan" and numbers_too) or (name == "jit" and _is_unplaced(eqn))):
            return eqn
        body, held = opened(eqn.params["jaxpr"], numbers_too=name == "scan")
        if not held:
            return eqn
        atoms = [*map(new_input, (v.aval for v in body.invars), held), *eqn.invars]
        call = functools.partial(jax.core.eval_jaxpr, body, [])
        whole = jax.jit(_scan_of(call, body, eqn) if name == "scan" else call)
        (new,) = jax.make_jaxpr(whole)(*(atom.aval for atom in atoms)).eqns
        return new.replace(invars=atoms, outvars=eqn.outvars)

    equations = list(map(lifted, jaxpr.eqns))
    if not values:
        return jaxpr, []
    inputs, about = [*variables, *jaxpr.invars], jaxpr.debug_info
    about = about._replace(arg_names=("",) * len(inputs))
    return Jaxpr([], inputs, jaxpr.outvars, equations, jaxpr.effects, about), values


def _is_unplaced(jit: Any) -> bool:
    places = (*jit.params["in_shardings"], *jit.params["out_shardings"])
    return not any(isinstance(place, jax.sharding.Sharding) for place in places)


def _scan_of(call: Callable[..., Any], body: Any, eqn: Any) -> Callable[..., Any]:
    """What is stacked has one more axis outside the body. The carry comes just before it."""
    stacked_in, stacked_out = (
        sum(a.aval.ndim > b.aval.ndim for a, b in zip(outer[::-1], inner[::-1], strict=False))
        for outer, inner in ((eqn.invars, body.invars), (eqn.outvars, body.outvars))
    )
    end, carried = len(body.invars) - stacked_in, len(body.outvars) - stacked_out
    settings = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}

    def scan(*inputs: Any) -> list[Any]:
        def turn(carry: Any, row: Any) -> Any:
            outputs = call(*inputs[: end - carried], *carry, *row)
            return tuple(outputs[:carried]), outputs[carried:]

        last, rows = jax.lax.scan(turn, inputs[end - carried : end], inputs[end:], **settings)
        return [*last, *rows]

    return scan


def _is_number(atom: Any) -> bool:
    kind = atom.aval
    return isinstance(atom, Literal) and jnp.issubdtype(kind.dtype, jnp.inexact)


def _as_scalar(literal: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.asarray(literal.val).astype(literal.aval.dtype)
