"""Every workaround for XLA. Nothing here changes what is computed.

Each is chosen by the platform that a program is compiled for, which need not be the host's.
docs/architecture.md has the measurement that earns each its place.
"""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg import _shards
from jaxcg._problem.staging import is_traced

# Longer rows lose accuracy in float32, and shorter ones leave too much for the next round.
_SHORTEST_ROW, _LONGEST_ROW = 16, 1024

_T = TypeVar("_T")
_Slot = tuple[str, int]
_Record = tuple[Any, dict[_Slot, Any]]
"""How many copies of the inputs it stands for, and its scalars."""


def _on_one_cpu(special: Callable[..., _T], usual: Callable[..., _T], *inputs: Any) -> _T:
    # Reshaping for the CPU's sake could cut across a sharding.
    if (jax.default_backend() == "cpu" and jax.device_count() > 1) or _shards.varying_axes(inputs):
        return usual(*inputs)
    return jax.lax.platform_dependent(*inputs, cpu=special, default=usual)


def only_if(condition: Array, change: Callable[[_T], _T], value: _T) -> _T:
    """`change(value)` if the condition holds, else `value`.

    A CPU skips the work. An accelerator would have to report the condition to the host first, so
    there both sides are computed.
    """

    def skipping(value: _T) -> _T:
        # Unlike `cond`, a loop that runs once or never leaves its arrays in place.
        def once(carry: tuple[Array, _T]) -> tuple[Array, _T]:
            return ~carry[0], change(carry[1])

        return _shards.while_loop(lambda carry: carry[0], once, (condition, value))[1]

    def selecting(value: _T) -> _T:
        return optax.tree.where(condition, change(value), value)

    return _on_one_cpu(skipping, selecting, value)


def reduce_together(terms: list[Array], combiners: Sequence[Any]) -> list[Array]:
    """The sum of each term, or its maximum where its combiner is `jnp.maximum`. None is negative
    that has its maximum taken.

    XLA on CPU makes a pass over memory for each reduction, unless they are written as one. That
    one is fast and accurate only in short rows.
    """

    def apart(terms: list[Array]) -> list[Array]:
        pairs = zip(terms, combiners, strict=True)
        return [jnp.max(t) if combine is jnp.maximum else jnp.sum(t) for t, combine in pairs]

    def combine_all(a: Any, b: Any) -> list[Array]:
        return [combine(u, v) for combine, u, v in zip(combiners, a, b, strict=True)]

    def in_rows(terms: list[Array]) -> list[Array]:
        zeros = [jnp.zeros((), term.dtype) for term in terms]
        while row := _row_length(terms[0].size):
            terms = jax.lax.reduce([t.reshape(-1, row) for t in terms], zeros, combine_all, (1,))
        return apart(terms)

    return _on_one_cpu(in_rows, apart, terms)


def _row_length(size: int) -> int:
    """A length that divides `size`, or 0 if there is none or nothing is left to reduce."""
    lengths = range(min(size, _LONGEST_ROW), max(min(size, _SHORTEST_ROW), 2) - 1, -1)
    return next((length for length in lengths if size % length == 0), 0)


def computed_once(scalar: Array) -> Array:
    """The same flag, code or number, which XLA must store rather than derive again for each use.

    XLA copies cheap arithmetic into every kernel that needs its result, and a decision has dozens
    of uses. It does not copy a division, whereas on CPU it looks through `optimization_barrier`.
    """
    number = scalar if jnp.issubdtype(scalar.dtype, jnp.floating) else scalar.astype(jnp.float32)
    return (number / jnp.where(number == 0, 2, jnp.ones_like(number))).astype(scalar.dtype)


def in_one_kernel(function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(*inputs)`, which must be plain arithmetic on scalars, as one kernel on a CPU.

    There XLA gives each result a kernel of its own, and a pass has hundreds. Their number sets
    both the time to compile and the time of a small solve.
    """
    if not is_traced(inputs) or _shards.varying_axes(inputs):
        return function(*inputs)
    closed, types = jax.make_jaxpr(function, return_shape=True)(*inputs)
    jaxpr, leaves = closed.jaxpr, [*closed.consts, *jax.tree.leaves(inputs)]
    known = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), leaves, strict=True))
    # The kernel is smaller without inputs that it ignores and outputs that it merely hands on.
    read = {id(v) for equation in jaxpr.eqns for v in equation.invars}
    used = [key for key in known if key in read]
    made = [v for v in jaxpr.outvars if id(v) not in known]

    def compute(scalars: list[Array]) -> list[Array]:
        given = dict(zip(used, scalars, strict=True))
        filled = [given.get(key, 0) for key in known]
        split = len(jaxpr.constvars)
        outputs = jax.core.eval_jaxpr(jaxpr, filled[:split], *filled[split:])
        pairs = zip(jaxpr.outvars, outputs, strict=True)
        return [jnp.asarray(output) for v, output in pairs if id(v) not in known]

    @jax.custom_batching.custom_vmap
    def kernel(scalars: list[Array]) -> list[Array]:
        return _as_reduction(compute, scalars, [v.aval.dtype for v in made])

    @kernel.def_vmap
    def batched(_size: int, is_batched: Any, scalars: list[Array]) -> Any:
        # Separate kernels are vectorised over a batch, which is worth more than their number.
        axes = [0 if flag else None for flag in is_batched[0]]
        return jax.vmap(compute, (axes,))(scalars), [True] * len(made)

    results = iter(_on_one_cpu(kernel, compute, [jnp.asarray(known[key]) for key in used]))
    outputs = (known[id(v)] if id(v) in known else next(results) for v in jaxpr.outvars)
    return jax.tree.unflatten(jax.tree.structure(types), outputs)


def _as_reduction(
    compute: Callable[[list[Array]], list[Array]], scalars: list[Array], result_dtypes: list[Any]
) -> list[Array]:
    """A reduction is the one kind of kernel with many results, so reduce two copies of the inputs.

    Two copies combine to the results, and an empty record changes nothing. So the answer is the
    same in whatever order XLA combines them, and however often it adds the empty one.
    """
    inputs, outputs = _slots(scalar.dtype for scalar in scalars), _slots(result_dtypes)
    blank = {slot: np.zeros((), slot[0]) for slot in [*inputs, *outputs]}

    def combine(left: _Record, right: _Record) -> _Record:
        has_right = right[0] > 0
        has_both = has_right & (left[0] > 0)
        merged = {slot: jax.lax.select(has_right, right[1][slot], left[1][slot]) for slot in blank}
        results = compute([right[1][slot] for slot in inputs])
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
    """Scalars are numbered within their dtype, so that inputs and results share the record."""
    counts: collections.Counter[str] = collections.Counter()
    slots = []
    for dtype in dtypes:
        slots.append((dtype.name, counts[dtype.name]))
        counts[dtype.name] += 1
    return slots
