"""Whether an objective treats a leaf as a grid, in what shape, and along which axes."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxcg._tracing.jaxprs import inner_jaxprs, name_of, shape_of
from jaxcg._tracing.staging import CACHED_PROGRAMS
from jaxcg._tracing.views import View, stacked, views_of

Axes = tuple[int, ...]
"""Counted from the end. A leaf that is no grid has none."""

# An axis this short holds components, such as colours.
_MOST_COMPONENTS = 8
# Padding or trimming changes an axis by no more than this, or a quarter.
_WIDEST_MARGIN = 32


class Grid(NamedTuple):
    view: View
    axes: Axes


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
    axes = range(-len(shape), 0)
    return tuple(a for a in axes if not isinstance(shape[a], int) or shape[a] > _MOST_COMPONENTS)


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def grids_of(program: Any, leaves: int, wholes: tuple[View, ...], least: int) -> dict[int, Grid]:
    """For those leaves that are one, the view along most of whose axes the program combines
    neighbouring entries. It has `least` entries or more. The last so many inputs are the leaves."""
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
    """Lookups along a single axis make no grid: they may be those of an embedding table. If they
    do follow a chain, the search for a mesh finds it, since that reads the indices."""
    own = [coupling for coupling in found if coupling.view == view]
    axes = tuple(sorted({coupling.axis for coupling in own}))
    return () if len(axes) == 1 and all(coupling.is_by_index for coupling in own) else axes


def _unshifted(view: View) -> _Copy:
    return _Copy(view, tuple((axis, None) for axis in long_axes(view.shape)))


def _follow(
    jaxpr: Any, known: dict[int, set[_Copy]], views: dict[int, View], found: set[_Coupling]
) -> None:
    """`known` has the copies in each variable, and `views` the new ones, by its identity."""

    def hand_on(sources: Sequence[Any], targets: Sequence[Any]) -> None:
        """Calls and loops take their operands last."""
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
    """Entries meet in a convolution, and where copies that are shifted differently do."""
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
    return isinstance(after, int) and abs(after - before) <= min(_WIDEST_MARGIN, before / 4)
