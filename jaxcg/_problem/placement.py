"""Where the parameters live: on which devices, and varying over which mesh axes."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jaxcg import _shards
from jaxcg._iteration.vectors import Vector
from jaxcg._problem.objective import Objective
from jaxcg._problem.staging import is_traced

_F = TypeVar("_F", bound=Callable[..., Any])


def with_transfers(function: _F) -> _F:
    """Our scalars cross between host and device on purpose, so a transfer guard may let them."""

    @functools.wraps(function)
    def allowed(*args: Any, **kwargs: Any) -> Any:
        with jax.transfer_guard("allow"):
            return function(*args, **kwargs)

    return cast(_F, allowed)


def placed_for(
    x: Vector, others: Any, stage: Callable[[Vector], Objective]
) -> tuple[Vector, Objective]:
    """The objective, and `x` with the type that it will have once the objective has moved it.

    Under `shard_map` a value that varies over an axis makes one problem of each shard. A start
    that did not vary too would get the sum of their gradients.
    """
    objective = stage(x)
    axes = _shards.varying_axes((objective.value.output_types[0], others))
    if _shards.varying_axes(x) - axes:
        raise ValueError(
            "Under shard_map the parameters are split over an axis that the loss is summed over. "
            "Replicate them, or shard them and call jaxcg under plain jax.jit."
        )
    if all(_shards.varying_axes(leaf) == axes for leaf in x):
        return x, objective
    x = _shards.vary(x, axes)
    return x, stage(x)


def shard_like(vector: Vector, like: Vector) -> Vector:
    """The compiler may have spread the parameters as the data are. Put them back as they came."""
    if is_traced(vector, like):
        return vector
    return [
        jax.device_put(leaf, other.sharding) if len(other.sharding.device_set) > 1 else leaf
        for leaf, other in zip(vector, like, strict=True)
    ]
