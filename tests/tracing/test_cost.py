"""The cost of an objective by hand, and the thresholds of `auto`, the packing and the grids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg._problem import options
from jaxcg._problem.packing import Packing
from jaxcg._scale.choice import by_trace
from jaxcg._scale.hierarchy import Diagonal
from jaxcg._scale.pyramid import Pyramid
from jaxcg._tracing.cost import cost, known_size
from jaxcg._tracing.grids import long_axes
from jaxcg._tracing.staging import stage
from jaxcg.methods import LBFGS, MLS
from jaxcg.methods._automatic import by_cost, by_size
from jaxcg.methods._dense import DenseBFGS
from jaxcg.methods._self_scaled import SSBroyden

lax, ROWS = jax.lax, np.zeros((2, 1), "int32")
PICK, PUT = (
    lax.GatherDimensionNumbers((1,), (0,), (0,)),
    lax.ScatterDimensionNumbers((1,), (0,), (0,)),
)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a: -a, 256 / 4),
        (lambda a: jnp.exp(jnp.sin(a)).reshape(-1), 256 * 19),
        (jnp.sum, 256),
        (lambda a: a[:2], 32 / 4),
        (lambda a: lax.gather(a, ROWS, PICK, (1, 16)), 32 * 4),
        (lambda a: lax.scatter_add(a, ROWS, np.ones((2, 16)), PUT), 32 * 4 + 256),
        (lambda a: a @ np.ones((16, 30)), 0.15 * 16 * 480),
        (lambda a: a.reshape(8, 32) @ np.ones((32, 30)), 0.15 * 32 * 240),
        (lambda a: a @ np.ones(16), 256),
        (lambda a: lax.linalg.triangular_solve(*[a.reshape(4, 8, 8)] * 2), 0.15 * 256 * 8),
        (
            lambda a: lax.conv(np.ones((1, 2, 9, 19)), a.reshape(4, 2, 4, 8), (1, 1), "VALID"),
            2764.8,
        ),
        (lambda a: lax.fft(a.astype(complex), "fft", (16,)), 256 * 8),
        (lambda a: lax.scan(lambda v, _: (-v, None), a, length=3)[0], 3 * 564),
        (lambda a: lax.while_loop(lambda _: True, jnp.negative, a), 50 * 564),
        (lambda a: lax.cond(True, jnp.exp, jnp.negative, a), 1024),
        (lambda a: jax.pure_callback(abs, a, a), 1e6 + 50 * 256),
    ],
)
def test_the_cost_of_an_operation(function, expected):
    assert cost(stage(function, np.zeros((16, 16)))) == pytest.approx(expected)


def test_an_open_dimension_counts_as_a_thousand():
    assert known_size(*jax.export.symbolic_shape("n, 3")) == 3000


@pytest.mark.parametrize(
    ("n", "per_unknown", "problems", "method"),
    [
        (200, 1, 625, DenseBFGS()),
        (200, 1, 626, LBFGS(20)),
        (20, 1, 10**9, DenseBFGS()),
        (21, 1, 10**9, LBFGS(5)),
        (201, 803, 1, LBFGS(20)),
        (201, 804, 1, SSBroyden()),
        (3000, 10**6, 5, SSBroyden()),
        (3000, 10**6, 6, LBFGS(20)),
        (3001, 10**6, 1, LBFGS(20)),
        (20_000, 1, 125, LBFGS(10)),
        (20_001, 4.9, 1, MLS()),
        (100_000, 5, 1, LBFGS(5)),
        (100_001, 39, 1, LBFGS(5)),
        (100_001, 40, 1, LBFGS(10)),
    ],
)
def test_what_auto_picks(n, per_unknown, problems, method):
    assert by_cost(n, n * per_unknown, problems) == method
    assert by_size(20_000) == LBFGS(20)


def leaves(*shapes):
    return [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]


def test_a_few_leaves_that_may_be_grids_stay_apart():
    def joined(*sizes):
        return len(Packing.by_size(leaves((1,), *zip(sizes))).groups[0]) - 1

    assert (joined(4095), joined(4096)) == (1, 0)
    assert (joined(*[16384] * 4, 16385), joined(*[16384] * 5, 16385)) == (0, 5)


def test_short_axes_hold_components():
    assert long_axes((9, 8, 9)) == (-3, -1) and long_axes((8,)) == ()


@pytest.mark.parametrize(("side", "shift"), [(1000, 32), (80, 20)])
def test_slices_that_are_far_apart_are_no_neighbours(side, shift):
    x = leaves((side, 70))

    def axes(k):
        staged = stage(lambda x: x[0][k:] - x[0][:-k], x)
        return by_trace(staged, x, Packing.apart(x)).of_leaves

    assert (axes(shift), axes(shift + 1)) == ((Pyramid((side, 70), (-2,)),), (Diagonal(),))


def test_the_budgets_and_the_history_that_are_not_given():
    assert options.as_budgets(None, None) == (100_000, None)
    assert options.as_budgets(None, 1) == options.as_budgets(np.inf, 1) == (2**30, 1)
    rows = [options.history_rows(*given) for given in [(True, None), (True, 9), (False, 9), (3, 9)]]
    assert rows == [4096, 10, 0, 3]
    assert (
        options.as_tolerance(0.5, np.dtype("float32"))
        == 0.5
        > options.as_tolerance(0, np.dtype(float))
    )
