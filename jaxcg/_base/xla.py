"""The workarounds for XLA. None changes what is computed.

A *form* is one way to write a computation, as a function from arrays to a list of arrays. Each
workaround has a *usual* form, and *special* ones that are faster on some platform. A special form
is chosen when a program is lowered, and only if the program is for one device: the form could cut
across a sharding. docs/developing.md has what each gains.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcg._base.checks import is_traced
from jaxcg._base.constants import LEAST_REPEATS, LONGEST_ROW, SHORTEST_ROW

_Flat = Callable[..., list[Array]]


@dataclass(frozen=True)
class _Form:
    """A partial function that compares by value, so that two traces can give one program."""

    function: _Flat
    """A function of the setting and then the arrays."""
    setting: Any
    """Its first argument, which must be hashable."""

    def __call__(self, *arrays: Array) -> list[Array]:
        return self.function(self.setting, *arrays)


# This primitive carries all forms until the program is lowered. `lax.platform_dependent` will not
# do: it traces every form, and cannot tell how many devices a program is for.
_by_target = Primitive("jaxcg_by_target")
_by_target.multiple_results = True
_by_target.def_impl(lambda *arrays, usual, **_: usual(*arrays))
_by_target.def_abstract_eval(lambda *_, types, **__: list(types))


def _lower(platform: str | None, context: Any, *arrays: Any, usual: _Flat, **forms: Any) -> Any:
    """Lower the platform's special form if the program is for one device, else the usual one."""
    axes = context.module_context.axis_context
    is_alone = isinstance(axes, mlir.ShardingContext) and axes.num_devices == 1
    form = dict(forms["special"]).get(platform, usual) if is_alone else usual
    return mlir.lower_fun(form)(context, *arrays)


def _batch(batch: Any, arrays: Any, axes: Any, *, usual: _Flat, special: Any, types: Any) -> Any:
    """Apply `vmap` to every form, and return the results with their batch axes."""
    if all(axis is None for axis in axes):
        results = _by_target.bind(*arrays, usual=usual, special=special, types=types)
        return results, [None] * len(types)
    like = [jax.ShapeDtypeStruct((batch.size, *kind.shape), kind.dtype) for kind in types]
    forms = {platform: _Form(_mapped, (form, tuple(axes))) for platform, form in special}
    results = by_platform(_Form(_mapped, (usual, tuple(axes))), arrays, like, **forms)
    return results, [0] * len(types)


def _mapped(form_and_axes: Any, *arrays: Array) -> list[Array]:
    return jax.vmap(*form_and_axes)(*arrays)


def _differentiate(arrays: Any, tangents: Any, **forms: Any) -> Any:
    """Return the results and their tangents, which come from the usual form."""
    changes = jax.jvp(forms["usual"], tuple(arrays), tuple(map(ad.instantiate_zeros, tangents)))[1]
    return _by_target.bind(*arrays, **forms), changes


for _platform in (None, "cpu", "cuda"):
    mlir.register_lowering(_by_target, functools.partial(_lower, _platform), platform=_platform)
batching.fancy_primitive_batchers[_by_target] = _batch
ad.primitive_jvps[_by_target] = _differentiate


def is_plain(tree: Any) -> bool:
    """Return whether a special form may be used: `tree` is traced, and its types name no mesh."""
    return is_traced(tree) and all(jax.typeof(v).sharding.mesh.empty for v in jax.tree.leaves(tree))


def by_platform(
    usual: _Flat, arrays: Sequence[Any], like: Sequence[Any], **special: _Flat
) -> list[Array]:
    """Return `usual(*arrays)`, computed by the special form for the platform if there is one.

    `like` has the shapes and dtypes of the results. No form may close over a traced value.
    """
    if not is_plain(arrays):
        return usual(*arrays)
    types = tuple(jax.core.ShapedArray(kind.shape, kind.dtype) for kind in like)
    forms = {"usual": usual, "special": tuple(special.items())}
    return _by_target.bind(*map(jnp.asarray, arrays), **forms, types=types)


def reduce_together(terms: list[Array], maxima: int) -> list[Array]:
    """Return the sum of each term, or for the first `maxima` terms the maximum.

    The terms have one shape, and those first ones must not be negative. Unless they are written as
    one, each reduction takes a pass over memory on a CPU, and a kernel on a GPU. On a CPU the
    single reduction is fast and accurate only in short rows.
    """
    usual, cpu, cuda = (_Form(form, maxima) for form in (_apart, _in_rows, _at_once))
    return by_platform(usual, terms, [np.zeros((), t.dtype) for t in terms], cpu=cpu, cuda=cuda)


def _apart(maxima: int, *terms: Array) -> list[Array]:
    """Reduce each term by itself."""
    return [*map(jnp.max, terms[:maxima]), *map(jnp.sum, terms[maxima:])]


def _at_once(maxima: int, *terms: Array, axes: Sequence[int] | None = None) -> list[Array]:
    """Reduce all terms in one operation, over `axes` or else over all axes."""
    zeros, axes = [np.zeros((), t.dtype) for t in terms], axes or range(terms[0].ndim)
    return jax.lax.reduce(list(terms), zeros, functools.partial(combined, maxima), axes)


def _in_rows(maxima: int, *terms: Any) -> list[Array]:
    """Reduce all terms together in short rows, again and again while a row length divides them."""
    while row := _row_length(terms[0].size):
        terms = tuple(_at_once(maxima, *(t.reshape(-1, row) for t in terms), axes=(1,)))
    return _apart(maxima, *terms)


def combined(maxima: int, a: list[Array], b: list[Array]) -> list[Array]:
    """Return the results of `reduce_together` for a whole, from those for its two parts."""
    return [*map(jnp.maximum, a[:maxima], b[:maxima]), *map(jnp.add, a[maxima:], b[maxima:])]


def _row_length(size: int) -> int | None:
    """Return the longest allowed row that divides `size`, or None if there is none."""
    lengths = range(min(size, LONGEST_ROW), max(min(size, SHORTEST_ROW), 2) - 1, -1)
    return next((length for length in lengths if size % length == 0), None)


def split(sizes: tuple[int, ...], whole: Array) -> list[Array]:
    """Cut the last axis into consecutive pieces of these sizes.

    On a CPU each slice at a known offset is compiled apart. At offsets that XLA cannot see, all
    pieces of one size share a kernel.
    """
    if len(sizes) - len(set(sizes)) < LEAST_REPEATS:
        return _at_known_offsets(sizes, whole)
    like = [jax.ShapeDtypeStruct((*whole.shape[:-1], size), whole.dtype) for size in sizes]
    usual, cpu = (_Form(form, sizes) for form in (_at_known_offsets, _at_hidden_offsets))
    return by_platform(usual, [whole], like, cpu=cpu)


def _at_known_offsets(sizes: tuple[int, ...], whole: Array) -> list[Array]:
    return list(jax.lax.split(whole, sizes, whole.ndim - 1))


def _at_hidden_offsets(sizes: tuple[int, ...], whole: Array) -> list[Array]:
    known = list(np.cumsum([0, *sizes[:-1]], dtype=np.uint32))
    # The second branch is never taken, but behind the barrier XLA cannot know that.
    always = jax.lax.optimization_barrier(np.True_)
    offsets = jax.lax.cond(always, lambda: known, lambda: known[::-1])
    return [
        jax.lax.dynamic_slice_in_dim(whole, offset, size, whole.ndim - 1)
        for offset, size in zip(offsets, sizes, strict=True)
    ]
