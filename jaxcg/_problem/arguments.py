"""Passing a thing through `args` gives the answer that closing over it gives, or an error.

So the function is traced with its arguments as they are: Python's integers stay exact, and its
floats and NumPy's arrays keep 64 bits until they meet JAX. The numbers that reach the program
then become its inputs, so that a sweep over them compiles once.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.checks import is_traced
from jaxcg._tracing.staging import Staged, stage

_WANT_OF_AN_ARRAY = AttributeError, TypeError, ValueError


def stage_with(
    arguments: Any, function: Callable[..., Any], *inputs: Any, numbers_too: bool = False
) -> Staged:
    """Stage `function(arguments, *inputs)`. If that fails for want of an array, as it does on
    `x - series` or `number.shape`, such things are given as NumPy's, which rounds nothing."""
    leaves = _leaves(arguments)
    has_numbers = any(isinstance(v, int | float | complex) or _is_host_array(v) for v in leaves)
    is_converted = _is_column if any(map(_is_column, leaves)) else _is_number
    generators = [v.bit_generator for v in leaves if isinstance(v, np.random.Generator)]
    states = [generator.state for generator in generators]

    def staged(convert: Callable[[Any], Any]) -> Staged:
        for generator, state in zip(generators, states, strict=True):
            generator.state = state  # A failed attempt may have drawn from it.
        call = functools.partial(function, _map_in_order(convert, arguments))
        return stage(call, *inputs, numbers_too=numbers_too or has_numbers)

    try:
        return staged(_as_data)
    except _WANT_OF_AN_ARRAY as error:
        try:
            if any(map(is_converted, leaves)):
                return staged(lambda v: _as_column(v) if is_converted(v) else _as_data(v))
        except _WANT_OF_AN_ARRAY as second:
            error.add_note(f"With NumPy's arrays in `args`: {second}")
        raise


def _handed_over(name: str) -> Callable[..., Any]:
    def method(data: Any, *others: Any, **keywords: Any) -> Any:
        if is_traced(others, keywords):
            return getattr(jnp.asarray(data), name.replace("__i", "__"))(*others, **keywords)
        return getattr(np.ndarray, name)(data, *others, **keywords)

    return method


class _Data(np.ndarray):
    """A NumPy array that becomes JAX's where it meets a traced value, as in `table[index]`."""

    at = property(lambda data: jnp.asarray(data).at)
    __getitem__, dot, take, clip, searchsorted = map(
        _handed_over, ["__getitem__", "dot", "take", "clip", "searchsorted"]
    )
    __iadd__, __isub__, __imul__, __itruediv__ = map(
        _handed_over, ["__iadd__", "__isub__", "__imul__", "__itruediv__"]
    )

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if array.ndim == 0 else array.view(type(self))


class _Column(_Data):
    """The values of another library's array."""

    def std(self, *_: Any, **__: Any) -> Any:
        raise TypeError("Libraries differ on `std` and `var`. Pass `args` as NumPy arrays.")

    var = std


def _is_host_array(leaf: Any) -> bool:
    return hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | type)


def _is_number(leaf: Any) -> bool:
    return type(leaf) in (float, complex) or (type(leaf) is int and abs(leaf) < 2**31)


def _is_column(leaf: Any) -> bool:
    """Whether it is another library's array, with no missing entry that its own sums skip."""
    is_own = type(leaf) in (np.ndarray, np.matrix) or np.isscalar(leaf) or hasattr(leaf, "columns")
    if is_own or not _is_host_array(leaf) or np.asarray(leaf).dtype.kind not in "biufc":
        return False
    return not (np.ma.is_masked(leaf) or np.isnan(np.asarray(leaf)).any())


def _as_data(leaf: Any) -> Any:
    """A copy, since the function may change it and is traced anew by every call."""
    return leaf.copy().view(_Data) if type(leaf) in (np.ndarray, np.memmap) else leaf


def _as_column(leaf: Any) -> Any:
    return np.array(leaf).view(_Column)[()]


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
