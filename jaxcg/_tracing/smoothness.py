"""What the trace of an objective says about its second derivatives.

Each variable gets *marks* for what lies between the unknowns and it, such as a kink. They flow
through the operations, and those that reach a result count. An operation that is not known to be
smooth counts as a kink, which costs only the time to compile a first-order solver as a fallback.
"""

import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxcg._tracing.constants import CACHED_PROGRAMS
from jaxcg._tracing.jaxprs import CALLS, inner_jaxprs, is_mutable, name_of
from jaxcg._tracing.staging import Staged


class Smoothness(enum.IntEnum):
    """How far the Hessian that JAX computes can be trusted."""

    NO_HESSIAN = 0
    """There is none, or a `stop_gradient` makes it wrong."""
    OWN_GRADIENT = 1
    """There is one, but it is the derivative of a gradient that the user has written."""
    PIECEWISE = 2
    """It is right, except at kinks and jumps."""
    SMOOTH = 3
    """It is right everywhere."""


class _Mark(enum.Flag):
    """What a variable's dependence on the unknowns has passed through."""

    MOVES = enum.auto()
    """The variable depends on the unknowns."""
    EXTREME = enum.auto()
    """It depends on the largest or least of some values that move."""
    KINK = enum.auto()
    """It depends on them through an operation with a kink or a jump."""
    STOPPED = enum.auto()
    """It depends on them through `stop_gradient`."""
    OWN_RULE = enum.auto()
    """It depends on them through a `custom_vjp`."""


_UNMARKED = _Mark(0)

# Tests for equality are here since they guard single points. Eigenvalues and singular values are
# not, since their derivatives fail where two of them meet.
_SMOOTH = frozenset(
    """
    add add_any sub mul div neg fma fmuladd square one_minus_square integer_pow pow sqrt rsqrt cbrt
    polynomial exp exp2 expm1 exp2m1 log log2 log1p log2p1 logistic complex real imag conj
    sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh
    sinpi cospi tanpi asinpi acospi atanpi atan2pi
    erf erfc erf_inv lgamma digamma polygamma zeta igamma igammac igamma_grad_a
    regularized_incomplete_beta bessel_i0e bessel_i1e
    reduce_sum reduce_prod reduce_window_sum cumsum cumprod cumlogsumexp
    dot_general dot_general_ext ragged_dot_general conv_general_dilated fft
    cholesky cholesky_update lu qr geqrf householder_product ormqr symmetric_product
    triangular_solve tridiagonal_solve
    bcoo_dot_general bcoo_dot_general_sampled bcoo_spdot_general bcoo_todense bcoo_transpose
    bcoo_sum_duplicates bcsr_dot_general coo_matvec coo_matmat csr_matvec csr_matmat
    reshape squeeze transpose rev tile pad broadcast_in_dim broadcast_to concatenate stack unstack
    split slice dynamic_slice dynamic_update_slice gather scatter scatter-add scatter_add
    scatter-sub scatter-mul select_n eq ne is_finite
    copy name stage device_put optimization_barrier sharding_constraint reshard mesh_cast
    pvary psum psum_invariant all_gather all_to_all ppermute reduce_scatter
    scan while cond composite call_exported jaxcg_by_target new_ref get swap addupdate freeze
    """.split()  # noqa: SIM905
)
# JAX's own functions that use `stop_gradient` only to guard against a division that overflows.
_STOPS_HARMLESSLY = frozenset({"_interp"})


def smoothness(value: Staged, with_gradient: Staged, leaves: int) -> Smoothness:
    """Judge a function by its two traces, whose last `leaves` inputs are the unknowns."""
    return _of_programs(value.program, with_gradient.program, leaves)


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def _of_programs(value: Any, with_gradient: Any, leaves: int) -> Smoothness:
    def marks_of_results(jaxpr: Any) -> list[_Mark]:
        inputs = [_UNMARKED] * (len(jaxpr.invars) - leaves) + [_Mark.MOVES] * leaves
        return _follow(jaxpr, inputs).results

    of_value = marks_of_results(value.jaxpr)[0]
    if _Mark.STOPPED in of_value or not _is_differentiable(with_gradient.jaxpr, leaves):
        return Smoothness.NO_HESSIAN
    if _Mark.OWN_RULE in of_value:
        return Smoothness.OWN_GRADIENT
    # The gradient shows the rule of a `custom_jvp`, which tells relu from logaddexp.
    marks = _union([of_value, *marks_of_results(with_gradient.jaxpr)[-leaves:]])
    return Smoothness.PIECEWISE if marks & (_Mark.KINK | _Mark.EXTREME) else Smoothness.SMOOTH


def _is_differentiable(jaxpr: Any, leaves: int) -> bool:
    """Return whether JAX can trace a batch of Hessian-vector products from this gradient."""

    def product(*inputs: Any) -> Any:
        fixed, x = inputs[:-leaves], inputs[-leaves:]
        change = jax.linearize(lambda *x: jax.core.eval_jaxpr(jaxpr, [], *fixed, *x), *x)[1]
        return jax.vmap(change)(*(leaf[None] for leaf in x))[-leaves:]

    try:
        jax.make_jaxpr(product)(*(v.aval for v in jaxpr.invars))
    except Exception:  # Each library that lacks a rule has an error of its own.
        return False
    return True


class _Outflow(NamedTuple):
    """The marks that leave a jaxpr or an equation."""

    results: list[_Mark]
    """Those of each result."""
    written: _Mark
    """Those that it may have written to a mutable operand."""


def _follow(jaxpr: Any, inputs: Sequence[_Mark]) -> _Outflow:
    """Carry the marks of a jaxpr's inputs through its equations to its results."""
    marks = dict(zip(jaxpr.invars, inputs, strict=True))
    positive = set()  # Exponentials and their sums, at which `abs` has no kink.

    def read(atom: Any) -> _Mark:
        return _UNMARKED if isinstance(atom, Literal) else marks.get(atom, _UNMARKED)

    for eqn in jaxpr.eqns:
        incoming, name = list(map(read, eqn.invars)), name_of(eqn)
        if not any(incoming):
            continue
        is_positive = not isinstance(eqn.invars[0], Literal) and eqn.invars[0] in positive
        if name == "exp" or (name == "reduce_sum" and is_positive):
            positive.add(eqn.outvars[0])
        if name in CALLS:
            outflow = _through_call(eqn, incoming)
        elif is_positive and _asks_for_sign(eqn):  # As logsumexp does.
            outflow = _Outflow(incoming[:1], _UNMARKED)
        else:
            found = _of_equation(eqn, incoming)
            outflow = _Outflow([found] * len(eqn.outvars), found)
        for result, own in zip(eqn.outvars, outflow.results, strict=True):
            # An index or a truth value has no derivative that `stop_gradient` could spoil.
            marks[result] = own & ~_Mark.STOPPED if _is_discrete(result) else own
        for operand in filter(is_mutable, eqn.invars):
            marks[operand] = read(operand) | outflow.written
    written = _union([read(variable) for variable in jaxpr.invars if is_mutable(variable)])
    return _Outflow(list(map(read, jaxpr.outvars)), written)


def _through_call(eqn: Any, incoming: list[_Mark]) -> _Outflow:
    """Return the marks that leave a call, each result with its own."""
    outflow = _follow(next(inner_jaxprs(eqn)), incoming)
    if eqn.params.get("name") in _STOPS_HARMLESSLY and _Mark.STOPPED not in _union(incoming):
        return outflow._replace(results=[own & ~_Mark.STOPPED for own in outflow.results])
    return outflow


def _of_equation(eqn: Any, incoming: list[_Mark]) -> _Mark:
    """Return the marks that all results of the equation get."""
    name, marks = name_of(eqn), _union(incoming)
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
        results, written = _follow(inner, [marks] * len(inner.invars))
        marks |= _union([*results, written])
    return marks | _Mark.KINK if _may_have_kink(eqn) else marks


def _may_have_kink(eqn: Any) -> bool:
    """Return whether the operation may have a kink or a jump.

    Integers have had their jump already, and a complex `abs` is smooth. Rounding to an integer or
    to half precision is a jump.
    """
    dtypes = [atom.aval.dtype for atom in eqn.invars if hasattr(atom.aval, "dtype")]
    if not any(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes):
        return False
    if name_of(eqn) == "abs":
        return not jnp.issubdtype(dtypes[0], jnp.complexfloating)
    if name_of(eqn) == "convert_element_type":
        new = eqn.outvars[0].aval.dtype
        return not jnp.issubdtype(new, jnp.inexact) or jnp.finfo(new).bits < 32
    return name_of(eqn) not in _SMOOTH


def _is_discrete(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return dtype is not None and not jnp.issubdtype(dtype, jnp.inexact)


def _asks_for_sign(eqn: Any) -> bool:
    """Return whether the equation is `abs(x)` or `x >= 0`."""
    name, other = name_of(eqn), eqn.invars[-1]
    return name == "abs" or (name == "ge" and isinstance(other, Literal) and other.val == 0)


def _union(marks: Sequence[_Mark]) -> _Mark:
    return functools.reduce(_Mark.__or__, marks, _UNMARKED)
