"""About how long a traced function takes, read from its operations and their sizes.

The unit is the time to stream one number through the processor. It is the same on every machine,
so that `auto` is too, and it need only be right to a factor of three.
"""

import math
from typing import Any

import jax
import jax.export
from jax.interpreters import partial_eval

from jaxcg._tracing import constants
from jaxcg._tracing.jaxprs import equations, inner_jaxprs, is_mutable, name_of, settings_of
from jaxcg._tracing.staging import Staged

# The cost for each entry of the operations that are not plain arithmetic.
_PER_ENTRY = {
    name: per_entry
    for names, per_entry in [
        ("exp log log1p expm1 tanh logistic erf erfc", constants.EXPONENTIAL_COST),
        ("sin cos tan pow atan2 lgamma digamma sort", constants.SLOW_FUNCTION_COST),
        ("gather scatter scatter-add scatter_add cumsum", constants.INDEXING_COST),
        ("sqrt rsqrt div reduce_sum reduce_max", constants.DIVISION_COST),
        ("reshape broadcast_in_dim squeeze convert_element_type", 0.0),
    ]
    for name in names.split()
}
_FACTORISATIONS = frozenset({"cholesky", "lu", "qr", "eigh", "svd", "triangular_solve"})
_CALLS_TO_HOST = frozenset({"pure_callback", "io_callback", "ffi_call"})


def cost(function: Staged) -> float:
    """Return the estimated time of the operations that the function's results need."""
    jaxpr = function.program.jaxpr
    # JAX's high-level `scan` writes its carry to a mutable array, and is then taken for dead code.
    if any(is_mutable(operand) for eqn in equations(jaxpr) for operand in eqn.invars):
        return _of_jaxpr(jaxpr)
    return _of_jaxpr(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0])


def operation_count(function: Staged) -> int:
    """Return the length of the function's program, which sets the time to compile it."""
    return sum(1 for _ in equations(function.program.jaxpr))


def has_loop_of_unknown_length(function: Staged) -> bool:
    return any(name_of(eqn) == "while" for eqn in equations(function.program.jaxpr))


def known_size(*dimensions: Any) -> int:
    """Return the product of the dimensions, with a guess for any that `jax.export` left open."""
    assumed = constants.ASSUMED_DIMENSION
    return math.prod(assumed if jax.export.is_symbolic_dim(d) else d for d in dimensions)


def _turns_of(loop: Any) -> int:
    if name_of(loop) == "scan":
        return known_size(settings_of(loop)["length"])
    return constants.ASSUMED_LOOP_TURNS


def _of_jaxpr(jaxpr: Any) -> float:
    return sum(map(_of_equation, jaxpr.eqns))


def _of_equation(eqn: Any) -> float:
    """Return the cost of one equation. An unknown operation counts as plain arithmetic."""
    name = name_of(eqn)
    kinds = [v.aval for v in (*eqn.invars, *eqn.outvars) if hasattr(v.aval, "shape")]
    sizes = [known_size(*kind.shape) for kind in kinds] or [0]
    if name.startswith("scatter"):  # It copies its first operand, and places its third.
        return _PER_ENTRY["scatter"] * sizes[2] + sizes[0]
    if inner := list(map(_of_jaxpr, inner_jaxprs(eqn))):
        if name in ("scan", "while"):
            return _turns_of(eqn) * (sum(inner) + constants.LOOP_TURN_COST)
        return max(inner) if name == "cond" else sum(inner)
    if name == "dot_general":
        contracted = eqn.params["dimension_numbers"][0][0]
        terms = known_size(*(kinds[0].shape[axis] for axis in contracted))
        return max(constants.MULTIPLY_ADD_COST * terms * sizes[-1], *sizes)
    if name == "conv_general_dilated":
        features = known_size(kinds[1].shape[eqn.params["dimension_numbers"].rhs_spec[0]])
        return constants.MULTIPLY_ADD_COST * sizes[-1] * sizes[1] / max(features, 1)
    if name in _FACTORISATIONS:
        return constants.MULTIPLY_ADD_COST * max(sizes) * known_size(kinds[0].shape[-1])
    if name == "fft":
        return max(sizes) * math.log2(max(*sizes, 2))
    if name in _CALLS_TO_HOST:
        return constants.HOST_CALL_COST + constants.HOST_ENTRY_COST * max(sizes)
    is_extract = name in ("gather", "slice", "dynamic_slice")
    per_entry = _PER_ENTRY.get(name, constants.ARITHMETIC_COST)
    return per_entry * (sizes[-1] if is_extract else max(sizes))
