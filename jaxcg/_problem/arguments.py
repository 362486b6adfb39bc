"""Passing a thing through `args` gives the answer that closing over it gives.

So the function is traced with its arguments just as they are: Python's integers stay exact, and
its floats and NumPy's arrays keep 64 bits until they meet JAX. The numbers that reach the program
then become its inputs, so that a sweep over them compiles once.
"""

import contextlib
import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._problem.jaxprs import operations
from jaxcg._problem.staging import Staged, stage


def stage_with(arguments: Any, function: Callable[..., Any], *inputs: Any) -> Staged:
    """Stage `function(arguments, *inputs)`.

    One that fails on NumPy's or pandas' objects, as when it indexes them by a traced value, is
    tried with JAX's arrays in their place.
    """
    tried: list[Any] = []
    errors = []
    for convert in (_read_only, _as_numpy, _as_jax, _as_jax_with_integers):
        converted = _map_in_order(convert, arguments)
        kinds = [
            (type(v), isinstance(v, np.ndarray) and v.flags.writeable) for v in _leaves(converted)
        ]
        if kinds not in tried:
            tried.append(kinds)
            try:
                return _stage_for_sweeps(converted, function, inputs)
            except Exception as raised:
                errors.append(raised)
    if str(errors[-1]) != str(errors[0]):
        errors[0].add_note(f"With JAX's arrays in place of `args`: {errors[-1]!r}")
    raise errors[0]


def _stage_for_sweeps(arguments: Any, function: Callable[..., Any], inputs: Any) -> Staged:
    leaves = _leaves(arguments)
    floats = [leaf for leaf in leaves if _is_float(leaf)]
    has_others = any(
        isinstance(v, np.ndarray | np.generic | int) and not _is_float(v) for v in leaves
    )
    as_given = stage(
        lambda *x: function(arguments, *x), *inputs, numbers_too=has_others or bool(floats)
    )
    if not floats:
        return as_given

    # A float that goes into a loop or a solver within the function is out of `stage`'s reach. As
    # an array it is not, and that is the same function if it has caused no further operation.
    arrays = iter(list(map(jnp.asarray, floats)))
    with_arrays = _map_in_order(lambda leaf: next(arrays) if _is_float(leaf) else leaf, arguments)
    with contextlib.suppress(Exception):
        traced = _stage_traced(with_arrays, function, inputs, numbers_too=has_others)
        if operations(traced.program.jaxpr) == operations(as_given.program.jaxpr):
            return traced
    return as_given


def _stage_traced(
    arguments: Any, function: Callable[..., Any], inputs: Any, *, numbers_too: bool
) -> Staged:
    def is_scalar(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) and leaf.ndim == 0

    def call(scalars: list[Any], *x: Any) -> Any:
        rest = iter(scalars)
        return function(_map_in_order(lambda v: next(rest) if is_scalar(v) else v, arguments), *x)

    scalars = list(filter(is_scalar, _leaves(arguments)))
    staged = stage(call, scalars, *inputs, numbers_too=numbers_too)
    return Staged(staged.program, [*staged.captured, *scalars])


def _is_float(leaf: Any) -> bool:
    return type(leaf) in (float, complex) or isinstance(leaf, np.inexact)


def _read_only(leaf: Any) -> Any:
    """The function is traced more than once, so it must not change the caller's array."""
    if type(leaf) is not np.ndarray:
        return leaf
    view = leaf.view()
    view.flags.writeable = False
    return view


def _as_numpy(leaf: Any) -> Any:
    """A writable copy of a NumPy array, or of its like, such as a pandas Series."""
    is_array = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | np.generic | type)
    is_table = hasattr(leaf, "columns")
    return np.array(leaf) if is_array and not is_table else leaf


def _as_jax(leaf: Any) -> Any:
    leaf = _as_numpy(leaf)
    is_numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSUMm"
    return jnp.asarray(leaf) if is_numeric or _is_float(leaf) else leaf


def _as_jax_with_integers(leaf: Any) -> Any:
    return jnp.asarray(leaf) if type(leaf) is int and abs(leaf) < 2**31 else _as_jax(leaf)


def _leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    _map_in_order(lambda leaf: found.append(leaf) or leaf, tree)  # type: ignore[func-returns-value]
    return found


def _map_in_order(function: Callable[[Any], Any], node: Any) -> Any:
    """As `jax.tree.map`, but a dictionary keeps its order, and what is unchanged its identity."""
    if isinstance(node, dict):
        children = list(node.values())
    else:
        children, structure = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
        if len(children) == 1 and children[0] is node:
            return function(node)
    mapped = [_map_in_order(function, child) for child in children]
    if all(new is old for new, old in zip(mapped, children, strict=True)):
        return node
    if not isinstance(node, dict):
        return jax.tree.unflatten(structure, mapped)
    duplicate = copy.copy(node)
    duplicate.update(zip(node, mapped, strict=True))
    return duplicate
