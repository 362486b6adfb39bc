"""The cells of a mesh or graph, read from the index arrays in a traced objective.

The trace is run on node numbers in place of values. Index arrays are worked out on the way, if they
follow from arrays that are not traced themselves. Whatever cannot be followed just adds no cell.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxcg._base.checks import is_traced
from jaxcg._tracing.couplings import INDEX_OPERANDS, Couplings, Nodes
from jaxcg._tracing.grids import long_axes
from jaxcg._tracing.jaxprs import (
    CALLS,
    has_known_entries,
    inner_jaxprs,
    name_of,
    shape_of,
)
from jaxcg._tracing.staging import CACHED_PROGRAMS, Staged

_WITH_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_CONTROL_FLOW = frozenset({"cond", "scan", "while"})
_PLACING = frozenset({"device_put", "mesh_cast", "pvary", "reshard", "sharding_constraint"})
_COPYING = frozenset({"reshape", "tile", *INDEX_OPERANDS})
# These bound the memory. No mesh needs an array of so many times its unknowns, or so many indexings
# to show its cells. A search among all pairs has the first, and unrolled time steps the second.
_LARGEST, _MOST_INDEXINGS = 512, 64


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
            if name_of(eqn) in INDEX_OPERANDS and name_of(eqn) != "scatter":
                found.update(*operands)
            for body in inner_jaxprs(eqn):
                follow(body, operands)

    follow(program.jaxpr, [frozenset({leaf}) for leaf in range(leaves)])
    return frozenset(found)


def _is_dense_product(eqn: Any) -> bool:
    if name_of(eqn) != "dot_general":
        return name_of(eqn) == "conv_general_dilated"
    summed = eqn.params["dimension_numbers"][0][0]
    return bool(long_axes([shape_of(eqn.invars[0])[axis] for axis in summed]))


class FoundCells(NamedTuple):
    """What `cells_of` has read."""

    tables: list[np.ndarray]
    """Each has a row of node numbers for each cell."""
    sources: list[int]
    """The positions of the function's captured arrays that the tables depend on."""


def cells_of(function: Staged, index: int, nodes: np.ndarray) -> FoundCells:
    """`nodes` numbers the entries of the input of `function` that `index` names, from the end."""
    sources: set[int] = set()

    def captured(position: int) -> Any:
        sources.add(position)
        return function.captured[position]

    jaxpr = function.program.jaxpr
    inputs = [
        _Known() if is_traced(array) else _Known(value=functools.partial(captured, position))
        for position, array in enumerate(function.captured)
    ]
    inputs += [_Known()] * (len(jaxpr.invars) - len(inputs))
    inputs[index] = _Known(nodes)
    reader = _Reader(Couplings(nodes.max() + 1), _LARGEST * jaxpr.invars[index].aval.size)
    reader.follow(jaxpr, inputs)
    return FoundCells(reader.couplings.tables(), sorted(sources))


@dataclass
class _Reader:
    couplings: Couplings
    largest: int
    """The most entries of an array that is computed or copied."""
    indexings: int = 0

    def follow(self, jaxpr: Any, inputs: Sequence[_Known]) -> list[_Known]:
        known = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> _Known:
            return _constant(atom.val) if isinstance(atom, Literal) else known.get(atom, _Known())

        for eqn in jaxpr.eqns:
            results = self._results(eqn, list(map(read, eqn.invars)))
            pairs = zip(eqn.outvars, results, strict=False)
            known.update((v, result) for v, result in pairs if has_known_entries(v))
        return list(map(read, jaxpr.outvars))

    def _results(self, eqn: Any, operands: list[_Known]) -> Sequence[_Known]:
        name, nodes = name_of(eqn), [operand.nodes for operand in operands]
        if name in CALLS or name in _WITH_RULES:
            return self._inside(eqn, next(inner_jaxprs(eqn)), operands)
        sizes = [math.prod(shape_of(variable)) for variable in (*eqn.invars, *eqn.outvars)]
        if not all(isinstance(size, int) for size in sizes):  # `jax.export` has left one open.
            return []
        is_small = max(sizes, default=0) <= self.largest
        if all(own is None for own in nodes):
            return _constants(eqn, operands) if is_small and name not in _CONTROL_FLOW else []
        if name in _CONTROL_FLOW:
            return self._in_control_flow(eqn, operands)
        if not any(map(has_known_entries, eqn.outvars)) or (name in _COPYING and not is_small):
            return []
        self.indexings += name in INDEX_OPERANDS
        if self.indexings > _MOST_INDEXINGS:
            return []
        indices: Any = [_as_indices(operands[k]) for k in INDEX_OPERANDS.get(name, ())]
        if any(array is None for array in indices):
            return []
        return list(map(_Known, self.couplings.results(eqn, nodes, indices)))

    def _in_control_flow(self, eqn: Any, operands: list[_Known]) -> list[_Known]:
        """One turn, or each branch, shows what is coupled. What they give is no constant."""
        name = name_of(eqn)
        bodies = [eqn.params["body_jaxpr"].jaxpr] if name == "while" else list(inner_jaxprs(eqn))
        if name == "scan" and _scans_over_mesh(eqn, bodies[0], operands):
            bodies = [_all_turns(eqn, bodies[0])]
        branches = [self._inside(eqn, body, operands) for body in bodies]
        return [
            _Known(next((own.nodes for own in results if own.nodes is not None), None))
            for results in zip(*branches, strict=True)
        ]

    def _inside(self, eqn: Any, body: Any, operands: list[_Known]) -> list[_Known]:
        """Calls and loops take their operands last. Of one that they cut up, nothing is known."""

        def handed_on(known: list[_Known], sources: Sequence[Any], targets: Sequence[Any]) -> Any:
            pairs = zip(known, sources, targets, strict=True)
            return [own if shape_of(a) == shape_of(b) else _Known() for own, a, b in pairs]

        skipped = len(operands) - len(body.invars)
        inputs = handed_on(operands[skipped:], eqn.invars[skipped:], body.invars)
        return handed_on(self.follow(body, inputs), body.outvars, eqn.outvars)


def _is_scanned(outer: Any, inner: Any) -> bool:
    return len(shape_of(outer)) > len(shape_of(inner))


def _scans_over_mesh(eqn: Any, body: Any, operands: list[_Known]) -> bool:
    """Whether each turn gets its own nodes or indices, as in `lax.map` over the cells."""
    return any(
        own.nodes is not None or (own.value and jnp.issubdtype(outer.aval.dtype, jnp.integer))
        for own, outer, inner in zip(operands, eqn.invars, body.invars, strict=True)
        if _is_scanned(outer, inner)
    )


def _all_turns(eqn: Any, body: Any) -> Any:
    """The body of a scan for all of its turns at once, each with the first carry."""
    axes = [0 if _is_scanned(a, b) else None for a, b in zip(eqn.invars, body.invars, strict=True)]
    turns = jax.vmap(functools.partial(jax.core.eval_jaxpr, body, []), tuple(axes))
    return jax.make_jaxpr(turns)(*(variable.aval for variable in eqn.invars)).jaxpr


def _constant(value: Any) -> _Known:
    return _Known(value=lambda: value)


def _constants(eqn: Any, operands: list[_Known]) -> list[_Known]:
    """The results, if they follow from constants without a call to the user's own code."""
    name, values = name_of(eqn), [operand.value for operand in operands]
    if name in _PLACING:
        return operands
    if name == "bcoo_transpose":  # Its indices do not depend on its data, which may be traced.
        values[0] = functools.partial(jnp.zeros, shape_of(eqn.invars[0]), eqn.invars[0].aval.dtype)
    if None in values or eqn.effects or "callback" in name:
        return []

    @functools.cache
    def results() -> Any:
        arrays = (np.asarray(value()) for value in values if value)
        unplaced = {k: None if k.endswith("sharding") else v for k, v in eqn.params.items()}
        computed = eqn.primitive.bind(*arrays, **unplaced)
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
