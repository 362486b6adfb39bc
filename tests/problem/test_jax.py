"""Transformations, dtypes, pytrees and compilation."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import SEARCHES, rosenbrock, run_python

import jaxcg
from jaxcg import Status
from jaxcg._tracing import staging

# One for each way of keeping vectors: none, a third term, secant pairs, a matrix, a best point.
KINDS = ("mls", "tths", "lbfgs", "auto", "bb")
TARGET = 1.0


def bowl(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


@pytest.mark.parametrize("method", ["mls", "auto"])
def test_one_nan_problem_in_a_batch(method, capfd):
    centres = jnp.array([[1.0, 2], [jnp.nan, 0], [-3, 0.5]])
    result = jax.vmap(lambda c: jaxcg.minimize(bowl, jnp.zeros(2), c, method=method))(centres)
    assert result.status.tolist() == [Status.CONVERGED, Status.NONFINITE_VALUE, Status.CONVERGED]
    np.testing.assert_allclose(result.x[::2], centres[::2], atol=1e-6)
    assert "not finite" in result.message[1]
    assert "[ True False  True]" in repr(result)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("method", "dtypes"),
    [
        *((method, ("float32", "float64", "complex64")) for method in ("auto", "lbfgs")),
        *((method, ("bfloat16", "float16", "float32")) for method in ("auto", "bb")),
    ],
)
def test_each_leaf_keeps_its_dtype(method, dtypes):
    def loss(leaves):
        wide = [x.astype(jnp.promote_types(x.dtype, "float32")) for x in leaves]
        return sum(k * jnp.sum(jnp.abs(x - k) ** 2) for k, x in enumerate(wide, 1))

    result = jaxcg.minimize(loss, [jnp.zeros(3, dtype) for dtype in dtypes], method=method)
    assert result.success
    assert tuple(x.dtype for x in result.x) == tuple(g.dtype for g in result.jac) == dtypes
    for k, x in enumerate(result.x, 1):
        np.testing.assert_allclose(np.asarray(x, complex), k, rtol=2e-2)


@pytest.mark.parametrize("search", SEARCHES)
def test_nothing_is_promoted_implicitly(search):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for method in KINDS if search == "wolfe" else ["mls"]:
            types = jax.eval_shape(
                lambda x, method=method: jaxcg.minimize(
                    rosenbrock, x, method=method, line_search=search, history=True
                ),
                jnp.zeros(2, "float32"),
            )
            assert "float64" not in {leaf.dtype.name for leaf in jax.tree.leaves(types)}


@pytest.mark.parametrize("method", ["tths", "lbfgs", "auto"])
def test_complex_parameters_move_as_their_parts_do(method):
    matrix = np.random.default_rng(0).normal(size=(6, 3, 2)) @ [1, 1j]

    def loss(z):
        return jnp.sum(jnp.abs(matrix @ z - 1j) ** 2) + jnp.sum(jnp.abs(z) ** 4)

    options = {"method": method, "maxiter": 6, "tol": 0}
    whole = jaxcg.minimize(loss, jnp.ones(3) + 1j, **options)
    parts = jaxcg.minimize(lambda x: loss(x[0] + 1j * x[1]), jnp.ones((2, 3)), **options)
    np.testing.assert_allclose(whole.x, parts.x[0] + 1j * parts.x[1], atol=1e-10)
    np.testing.assert_allclose(whole.jac, jax.grad(loss)(whole.x), atol=1e-10)


def test_odd_leaves_and_static_arguments():
    def loss(p, kind, power, shape, settings):
        assert (kind, p["none"], p["empty"].shape) == ("square", None, (0, 2))
        misfit = (p["matrix"] - jnp.ones(shape)) ** power
        return settings["reduce"](misfit) + (p["scalar"] - settings["centre"]) ** 2

    x0 = {"none": None, "empty": np.zeros((0, 2)), "scalar": 3, "matrix": np.zeros((2, 3), int)}
    args = ("square", 2, (2, 3), {"reduce": jnp.sum, "centre": -1.0})
    result = jaxcg.minimize(loss, x0, args)
    assert jax.tree.structure(result.x) == jax.tree.structure(result.jac) == jax.tree.structure(x0)
    np.testing.assert_allclose(result.x["matrix"], 1, atol=1e-6)
    np.testing.assert_allclose(result.x["scalar"], -1, atol=1e-6)


def test_a_sweep_over_args_compiles_once(compilations):
    jaxcg.minimize(bowl, [0, 0], (0.5,))
    compilations.clear()
    answers = [np.asarray(jaxcg.minimize(bowl, [0, 0], (centre,)).x) for centre in (1.0, 2.0)]
    assert not compilations
    np.testing.assert_allclose(answers, [[1, 1], [2, 2]], atol=1e-6)


def test_a_changed_global_is_seen(monkeypatch):
    array = np.zeros(2)

    def loss(x):
        return bowl(x, TARGET + array)

    np.testing.assert_allclose(jaxcg.minimize(loss, [0, 0]).x, 1, atol=1e-6)
    monkeypatch.setitem(globals(), "TARGET", 2.0)
    np.testing.assert_allclose(jaxcg.minimize(loss, [0, 0]).x, 2, atol=1e-6)
    array += 1
    np.testing.assert_allclose(jaxcg.minimize(loss, [0, 0]).x, 3, atol=1e-6)


def test_fresh_closures_share_a_program_and_are_freed(compilations):
    def solve(k):
        centre = jnp.asarray(np.full(2, k / 100))
        result = jaxcg.minimize(lambda x: bowl(x, centre), [0, 0])
        np.testing.assert_allclose(result.x, k / 100, atol=1e-6)
        return weakref.ref(centre)

    solve(1)
    compilations.clear()
    references = [solve(k) for k in range(2, 60)]
    gc.collect()
    assert not compilations
    assert sum(reference() is not None for reference in references) <= 1


def test_programs_that_differ_are_not_all_kept():
    cheap = {"method": "fr", "line_search": "armijo", "scale": False, "tol": 1}

    def trace(k):
        jax.eval_shape(
            lambda x: jaxcg.minimize(lambda x: bowl(x, k + 0.5), x, **cheap), np.zeros(2)
        )

    def programs_kept_after(constants):
        for k in constants:
            trace(k)
        gc.collect()
        return sum(type(o) is staging._Program for o in gc.get_objects())

    full = programs_kept_after(range(18))
    assert 0 < programs_kept_after(range(18, 22)) <= full


def test_a_large_closed_over_array_is_no_constant(monkeypatch):
    data, programs, jit = np.random.default_rng(0).normal(size=50_000), [], jax.jit

    def spy(function, **options):
        def call(*inputs):
            programs.append(jit(function).lower(*inputs).as_text())
            return jit(function, **options)(*inputs)

        return call

    monkeypatch.setattr(jax, "jit", spy)
    result = jaxcg.minimize(lambda x: jnp.mean((x - data) ** 2), 0.0, method="mls")
    staging._jitted.cache_clear()
    assert result.x == pytest.approx(data.mean())
    assert programs
    assert max(map(len, programs)) < data.nbytes


def test_custom_vjp_and_pure_callback():
    def on_host(function, x):
        return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    @jax.custom_vjp
    def cosh(x):
        return on_host(np.cosh, x)

    cosh.defvjp(lambda x: (cosh(x), x), lambda x, bar: (bar * on_host(np.sinh, x),))
    result = jaxcg.minimize(lambda x: jnp.sum(cosh(x - 1)), [0, 3])
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_fun_is_traced_three_times_at_most():
    traces = []

    def loss(x, n):
        traces.append(x)
        return bowl(x, jnp.ones(n)), x

    assert jaxcg.minimize(loss, [0, 0], (2,), has_aux=True, history=True).success
    assert len(traces) <= 3


@pytest.mark.parametrize("search", SEARCHES[:3])
def test_the_counts_are_exact(search):
    log = []

    def value(x):
        jax.debug.callback(lambda x: log.append(("value", np.asarray(x))), x, ordered=True)
        return rosenbrock(x)

    def gradient(x):
        jax.debug.callback(lambda x: log.append(("gradient", np.asarray(x))), x, ordered=True)
        return jax.grad(rosenbrock)(x)

    result = jaxcg.minimize(
        value, [-1.2, 1], jac=gradient, line_search=search, method="mls", maxiter=20
    )
    jax.effects_barrier()
    points = np.array([x for kind, x in log if kind == "value"])
    assert result.nfev == len(np.unique(points.round(13), axis=0))
    assert result.njev == len(log) - len(points)


@pytest.mark.parametrize("has_aux", [False, True])
@pytest.mark.parametrize("together", [False, True])
def test_a_given_gradient_is_used(has_aux, together):
    def value(x, centre):
        loss = jax.lax.stop_gradient(bowl(x, centre))
        return (loss, {"twice": 2 * x}) if has_aux else loss

    def gradient(x, centre):
        return [jnp.sinh(x[0] - centre), jnp.sinh(x[1] - centre)]

    fun = (lambda *inputs: (value(*inputs), gradient(*inputs))) if together else value
    result = jaxcg.minimize(fun, [0, 5], 2.0, jac=together or gradient, has_aux=has_aux, tol=1e-8)
    np.testing.assert_allclose(result.x, 2, atol=1e-6)
    if has_aux:
        np.testing.assert_allclose(result.aux["twice"], 2 * result.x, rtol=1e-15)


def test_the_default_configuration_is_left_alone_and_nothing_is_printed():
    program = """
import jax, jax.numpy as jnp
before = dict(jax.config.values)
import jaxcg
result = jaxcg.minimize(lambda x: 100 * (x[1] - x[0]**2)**2 + (1 - x[0])**2, [-1.2, 1])
assert result.success and result.x.dtype == jnp.float32 and abs(result.x - 1).max() < 1e-4
assert all(jax.config.values[key] == value for key, value in before.items())
"""
    assert run_python("-c", program) == ""


def test_a_result_prints_well():
    lines = repr(jaxcg.minimize(bowl, jnp.zeros(1000), 1.0)).splitlines()
    assert lines[1:3] == [" success: True", "  status: CONVERGED"]
    assert len(lines) < 12
