"""JAX's operations that only move entries about, done in NumPy on arrays of node numbers.

Such an array says which node each entry of a traced variable belongs to. It is *compact*: an axis
along which the number stays the same has length 1. So the components of a node cost nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcg._tracing.jaxprs import name_of

NO_NODE = -1
"""The number of an entry that belongs to no node. It is below all others, so a maximum skips it."""
OUTSIDE = -1
"""The place of an entry that is out of range. It indexes a spare entry at the end of an array."""
Shape = tuple[int, ...]


def compact(nodes: np.ndarray) -> np.ndarray:
    """Return a view without the repeats of a broadcast array."""
    return nodes[tuple(slice(None) if stride else slice(1) for stride in nodes.strides) or ...]


def rearranged(eqn: Any, operands: Sequence[np.ndarray | None]) -> list[np.ndarray]:
    """Return the node numbers of each result of an equation that `REARRANGING` names."""
    whole = [
        np.broadcast_to(np.int32(NO_NODE) if nodes is None else nodes, variable.aval.shape)
        for nodes, variable in zip(operands, eqn.invars, strict=True)
    ]
    results = REARRANGING[name_of(eqn)](whole, eqn.params, eqn.outvars[0].aval.shape)
    return list(map(compact, results if isinstance(results, list) else [results]))


def _reshape(arrays: list[np.ndarray], params: Any, _: Shape) -> np.ndarray:
    order = params["dimensions"] or range(arrays[0].ndim)
    return _compact_by_value(arrays[0].transpose(order).reshape(params["new_sizes"]))


def _compact_by_value(nodes: np.ndarray) -> np.ndarray:
    """Return the array with length 1 along each axis on which its values repeat.

    A flat vector repeats a node's number for each of its components. Once it has been reshaped,
    those repeats lie along an axis, and every cell would be listed once for each.
    """
    nodes = compact(nodes)
    for axis in (axis for axis, side in enumerate(nodes.shape) if side > 1):
        first, second = (nodes.take([place], axis) for place in (0, 1))
        if np.array_equal(first, second) and np.all(nodes == first):
            nodes = first
    return nodes


def _broadcast(arrays: list[np.ndarray], params: Any, shape: Shape) -> np.ndarray:
    added = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
    return np.broadcast_to(np.expand_dims(arrays[0], added), shape)


def _slice(arrays: list[np.ndarray], params: Any, shape: Shape) -> np.ndarray:
    strides = params["strides"] or [1] * len(shape)
    cuts = map(slice, params["start_indices"], params["limit_indices"], strides)
    return np.asarray(arrays[0][tuple(cuts)])


def _joined(arrays: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """Concatenate along `axis`. The other axes stay compact where they are so in every piece."""
    arrays = [array for array in arrays if array.size]
    sides = np.max([compact(array).shape for array in arrays], axis=0)
    cut = tuple(slice(None if a == axis else side) for a, side in enumerate(sides))
    return np.concatenate([array[cut] for array in arrays], axis)


def _pad(arrays: list[np.ndarray], params: Any, shape: Shape) -> np.ndarray:
    nodes = compact(arrays[0])
    for axis, (before, _, between) in enumerate(params["padding_config"]):
        if (side := nodes.shape[axis]) > 1:
            source, gap = np.divmod(np.arange(shape[axis]) - before, between + 1)
            nodes = np.take(nodes, source, axis, mode="clip")
            np.moveaxis(nodes, axis, 0)[(gap > 0) | (source < 0) | (source >= side)] = NO_NODE
    return nodes


# Each takes the operands' node numbers, the equation's settings and the shape of its first result.
REARRANGING: dict[str, Callable[[list[np.ndarray], Any, Shape], Any]] = {
    "reshape": _reshape,
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "pad": _pad,
    "squeeze": lambda a, p, _: np.squeeze(a[0], tuple(p["dimensions"])),
    "transpose": lambda a, p, _: a[0].transpose(p["permutation"]),
    "rev": lambda a, p, _: np.flip(a[0], p["dimensions"]),
    "tile": lambda a, p, _: np.tile(a[0], p["reps"]),
    "concatenate": lambda a, p, _: _joined(a, p["dimension"]),
    "stack": lambda a, p, _: _joined([np.expand_dims(v, p["axis"]) for v in a], p["axis"]),
    "split": lambda a, p, _: np.split(a[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "unstack": lambda a, p, _: list(map(np.asarray, np.moveaxis(a[0], p["axis"], 0))),
}


def indexed_places(
    numbers: Sequence[Sequence[int]], indices: np.ndarray, shape: Shape, rank: int
) -> list[np.ndarray]:
    """Return where each entry that is gathered comes from, or each that is scattered goes to.

    `numbers` are the dimension numbers of either, `shape` is that of those entries, and `rank` that
    of the indexed array. For each axis of the latter, the places broadcast to `shape`.
    """
    window_axes, dropped_axes, indexed_axes, batch_axes, batch_axes_of_indices = numbers
    axes_of_indices = [axis for axis in range(len(shape)) if axis not in window_axes]
    counting = np.indices(shape, np.int32, sparse=True)
    places = [np.zeros((1,) * len(shape), np.int32)] * rank
    kept_axes = [axis for axis in range(rank) if axis not in (*dropped_axes, *batch_axes)]
    for axis, own in zip(kept_axes, window_axes, strict=True):
        places[axis] = counting[own]
    for axis, own in zip(batch_axes, batch_axes_of_indices, strict=True):
        places[axis] = counting[axes_of_indices[own]]
    for column, axis in enumerate(indexed_axes):
        places[axis] = places[axis] + np.expand_dims(indices[..., column], tuple(window_axes))
    return places


def flat_places(places: Sequence[np.ndarray], shape: Shape, compact_shape: Shape) -> np.ndarray:
    """Return the places as indices into a flattened compact array, or `OUTSIDE` if out of range."""
    flat, is_inside = np.zeros((1,) * places[0].ndim, np.int32), np.array(True)
    for place, side, kept in zip(places, shape, compact_shape, strict=True):
        if kept > 1:
            flat, is_inside = flat * kept + place, is_inside & (place >= 0) & (place < side)
    return np.where(is_inside, flat, OUTSIDE)
