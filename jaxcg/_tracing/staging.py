"""Users' functions as data, and a bounded cache of what is compiled from them.

`jax.jit` knows a function by its identity: it misses a changed global, compiles every fresh
closure anew, and may bake closed-over arrays into the program. So we trace on every call, make
every array an argument, and know a function by the operations that it performs.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.checks import is_traced
from jaxcg._tracing.fingerprint import fingerprint
from jaxcg._tracing.hoisting import hoist
from jaxcg._tracing.jaxprs import equations, name_of

# Enough for a program that alternates between a dozen objectives.
CACHED_PROGRAMS = 32


@dataclass(frozen=True)
class _Program:
    jaxpr: Any = field(compare=False)
    fingerprint: Hashable
    output_structure: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    """A traced function: a pytree whose leaves are the arrays that the function uses."""

    program: _Program = field(metadata={"static": True})
    captured: list[Any]

    def __call__(self, *inputs: Any) -> Any:
        leaves = jax.tree.leaves(inputs)
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, [], *self.captured, *leaves)
        return self.program.output_structure.unflatten(map(jnp.asarray, outputs))

    @property
    def output_types(self) -> Any:
        return self.program.output_structure.unflatten(v.aval for v in self.program.jaxpr.outvars)


def stage(function: Callable[..., Any], *inputs: Any, numbers_too: bool = False) -> Staged:
    """With `numbers_too`, functions that differ only in their numbers are one program."""
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(*inputs)
    if any(map(_is_reference, closed.consts)):
        closed = _reading_copies(closed, inputs)
    jaxpr, captured = hoist(closed, numbers_too=numbers_too)
    program = _Program(jaxpr, fingerprint(jaxpr), jax.tree.structure(outputs))
    return Staged(program, list(map(_as_array, captured)))


def _as_array(constant: Any) -> Any:
    """Under `jit`, JAX would hide NumPy's index arrays, in which a mesh is looked for."""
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
    """The same function, which the cache now tells from one with other custom derivatives."""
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
    """A mutable array cannot be carried through a loop, so use a copy of what it holds now."""
    contents = [c[...] if _is_reference(c) else c for c in closed.consts]

    def with_copies(*leaves: Any) -> Any:
        pairs = zip(closed.consts, contents, strict=True)
        constants = [jax.new_ref(held) if _is_reference(c) else held for c, held in pairs]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)

    return jax.make_jaxpr(with_copies)(*jax.tree.leaves(inputs))


def compiled(function: Callable[..., Any], fixed: Any, *inputs: Any, donate: bool = False) -> Any:
    """`function(fixed, *inputs)` under `jax.jit`, where `fixed` may hold staged functions.

    Only the most recently used programs are kept. `donate` gives up the first of `inputs`.
    """
    leaves, structure = jax.tree.flatten(fixed)
    return _jitted(function, structure, donate)(leaves, *inputs)


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def _jitted(function: Callable[..., Any], structure: Any, donate: bool) -> Callable[..., Any]:
    def jaxcg(leaves: list[Any], *inputs: Any) -> Any:
        return function(structure.unflatten(leaves), *inputs)

    return jax.jit(jaxcg, donate_argnums=(1,) if donate else ())
