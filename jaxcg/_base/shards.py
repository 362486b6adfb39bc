"""Loops and conditionals that also work inside `shard_map`.

There, each array's type says over which mesh axes it *varies*, that is, may differ from shard to
shard. A loop must carry the same types from its first turn on. With one problem per shard
everything comes to vary, so the loops here make it vary from the start. Outside `shard_map` they
are JAX's own.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

_T = TypeVar("_T")


def varying_axes(tree: Any) -> frozenset[Any]:
    """Return the mesh axes over which any leaf varies. A leaf may be an array or its type."""
    return frozenset().union(*map(_axes_of, jax.tree.leaves(tree)))


def _axes_of(leaf: Any) -> frozenset[Any]:
    kind: Any = leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def vary(tree: _T, axes: frozenset[Any]) -> _T:
    """Return the same values, with types that vary over `axes` too."""

    def of_leaf(leaf: Any) -> Any:
        missing = tuple(sorted(axes - _axes_of(leaf)))
        if not missing:
            return leaf
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(leaf, missing, to="varying")
        return jax.lax.pvary(leaf, missing)  # type: ignore[attr-defined]

    return jax.tree.map(of_leaf, tree) if axes else tree


def while_loop(goes_on: Callable[[_T], Any], turn: Callable[[_T], _T], start: _T) -> _T:
    """Run `lax.while_loop`, with all of the carry varying over the axes that any of it does."""
    axes = varying_axes(start)
    return jax.lax.while_loop(goes_on, lambda carry: vary(turn(carry), axes), vary(start, axes))


def switch(index: Any, branches: Sequence[Callable[[], _T]], like: Any) -> _T:
    """Run `lax.switch`, with the results of every branch varying as `index` and `like` do."""
    axes = varying_axes((index, like))
    alike = [lambda branch=branch: vary(branch(), axes) for branch in branches]
    return jax.lax.switch(index.astype("int32"), alike)
