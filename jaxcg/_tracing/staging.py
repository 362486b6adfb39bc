"""Users' functions as data, and a bounded cache of what is compiled from them.

`jax.jit` knows a function by its identity: it misses a changed global, compiles every fresh closure
anew, and may bake closed-over arrays into the program. So we *stage* a function on every call: we
trace it, make every array an argument, and know it by the operations that it performs.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.checks import is_traced
from jaxcg._tracing.constants import CACHED_PROGRAMS
from jaxcg._tracing.fingerprint import fingerprint
from jaxcg._tracing.hoisting import hoist
from jaxcg._tracing.jaxprs import equations, name_of


@dataclass(frozen=True)
class _Program:
    """The operations of a staged function. Two that are equal share what is compiled from them."""

    jaxpr: Any = field(compare=False)
    """The trace. It takes the captured arrays, and then the leaves of the function's inputs."""
    fingerprint: Hashable
    """The key that stands for the trace in comparisons."""
    output_structure: Any
    """The tree structure of what the function returns."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    """A traced function: a pytree whose leaves are the arrays that the function uses."""

    program: _Program = field(metadata={"static": True})
    """Its operations, which are static under `jit`."""
    captured: list[Any]
    """The arrays and numbers that it uses besides its inputs."""

    def __call__(self, *inputs: Any) -> Any:
        leaves = jax.tree.leaves(inputs)
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, [], *self.captured, *leaves)
        return self.program.output_structure.unflatten(map(jnp.asarray, outputs))

    @property
    def output_types(self) -> Any:
        """What the function returns, with each array's abstract type in its place."""
        return self.program.output_structure.unflatten(v.aval for v in self.program.jaxpr.outvars)


def stage(function: Callable[..., Any], *inputs: Any, numbers_too: bool = False) -> Staged:
    """Trace `function(*inputs)`, and separate its operations from its data.

    With `numbers_too`, functions that differ only in their floating-point numbers are one program.
    """
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(*inputs)
    if any(map(_is_reference, closed.consts)):
        closed = _reading_copies(closed, inputs)
    jaxpr, captured = hoist(closed, numbers_too=numbers_too)
    program = _Program(jaxpr, fingerprint(jaxpr), jax.tree.structure(outputs))
    return Staged(program, list(map(_as_array, captured)))


def _as_array(constant: Any) -> Any:
    """Return a captured constant as an array of JAX's, unless that would hide indices.

    Under `jit` the conversion may give a tracer. A mesh is looked for in the values of integer and
    boolean arrays, so those then stay NumPy's.
    """
    array = jnp.asarray(constant)
    is_index = jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool
    is_hidden = is_traced(array) and not is_traced(constant)
    return np.asarray(constant, array.dtype) if is_index and is_hidden else array


def stage_on(known: tuple[Any, ...], function: Callable[..., Any], *inputs: Any) -> Staged:
    """Stage `function(*known, *inputs)` with the leaves of `known` as inputs, scalars included."""
    leaves, structure = jax.tree.flatten(known)
    # Passed as leaves, since JAX's caches would keep a structure and the programs in it alive.
    staged = stage(
        lambda given, *x: function(*jax.tree.unflatten(structure, given), *x), leaves, *inputs
    )
    return Staged(staged.program, [*staged.captured, *leaves])


def with_derivative_rules(staged: Staged, *inputs: Any) -> Staged:
    """Return the same function, with its custom derivatives as part of its fingerprint.

    That is needed if it is differentiated within a cached program. The cache would otherwise take
    it for a function with the same operations and other rules.
    """
    if not any(name_of(e).startswith("custom_") for e in equations(staged.program.jaxpr)):
        return staged

    def pull_back(staged: Staged, *inputs: Any) -> Any:
        outputs, transposed = jax.vjp(lambda f, *x: f(*x), staged, *inputs)
        return [
            leaf for leaf in jax.tree.leaves(transposed(outputs)) if leaf.dtype != jax.dtypes.float0
        ]

    try:
        rules = stage_on((staged,), pull_back, *inputs).program.fingerprint
    except (TypeError, ValueError, NotImplementedError):  # Then no derivative can go wrong.
        return staged
    return replace(
        staged, program=replace(staged.program, fingerprint=(staged.program.fingerprint, rules))
    )


def _is_reference(constant: Any) -> bool:
    return isinstance(constant, jax.Ref)


def _reading_copies(closed: Any, inputs: Any) -> Any:
    """Return the jaxpr with a copy of each mutable array's contents in place of that array.

    A mutable array cannot be carried through a loop.
    """
    contents = [c[...] if _is_reference(c) else c for c in closed.consts]

    def with_copies(*leaves: Any) -> Any:
        pairs = zip(closed.consts, contents, strict=True)
        constants = [jax.new_ref(held) if _is_reference(c) else held for c, held in pairs]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)

    return jax.make_jaxpr(with_copies)(*jax.tree.leaves(inputs))


def compiled(function: Callable[..., Any], fixed: Any, *inputs: Any, donate: bool = False) -> Any:
    """Return `function(fixed, *inputs)` under `jax.jit`, where `fixed` may hold staged functions.

    Only the most recently used programs are kept. `donate` gives up the first of `inputs`.
    """
    leaves, structure = jax.tree.flatten(fixed)
    return _jitted(function, structure, donate)(leaves, *inputs)


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def _jitted(function: Callable[..., Any], structure: Any, donate: bool) -> Callable[..., Any]:
    # JAX's logs and profiles call the program by this function's name.
    def jaxcg(leaves: list[Any], *inputs: Any) -> Any:
        return function(structure.unflatten(leaves), *inputs)

    return jax.jit(jaxcg, donate_argnums=(1,) if donate else ())
