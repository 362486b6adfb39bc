"""A workaround for XLA that compiles a function of scalars to a single kernel on a CPU."""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.xla import by_platform, is_plain

_Slot = tuple[str, int]
"""A place for a scalar in a record: the name of its dtype, and a number within that dtype."""
_Record = tuple[Any, dict[_Slot, Any]]
"""What the reduction combines: how many copies of the inputs it stands for, and its scalars."""


def in_one_kernel(function: Callable[..., Any], *inputs: Any) -> Any:
    """Return `function(*inputs)`, which must be plain arithmetic on scalars, from one kernel.

    XLA otherwise gives each result a kernel of its own, and a pass of the loop has hundreds. Their
    number sets both the time to compile and the time of a small solve.
    """
    if not is_plain(inputs):
        return function(*inputs)
    closed, types = jax.make_jaxpr(function, return_shape=True)(*inputs)
    jaxpr, leaves = closed.jaxpr, [*closed.consts, *jax.tree.leaves(inputs)]
    known = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), leaves, strict=True))
    # The kernel is smaller without inputs that it ignores and outputs that it merely hands on.
    read = {id(v) for equation in jaxpr.eqns for v in equation.invars}
    used = [key for key in known if key in read]
    # The kernel outlives this trace, so it must not hold its values.
    ignored = {key: np.zeros((), jnp.result_type(leaf)) for key, leaf in known.items()}
    made = [v.aval for v in jaxpr.outvars if id(v) not in known]

    def compute(*scalars: Array) -> list[Array]:
        filled = list((ignored | dict(zip(used, scalars, strict=True))).values())
        split = len(jaxpr.constvars)
        outputs = jax.core.eval_jaxpr(jaxpr, filled[:split], *filled[split:])
        pairs = zip(jaxpr.outvars, outputs, strict=True)
        return [jnp.asarray(output) for v, output in pairs if id(v) not in ignored]

    def kernel(*scalars: Array) -> list[Array]:
        return _as_reduction(compute, scalars, [kind.dtype for kind in made])

    results = iter(by_platform(compute, [known[key] for key in used], made, cpu=kernel))
    outputs = (known[id(v)] if id(v) in known else next(results) for v in jaxpr.outvars)
    return jax.tree.unflatten(jax.tree.structure(types), outputs)


def _as_reduction(
    compute: Callable[..., list[Array]], scalars: Sequence[Array], result_dtypes: list[Any]
) -> list[Array]:
    """Return `compute(*scalars)`, written as a reduction over two copies of the inputs.

    A reduction is the one kind of kernel with many results. Two copies combine to the results, and
    an empty record changes nothing. So the answer is the same in whatever order XLA combines them,
    and however often it adds the empty one.
    """
    inputs, outputs = _slots(scalar.dtype for scalar in scalars), _slots(result_dtypes)
    blank = {slot: np.zeros((), slot[0]) for slot in [*inputs, *outputs]}

    def combine(left: _Record, right: _Record) -> _Record:
        has_right = right[0] > 0
        has_both = has_right & (left[0] > 0)
        merged = {slot: jax.lax.select(has_right, right[1][slot], left[1][slot]) for slot in blank}
        results = compute(*(right[1][slot] for slot in inputs))
        for slot, result in zip(outputs, results, strict=True):
            merged[slot] = jax.lax.select(has_both, result, merged[slot])
        return left[0] + right[0], merged

    record = np.int32(1), blank | dict(zip(inputs, scalars, strict=True))
    copies = jax.tree.map(lambda scalar: jax.lax.broadcast(scalar, (2,)), record)
    reduced = jax.lax.reduce(copies, (np.int32(0), blank), combine, (0,))
    # The barrier keeps every result in use. StableHLO takes exponential time to prune the others.
    _, results = jax.lax.optimization_barrier(reduced)
    return [results[slot] for slot in outputs]


def _slots(dtypes: Iterable[Any]) -> list[_Slot]:
    """Number scalars within their dtypes, so that inputs and results can share a record's slots."""
    counts: collections.Counter[str] = collections.Counter()
    slots = []
    for dtype in dtypes:
        slots.append((dtype.name, counts[dtype.name]))
        counts[dtype.name] += 1
    return slots
