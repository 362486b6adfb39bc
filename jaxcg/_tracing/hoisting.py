"""Turning the data in a jaxpr into inputs, so that one compiled program serves all data.

Data inside a call or a loop must become operands of that equation. JAX has no public way to add
those, so the equation is traced again, through the function that made it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxcg._tracing.jaxprs import equations, shape_of


class Hoisted(NamedTuple):
    """A jaxpr whose data have become inputs."""

    jaxpr: Any
    """The jaxpr without those data."""
    data: list[Any]
    """The values of its first inputs. The original inputs follow them."""


def hoist(closed: Any, *, numbers_too: bool = False) -> Hoisted:
    """Make inputs of the arrays that a closed jaxpr holds, those in nested `jit` calls too.

    With `numbers_too`, the floating-point numbers at the top level and in a `scan` go with them.
    Data that cannot be reached, such as those of a `jit` within a custom derivative, stay in the
    jaxpr and become part of its fingerprint.
    """
    jaxpr = closed.jaxpr
    variables, data = list(jaxpr.constvars), list(closed.consts)

    def new_input(aval: Any, value: Any) -> Var:
        variables.append(Var(aval))
        data.append(value)
        return variables[-1]

    def without_data(atom: Any, with_numbers: bool) -> Any:
        if _is_array(atom):
            return new_input(atom.aval, atom.val)
        if with_numbers and _is_number(atom):
            return new_input(atom.aval, _as_scalar(atom))
        return atom

    def of_equation(eqn: Any) -> Any:
        # An exponent that XLA can see saves it a logarithm and an exponential.
        with_numbers = numbers_too and eqn.primitive.name != "pow"
        if any(isinstance(atom, Literal) for atom in eqn.invars):
            eqn = eqn.replace(invars=[without_data(atom, with_numbers) for atom in eqn.invars])
        bodies = _hoisted_bodies(eqn, numbers_too)
        if not any(body.data for body in bodies):
            return eqn
        added = [
            new_input(variable.aval, value)
            for body in bodies
            for variable, value in zip(body.jaxpr.invars, body.data, strict=False)
        ]
        return _traced_again(eqn, bodies, added)

    body = list(map(of_equation, jaxpr.eqns))
    results = [without_data(atom, with_numbers=False) for atom in jaxpr.outvars]
    if not data:
        return Hoisted(jaxpr, [])
    inputs = [*variables, *jaxpr.invars]
    about = jaxpr.debug_info._replace(arg_names=("",) * len(inputs))
    return Hoisted(Jaxpr([], inputs, results, body, jaxpr.effects, about), data)


def _hoisted_bodies(eqn: Any, numbers_too: bool) -> list[Hoisted]:
    """Return the inner jaxprs without their data, or none if the equation is to stay as it is."""
    name, settings = eqn.primitive.name, eqn.params
    if name == "jit":
        return [] if _names_devices(eqn) else [hoist(settings["jaxpr"])]
    if name == "scan" and numbers_too:
        return [hoist(settings["jaxpr"], numbers_too=True)]
    if name not in _BODIES or _has_no_public_form(eqn):
        return []
    bodies = _BODIES[name](settings)
    # As a rule JAX has made operands of these arrays already. With its option for simplified
    # constants it writes them into the equations instead.
    atoms = (atom for body in bodies for inner in equations(body.jaxpr) for atom in inner.invars)
    return list(map(hoist, bodies)) if any(map(_is_array, atoms)) else []


# Where each kind of equation keeps its bodies, as closed jaxprs.
_BODIES: dict[str, Callable[[Any], list[Any]]] = {
    "scan": lambda settings: [settings["jaxpr"]],
    "while": lambda settings: [settings["cond_jaxpr"], settings["body_jaxpr"]],
    "cond": lambda settings: list(settings["branches"]),
    "remat2": lambda settings: [ClosedJaxpr(settings["jaxpr"], [])],
}


def _traced_again(eqn: Any, bodies: list[Hoisted], added: list[Var]) -> Any:
    """Return a `jit` equation that does the same, and takes the data of the bodies first."""
    apply = _APPLY[eqn.primitive.name]

    def whole(*inputs: Any) -> Any:
        remaining = iter(inputs)
        functions = [
            functools.partial(
                jax.core.eval_jaxpr, body.jaxpr, [], *(next(remaining) for _ in body.data)
            )
            for body in bodies
        ]
        return apply(eqn, functions, tuple(remaining))

    atoms = [*added, *eqn.invars]
    (new,) = jax.make_jaxpr(jax.jit(whole))(*(atom.aval for atom in atoms)).eqns
    return new.replace(invars=atoms, outvars=eqn.outvars)


def _call(eqn: Any, functions: list[Any], operands: tuple[Any, ...]) -> Any:
    return functions[0](*operands)


def _checkpoint(eqn: Any, functions: list[Any], operands: tuple[Any, ...]) -> Any:
    settings = {key: eqn.params[key] for key in ("policy", "prevent_cse")}
    return jax.checkpoint(functions[0], **settings)(*operands)


def _switch(eqn: Any, functions: list[Any], operands: tuple[Any, ...]) -> Any:
    return jax.lax.switch(operands[0], functions, *operands[1:])


def _while(eqn: Any, functions: list[Any], operands: tuple[Any, ...]) -> Any:
    """Run the loop. Its operands are the condition's constants, the body's, and the carry."""
    goes_on, turn = functions
    middle = eqn.params["cond_nconsts"]
    end = middle + eqn.params["body_nconsts"]
    return jax.lax.while_loop(
        lambda carry: goes_on(*operands[:middle], *carry)[0],
        lambda carry: tuple(turn(*operands[middle:end], *carry)),
        operands[end:],
    )


def _scan(eqn: Any, functions: list[Any], operands: tuple[Any, ...]) -> Any:
    """Run the scan. Its operands are the constants, the carry, and the arrays to scan over."""
    body = eqn.params["jaxpr"].jaxpr
    carried = len(eqn.outvars) - _count_stacked(eqn.outvars, body.outvars)
    end = len(operands) - _count_stacked(eqn.invars, body.invars)
    constants, first, stacked = (
        operands[: end - carried],
        operands[end - carried : end],
        operands[end:],
    )

    def turn(carry: Any, row: Any) -> Any:
        outputs = functions[0](*constants, *carry, *row)
        return tuple(outputs[:carried]), outputs[carried:]

    settings = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
    last, rows = jax.lax.scan(turn, first, stacked, **settings)
    return [*last, *rows]


# Each applies the public function behind a kind of equation to new bodies, given as functions.
_APPLY = {"jit": _call, "remat2": _checkpoint, "cond": _switch, "while": _while, "scan": _scan}


def _count_stacked(outside: list[Any], inside: list[Any]) -> int:
    """Count the variables that have one more axis outside a scan's body than inside it."""
    pairs = zip(outside, inside, strict=True)
    return sum(len(shape_of(outer)) > len(shape_of(inner)) for outer, inner in pairs)


def _has_no_public_form(eqn: Any) -> bool:
    """Return whether no public function would make this equation again.

    That is so for a loop that `vmap` has given a condition for each problem, and for a choice by
    platform.
    """
    if eqn.primitive.name == "while":
        return bool(shape_of(eqn.params["cond_jaxpr"].jaxpr.outvars[0]))
    return eqn.params.get("branches_platforms") is not None


def _names_devices(jit: Any) -> bool:
    """Return whether a `jit` equation was given shardings, which a new trace would lose."""
    places = (*jit.params["in_shardings"], *jit.params["out_shardings"])
    return any(isinstance(place, jax.sharding.Sharding) for place in places)


def _is_array(atom: Any) -> bool:
    return isinstance(atom, Literal) and bool(shape_of(atom))


def _is_number(atom: Any) -> bool:
    kind: Any = atom.aval
    return isinstance(atom, Literal) and jnp.issubdtype(kind.dtype, jnp.inexact)


def _as_scalar(literal: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.asarray(literal.val).astype(literal.aval.dtype)
