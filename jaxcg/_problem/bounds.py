"""`Bounds`, and the way from every form of `bounds=` to a `Box` around the solver's leaves.

A *side* is all the lower limits, or all the upper ones. An *open* side sets no limit. Users may
also give two sides in a tuple, as in jaxopt, or a (low, high) pair for each unknown, as in SciPy.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import working_dtype
from jaxcg._problem.box import Box
from jaxcg._problem.parameters import Layout
from jaxcg._problem.prefixes import as_array, by_leaf, in_rank_of

_REMEDY = "Write bounds=jaxcg.Bounds(lower, upper)."


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bounds:
    """Limits on the unknowns, for the `bounds` argument of `minimize` or of an optimizer.

    They hold entry by entry::

        lower ≤ x ≤ upper

    The loss is never evaluated outside them, and a start outside is clipped. An entry that ends on
    a bound equals it exactly. Where the two sides are equal, the entry is fixed. `Bounds` is a
    pytree, so it passes through `jit` and `vmap`.

    Args:
        lower: None for no limit, a number, or a pytree like the unknowns or a prefix of them. Its
            leaves broadcast to those of the unknowns, and may be None, infinite or traced. A
            complex leaf takes only None.
        upper: the upper limits, in any of the same forms.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def loss(p):
        ...     return jnp.sum((p["rates"] + 1) ** 2) + (p["shift"] + 1) ** 2
        >>> start = {"rates": jnp.ones(2), "shift": 0.0}
        >>> bounds = jaxcg.Bounds(lower={"rates": 0, "shift": None})
        >>> x = jaxcg.minimize(loss, start, bounds=bounds, tol=1e-4).x
        >>> print(x["rates"], f"{x['shift']:.3f}")
        [0. 0.] -1.000
    """

    lower: Any = None
    upper: Any = None


jax.export.register_pytree_node_serialization(
    Bounds, serialized_name="jaxcg.Bounds", serialize_auxdata=bytes, deserialize_auxdata=tuple
)


def as_box(bounds: Any, layout: Layout) -> Box | None:
    """Return the box for a `bounds` argument in any form, or None if it limits nothing."""
    if bounds is None:
        return None
    given = bounds if isinstance(bounds, Bounds) else _from_other_form(bounds, layout)
    if not jax.tree.leaves(given):
        return None
    pairs = limits_by_leaf(given, layout, "`bounds`", "the parameters")
    box = Box(*map(layout.packing.join, zip(*pairs, strict=True)))
    return box if jax.tree.leaves(box) else None


def limits_by_leaf(given: Bounds, layout: Layout, name: str, limited: str) -> list[tuple[Any, Any]]:
    """Return the lower and upper limits of each leaf that has entries.

    Errors call the limits `name`, and what they apply to `limited`.
    """
    sides = (
        by_leaf(side, layout, open_side, f"{name}: the {which} side", limited)
        for side, open_side, which in (
            (given.lower, -np.inf, "lower"),
            (given.upper, np.inf, "upper"),
        )
    )
    return [
        _as_limits(low, high, kind, name)
        for low, high, kind in zip(*sides, layout.kept_types, strict=True)
    ]


def _from_other_form(bounds: Any, layout: Layout) -> Bounds:
    """Convert SciPy's or jaxopt's form, and raise if `bounds` could be either or is neither."""
    is_array = jax.tree_util.treedef_is_leaf(layout.structure) and layout.types[0] is not None
    shape = layout.types[0].shape if is_array else None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's, which makes a number a vector.
        return Bounds(
            *(
                v.reshape(()) if np.size(v) == 1 else v
                for v in map(np.asarray, (bounds.lb, bounds.ub))
            )
        )
    if isinstance(bounds, zip):
        bounds = list(bounds)
    as_pairs = None if shape is None else _as_pairs(bounds, shape)
    has_two_sides = isinstance(bounds, tuple | list) and len(bounds) == 2
    if as_pairs is not None and has_two_sides and _may_be_two_sides(bounds):
        raise ValueError(
            f"`bounds={bounds!r}` has two readings for two unknowns: a (low, high) pair for each, "
            f"or all the lower bounds and then all the upper ones. {_REMEDY}"
        )
    if as_pairs is not None:
        return as_pairs
    if has_two_sides:
        return Bounds(*bounds)
    raise ValueError(
        "`bounds` must be a tuple (lower, upper), scipy.optimize.Bounds, or one (low, high) pair "
        f"for each entry of a flat `x0`. {_REMEDY}"
    )


def _as_pairs(bounds: Any, shape: tuple[int, ...]) -> Bounds | None:
    """Read `bounds` as SciPy's (low, high) pair for each unknown, or return None if it is not."""
    if isinstance(bounds, np.ndarray | jax.Array) and bounds.dtype != object:
        if bounds.shape != (int(np.prod(shape)), 2):
            return None
        return Bounds(bounds[:, 0].reshape(shape), bounds[:, 1].reshape(shape))
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) not in (1, np.prod(shape)):
        return None
    if not all(_is_pair(pair) for pair in bounds):
        return None
    sides = (
        as_array([open_side if pair[k] is None else pair[k] for pair in bounds])
        for k, open_side in enumerate((-np.inf, np.inf))
    )
    return Bounds(*(side.reshape(shape if len(bounds) > 1 else ()) for side in sides))


def _is_pair(pair: Any) -> bool:
    if isinstance(pair, tuple | list):
        return len(pair) == 2 and all(v is None or jnp.ndim(v) == 0 for v in pair)
    return getattr(pair, "shape", None) == (2,)


def _may_be_two_sides(pairs: Any) -> bool:
    """Return whether two pairs for two unknowns might be meant as (lower, upper) instead.

    A tuple is jaxopt's form. A list is SciPy's, unless that reading would fix both unknowns. Where
    `b` equals `c` the two readings agree, so there is nothing to confuse.
    """
    (a, b), (c, d) = pairs
    if any(v is None for v in (a, b, c, d)):  # SciPy's users write pairs as tuples.
        is_alike = [u is v or not (is_traced(u, v) or u != v) for u, v in pairs]
        return isinstance(pairs, tuple) and b is not c and (type(pairs[0]) is list or all(is_alike))
    if is_traced(pairs):
        return isinstance(pairs, tuple)
    return bool(b != c and (isinstance(pairs, tuple) or (a == b and c == d)))


def _as_limits(low: Any, high: Any, kind: Any, name: str) -> tuple[Array | None, Array | None]:
    """Return both limits of a leaf of the type `kind` as arrays, and check their order if known."""
    if jnp.issubdtype(kind.dtype, jnp.complexfloating):
        if low is None and high is None:
            return None, None
        raise TypeError(
            "`bounds` cannot apply to a complex leaf. Give it None, or optimise its real and "
            "imaginary parts as real leaves."
        )
    low, high = (
        _as_limit(-inward * np.inf if bound is None else bound, kind, inward, name)
        for bound, inward in ((low, 1), (high, -1))
    )
    if not is_traced(low, high) and not _is_ordered(low, high):
        raise ValueError(
            f"{name} must have lower ≤ upper in every entry, and no NaN. Use None or infinity "
            "for an open side."
        )
    return jax.device_put(low), jax.device_put(high)


def _is_ordered(low: Any, high: Any) -> bool:
    with jax.ensure_compile_time_eval():
        return bool((low <= high).all())


def _as_limit(bound: Any, kind: Any, inward: int, name: str) -> Any:
    """Return one limit in the dtype and rank of a leaf of the type `kind`.

    `inward` is the sign of the way into the box: 1 for a lower limit, and −1 for an upper one. An
    infinite limit becomes the largest finite number.
    """
    bound, largest = in_rank_of(bound, kind, name), float(jnp.finfo(kind.dtype).max)
    xp: Any = jnp if isinstance(bound, jax.Array) else np
    excludes_zero = bound > 0 if inward > 0 else bound < 0
    with np.errstate(over="ignore"):
        bound = bound.astype(kind.dtype)
    # XLA takes what is below the normal numbers for zero, where a logarithm would fail.
    is_lost = excludes_zero & (xp.abs(bound) <= float(jnp.finfo(working_dtype(kind.dtype)).tiny))
    bound = xp.where(is_lost, inward * jnp.finfo(kind.dtype).tiny, bound).astype(kind.dtype)
    return xp.where(xp.isinf(bound), xp.sign(bound) * xp.asarray(largest, kind.dtype), bound)
