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
from jax import Array
from jax.extend.core import Literal, Primitive
from jax.interpreters import ad, batching, mlir

from jaxcg import _shards
from jaxcg._problem.staging import is_traced

# Longer rows lose accuracy in float32, and shorter ones leave too much for the next round.
_SHORTEST_ROW, _LONGEST_ROW = 16, 1024

# Smaller arrays fit the cache, and the loop over blocks would only add to the time to compile.
_LEAST_FOR_BLOCKS = 2**18
# Storing a scalar costs a kernel, which deriving it this many times costs too.
_MANY_USES = 4

_T = TypeVar("_T")
_Flat = Callable[..., list[Array]]
_Slot = tuple[str, int]
_Record = tuple[Any, dict[_Slot, Any]]
"""How many copies of the inputs it stands for, and its scalars."""


# `lax.platform_dependent` would do, but it traces both forms and leaves a conditional behind.
_by_platform = Primitive("jaxcg_by_platform")
_by_platform.multiple_results = True
_by_platform.def_impl(lambda *arrays, usual, **_: usual(*arrays))
_by_platform.def_abstract_eval(lambda *_, types, **__: list(types))


def _lowering(platform: str | None) -> Any:
    def form(*arrays: Array, usual: _Flat, special: Any, **_: Any) -> list[Array]:
        return dict(special).get(platform, usual)(*arrays)

    return mlir.lower_fun(form)


def _batched(arrays: Any, axes: Any, *, usual: _Flat, special: Any, types: Any) -> Any:
    return jax.vmap(dict(special).get("batch", usual), tuple(axes))(*arrays), [0] * len(types)


def _differentiated(arrays: Any, tangents: Any, *, usual: _Flat, **_: Any) -> Any:
    return jax.jvp(usual, tuple(arrays), tuple(map(ad.instantiate_zeros, tangents)))


for _platform in (None, "cpu", "cuda"):
    mlir.register_lowering(_by_platform, _lowering(_platform), platform=_platform)
batching.primitive_batchers[_by_platform] = _batched
ad.primitive_jvps[_by_platform] = _differentiated


def _is_plain(*trees: Any) -> bool:
    """Whether these are traced, and on one device. A special form could cut across a sharding."""
    may_be_spread = jax.device_count() > 1
    is_on_mesh = any(not jax.typeof(leaf).sharding.mesh.empty for leaf in jax.tree.leaves(trees))
    return is_traced(trees) and not (may_be_spread or is_on_mesh or _shards.varying_axes(trees))


def _choose(
    usual: _Flat, arrays: Sequence[Any], like: Sequence[Any], **special: _Flat
) -> list[Array]:
    """`usual(*arrays)`, or the form named for the platform. None may close over a traced value."""
    types = tuple(jax.core.ShapedArray(kind.shape, kind.dtype) for kind in like)
    forms = {"usual": usual, "special": tuple(special.items())}
    return _by_platform.bind(*map(jnp.asarray, arrays), **forms, types=types)


def skipped_unless(
    matters: Array, change: Callable[[_T], _T], value: _T, flag: Array
) -> tuple[_T, Array]:
    """`change(value)`, which must leave `value` as it is unless it `matters`.

    A CPU then skips the work. An accelerator would first have to report the condition to the host.
    `flag` comes back as it is. Whatever reads it waits for the change, and so can overwrite what
    the change has read, of which XLA would otherwise make a copy.
    """
    if not _is_plain(matters, value):
        return change(value), flag
    closed, leaves = jax.make_jaxpr(change)(value), jax.tree.leaves(value)
    jaxpr, split = closed.jaxpr, len(closed.consts)

    def always(_: Array, flag: Array, *arrays: Array) -> list[Array]:
        return [flag, *jax.core.eval_jaxpr(jaxpr, list(arrays[:split]), *arrays[split:])]

    def skipping(matters: Array, flag: Array, *arrays: Array) -> list[Array]:
        # Unlike `cond`, a loop that runs once or never leaves its arrays in place.
        def once(carry: list[Array]) -> list[Array]:
            changed = always(carry[0], _computed_once(carry[1]), *arrays[:split], *carry[2:])
            return [jnp.bool_(False), *changed]

        return jax.lax.while_loop(lambda c: c[0], once, [matters, flag, *arrays[split:]])[1:]

    arrays, like = [matters, flag, *closed.consts, *leaves], [flag, *leaves]
    is_plain = _is_plain(arrays) and not jaxpr.effects
    flag, *results = _choose(always, arrays, like, cpu=skipping) if is_plain else always(*arrays)
    return jax.tree.unflatten(jax.tree.structure(value), results), flag


def overwritten(function: _Flat, count: int, *arrays: Array) -> list[Array]:
    """New values for the first `count` of `arrays`, from a `function` that works entry by entry.

    A CPU kernel has one result, so each intermediate that two results share takes a whole array.
    Block by block they stay in the cache.
    """
    size = max(array.size for array in arrays)
    rows = _row_length(size)
    if not _is_plain(arrays) or size < _LEAST_FOR_BLOCKS or not rows:
        return function(*arrays)

    def by_blocks(*arrays: Array) -> list[Array]:
        blocks = [a.reshape(rows, -1) if a.size == size else a for a in arrays]

        def one(row: Array, targets: list[Array]) -> list[Array]:
            inputs = [a[row] if a.size == size else a for a in [*targets, *blocks[count:]]]
            new = _all_before_any(function(*inputs))
            return [
                jax.lax.dynamic_update_index_in_dim(t, n, row, 0)
                for t, n in zip(targets, new, strict=True)
            ]

        return [t.reshape(arrays[0].shape) for t in jax.lax.fori_loop(0, rows, one, blocks[:count])]

    return _choose(function, arrays, arrays[:count], cpu=by_blocks)


def _all_before_any(blocks: list[Array]) -> list[Array]:
    """By way of one stored array, so that nothing is overwritten while it is still to be read."""
    return list(_computed_once(jnp.stack(blocks)))


def reduce_together(terms: list[Array], combiners: Sequence[Any]) -> list[Array]:
    """The sum of each term, or its maximum where its combiner is `jnp.maximum`. None is negative
    that has its maximum taken.

    Unless they are written as one, each reduction takes a pass over memory on a CPU, and a kernel
    on a GPU. On a CPU that one is fast and accurate only in short rows.
    """

    def apart(*terms: Array) -> list[Array]:
        pairs = zip(terms, combiners, strict=True)
        return [jnp.max(t) if combine is jnp.maximum else jnp.sum(t) for t, combine in pairs]

    def combine_all(a: Any, b: Any) -> list[Array]:
        return [combine(u, v) for combine, u, v in zip(combiners, a, b, strict=True)]

    def at_once(*terms: Array) -> list[Array]:
        zeros = [jnp.zeros((), term.dtype) for term in terms]
        return jax.lax.reduce(list(terms), zeros, combine_all, range(terms[0].ndim))

    def in_rows(*terms: Any) -> list[Array]:
        zeros = [jnp.zeros((), term.dtype) for term in terms]
        while row := _row_length(terms[0].size):
            terms = jax.lax.reduce([t.reshape(-1, row) for t in terms], zeros, combine_all, (1,))
        return apart(*terms)

    if not _is_plain(terms):
        return apart(*terms)
    return _choose(
        apart,
        terms,
        [np.zeros((), t.dtype) for t in terms],
        cpu=in_rows,
        cuda=at_once,
        batch=in_rows,
    )


def _row_length(size: int) -> int:
    """A length that divides `size`, or 0 if there is none or nothing is left to reduce."""
    lengths = range(min(size, _LONGEST_ROW), max(min(size, _SHORTEST_ROW), 2) - 1, -1)
    return next((length for length in lengths if size % length == 0), 0)


def _computed_once(scalar: Array) -> Array:
    """The same flag, code or number, which XLA must store rather than derive again for each use.

    XLA copies cheap arithmetic into every kernel that needs its result, and a decision has dozens
    of uses. It does not copy a division, whereas on CPU it looks through `optimization_barrier`.
    """
    number = scalar if jnp.issubdtype(scalar.dtype, jnp.floating) else scalar.astype(jnp.float32)
    return (number / jnp.where(number == 0, 2, jnp.ones_like(number))).astype(scalar.dtype)


def in_one_kernel(function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(*inputs)`, which must be plain arithmetic on scalars, as one kernel.

    XLA otherwise gives each result a kernel of its own, and a pass has hundreds. Their number sets
    both the time to compile and the time of a small solve.
    """
    if not _is_plain(inputs):
        return function(*inputs)
    closed, types = jax.make_jaxpr(function, return_shape=True)(*inputs)
    jaxpr, leaves = closed.jaxpr, [*closed.consts, *jax.tree.leaves(inputs)]
    known = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), leaves, strict=True))
    # The kernel is smaller without inputs that it ignores and outputs that it merely hands on.
    read = {id(v) for equation in jaxpr.eqns for v in equation.invars}
    used = [key for key in known if key in read]
    keys = list(known)  # The kernel outlives this trace, so it must not hold its values.
    made = [v for v in jaxpr.outvars if id(v) not in known]

    def compute(*scalars: Array) -> list[Array]:
        given = dict(zip(used, scalars, strict=True))
        filled = [given.get(key, 0) for key in keys]
        split = len(jaxpr.constvars)
        outputs = jax.core.eval_jaxpr(jaxpr, filled[:split], *filled[split:])
        pairs = zip(jaxpr.outvars, outputs, strict=True)
        return [jnp.asarray(output) for v, output in pairs if id(v) not in keys]

    def separate(*scalars: Array) -> list[Array]:
        # Separate kernels are vectorised over a batch, which is worth more than their number.
        given = dict(zip(used, scalars, strict=True))
        return _storing_shared(jaxpr, given, made)

    def kernel(*scalars: Array) -> list[Array]:
        return _as_reduction(compute, scalars, [v.aval.dtype for v in made])

    results = iter(
        _choose(
            compute,
            [known[key] for key in used],
            [v.aval for v in made],
            cpu=kernel,
            batch=separate,
        )
    )
    outputs = (known[id(v)] if id(v) in known else next(results) for v in jaxpr.outvars)
    return jax.tree.unflatten(jax.tree.structure(types), outputs)


def _storing_shared(jaxpr: Any, inputs: dict[int, Array], wanted: list[Any]) -> list[Array]:
    """Evaluate `jaxpr` so that its results, and whatever has many uses, are computed once."""
    uses = collections.Counter(id(v) for equation in jaxpr.eqns for v in equation.invars)
    values, outputs = dict(inputs), set(map(id, wanted))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[id(atom)]

    for equation in jaxpr.eqns:
        results = equation.primitive.bind(*map(read, equation.invars), **equation.params)
        results = results if equation.primitive.multiple_results else [results]
        for v, result in zip(equation.outvars, results, strict=True):
            is_shared = uses[id(v)] >= _MANY_USES or id(v) in outputs
            values[id(v)] = _computed_once(result) if is_shared else result
    return [jnp.asarray(read(v)) for v in wanted]


def _as_reduction(
    compute: _Flat, scalars: Sequence[Array], result_dtypes: list[Any]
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
    """Scalars are numbered within their dtype, so that inputs and results share the record."""
    counts: collections.Counter[str] = collections.Counter()
    slots = []
    for dtype in dtypes:
        slots.append((dtype.name, counts[dtype.name]))
        counts[dtype.name] += 1
    return slots
