"""Tracing a function with its `args`, so that they give the answer that a closure would.

Where that answer is not sure, they give an error. The function is traced with its arguments as they
are: Python's integers stay exact, and its floats and NumPy's arrays keep 64 bits until they meet
JAX. The numbers that reach the program then become its inputs, so that a sweep over them compiles
once.

A *foreign array* is one of another library, such as a pandas series.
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

# What a function may raise if it needs an array, and is given a number or a foreign array.
_ERRORS_WITHOUT_ARRAY = AttributeError, TypeError, ValueError


def stage_with(
    arguments: Any, function: Callable[..., Any], *inputs: Any, numbers_too: bool = False
) -> Staged:
    """Stage `function(arguments, *inputs)`.

    That can fail because an argument is not an array, as `x - series` and `number.shape` do. A
    second attempt then converts the foreign arrays to NumPy's, or the numbers if there are no
    foreign arrays. The conversion rounds nothing. If that fails too, the first error is raised.
    """
    leaves = _leaves(arguments)
    has_numbers = any(isinstance(v, int | float | complex) or _is_host_array(v) for v in leaves)
    is_converted = _is_foreign_array if any(map(_is_foreign_array, leaves)) else _is_number
    generators = [v.bit_generator for v in leaves if isinstance(v, np.random.Generator)]
    states = [generator.state for generator in generators]

    def staged(convert: Callable[[Any], Any]) -> Staged:
        for generator, state in zip(generators, states, strict=True):
            generator.state = state  # A failed attempt may have drawn from it.
        call = functools.partial(function, _map_in_order(convert, arguments))
        return stage(call, *inputs, numbers_too=numbers_too or has_numbers)

    try:
        return staged(_as_data)
    except _ERRORS_WITHOUT_ARRAY as error:
        try:
            if any(map(is_converted, leaves)):
                return staged(lambda v: _as_numpy(v) if is_converted(v) else _as_data(v))
        except _ERRORS_WITHOUT_ARRAY as second:
            error.add_note(f"With NumPy's arrays in `args`: {second}")
        raise


def _jax_if_traced(name: str) -> Callable[..., Any]:
    """Return the array method `name`, which is JAX's if an argument is traced, else NumPy's."""

    def method(data: Any, *others: Any, **keywords: Any) -> Any:
        if is_traced(others, keywords):
            # JAX's arrays cannot change in place, so `__iadd__` becomes `__add__`.
            return getattr(jnp.asarray(data), name.replace("__i", "__"))(*others, **keywords)
        return getattr(np.ndarray, name)(data, *others, **keywords)

    return method


class _Data(np.ndarray):
    """A NumPy array that becomes JAX's where it meets a traced value, as in `table[index]`."""

    at = property(lambda data: jnp.asarray(data).at)
    __getitem__, dot, take, clip, searchsorted = map(
        _jax_if_traced, ["__getitem__", "dot", "take", "clip", "searchsorted"]
    )
    __iadd__, __isub__, __imul__, __itruediv__ = map(
        _jax_if_traced, ["__iadd__", "__isub__", "__imul__", "__itruediv__"]
    )

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if array.ndim == 0 else array.view(type(self))


class _Converted(_Data):
    """The values of a foreign array, without the methods that would change their meaning."""

    def std(self, *_: Any, **__: Any) -> Any:
        raise TypeError("Libraries differ on `std` and `var`. Pass `args` as NumPy arrays.")

    var = std


def _is_host_array(leaf: Any) -> bool:
    return hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | type)


def _is_number(leaf: Any) -> bool:
    """Return whether the leaf is one of Python's numbers, and fits int32 if it is an integer."""
    return type(leaf) in (float, complex) or (type(leaf) is int and abs(leaf) < 2**31)


def _is_foreign_array(leaf: Any) -> bool:
    """Return whether the leaf is a foreign array that may be converted.

    One with missing entries may not, since its own sums skip them and NumPy's would not.
    """
    is_own = type(leaf) in (np.ndarray, np.matrix) or np.isscalar(leaf) or hasattr(leaf, "columns")
    if is_own or not _is_host_array(leaf) or np.asarray(leaf).dtype.kind not in "biufc":
        return False
    return not (np.ma.is_masked(leaf) or np.isnan(np.asarray(leaf)).any())


def _as_data(leaf: Any) -> Any:
    """Return a NumPy array as `_Data`, and any other leaf as it is.

    The array is copied, since the function may change it and is traced anew by every call.
    """
    return leaf.copy().view(_Data) if type(leaf) in (np.ndarray, np.memmap) else leaf


def _as_numpy(leaf: Any) -> Any:
    return np.array(leaf).view(_Converted)[()]


def _leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    _map_in_order(lambda leaf: found.append(leaf) or leaf, tree)  # type: ignore[func-returns-value]
    return found


def _map_in_order(function: Callable[[Any], Any], node: Any) -> Any:
    """Map as `jax.tree.map` does, but keep each dictionary's order.

    A node in which nothing changes is returned itself, and not rebuilt.
    """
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
