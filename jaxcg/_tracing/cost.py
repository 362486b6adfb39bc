"""About how long a traced function takes, read from its operations and their sizes.

The unit is the time to stream one number through the processor. It is the same on every machine,
so that `auto` is too, and it need only be right to a factor of three.
"""

import math
from typing import Any

import jax
import jax.export
from jax.interpreters import partial_eval

from jaxcg._tracing.jaxprs import equations, inner_jaxprs, is_mutable, name_of, settings_of
from jaxcg._tracing.staging import Staged

# Arithmetic is fused, so most of it never goes to memory.
_ARITHMETIC = 0.25
_MULTIPLY_ADD = 0.15
_PER_ENTRY = {
    **dict.fromkeys(["exp", "log", "log1p", "expm1", "tanh", "logistic", "erf", "erfc"], 4.0),
    **dict.fromkeys(["sin", "cos", "tan", "pow", "atan2", "lgamma", "digamma", "sort"], 15.0),
    **dict.fromkeys(["gather", "scatter", "scatter-add", "scatter_add", "cumsum"], 4.0),
    **dict.fromkeys(["sqrt", "rsqrt", "div", "reduce_sum", "reduce_max"], 1.0),
    **dict.fromkeys(["reshape", "broadcast_in_dim", "squeeze", "convert_element_type"], 0.0),
}
_FACTORISATIONS = frozenset({"cholesky", "lu", "qr", "eigh", "svd", "triangular_solve"})
# A loop of unknown length is an iterative solver as a rule, and a call to the host a simulation.
_TURNS_OF_A_LOOP, _CALL_TO_HOST = 50, 1e6
_CALLS_TO_HOST = frozenset({"pure_callback", "io_callback", "ffi_call"})
# Even on scalars, a turn of a loop takes as long as this many numbers do.
_TURN = 500
# Stands in for a dimension that `jax.export` leaves open.
_USUAL_SIZE = 1000


def cost(function: Staged) -> float:
    """Return the estimated time of the operations that the function's results need."""
    jaxpr = function.program.jaxpr
    # JAX's high-level `scan` writes its carry to a mutable array, and is then taken for dead code.
    if any(is_mutable(operand) for eqn in equations(jaxpr) for operand in eqn.invars):
        return _of_jaxpr(jaxpr)
    return _of_jaxpr(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0])


def operation_count(function: Staged) -> int:
    """The length of its program, which sets the time to compile it."""
    return sum(1 for _ in equations(function.program.jaxpr))


def has_loop_of_unknown_length(function: Staged) -> bool:
    return any(name_of(eqn) == "while" for eqn in equations(function.program.jaxpr))


def known_size(*dimensions: Any) -> int:
    return math.prod(_USUAL_SIZE if jax.export.is_symbolic_dim(d) else d for d in dimensions)


def _of_jaxpr(jaxpr: Any) -> float:
    return sum(map(_of_equation, jaxpr.eqns))


def _of_equation(eqn: Any) -> float:
    name = name_of(eqn)
    kinds = [v.aval for v in (*eqn.invars, *eqn.outvars) if hasattr(v.aval, "shape")]
    sizes = [known_size(*kind.shape) for kind in kinds] or [0]
    if name.startswith("scatter"):
        return _PER_ENTRY["scatter"] * sizes[2] + sizes[0]
    if inner := list(map(_of_jaxpr, inner_jaxprs(eqn))):
        if name in ("scan", "while"):
            turns = known_size(settings_of(eqn)["length"]) if name == "scan" else _TURNS_OF_A_LOOP
            return turns * (sum(inner) + _TURN)
        return max(inner) if name == "cond" else sum(inner)
    if name == "dot_general":
        contracted = eqn.params["dimension_numbers"][0][0]
        terms = known_size(*(kinds[0].shape[axis] for axis in contracted))
        return max(_MULTIPLY_ADD * terms * sizes[-1], *sizes)
    if name == "conv_general_dilated":
        features = known_size(kinds[1].shape[eqn.params["dimension_numbers"].rhs_spec[0]])
        return _MULTIPLY_ADD * sizes[-1] * sizes[1] / max(features, 1)
    if name in _FACTORISATIONS:
        return _MULTIPLY_ADD * max(sizes) * known_size(kinds[0].shape[-1])
    if name == "fft":
        return max(sizes) * math.log2(max(*sizes, 2))
    if name in _CALLS_TO_HOST:
        return _CALL_TO_HOST + _TURNS_OF_A_LOOP * max(sizes)
    is_extract = name in ("gather", "slice", "dynamic_slice")
    return _PER_ENTRY.get(name, _ARITHMETIC) * (sizes[-1] if is_extract else max(sizes))
