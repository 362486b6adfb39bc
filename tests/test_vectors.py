"""Operations on vectors that no solve would show to be wrong."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg._base import vectors, xla


def test_each_bit_of_the_hash_looks_random_along_every_axis_and_over_seeds():
    hashes = np.array([vectors.scrambled_index(jnp.zeros((64, 64)), seed) for seed in (0, 1000)])
    signs = (hashes[..., None] >> np.arange(16) & 1) * 2 - 1
    assert np.abs(signs.mean((0, 1, 2))).max() < 0.05
    for axis, shift in [(0, 1), (1, 1), (2, 1), (2, 2)]:
        assert np.abs(np.mean(signs * np.roll(signs, shift, axis), (0, 1, 2))).max() < 0.06


def test_random_numbers_differ_from_their_neighbours_and_between_leaves():
    first, second = np.array(vectors.random_like([jnp.ones(2000)] * 2, jnp.int32(0)))
    sizes = np.abs(first)
    np.testing.assert_allclose(np.quantile(sizes, [0, 0.5, 1]), [0.1, 0.55, 1], atol=0.005)
    assert np.abs(np.diff(sizes)).min() > 0.3
    other = vectors.random_like([jnp.ones(2000)], jnp.int32(1))[0]
    for numbers in (second, other, np.roll(other, 1), np.roll(first, 1), np.ones(2000)):
        assert abs(np.mean(np.sign(first * numbers))) < 0.08


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_rounding_at_random_has_no_bias(dtype):
    spacing = float(jnp.finfo(dtype).eps)
    move = jnp.full(4000, 0.3 * spacing, "float32")
    (moved,) = vectors.add_unbiased([jnp.ones(4000, dtype)], [move], jnp.int32(5))
    steps = (np.asarray(moved, float) - 1) / spacing
    assert set(steps) == {0, 1} and steps.mean() == pytest.approx(0.3, abs=0.03)


def test_norms_and_sizes_go_over_all_leaves():
    vector = [jnp.array([3 + 4j]), jnp.array([-12.0, 0], "float32")]
    assert [vectors.norm(vector, order) for order in (1, 2, np.inf)] == [17, 13, 12]
    assert vectors.dot(vector, vector) == 169 and vectors.real_size(vector) == 4


def test_the_rows_of_a_reduction_divide_it():
    lengths = [xla._row_length(size) for size in (1, 2, 15, 4096, 15 * 1031, 16 * 1031)]
    assert lengths == [None, 2, 15, 1024, None, 16]
