"""The cells of a mesh or graph, read from the index arrays in a traced objective.

A *cell* is a set of nodes whose values meet in one term, such as an edge or a triangle. The trace
is run on node numbers in place of values, and `couplings` notes where they meet. Index arrays are
worked out on the way, if they follow from arrays that are not traced themselves. Whatever cannot be
followed just adds no cell.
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
from jaxcg._tracing.constants import CACHED_PROGRAMS, LARGEST_ARRAY_PER_UNKNOWN, MOST_INDEXINGS
from jaxcg._tracing.couplings import INDEX_OPERANDS, Couplings, Nodes
from jaxcg._tracing.grids import long_axes
from jaxcg._tracing.jaxprs import (
    CALLS,
    has_known_entries,
    inner_jaxprs,
    name_of,
    shape_of,
)
from jaxcg._tracing.staging import Staged

# These are calls too, since only values are followed.
_CUSTOM_DERIVATIVES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_CONTROL_FLOW = frozenset({"cond", "scan", "while"})
# These change where an array lives, and not its values.
_PLACING = frozenset({"device_put", "mesh_cast", "pvary", "reshard", "sharding_constraint"})
# To follow these, an array of node numbers may have to be built at its full size.
_COPYING = frozenset({"reshape", "tile", *INDEX_OPERANDS})


class _Known(NamedTuple):
    """What is known of a variable."""

    nodes: Nodes = None
    """The node to which each entry belongs, or None if they belong to none."""
    value: Callable[[], Any] | None = None
    """A function that computes its value if it is a constant. Most are never needed."""


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def indexed_leaves(program: Any, leaves: int) -> frozenset[int]:
    """Return which of the last `leaves` inputs are read or summed by index.

    That counts only before a dense product has mixed their entries, which spares a network's
    weights the search for cells.
    """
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
    """Return whether this is a convolution, or a product that sums over more than components."""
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
    """Return the cells in which the function couples the nodes of one input.

    `index` is the negative index of that input, and `nodes` has the node of each of its entries.
    """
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
    largest = LARGEST_ARRAY_PER_UNKNOWN * jaxpr.invars[index].aval.size
    reader = _Reader(Couplings(nodes.max() + 1), largest)
    reader.follow(jaxpr, inputs)
    return FoundCells(reader.couplings.tables(), sorted(sources))


@dataclass
class _Reader:
    """Walks through a jaxpr, and works out what is known of each variable."""

    couplings: Couplings
    """Collects the cells."""
    largest: int
    """The most entries of an array that is computed or copied."""
    indexings: int = 0
    """How many operations that take indices have been met."""

    def follow(self, jaxpr: Any, inputs: Sequence[_Known]) -> list[_Known]:
        """Return what is known of a jaxpr's results, given what is known of its inputs."""
        known = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> _Known:
            return _constant(atom.val) if isinstance(atom, Literal) else known.get(atom, _Known())

        for eqn in jaxpr.eqns:
            results = self._results(eqn, list(map(read, eqn.invars)))
            pairs = zip(eqn.outvars, results, strict=False)
            known.update((v, result) for v, result in pairs if has_known_entries(v))
        return list(map(read, jaxpr.outvars))

    def _results(self, eqn: Any, operands: list[_Known]) -> Sequence[_Known]:
        """Return what is known of an equation's results, or an empty list if nothing is."""
        name, nodes = name_of(eqn), [operand.nodes for operand in operands]
        if name in CALLS or name in _CUSTOM_DERIVATIVES:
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
        if self.indexings > MOST_INDEXINGS:
            return []
        indices: Any = [_as_indices(operands[k]) for k in INDEX_OPERANDS.get(name, ())]
        if any(array is None for array in indices):
            return []
        return list(map(_Known, self.couplings.results(eqn, nodes, indices)))

    def _in_control_flow(self, eqn: Any, operands: list[_Known]) -> list[_Known]:
        """Follow one turn of a loop, or each branch, which is enough to show what is coupled.

        The results keep their nodes, and none counts as a constant.
        """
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
        """Follow a body, whose inputs are the equation's last operands.

        Nothing is known of an array that changes shape on the way in or out, as a scanned one does.
        """

        def handed_on(known: list[_Known], sources: Sequence[Any], targets: Sequence[Any]) -> Any:
            pairs = zip(known, sources, targets, strict=True)
            return [own if shape_of(a) == shape_of(b) else _Known() for own, a, b in pairs]

        skipped = len(operands) - len(body.invars)
        inputs = handed_on(operands[skipped:], eqn.invars[skipped:], body.invars)
        return handed_on(self.follow(body, inputs), body.outvars, eqn.outvars)


def _is_scanned(outer: Any, inner: Any) -> bool:
    """Return whether a scan gives its body one row of this operand in each turn."""
    return len(shape_of(outer)) > len(shape_of(inner))


def _scans_over_mesh(eqn: Any, body: Any, operands: list[_Known]) -> bool:
    """Return whether each turn gets its own nodes or indices, as in `lax.map` over the cells."""
    return any(
        own.nodes is not None or (own.value and jnp.issubdtype(outer.aval.dtype, jnp.integer))
        for own, outer, inner in zip(operands, eqn.invars, body.invars, strict=True)
        if _is_scanned(outer, inner)
    )


def _all_turns(eqn: Any, body: Any) -> Any:
    """Return the body of a scan for all of its turns at once, each with the first carry."""
    axes = [0 if _is_scanned(a, b) else None for a, b in zip(eqn.invars, body.invars, strict=True)]
    turns = jax.vmap(functools.partial(jax.core.eval_jaxpr, body, []), tuple(axes))
    return jax.make_jaxpr(turns)(*(variable.aval for variable in eqn.invars)).jaxpr


def _constant(value: Any) -> _Known:
    return _Known(value=lambda: value)


def _constants(eqn: Any, operands: list[_Known]) -> list[_Known]:
    """Return the results as constants, if they follow from constants without a callback."""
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
    """Return the operand's value as NumPy's integers, or None if it cannot be computed here."""
    if operand.value is None:
        return None
    try:
        with jax.ensure_compile_time_eval():
            return np.asarray(operand.value()).astype(np.int32, copy=False)
    except Exception:  # It may lie on another host, or need an operation that only `jit` has.
        return None
