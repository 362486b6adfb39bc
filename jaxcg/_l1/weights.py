"""From the argument `l1` to a weight for each of the solver's leaves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import working_dtype
from jaxcg._problem.parameters import Layout
from jaxcg._problem.prefixes import by_leaf, in_rank_of


def as_weights(l1: Any, layout: Layout) -> list[Array | None]:
    """Return weights that broadcast to each leaf, or None for a leaf without a penalty."""
    given = by_leaf(l1, layout, 0, "`l1`", "the parameters")
    weights = list(map(_as_weight, given, layout.kept_types))
    groups = zip(layout.packing.groups, layout.packing.join(weights), strict=True)
    return [None if all(given[leaf] is None for leaf in group) else v for group, v in groups]


def _as_weight(given: Any, kind: Any) -> Array:
    """Return the checked weight for one of the user's leaves, of the shape and dtype `kind`."""
    if given is not None and jnp.issubdtype(kind.dtype, jnp.complexfloating):
        raise TypeError(
            "`l1` cannot apply to a complex leaf. Give it None, or optimise its real and imaginary "
            "parts as real leaves."
        )
    weight = in_rank_of(0 if given is None else given, kind, "`l1`")
    if not is_traced(weight) and not np.all(np.isfinite(weight) & (np.asarray(weight) >= 0)):
        raise ValueError(
            "`l1` must be finite and at least 0 in every entry. To hold an unknown at zero, give "
            "it equal `bounds`."
        )
    if is_traced(weight):  # It cannot raise, so it spoils the value, and the solve gets a status.
        weight = jnp.where(weight >= 0, weight, jnp.nan)
    return jax.device_put(weight.astype(working_dtype(jnp.finfo(kind.dtype).dtype)))
