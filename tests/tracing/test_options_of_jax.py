"""A trace is read alike under the options that JAX may make its defaults, and where it has an
operation that we do not know."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import run_python
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

import jaxcg
from jaxcg._problem.objective import stage_objective
from jaxcg._problem.parameters import Layout
from jaxcg._tracing.cost import cost
from jaxcg._tracing.jaxprs import equations, shape_of
from jaxcg._tracing.smoothness import Smoothness
from jaxcg._tracing.staging import stage

X = [np.array([0.1, 0.2, 0.3])]


def term(x, data):
    return jnp.sum(jnp.exp(x[:, None] * data))


def with_own_gradient(function):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (function(x), x), lambda x, change: (change * jax.grad(function)(x),))
    return wrapped


def scanned(step):
    return lambda x, data: jax.lax.scan(lambda s, row: (s + step(x, row), None), 0 * x[0], data)[0]


def counted(x, data):
    return jax.lax.while_loop(lambda s: s < data.size * 9, lambda s: s + term(x, data), 0 * x[0])


FORMS = {
    "plain": term,
    "jit": lambda x, data: jax.jit(lambda x: term(x, data))(x),
    "scan": scanned(term),
    "fori_loop": lambda x, data: jax.lax.fori_loop(0, 3, lambda _, s: s + term(x, data), 0 * x[0]),
    "while_loop": counted,
    "cond": lambda x, data: jax.lax.cond(x[0] > 0, lambda: term(x, data), lambda: data @ data),
    "checkpoint": lambda x, data: jax.checkpoint(lambda x: term(x, data))(x),
    "custom_jvp": lambda x, data: term(jax.nn.softplus(x), data),
    "custom_vjp": lambda x, data: with_own_gradient(lambda x: term(x, 1.0))(x) * data.sum(),
}


def staged(form, seed):
    data = jnp.asarray(np.random.default_rng(seed).random(2000))
    return stage(lambda x: FORMS[form](x, data), *X), data


@pytest.fixture
def turn_on():
    options = []

    def turn_on(option):
        if option not in jax.config.values:
            pytest.skip(f"this JAX has no {option}")
        options.append((option, jax.config.values[option]))
        jax.config.update(option, True)
        jax.clear_caches()

    yield turn_on
    for option, before in options:
        jax.config.update(option, before)
    jax.clear_caches()


@pytest.mark.parametrize(
    ("option", "form"),
    [
        ("jax_scan3", "scan"),
        ("jax_remat3", "checkpoint"),
        ("jax_custom_jvp3", "custom_jvp"),
        ("jax_custom_vjp3", "custom_vjp"),
    ],
)
def test_a_high_level_primitive_keeps_its_program_and_its_cost(turn_on, option, form):
    usual = cost(staged(form, 0)[0])
    turn_on(option)
    (one, _), (other, _) = staged(form, 0), staged(form, 1)
    assert any(eqn.primitive.name == "call_hi_primitive" for eqn in equations(one.program.jaxpr))
    assert one.program == other.program
    assert cost(one) == pytest.approx(usual, rel=0.05)


def test_two_high_level_primitives_with_other_bodies_are_two_programs(turn_on):
    turn_on("jax_remat3")
    sine, cosine = (stage(jax.checkpoint(function), *X) for function in (jnp.sin, jnp.cos))
    assert sine.program != cosine.program


def check_that_data_are_inputs():
    for form in FORMS:
        (one, _), (other, data) = staged(form, 0), staged(form, 1)
        atoms = (atom for eqn in equations(one.program.jaxpr) for atom in eqn.invars)
        assert not any(hasattr(atom, "val") and shape_of(atom) for atom in atoms), form
        assert one.program == other.program, form
        assert other(*X) == pytest.approx(float(jax.jit(FORMS[form])(*X, data)), rel=1e-5), form


def test_data_are_inputs_even_if_jax_writes_them_into_the_equations():
    if "jax_use_simplified_jaxpr_constants" not in jax.config.values:
        pytest.skip("this JAX has no such option")
    script = f"import {__name__} as tests; tests.check_that_data_are_inputs()"
    run_python(
        "-c", script, JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS="1", PYTHONPATH=".:tests:tests/tracing"
    )


def test_a_kink_is_followed_through_a_mutable_array():
    def through(function):
        def loss(x):
            held = jax.new_ref(jnp.zeros_like(x))
            held[...] = function(x)
            return jnp.sum(held[...] ** 2)

        return stage_objective(loss, Layout.of(X[0]), X).smoothness(1)

    if through(jnp.sin) == Smoothness.NO_HESSIAN:
        pytest.skip("this JAX cannot differentiate twice through a mutable array")
    assert through(jnp.sin) == Smoothness.SMOOTH
    assert through(jnp.abs) == Smoothness.PIECEWISE
    assert through(lambda x: x * jax.lax.stop_gradient(x)) == Smoothness.NO_HESSIAN


CUBE = Primitive("cube")
CUBE.def_abstract_eval(lambda kind, **_: kind)
mlir.register_lowering(CUBE, mlir.lower_fun(lambda x, **_: x**3, multiple_results=False))
ad.defjvp(CUBE, lambda change, x, **_: 3 * x**2 * change)
batching.defvectorized(CUBE)


def test_an_unknown_operation_is_not_trusted_to_be_smooth():
    objective = stage_objective(lambda x: CUBE.bind(x).sum(), Layout.of(X[0]), X)
    assert objective.smoothness(1) == Smoothness.PIECEWISE


def test_its_settings_tell_programs_apart():
    one, same, other = (stage(lambda x, k=k: CUBE.bind(x, setting=k), *X) for k in (1, 1, 2))
    assert one.program == same.program != other.program


def test_the_readers_of_grids_meshes_and_cost_get_past_it():
    order = np.random.default_rng(0).permutation(5000)

    def loss(u):
        return jnp.sum(jnp.diff(CUBE.bind(u)[order]) ** 2) + jnp.sum((u - 1) ** 2)

    result = jax.eval_shape(lambda u: jaxcg.minimize(loss, u, tol=1e-6), order * 0.0)
    assert result.scale == "multilevel"
