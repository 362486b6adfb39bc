"""What the trace of an objective says about its second derivatives.

Marks flow from the unknowns through the operations, and those that reach a result count.
"""

import enum
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxcg._tracing.jaxprs import CALLS, inner_jaxprs
from jaxcg._tracing.staging import CACHED_PROGRAMS, Staged


class Smoothness(enum.IntEnum):
    """How far the Hessian that JAX computes can be trusted."""

    NO_HESSIAN = 0
    """There is none, or a `stop_gradient` makes it wrong."""
    OWN_GRADIENT = 1
    """There is one, but it is the derivative of a gradient that the user has written."""
    PIECEWISE = 2
    """It is right, except at kinks and jumps."""
    SMOOTH = 3


class _Mark(enum.Flag):
    MOVES = enum.auto()
    """Depends on the unknowns."""
    EXTREME = enum.auto()
    """Depends on the largest or least of some values that move."""
    KINK = enum.auto()
    STOPPED = enum.auto()
    OWN_RULE = enum.auto()


_UNMARKED = _Mark(0)
# Tests for equality are left out, since they guard single points. The derivatives of eigenvalues
# and singular values fail where two of them meet.
_PIECEWISE = frozenset(
    "abs argmax argmin ceil clamp cummax cummin eig eigh floor ge gt le lt max min "  # noqa: SIM905
    "reduce_precision reduce_window_max reduce_window_min rem round sign sort svd top_k".split()
)


def smoothness(value: Staged, with_gradient: Staged, leaves: int) -> Smoothness:
    """Judge a function by its two traces, whose last `leaves` inputs are the unknowns."""
    return _of_programs(value.program, with_gradient.program, leaves)


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def _of_programs(value: Any, with_gradient: Any, leaves: int) -> Smoothness:
    def marks_of_results(jaxpr: Any) -> list[_Mark]:
        return _follow(jaxpr, [_UNMARKED] * (len(jaxpr.invars) - leaves) + [_Mark.MOVES] * leaves)

    of_value = marks_of_results(value.jaxpr)[0]
    if _Mark.STOPPED in of_value or not _is_differentiable(with_gradient.jaxpr, leaves):
        return Smoothness.NO_HESSIAN
    if _Mark.OWN_RULE in of_value:
        return Smoothness.OWN_GRADIENT
    # The gradient shows the rule of a `custom_jvp`, which tells relu from logaddexp.
    marks = _union([of_value, *marks_of_results(with_gradient.jaxpr)[-leaves:]])
    return Smoothness.PIECEWISE if marks & (_Mark.KINK | _Mark.EXTREME) else Smoothness.SMOOTH


def _is_differentiable(jaxpr: Any, leaves: int) -> bool:
    def product(*inputs: Any) -> Any:
        fixed, x = inputs[:-leaves], inputs[-leaves:]
        change = jax.linearize(lambda *x: jax.core.eval_jaxpr(jaxpr, [], *fixed, *x), *x)[1]
        return jax.vmap(change)(*(leaf[None] for leaf in x))[-leaves:]

    try:
        jax.make_jaxpr(product)(*(v.aval for v in jaxpr.invars))
    except Exception:  # Each library that lacks a rule has an error of its own.
        return False
    return True


def _follow(jaxpr: Any, inputs: Sequence[_Mark]) -> list[_Mark]:
    marks, positive = dict(zip(jaxpr.invars, inputs, strict=True)), set()

    def read(atom: Any) -> _Mark:
        return _UNMARKED if isinstance(atom, Literal) else marks.get(atom, _UNMARKED)

    for eqn in jaxpr.eqns:
        incoming, name = list(map(read, eqn.invars)), eqn.primitive.name
        if not any(incoming):
            continue
        is_positive = not isinstance(eqn.invars[0], Literal) and eqn.invars[0] in positive
        if name == "exp" or (name == "reduce_sum" and is_positive):
            positive.add(eqn.outvars[0])
        if name in CALLS:
            outgoing = _follow(next(inner_jaxprs(eqn)), incoming)
        elif is_positive and _asks_for_sign(eqn):  # As logsumexp does.
            outgoing = incoming[:1]
        else:
            outgoing = [_of_equation(eqn, incoming)] * len(eqn.outvars)
        marks.update(zip(eqn.outvars, outgoing, strict=True))
    return list(map(read, jaxpr.outvars))


def _of_equation(eqn: Any, incoming: list[_Mark]) -> _Mark:
    name, marks = eqn.primitive.name, _union(incoming)
    if name in ("reduce_max", "reduce_min"):
        return marks & ~_Mark.MOVES | _Mark.EXTREME
    if name == "stop_gradient":  # Softmax shifts by a stopped maximum, which changes nothing.
        is_shift = _Mark.MOVES not in marks
        return marks & ~(_Mark.EXTREME | _Mark.KINK) if is_shift else marks | _Mark.STOPPED
    if name == "custom_linear_solve":  # Its factorisation is stopped, and no derivative needs it.
        product, transposed, *solvers = eqn.params["const_lengths"]
        end = product + transposed
        return _union(incoming[:end] + incoming[end + sum(solvers) :])
    if name.startswith("custom_"):
        return marks | _Mark.OWN_RULE if name.startswith("custom_vjp") else marks
    for inner in inner_jaxprs(eqn):
        marks |= _union(_follow(inner, [marks] * len(inner.invars)))
    return marks | _Mark.KINK if _is_piecewise(eqn) else marks


def _is_piecewise(eqn: Any) -> bool:
    dtype = getattr(eqn.invars[0].aval, "dtype", None)
    if dtype is None or not jnp.issubdtype(dtype, jnp.floating):
        return False
    if eqn.primitive.name == "convert_element_type":
        new = eqn.outvars[0].aval.dtype
        return not jnp.issubdtype(new, jnp.inexact) or jnp.finfo(new).bits < 32
    return eqn.primitive.name in _PIECEWISE


def _asks_for_sign(eqn: Any) -> bool:
    name, other = eqn.primitive.name, eqn.invars[-1]
    return name == "abs" or (name == "ge" and isinstance(other, Literal) and other.val == 0)


def _union(marks: Sequence[_Mark]) -> _Mark:
    return functools.reduce(_Mark.__or__, marks, _UNMARKED)
