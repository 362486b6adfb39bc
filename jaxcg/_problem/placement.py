"""Where the parameters live: on which devices, over which mesh axes, and in what batch."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jaxcg._base import shards
from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import Vector
from jaxcg._problem.objective import Objective
from jaxcg._tracing.cost import known_size

_F = TypeVar("_F", bound=Callable[..., Any])


def with_transfers(function: _F) -> _F:
    """Exempt a function from a transfer guard, since it moves its scalars on purpose."""

    @functools.wraps(function)
    def allowed(*args: Any, **kwargs: Any) -> Any:
        with jax.transfer_guard("allow"):
            return function(*args, **kwargs)

    return cast(_F, allowed)


def placed_for(
    x: Vector, others: Any, stage: Callable[[Vector], Objective]
) -> tuple[Vector, Objective]:
    """Return `x` with the type that it will have after a step, and the objective staged for it.

    `others` holds the problem's other arrays, such as its bounds. Under `shard_map` a value that
    varies over an axis makes one problem of each shard. A start that did not vary too would get the
    sum of their gradients.
    """
    objective = stage(x)
    axes = shards.varying_axes((objective.value.output_types[0], others))
    if shards.varying_axes(x) - axes:
        raise ValueError(
            "Under shard_map the parameters are split over an axis that the loss is summed over. "
            "Replicate them, or shard them and call jaxcg under plain jax.jit."
        )
    placed = shards.vary(_on_mesh_of(objective, x), axes)
    is_same = all(new is old for new, old in zip(placed, x, strict=True))
    return (x, objective) if is_same else (placed, stage(placed))


def _on_mesh_of(objective: Objective, x: Vector) -> Vector:
    """Return `x` with any leaf that is on no mesh replicated on that of the objective's data.

    Data on explicit mesh axes give a gradient on that mesh, so the start must be there too.
    """
    mesh = objective.value.output_types[0].sharding.mesh
    if not mesh.explicit_axes or not jax.sharding.get_abstract_mesh().empty:
        return x
    if is_traced(objective, x):
        place: Any = jax.sharding.reshard
    else:
        data = jax.tree.leaves(objective.value)
        place, mesh = jax.device_put, next(v.sharding.mesh for v in data if not _is_meshless(v))
    everywhere = jax.NamedSharding(mesh, jax.sharding.PartitionSpec())
    return [place(leaf, everywhere) if _is_meshless(leaf) else leaf for leaf in x]


def _is_meshless(array: jax.Array) -> bool:
    return jax.typeof(array).sharding.mesh.empty


def batch_size(*trees: Any) -> int:
    """Return how many problems the `vmap`s around this call make of these arrays.

    Each `vmap` calls the batching rule of a function that does nothing, and tells it its size. One
    outside a `jit` cannot be seen.
    """
    sizes = []
    marker = jax.custom_batching.custom_vmap(lambda *_: ())

    @marker.def_vmap
    def count(size: Any, _: Any, *leaves: Any) -> Any:
        sizes.append(known_size(size))
        return marker(*leaves), ()

    if traced := [leaf for leaf in jax.tree.leaves(trees) if is_traced(leaf)]:
        marker(*jax.lax.stop_gradient(traced))
    return math.prod(sizes)


def shard_like(vector: Vector, like: Vector) -> Vector:
    """Return `vector` sharded as `like` is, since the compiler may have spread it as the data."""
    if is_traced(vector, like):
        return vector
    return [
        jax.device_put(leaf, other.sharding) if len(other.sharding.device_set) > 1 else leaf
        for leaf, other in zip(vector, like, strict=True)
    ]
