"""The shapes in which an objective sees a leaf, as when it reshapes a flat vector to a grid."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jaxcg._tracing.jaxprs import has_known_entries, inner_jaxprs, name_of, shape_of

# These keep an array's shape, but not the places of its entries.
_REORDERING = frozenset({"dot_general", "fft", "gather", "rev", "sort", "transpose"})


class View(NamedTuple):
    """Consecutive entries of a leaf, from `start` on, in another shape."""

    leaf: int
    """The index of the leaf among the unknowns."""
    start: int
    """The index of the first entry in the flattened leaf."""
    shape: tuple[int, ...]
    """The shape in which the objective sees the entries."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def views_of(program: Any, leaves: int) -> dict[Any, View]:
    """Return the view in each variable that reshapes or cuts one of the last `leaves` inputs."""
    jaxpr = program.jaxpr
    inputs, made = jaxpr.invars[-leaves:], dict[Any, View]()
    _follow(jaxpr, {id(v): View(k, 0, v.aval.shape) for k, v in enumerate(inputs)}, made)
    return made


def stacked(views: Iterable[View]) -> dict[View, View]:
    """Map each view to a stack of itself and the views of its shape that come right after it.

    The stack has a new first axis, unless the view is alone. A flat vector often holds several
    fields in this way.
    """
    counts: dict[View, int] = {}
    for view in sorted(set(views), reverse=True):
        counts[view] = 1 + counts.get(view._replace(start=view.start + view.size), 0)
    return {v: v._replace(shape=(n, *v.shape)) if n > 1 else v for v, n in counts.items()}


def _follow(jaxpr: Any, known: dict[int, View], made: dict[Any, View]) -> None:
    """Follow the views through a jaxpr, and add to `made` each variable that has a new shape.

    `known` is keyed by the `id` of each variable that holds a view's entries, or functions of them,
    in their places.
    """

    def hand_on(sources: Sequence[Any], targets: Sequence[Any]) -> None:
        """Pass views into or out of a body, whose variables match the equation's last ones."""
        for source, target in zip(sources[::-1], targets[::-1], strict=False):
            known.pop(id(target), None)
            if id(source) in known and known[id(source)].shape == shape_of(target):
                known[id(target)] = known[id(source)]

    for eqn in jaxpr.eqns:
        views = {known[id(v)] for v in eqn.invars if id(v) in known}
        for result in eqn.outvars:  # A function that is called twice has the same variables.
            known.pop(id(result), None)
        for body in inner_jaxprs(eqn) if views else []:
            hand_on(eqn.invars, body.invars)
            _follow(body, known, made)
            hand_on(body.outvars, eqn.outvars)
        if len(views) != 1 or not eqn.outvars:
            continue
        (view,) = views
        for result, start in zip(eqn.outvars, _starts(eqn, view), strict=False):
            shape = shape_of(result)
            if isinstance(start, int) and has_known_entries(result):
                known[id(result)] = View(view.leaf, view.start + start, shape)
                if shape != view.shape:
                    made[result] = known[id(result)]


def _starts(eqn: Any, view: View) -> list[int]:
    """Return where in `view` each result begins, or nothing if they are not runs of its entries."""
    name, params, shape = name_of(eqn), eqn.params, shape_of(eqn.outvars[0])
    row = math.prod(view.shape[1:])
    if name == "reshape":
        order = params["dimensions"]
        return [0] if order is None or list(order) == sorted(order) else []
    if name == "slice" and shape[1:] == view.shape[1:]:
        is_run = params["strides"] is None or params["strides"][0] == 1
        return [_as_int(params["start_indices"][0]) * row] if is_run else []
    if name == "split" and params["axis"] == 0:
        return [_as_int(sum(params["sizes"][:k])) * row for k in range(len(params["sizes"]))]
    keeps_places = name not in _REORDERING and not any(inner_jaxprs(eqn))
    return [0] if keeps_places and shape == view.shape else []


def _as_int(size: Any) -> Any:
    """Return a size as Python's integer, unless `jax.export` has left it open."""
    return int(size) if isinstance(size, numbers.Integral) else size
