"""The hints to the compiler change no result."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import rosenbrock, run_python

import jaxcg
from jaxcg._base.xla import reduce_together, split
from jaxcg._tracing.one_kernel import in_one_kernel

NUMBERS = np.array([0.0, -0.0, 1e-300, -2.5, np.inf, np.nan])


def test_one_kernel_gives_the_results_of_the_function():
    def function(a, ignored, count, captured):
        return {"same": a, "sum": a + captured, "flag": a > 0, "next": count + 1, "fixed": 3.0}

    def fused(a, count, captured):
        return in_one_kernel(lambda *rest: function(*rest, captured), a, 2 * a, count)

    count, alone = np.int32(2**30 + 1), jax.jit(fused)
    batch = jax.vmap(alone, (0, None, None))(NUMBERS, count, 1.5)
    for index, a in enumerate(NUMBERS):
        found = alone(a, count, 1.5)
        for key, expected in function(a, None, count, 1.5).items():
            np.testing.assert_array_equal([found[key], batch[key][index]], expected)


@pytest.mark.parametrize("size", [1, 7, 1031, 4096, 3 * 1031])
def test_reductions_together_are_the_reductions_apart(size):
    def both(v):
        return reduce_together([jnp.abs(v), v * v], maxima=1)

    rows = np.random.default_rng(0).normal(size=(2, size))
    expected = np.array([np.abs(rows).max(1), (rows * rows).sum(1)])
    np.testing.assert_allclose(jax.jit(both)(rows[0]), expected[:, 0])
    np.testing.assert_allclose(jax.vmap(both)(rows), expected)
    np.testing.assert_allclose(jax.grad(lambda v: both(v)[1])(rows[0]), 2 * rows[0])


def test_pieces_at_hidden_offsets_are_the_pieces_and_share_a_kernel():
    sizes, whole = (2, *[3] * 12), np.arange(38.0)

    def weighed(whole):
        return [k * piece @ piece for k, piece in enumerate(split(sizes, whole))]

    weights = np.repeat(np.arange(13), sizes)
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda v: sum(weighed(v)))))(whole[None])
    np.testing.assert_array_equal(found[0], weights @ whole**2)
    np.testing.assert_array_equal(found[1][0], 2 * weights * whole)
    assert "dynamic-slice" in jax.jit(weighed).lower(whole).compile().as_text()
    assert "dynamic_slice" not in jax.jit(lambda v: split((3,) * 8, v)).lower(whole[:24]).as_text()


def test_a_cross_section_with_the_compiler_that_users_have():
    """One test of each workaround, solver and layer. The rest of the suite turns XLA's
    optimisations off, for speed."""
    tests = [
        "test_xla.py::test_the_loop_has_few_kernels[auto]",
        "test_xla.py::test_one_kernel_gives_the_results_of_the_function",
        "test_xla.py::test_pieces_at_hidden_offsets_are_the_pieces_and_share_a_kernel",
        "solver/test_resuming.py::test_pieces_give_the_iterates_of_one_run[auto-rosenbrock]",
        "iteration/test_bounds.py::test_updates_keep_the_box_on_minibatches_whatever_the_rounding",
        "solver/test_first_order_stop.py::test_a_heavy_penalty_at_the_start_does_not_excuse_the_other_unknowns",
        "newton/test_small_problems.py::test_a_family_is_solved[calendar-float32-auto]",
        "newton/test_review.py::test_a_flat_valley_between_stiff_walls_is_followed_to_its_end",
        "layers/test_constraints.py::test_problems_that_are_built_around_their_answers[auto-7-float32]",
        "layers/test_l1.py::test_the_lasso_with_a_free_intercept[mls-80]",
    ]
    options = "-q", "--numprocesses=0", "-p", "no:cacheprovider"
    output = run_python(
        "-m", "pytest", *options, *(f"tests/{test}" for test in tests), XLA_FLAGS=""
    )
    assert int(re.search(r"(\d+) passed", output)[1]) >= len(tests) - 1  # Old JAX skips the first.


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="older XLA fuses less into a reduction")
@pytest.mark.parametrize("method", ["mls", "auto"])
def test_the_loop_has_few_kernels(method):
    """The time to compile follows their number, which is over 110 with nothing fused."""
    solve = jax.jit(lambda x: jaxcg.minimize(rosenbrock, x, method=method, tol=1e-6).x)
    assert 0 < solve.lower(jnp.zeros(8)).compile().as_text().count(" fusion(") < 60
