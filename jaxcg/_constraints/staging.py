"""All constraints of a call as one traced function, with a box of limits around its values."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import vectors
from jaxcg._base.vectors import Vector
from jaxcg._constraints.forms import Entry, entries_of
from jaxcg._problem.arguments import stage_with
from jaxcg._problem.bounds import limits_by_leaf
from jaxcg._problem.box import Box
from jaxcg._problem.objective import Objective
from jaxcg._problem.packing import Packing
from jaxcg._problem.parameters import Layout
from jaxcg._tracing.staging import Staged, stage_on, with_derivative_rules


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constraints:
    """`limits.lower ≤ values(x) ≤ limits.upper`. Each entry of the values is a *row*."""

    values: Staged
    """The function from the unknowns to the rows, which have the dtype of the solver's scalars."""
    limits: Box
    """The lower and upper limit of each row, which are the same for an equality."""
    eps: float = field(metadata={"static": True})
    """The coarsest machine epsilon that enters a row."""


def stage_constraints(given: Any, layout: Layout, x: Vector) -> tuple[Constraints, Layout] | None:
    """Return the traced constraints and the layout of their rows, or None if there is no row.

    `given` is the user's argument `constraints`. The multipliers get the layout of the rows.
    """
    entries, structure = entries_of(given)
    if not entries:
        return None
    dtype = vectors.scalar_dtype(x)
    # Tracing `values` leaves the dtypes and layouts of its outputs here.
    traced: dict[str, Any] = {}

    def values(all_args: list[Any], x: Vector) -> Vector:
        point = layout.unflatten(x)
        outputs = [_call(entry, point, args) for entry, args in zip(entries, all_args, strict=True)]
        traced["dtypes"] = [leaf.dtype for leaf in jax.tree.leaves(outputs)]
        outputs = jax.tree.map(lambda leaf: leaf.astype(dtype), outputs)
        traced["each"], whole = list(map(Layout.of, outputs)), structure.unflatten(outputs)
        leaves = [leaf for leaf in jax.tree.leaves(whole) if leaf.size]
        traced["rows"] = rows = replace(Layout.of(whole), packing=Packing.of(leaves))
        return rows.packing.join(leaves)

    # A limit may be a number within the function, as it must be in SciPy's dictionaries.
    staged = stage_with([entry.args for entry in entries], values, x, numbers_too=True)
    sides = [
        of_leaf
        for entry, own in zip(entries, traced["each"], strict=True)
        for of_leaf in limits_by_leaf(entry.limits, own, entry.name, "what its function returns")
    ]
    if not sides:
        return None
    limits = Box(*map(traced["rows"].packing.join, zip(*sides, strict=True)))
    eps = max(float(jnp.finfo(kind).eps) for kind in (*traced["dtypes"], *(v.dtype for v in x)))
    return Constraints(with_derivative_rules(staged, x), limits, eps), traced["rows"]


def as_objective(constraints: Constraints, x: Vector) -> Objective:
    """Return the sum of the rows' squares, as an objective that shows how smooth they are."""

    def squares(values: Staged, x: Vector) -> tuple[Any, None]:
        return vectors.total(list(map(vectors.squared, values(x)))), None

    def with_gradient(values: Staged, x: Vector) -> tuple[Any, None, Vector]:
        output, gradient = jax.value_and_grad(squares, argnums=1, has_aux=True)(values, x)
        return *output, gradient

    known = (constraints.values,)
    return Objective(stage_on(known, squares, x), stage_on(known, with_gradient, x))


def _call(entry: Entry, point: Any, args: tuple[Any, ...]) -> Any:
    """Return the value of one constraint, or raise an error that says what is wrong with it."""
    try:
        output = entry.fun(point, *args)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{entry.name} cannot be traced by JAX. Use jax.numpy in place of NumPy and `math`, "
            "and jnp.where in place of `if` on the parameters."
        ) from error
    leaves = jax.tree.leaves(output)
    if not leaves:
        raise TypeError(f"{entry.name} returned {output!r}. Return the values that it limits.")
    for leaf in leaves:
        is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic | float)
        if not is_array or not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            raise TypeError(
                f"{entry.name} must return real numbers in floating point, but returned "
                f"{jnp.result_type(leaf) if is_array else repr(leaf)}. Return the quantity itself "
                "in place of a comparison, and the two parts of a complex number apart."
            )
    return jax.tree.map(jnp.asarray, output)
