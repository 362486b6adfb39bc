"""Users' functions as data, and a bounded cache of what is compiled from them.

`jax.jit` knows a function by its identity: it misses a changed global, compiles every fresh
closure anew, and may bake closed-over arrays into the program. So we trace on every call, make
every array an argument, and know a function by the operations that it performs.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_CACHED_PROGRAMS = 32
# These differ on every trace, and matter only to a derivative, which is staged separately.
_DERIVATIVE_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})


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
    bound: list[Any]

    def __call__(self, *inputs: Any) -> Any:
        leaves = jax.tree.leaves(inputs)
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.captured, *self.bound, *leaves)
        return self.program.output_structure.unflatten(map(jnp.asarray, outputs))

    @property
    def output_types(self) -> Any:
        return self.program.output_structure.unflatten(v.aval for v in self.program.jaxpr.outvars)


def stage(function: Callable[..., Any], *inputs: Any) -> Staged:
    return _trace(lambda _, *rest: function(*rest), [], inputs)


def stage_with(extras: Any, functions: list[Callable[..., Any]], *inputs: Any) -> list[Staged]:
    """Stage each `function(extras, *inputs)` with the extras bound.

    Numbers among the extras are traced, so that a sweep over them compiles once. If the function
    cannot take that, as when it uses one for a shape, they are passed as they are.
    """
    leaves, structure = jax.tree.flatten(extras)

    def attempt(places: tuple[int, ...]) -> list[Staged]:
        def call(function: Callable[..., Any], values: list[Any], *rest: Any) -> Any:
            traced = dict(zip(places, values, strict=True))
            filled = (traced.get(i, leaf) for i, leaf in enumerate(leaves))
            return function(jax.tree.unflatten(structure, filled), *rest)

        bound = [jnp.asarray(leaves[i]) for i in places]
        return [_trace(functools.partial(call, f), bound, inputs) for f in functions]

    *hopeful, last = dict.fromkeys(
        tuple(i for i, leaf in enumerate(leaves) if _is_numeric(leaf, kinds))
        for kinds in (_ARRAYS | float | complex | int, _ARRAYS | float | complex, jax.Array)
    )
    for places in hopeful:
        try:
            return attempt(places)
        except Exception:  # If the fault is the function's own, the last attempt raises it.
            continue
    return attempt(last)


_ARRAYS = jax.Array | np.ndarray | np.generic


def _is_numeric(leaf: Any, kinds: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "OSU":
        return False
    return isinstance(leaf, kinds) and not isinstance(leaf, bool)


def _trace(function: Callable[..., Any], bound: list[Any], inputs: tuple[Any, ...]) -> Staged:
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(bound, *inputs)
    program = _Program(closed.jaxpr, _fingerprint(closed.jaxpr), jax.tree.structure(outputs))
    return Staged(program, [jnp.asarray(constant) for constant in closed.consts], bound)


def _fingerprint(jaxpr: Any) -> Hashable:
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
        return eqn.primitive, settings, *map(name, eqn.invars), *map(name, eqn.outvars)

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
        return _fingerprint(value.jaxpr), tuple(map(_key, value.consts))
    if isinstance(value, Jaxpr):
        return _fingerprint(value)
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


def compiled(function: Callable[..., Any], fixed: Any, *inputs: Any, donate: bool = False) -> Any:
    """`function(fixed, *inputs)` under `jax.jit`, where `fixed` may hold staged functions.

    Only the most recently used programs are kept. `donate` gives up the first of `inputs`.
    """
    leaves, structure = jax.tree.flatten(fixed)
    return _jitted(function, structure, donate)(leaves, *inputs)


@functools.lru_cache(maxsize=_CACHED_PROGRAMS)
def _jitted(function: Callable[..., Any], structure: Any, donate: bool) -> Callable[..., Any]:
    def jaxcg(leaves: list[Any], *inputs: Any) -> Any:
        return function(structure.unflatten(leaves), *inputs)

    return jax.jit(jaxcg, donate_argnums=(1,) if donate else ())


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
