"""Arithmetic on vectors, which are lists of arrays called *leaves*.

Each function goes leaf by leaf, so that each leaf keeps its own sharding. A complex leaf counts as
twice as many real unknowns: inner products take the real part.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcg._base.constants import SEED_STEP, SMALLEST_RANDOM_ENTRY
from jaxcg._base.xla import combined, reduce_together

Vector = list[Array]
LARGEST_COUNT = jnp.iinfo(jnp.int32).max
"""The largest number that a counter can hold, and so a limit that is never reached."""

# 2³² over the golden ratio, as an int32.
_HASH_FACTOR = -1640531527


class Sums(NamedTuple):
    """The inner products and norms that are taken at each new gradient `g`.

    `d` is the direction of the line, `y` is `g` minus the gradient at the line's start, and `P` is
    the preconditioner or the learned scale. A field is None in a solve that has no use for it.
    """

    gd: Array
    """`g·d`, the slope along the line."""
    gg: Array
    """`g·Pg`"""
    yg: Array
    """`y·Pg`"""
    gy: Array
    """`g·Py`, which differs from `yg` only if `P` changes from point to point."""
    yy: Array
    """`y·Py`"""
    norm: Array
    """The norm of `g` itself, projected if there are bounds, for the stopping test."""
    plain_gg: Array | None = None
    """`g·g`, without `P`. It is taken only if `P` is learned."""
    xy: Array | None = None
    """`Σ|x||y|` at the new point `x`, for the default stop."""
    largest_x: Array | None = None
    """`max|x|`, for the default stop."""
    inverse_breakpoint: Array | None = None
    """With bounds, the inverse of the step at which the path `clip(x + αd)` first meets one."""
    released: Array | None = None
    """With bounds, `g·g` over the entries that a bound held at the line's start."""


def working_dtype(dtype: Any) -> Any:
    """Return the dtype of a leaf's gradients and directions, which is float32 at the least."""
    return dtype if jnp.finfo(dtype).bits >= 32 else jnp.dtype(jnp.float32)


def scalar_dtype(vector: Vector) -> Any:
    """Return the dtype of steps and inner products: float64 if any leaf is double, else float32."""
    is_double = any(jnp.finfo(leaf.dtype).bits > 32 for leaf in vector)
    return jnp.dtype(jnp.float64 if is_double else jnp.float32)


def real_size(vector: Vector) -> int:
    """Return the number of real unknowns."""
    return sum(leaf.size * (2 if jnp.iscomplexobj(leaf) else 1) for leaf in vector)


def widen(vector: Vector) -> Vector:
    """Return the vector with each leaf in its `working_dtype`."""
    return [leaf.astype(working_dtype(leaf.dtype)) for leaf in vector]


def cast_like(vector: Vector, like: Vector) -> Vector:
    return [leaf.astype(other.dtype) for leaf, other in zip(vector, like, strict=True)]


def conjugate(vector: Vector) -> Vector:
    return [jnp.conj(leaf) if jnp.iscomplexobj(leaf) else leaf for leaf in vector]


def zeros_like(vector: Vector) -> Vector:
    """Return zeros in the working dtypes, but NaN where an entry is not finite.

    They are computed from the leaves, so that they are sharded as the leaves are.
    """
    return [leaf * 0 for leaf in widen(vector)]


def where(condition: Array, a: Vector, b: Vector) -> Vector:
    return [jnp.where(condition, u, v) for u, v in zip(a, b, strict=True)]


def scale(factor: Array, vector: Vector) -> Vector:
    return [_as_factor(factor, leaf) * leaf for leaf in vector]


def are_equal(a: Vector, b: Vector) -> Array:
    return functools.reduce(operator.and_, (jnp.all(u == v) for u, v in zip(a, b, strict=True)))


def negative(vector: Vector) -> Vector:
    return [-leaf for leaf in vector]


def multiply(a: Vector, b: Vector) -> Vector:
    return [u * v for u, v in zip(a, b, strict=True)]


def add(a: Vector, b: Vector) -> Vector:
    return [u + v for u, v in zip(a, b, strict=True)]


def subtract(a: Vector, b: Vector) -> Vector:
    return [u - v for u, v in zip(a, b, strict=True)]


def add_scaled(a: Vector, factor: Array, b: Vector) -> Vector:
    """Return `a + factor·b`, computed in the precision of `b` and rounded to that of `a`."""
    return [
        (u.astype(v.dtype) + v).astype(u.dtype) for u, v in zip(a, scale(factor, b), strict=True)
    ]


def add_unbiased(x: Vector, displacement: Vector, seed: Array) -> Vector:
    """Return `x + displacement`, with stochastic rounding of half-precision entries.

    Such an entry is rounded up or down at random, so that moves which are too small for it add up
    all the same.
    """

    def of_leaf(leaf: Array, move: Array) -> Array:
        exact = leaf.astype(move.dtype) + move
        if leaf.dtype == move.dtype:
            return exact
        # Noise in the bits that will be cut off carries into the others with the right probability.
        lost = 2 ** (jnp.finfo(jnp.float32).nmant - jnp.finfo(leaf.dtype).nmant) - 1
        noise = scrambled_index(leaf[None], seed)[0] & lost
        bits = jax.lax.bitcast_convert_type(exact, jnp.int32) + noise
        return jax.lax.bitcast_convert_type(bits & ~lost, jnp.float32).astype(leaf.dtype)

    return list(map(of_leaf, x, displacement))


def total(terms: Vector) -> Array:
    """Return the sum of all entries."""
    dtype = scalar_dtype(terms)
    return functools.reduce(operator.add, (jnp.sum(term).astype(dtype) for term in terms))


def dot(a: Vector, b: Vector) -> Array:
    return reduce(([product(u, v)] for u, v in zip(a, b, strict=True)), scalar_dtype(a))[0]


def norm(vector: Vector, order: float) -> Array:
    if order == jnp.inf:
        return reduce(([jnp.abs(leaf)] for leaf in vector), scalar_dtype(vector), maxima=1)[0]
    return total([jnp.abs(leaf) ** order for leaf in vector]) ** (1 / order)


def sums(
    products: dict[str, tuple[Vector, Vector]],
    largest: dict[str, Vector],
    measured: Vector,
    order: float,
) -> Sums:
    """Return the named inner products and max-norms, and the norm of `measured`.

    All are taken in one pass over memory. The keys of `products` and `largest` are fields of
    `Sums`, and `gy` is the same as `yg` unless it is among them. `order` is that of the norm.
    """
    is_max, dtype = order == jnp.inf, scalar_dtype(measured)

    def terms(index: int) -> list[Array]:
        size = jnp.abs(measured[index]) if is_max else jnp.abs(measured[index]) ** order
        sizes = (jnp.abs(v[index]) for v in largest.values())
        return [*sizes, size, *(product(u[index], v[index]) for u, v in products.values())]

    totals = reduce(map(terms, range(len(measured))), dtype, maxima=len(largest) + is_max)
    named = dict(zip([*largest, "norm", *products], totals, strict=True))
    norm = named["norm"] if is_max else named["norm"] ** (1 / order)
    return Sums(**{"gy": named["yg"]} | named | {"norm": norm})


def reduce(terms_by_leaf: Iterable[list[Array]], dtype: Any, maxima: int = 0) -> list[Array]:
    """Return each term's sum over all leaves, or for the first `maxima` terms its maximum.

    Each leaf gives a list of terms of one shape, which are reduced in one pass over memory.
    """
    totals: list[Array] = []
    for terms in terms_by_leaf:
        parts = [part.astype(dtype) for part in reduce_together(terms, maxima)]
        totals = combined(maxima, totals, parts) or parts
    return totals


def set_row(rows: Vector, index: Array, vector: Vector, when: Array) -> Vector:
    """Return `rows` with `vector` as its row `index` if `when` is true, and otherwise unchanged.

    `rows` holds a stack of vectors along each leaf's first axis.
    """

    def set_leaf(stack: Array, leaf: Array) -> Array:
        row = jnp.where(when, leaf, jax.lax.dynamic_index_in_dim(stack, index, keepdims=False))
        return jax.lax.dynamic_update_index_in_dim(stack, row, index, 0)

    return list(map(set_leaf, rows, vector))


def row_products(rows: Vector, vector: Vector) -> Array:
    """Return the inner product of `vector` with each of the stacked vectors in `rows`."""

    def of_leaf(stack: Array, leaf: Array) -> Array:
        # The matrix product is several times faster, but explicit mesh axes refuse it.
        if not any(jax.typeof(leaf).sharding.spec):
            return jnp.tensordot(stack, jnp.conj(leaf), leaf.ndim, precision="highest").real
        return jnp.sum(product(stack, leaf[None]), axis=tuple(range(1, stack.ndim)))

    dtype = scalar_dtype(vector)
    return functools.reduce(operator.add, (p.astype(dtype) for p in map(of_leaf, rows, vector)))


def add_rows(vector: Vector, weights: Array, rows: Vector) -> Vector:
    """Return `vector` plus the weighted sum of the stacked vectors in `rows`."""
    return [
        leaf + jnp.tensordot(_as_factor(weights, leaf), stack, 1, precision="highest")
        for leaf, stack in zip(vector, rows, strict=True)
    ]


def parts(vector: Vector) -> Vector:
    """Return real leaves. A complex one gets a leading axis for its real and imaginary parts."""
    return [jnp.stack([v.real, v.imag]) if jnp.iscomplexobj(v) else v for v in vector]


def from_parts(vector: Vector, like: Vector) -> Vector:
    """Undo `parts` or `to_real`, to give leaves with the dtypes of `like`."""
    return [
        (jax.lax.complex(leaf[0], leaf[1]) if jnp.iscomplexobj(other) else leaf).astype(other.dtype)
        for leaf, other in zip(vector, like, strict=True)
    ]


def to_real(vector: Vector) -> Vector:
    """Return `parts(vector)` with all leaves in one dtype."""
    return [part.astype(scalar_dtype(vector)) for part in parts(vector)]


def join(vector: Vector) -> tuple[Array, Callable[[Array], Vector]]:
    """Return the vector as one flat real array, and a function that turns such an array back.

    The array is whole on every device. It serves the methods that keep a matrix.
    """
    flat, unravel = ravel_pytree(to_real([placed_as(leaf, None) for leaf in vector]))
    return flat, lambda flat: list(map(placed_as, from_parts(unravel(flat), vector), vector))


def placed_as(leaf: Array, other: Array | None) -> Array:
    """Return `leaf` split over explicit mesh axes as `other` is, or not at all if that is None."""
    own = jax.typeof(leaf).sharding
    wanted = own.update(spec=jax.P()) if other is None else jax.typeof(other).sharding
    return jax.sharding.reshard(leaf, wanted) if any(own.spec) or any(wanted.spec) else leaf


def scrambled_index(leaf: Array, seed: Any = 0) -> Array:
    """Return an int32 for each entry that looks random, from a hash of its position and `seed`."""
    mixed = jnp.full((1,) * leaf.ndim, seed, jnp.int32)
    for axis, size in enumerate(leaf.shape):
        shape = [size if other == axis else 1 for other in range(leaf.ndim)]
        mixed = (mixed + 1 + jax.lax.broadcasted_iota(jnp.int32, shape, axis)) * _HASH_FACTOR
        mixed = (mixed ^ (mixed >> 15)) * _HASH_FACTOR
    return mixed ^ (mixed >> 13)


def random_like(vector: Vector, seed: Array) -> Vector:
    """Return numbers of random sign and of size up to one, which are the same in every run.

    The sizes step by the golden ratio, so that no two entries that are near each other are alike.
    """
    leaves, count = [], (seed + 1) * SEED_STEP
    for leaf in vector:
        index = count + jnp.arange(leaf.size, dtype=jnp.int32).reshape(leaf.shape)
        top_ten_bits = ((index * _HASH_FACTOR >> 22) & 1023).astype(leaf.dtype)
        size = SMALLEST_RANDOM_ENTRY + (1 - SMALLEST_RANDOM_ENTRY) / 1024 * top_ten_bits
        leaves.append(jnp.where(scrambled_index(leaf, count) & 1024 > 0, size, -size) + 0 * leaf)
        count += leaf.size % LARGEST_COUNT
    return leaves


def times(a: Array, b: Array) -> Array:
    """Return `a @ b` in full precision.

    If either has one axis it is written as a sum, which XLA fuses with the operations around it.
    """
    if b.ndim == 1:
        return jnp.sum(a * jnp.broadcast_to(b, a.shape), axis=-1)
    if a.ndim == 1:
        return jnp.sum(a[:, None] * b, axis=0)
    return jnp.matmul(a, b, precision="highest")


def product(u: Array, v: Array) -> Array:
    """Return the terms of the real inner product of two leaves, entry by entry."""
    # Multiply and sum rather than `vdot`, which an accelerator computes in reduced precision.
    if jnp.iscomplexobj(u):
        return u.real * v.real + u.imag * v.imag
    return u * v


def squared(leaf: Array) -> Array:
    """Return the squared magnitude of each entry."""
    return product(leaf, leaf)


def _as_factor(factor: Array, leaf: Array) -> Array:
    return jnp.asarray(factor).astype(leaf.dtype)
