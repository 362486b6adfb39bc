"""The cells of a mesh or graph, read from the index arrays in a traced objective.

The trace is run on node numbers in place of values. Index arrays are worked out on the way, if they
follow from arrays that are not traced themselves. Whatever cannot be followed just adds no cell.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxcg._base.checks import is_traced
from jaxcg._problem.couplings import INDEX_OPERANDS, Couplings, Nodes
from jaxcg._problem.grids import long_axes
from jaxcg._problem.jaxprs import CALLS, inner_jaxprs, shape_of
from jaxcg._problem.staging import CACHED_PROGRAMS, Staged

_WITH_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_CONTROL_FLOW = frozenset({"cond", "scan", "while"})


class _Known(NamedTuple):
    """What is known of a variable."""

    nodes: Nodes = None
    value: Callable[[], Any] | None = None
    """If it is a constant. Most are never needed, so it is computed on demand."""


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def indexed_leaves(program: Any, leaves: int) -> frozenset[int]:
    """Which of the last so many inputs are read or summed by index, before any dense product has
    mixed their entries. That spares a network's weights the search for cells."""
    found: set[int] = set()

    def follow(jaxpr: Any, inputs: Sequence[frozenset[int]]) -> None:
        held = dict(zip(map(id, jaxpr.invars[::-1]), inputs[::-1], strict=False))
        for eqn in jaxpr.eqns:
            operands = [held.get(id(atom), frozenset()) for atom in eqn.invars]
            if not any(operands) or _is_dense_product(eqn):
                continue
            held.update(dict.fromkeys(map(id, eqn.outvars), frozenset().union(*operands)))
            if eqn.primitive.name in INDEX_OPERANDS and eqn.primitive.name != "scatter":
                found.update(*operands)
            for body in inner_jaxprs(eqn):
                follow(body, operands)

    follow(program.jaxpr, [frozenset({leaf}) for leaf in range(leaves)])
    return frozenset(found)


def _is_dense_product(eqn: Any) -> bool:
    if eqn.primitive.name != "dot_general":
        return eqn.primitive.name == "conv_general_dilated"
    summed = eqn.params["dimension_numbers"][0][0]
    return bool(long_axes([shape_of(eqn.invars[0])[axis] for axis in summed]))


def cells_of(function: Staged, index: int, nodes: np.ndarray) -> list[np.ndarray]:
    """Tables with a row of node numbers for each cell. `nodes` numbers the entries of that input of
    `function` which `index` names, counted from the end."""
    jaxpr, couplings = function.program.jaxpr, Couplings()
    inputs = [_Known() if is_traced(array) else _constant(array) for array in function.captured]
    inputs += [_Known()] * (len(jaxpr.invars) - len(inputs))
    inputs[index] = _Known(nodes)
    _follow(jaxpr, inputs, couplings)
    return couplings.tables


def _follow(jaxpr: Any, inputs: Sequence[_Known], couplings: Couplings) -> list[_Known]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> _Known:
        return _constant(atom.val) if isinstance(atom, Literal) else known.get(atom, _Known())

    for eqn in jaxpr.eqns:
        results = _results(eqn, list(map(read, eqn.invars)), couplings)
        known.update(zip(eqn.outvars, results, strict=False))
    return list(map(read, jaxpr.outvars))


def _results(eqn: Any, operands: list[_Known], couplings: Couplings) -> Sequence[_Known]:
    name, nodes = eqn.primitive.name, [operand.nodes for operand in operands]
    if name in CALLS or name in _WITH_RULES:
        return _inside(eqn, next(inner_jaxprs(eqn)), operands, couplings)
    if all(own is None for own in nodes):
        return [] if name in _CONTROL_FLOW else _constants(eqn, operands)
    if not all(map(_has_known_entries, [*eqn.invars, *eqn.outvars])):
        return []
    if name in _CONTROL_FLOW:  # One turn, or each branch, shows what is coupled.
        bodies = [eqn.params["body_jaxpr"].jaxpr] if name == "while" else inner_jaxprs(eqn)
        last = [_inside(eqn, body, operands, couplings) for body in bodies][-1]
        return [_Known(result.nodes) for result in last]
    indices = [_as_indices(operands[k]) for k in INDEX_OPERANDS.get(name, ())]
    if any(array is None for array in indices):
        return []
    return list(map(_Known, couplings.results(eqn, nodes, indices)))  # type: ignore[arg-type]


def _inside(eqn: Any, body: Any, operands: list[_Known], couplings: Couplings) -> list[_Known]:
    """Calls and loops take their operands last. Of one that they cut up, nothing is known."""

    def handed_on(known: list[_Known], sources: Sequence[Any], targets: Sequence[Any]) -> Any:
        pairs = zip(known, sources, targets, strict=True)
        return [own if shape_of(a) == shape_of(b) else _Known() for own, a, b in pairs]

    skipped = len(operands) - len(body.invars)
    inputs = handed_on(operands[skipped:], eqn.invars[skipped:], body.invars)
    return handed_on(_follow(body, inputs, couplings), body.outvars, eqn.outvars)


def _constant(value: Any) -> _Known:
    return _Known(value=lambda: value)


def _constants(eqn: Any, operands: list[_Known]) -> list[_Known]:
    """The results, if they follow from constants without a call to the user's own code."""
    name, values = eqn.primitive.name, [operand.value for operand in operands]
    if name == "bcoo_transpose":  # Its indices do not depend on its data, which may be traced.
        values[0] = functools.partial(jnp.zeros, shape_of(eqn.invars[0]), eqn.invars[0].aval.dtype)
    if None in values or eqn.effects or "callback" in name:
        return []

    @functools.cache
    def results() -> Any:
        computed = eqn.primitive.bind(*(value() for value in values if value), **eqn.params)
        return computed if eqn.primitive.multiple_results else [computed]

    return [_Known(value=lambda k=k: results()[k]) for k in range(len(eqn.outvars))]  # type: ignore[misc]


def _as_indices(operand: _Known) -> np.ndarray | None:
    if operand.value is None:
        return None
    try:
        with jax.ensure_compile_time_eval():
            return np.asarray(operand.value()).astype(np.int32, copy=False)
    except Exception:  # It may lie on another host, or need an operation that only `jit` has.
        return None


def _has_known_entries(variable: Any) -> bool:
    """False if it is empty, or if `jax.export` has left its size open."""
    return all(isinstance(side, int) and side > 0 for side in shape_of(variable))
