"""`Constraint`, and the way from every form of `constraints=` to a list of entries."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxcg._problem.bounds import Bounds

_REMEDY = "Write jaxcg.Constraint(fun, lower, upper) or jaxcg.Constraint(fun, equals=value)."


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constraint:
    """A limit on a function of the unknowns, for the `constraints` argument of `minimize`.

    It takes one of two forms, each of which holds entry by entry::

        lower ≤ fun(x) ≤ upper
        fun(x) = equals

    `minimize` uses the method of multipliers, so a constraint holds at the answer, but not on the
    way there. Give a limit on a single unknown as `Bounds`, which are cheaper and always hold. The
    result reports `multipliers` and the `violation`.

    Args:
        fun: a smooth function `fun(x)`, written with JAX. It returns a real number, an array or any
            pytree of them. It is not given the `args` of `minimize`.
        lower: None for no limit, a number, or a pytree like that of `fun(x)` or a prefix of it. Its
            leaves broadcast, and may be None, infinite or traced.
        upper: the upper limits, in any of the same forms. Where the two sides are the same, the
            entry is an equality.
        equals: both limits at once, in place of `lower` and `upper`.

    Example:
        Find the point of a circle with the least sum of coordinates:

        >>> import jax.numpy as jnp, jaxcg
        >>> on_circle = jaxcg.Constraint(lambda x: jnp.sum(x**2), equals=2)
        >>> result = jaxcg.minimize(jnp.sum, [1.0, 0.0], constraints=on_circle)
        >>> print(f"{result.x[0]:.3f} {result.x[1]:.3f} {result.multipliers:.3f}")
        -1.000 -1.000 -0.500
    """

    fun: Callable[[Any], Any] = field(metadata={"static": True})
    lower: Any = None
    upper: Any = None
    equals: Any = field(default=None, kw_only=True)


class Entry(NamedTuple):
    """One of a call's constraints, in whichever form it came."""

    name: str
    """How the user would write it, such as `constraints[0]`, for errors."""
    fun: Callable[..., Any]
    """The function that is limited, `fun(x, *args)`."""
    args: tuple[Any, ...]
    """Its further arguments, which only SciPy's dictionaries have."""
    limits: Bounds
    """The lower and upper limits of its value, which are the same for an equality."""


def entries_of(constraints: Any) -> tuple[list[Entry], Any]:
    """Return the entries, and the structure of the lists and dictionaries that hold them."""
    found, structure = jax.tree.flatten_with_path(constraints, is_leaf=_is_one)
    names = (f"`constraints{jax.tree_util.keystr(path)}`" for path, _ in found)
    return [_entry(one, name) for (_, one), name in zip(found, names, strict=True)], structure


def _is_one(node: Any) -> bool:
    """Return whether a node is meant as a single constraint, and not as a container of them."""
    if isinstance(node, dict):
        return isinstance(node.get("type"), str) or callable(node.get("fun"))
    return isinstance(node, Constraint | Bounds)


def _entry(given: Any, name: str) -> Entry:
    if isinstance(given, Constraint):
        entry = Entry(name, given.fun, (), _limits_of(given, name))
    elif isinstance(given, dict):
        entry = _from_dictionary(given, name)
    elif hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun")):
        entry = _from_object(given, name)
    else:
        is_box = isinstance(given, Bounds) or hasattr(given, "lb")
        remedy = "Pass it as `bounds`." if is_box else _REMEDY
        raise TypeError(f"{name} is no constraint, but {given!r}. {remedy}")
    if not callable(entry.fun):
        raise TypeError(f"{name} needs a function of the unknowns, not {entry.fun!r}. {_REMEDY}")
    return entry


def _limits_of(given: Constraint, name: str) -> Bounds:
    has_sides = given.lower is not None or given.upper is not None
    if has_sides == (given.equals is not None):
        fault = "both `equals` and `lower` or `upper`" if has_sides else "no limit"
        raise ValueError(f"{name} has {fault}. {_REMEDY}")
    return Bounds(given.lower, given.upper) if has_sides else Bounds(given.equals, given.equals)


def _from_dictionary(given: dict[str, Any], name: str) -> Entry:
    """Convert SciPy's dictionary. Its "jac" is unused, since JAX differentiates the function."""
    kind, args = str(given.get("type")).lower(), given.get("args", ())
    if kind not in ("eq", "ineq"):
        raise ValueError(
            f"{name} has the type {given.get('type')!r}. Give 'eq' for fun(x) = 0, or 'ineq' for "
            "fun(x) ≥ 0."
        )
    if unknown := sorted(given.keys() - {"type", "fun", "jac", "args"}):
        raise ValueError(f"{name} has the unknown key {unknown[0]!r}. For other limits: {_REMEDY}")
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    return Entry(
        name, _as_one_array(given.get("fun")), args, Bounds(0, 0 if kind == "eq" else None)
    )


def _from_object(given: Any, name: str) -> Entry:
    """Convert SciPy's `LinearConstraint` or `NonlinearConstraint`."""
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(
            f"{name} has keep_feasible=True, but only `bounds` hold during the whole solve. Leave "
            "that out, or change variables so that it becomes a bound."
        )
    sides = (
        side if isinstance(side, jax.Array) else np.asarray(side) for side in (given.lb, given.ub)
    )
    # SciPy makes a number a vector of length one, which would not fit a scalar function.
    limits = Bounds(*(side.reshape(()) if side.size == 1 else side for side in sides))
    fun = _product_with(given.A, name) if hasattr(given, "A") else _as_one_array(given.fun)
    return Entry(name, fun, (), limits)


def _as_one_array(fun: Any) -> Any:
    """Return `fun` with a list of results stacked, since SciPy's users write a vector that way."""

    def stacked(*inputs: Any) -> Any:
        output = fun(*inputs)
        return jnp.hstack(output) if isinstance(output, list | tuple) else output

    return stacked if callable(fun) else fun


def _product_with(matrix: Any, name: str) -> Callable[[Any], Any]:
    """Return the function that multiplies the flattened unknowns by a dense or sparse matrix."""

    def product(x: Any) -> Any:
        flat = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)])
        if flat.size != matrix.shape[1]:
            raise ValueError(
                f"{name} has {matrix.shape[1]} columns for {flat.size} unknowns. Give it a column "
                "for each, in the order of `ravel_pytree`."
            )
        if not sparse.issparse(matrix):
            return jnp.matmul(jnp.asarray(matrix, flat.dtype), flat, precision="highest")
        entries = matrix.tocoo()
        terms = jnp.asarray(entries.data, flat.dtype) * flat[entries.col]
        return jax.ops.segment_sum(terms, entries.row, matrix.shape[0])

    return product
