"""Whether an objective treats a leaf as a grid, in what shape, and along which axes.

A leaf is a grid along an axis if the objective combines neighbouring entries there: in a
convolution, or where two *copies* meet that were padded or trimmed differently, as in
`u[1:] - u[:-1]`. Only *long* axes count, since short ones hold components.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxcg._tracing.constants import (
    CACHED_PROGRAMS,
    MOST_COMPONENTS,
    WIDEST_MARGIN,
    WIDEST_MARGIN_SHARE,
)
from jaxcg._tracing.jaxprs import inner_jaxprs, name_of, shape_of
from jaxcg._tracing.views import View, stacked, views_of

Axes = tuple[int, ...]
"""Axes of an array as negative numbers, counted from the end."""


class Grid(NamedTuple):
    """The part of a leaf that the objective treats as a grid."""

    view: View
    """Its entries, in the shape in which the objective sees them."""
    axes: Axes
    """The axes along which neighbouring entries are combined."""


@dataclass(frozen=True, eq=False)
class _Shift:
    """One padding or trimming of an axis. Its size is not known, so it equals only itself."""

    is_by_index: bool
    """Whether it is a lookup by an index array, which may as well pick rows at random."""


class _Coupling(NamedTuple):
    """A sign that the objective combines neighbouring entries."""

    view: View
    """The array whose entries those are."""
    axis: int
    """The axis along which they are neighbours."""
    is_by_index: bool = False
    """Whether the sign rests on an index array."""


class _Copy(NamedTuple):
    """An array that holds the entries of a view, or functions of them, in their order."""

    view: View
    """Whose entries it holds."""
    places: tuple[tuple[int, _Shift | None], ...]
    """For each long axis, which of the view's it is, and how it was last shifted, if at all."""


def long_axes(shape: Sequence[Any]) -> Axes:
    """Return the axes that are too long to hold components, or whose length is left open."""
    axes = range(-len(shape), 0)
    return tuple(a for a in axes if not isinstance(shape[a], int) or shape[a] > MOST_COMPONENTS)


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def grids_of(program: Any, leaves: int, wholes: tuple[View, ...], least: int) -> dict[int, Grid]:
    """Return the grid of each leaf that has one, by the leaf's index.

    The leaves are the program's last `leaves` inputs. `wholes` has a view of the whole of each one
    that is to be examined, and its other views count if they have at least `least` entries. The
    view with the most coupled axes wins, and then the largest.
    """
    jaxpr, found = program.jaxpr, set[_Coupling]()
    inputs, wanted = jaxpr.invars[-leaves:], {whole.leaf for whole in wholes}
    views = {
        id(variable): view
        for variable, view in views_of(program, leaves).items()
        if view.leaf in wanted and view.size >= least
    }
    _follow(jaxpr, {id(inputs[w.leaf]): {_unshifted(w)} for w in wholes}, views, found)
    grids = [
        Grid(stack, _axes_of_grid(view, found))
        for view, stack in stacked(coupling.view for coupling in found).items()
    ]
    grids = [grid for grid in grids if grid.axes]
    grids.sort(key=lambda grid: (len(grid.axes), grid.view.size, grid.view in wholes))
    return {grid.view.leaf: grid for grid in grids}


def _axes_of_grid(view: View, found: set[_Coupling]) -> Axes:
    """Return the axes along which the view is a grid, which may be none.

    Lookups along a single axis make no grid: they may be those of an embedding table. If they do
    follow a chain, the search for a mesh finds it, since that reads the indices.
    """
    own = [coupling for coupling in found if coupling.view == view]
    axes = tuple(sorted({coupling.axis for coupling in own}))
    return () if len(axes) == 1 and all(coupling.is_by_index for coupling in own) else axes


def _unshifted(view: View) -> _Copy:
    return _Copy(view, tuple((axis, None) for axis in long_axes(view.shape)))


def _follow(
    jaxpr: Any, known: dict[int, set[_Copy]], views: dict[int, View], found: set[_Coupling]
) -> None:
    """Follow the copies through a jaxpr, and add the couplings between them to `found`.

    `known` has the copies in each variable, and `views` the view that starts at a variable. Both
    are keyed by the variable's `id`.
    """

    def hand_on(sources: Sequence[Any], targets: Sequence[Any]) -> None:
        """Pass copies into or out of a body, whose variables match the equation's last ones."""
        for source, target in zip(sources[::-1], targets[::-1], strict=False):
            is_whole = known.get(id(source)) and _long_sizes(source) == _long_sizes(target)
            known[id(target)] = known[id(source)] if is_whole else set()

    for eqn in jaxpr.eqns:
        operands = [known.get(id(v), set()) for v in eqn.invars]
        bodies = list(inner_jaxprs(eqn))
        enters = bool(bodies) and bool(views or any(operands))
        for body in bodies if enters else []:
            hand_on(eqn.invars, body.invars)
            _follow(body, known, views, found)
            hand_on(body.outvars, eqn.outvars)
        for result in eqn.outvars:
            # A function that is called twice has the same variables each time.
            if not (enters and known.get(id(result))):
                copies = set(_copies_in(result, eqn, operands))
                found.update(_coupled(eqn, result, copies) if copies else ())
                if not copies and id(result) in views:
                    copies = {_unshifted(views[id(result)])}
                # One stands for all, or their number would double with each stencil.
                known[id(result)] = set({copy.view: copy for copy in copies}.values())


def _copies_in(result: Any, eqn: Any, operands: list[set[_Copy]]) -> Iterator[_Copy]:
    """Yield the operands' copies that carry over to `result`, with any new shift."""
    for side, (operand, copies) in enumerate(zip(eqn.invars, operands, strict=True)):
        if not copies:
            continue
        shape, axes = operand.aval.shape, long_axes(operand.aval.shape)
        if name_of(eqn) == "transpose":
            axes = tuple(a for p in eqn.params["permutation"] if (a := p - len(shape)) in axes)
        summed = eqn.params["dimension_numbers"][0][side] if name_of(eqn) == "dot_general" else ()
        if any(axis - len(shape) in axes for axis in summed):  # Only components may be mixed.
            continue
        before, after = [shape[a] for a in axes], _long_sizes(result)
        if len(before) == len(after) and all(map(_is_margin, before, after)):
            for view, places in copies:
                shift = _Shift(is_by_index=name_of(eqn) == "gather")
                at = dict(zip(sorted(axes), places, strict=False))
                moved = zip(axes, before, after, strict=True)
                yield _Copy(
                    view, tuple(at[a] if m == n else (at[a][0], shift) for a, m, n in moved)
                )


def _coupled(eqn: Any, result: Any, copies: set[_Copy]) -> Iterator[_Coupling]:
    """Yield the couplings that a convolution makes, or copies that are shifted differently."""
    if name_of(eqn) == "conv_general_dilated":
        _, (_, _, *of_kernel), (_, _, *of_result) = eqn.params["dimension_numbers"]
        kernel, shape = eqn.invars[1].aval.shape, result.aval.shape
        wide = {a - len(shape) for a, k in zip(of_result, of_kernel, strict=True) if kernel[k] != 1}
        for view, places in copies:
            for (axis, _), axis_of_result in zip(places, long_axes(shape), strict=True):
                if axis_of_result in wide:
                    yield _Coupling(view, axis)
    for one, other in itertools.combinations(copies, 2):
        pairs = zip(one.places, other.places, strict=True) if one.view == other.view else ()
        for (axis, shift), (other_axis, other_shift) in pairs:
            if axis == other_axis and shift != other_shift:
                is_by_index = any(own and own.is_by_index for own in (shift, other_shift))
                yield _Coupling(one.view, axis, is_by_index)


def _long_sizes(variable: Any) -> list[Any]:
    shape = shape_of(variable)
    return [shape[axis] for axis in long_axes(shape)]


def _is_margin(before: int, after: Any) -> bool:
    """Return whether padding or trimming for a stencil could explain this change of length."""
    if not isinstance(after, int):
        return False
    return abs(after - before) <= min(WIDEST_MARGIN, before * WIDEST_MARGIN_SHARE)
