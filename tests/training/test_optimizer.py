"""The optax form: its protocol, and that it takes the steps of `minimize`."""

import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import ONE_OF_EACH, SEARCHES, iterates, logistic_problem, rosenbrock, train

import jaxcg
from jaxcg._training import factories
from jaxcg.methods._table import resolve_method

LOSS, START = logistic_problem()
WEIGHTS = np.geomspace(1, 50, 8)


def quadratic(x):
    return jnp.sum(WEIGHTS * x**2)


def assert_same_steps(loss, method, search, count=8, **options):
    options |= {"line_search": search}
    path = train(jaxcg.optimizer(method, **options), loss, START, count)[0]
    expected = iterates(loss, START, count, method=method, **options)[0]
    np.testing.assert_allclose(path, expected, atol=1e-9)


@pytest.mark.parametrize("method", ONE_OF_EACH)
def test_each_kind_of_method_takes_the_steps_of_minimize(method):
    assert_same_steps(LOSS, method, "backtracking")


@pytest.mark.parametrize("search", [*(s for s in SEARCHES if s != "backtracking"), "published"])
def test_every_search_takes_the_steps_of_minimize(search):
    assert_same_steps(LOSS, "cmls", search)


@pytest.mark.parametrize("method", ["mls", "lbfgs"])
def test_leaps_and_preconditioned_steps_are_those_of_minimize(method):
    assert_same_steps(quadratic, method, "wolfe", 6, preconditioner=lambda x, v: v / WEIGHTS**0.5)


@pytest.mark.parametrize("name", jaxcg.METHODS)
def test_a_factory_is_its_method(name, monkeypatch):
    factory = getattr(jaxcg, name.replace("-", "_").replace("+", "_plus"))
    assert {"line_search", "value_fn"} <= inspect.signature(factory).parameters.keys()
    assert "Args:" in factory.__doc__
    assert isinstance(factory(), optax.GradientTransformationExtraArgs)
    options = {key: object() for key in list(inspect.signature(jaxcg.optimizer).parameters)[1:]}
    monkeypatch.setattr(factories, "optimizer", lambda m, **given: (resolve_method(m), given))
    assert factory(**options) == (resolve_method(name), options)


@pytest.mark.parametrize(("search", "reuses"), [("wolfe", True), ("backtracking", False)])
def test_value_and_grad_from_state(search, reuses):
    opt = jaxcg.mls(line_search=search)
    from_state = jax.jit(lambda x, state: optax.value_and_grad_from_state(LOSS)(x, state=state))
    x, state = START, opt.init(START)
    for _ in range(5):
        value, grad = from_state(x, state)
        chex.assert_trees_all_close((value, grad), jax.value_and_grad(LOSS)(x), atol=1e-12)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=LOSS)
        x = optax.apply_updates(x, updates)
        assert np.isfinite(state.value) == reuses


@pytest.mark.parametrize("has_aux", [None, True])
def test_keywords_reach_a_loss_with_aux_data(has_aux):
    def named(x, centre):
        return jnp.sum((x - centre) ** 2), {"x": x}

    def open_ended(x, **keywords):
        return named(x, keywords["centre"])

    for loss in (named, open_ended):
        opt, x = optax.chain(optax.identity(), jaxcg.mls(has_aux=has_aux)), jnp.zeros(2)
        grad = jax.grad(named, has_aux=True)(x, 3.0)[0]
        updates, _ = opt.update(grad, opt.init(x), x, value_fn=loss, centre=3.0, for_another=1)
        np.testing.assert_allclose(updates, 3)


def test_the_state_reports_the_update():
    calls = []

    def loss(x):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.sum((x - 3) ** 2)

    opt, x = jaxcg.mls(), jnp.zeros(2)
    _, state = opt.update(2 * (x - 3), opt.init(x), x, value=18.0, value_fn=loss)
    jax.effects_barrier()
    assert state.info.step == pytest.approx(0.5)
    assert (state.count, state.info.nfev, state.info.njev) == (1, len(calls), 0)
    assert not state.info.failed
    assert train(jaxcg.optimizer(lambda p: jnp.nan), LOSS, START, 5)[2].info.restarts == 4


@pytest.mark.parametrize("search", SEARCHES)
def test_a_failed_search_makes_nothing_worse(search):
    opt = jaxcg.mls(line_search=search, value_fn=LOSS)
    updates, state = opt.update(-jax.grad(LOSS)(START), opt.init(START), START)
    assert LOSS(START + updates) <= LOSS(START) * (1 + 1e-11)
    assert state.info.failed or np.abs(updates).max() < 1e-10


@pytest.mark.parametrize("method", ["mls", "lbfgs", "auto"])
@pytest.mark.parametrize("search", ["backtracking", "wolfe", "nonmonotone"])
def test_the_state_keeps_its_types(method, search):
    def loss(p):
        return rosenbrock(p["single"]) + jnp.sum(p["half"].astype("float32") ** 2)

    params = {"single": jnp.zeros(2, "float32"), "half": jnp.ones(3, "bfloat16")}
    opt = jaxcg.optimizer(method, line_search=search, value_fn=loss)
    before = jax.eval_shape(opt.init, params)
    with jax.numpy_dtype_promotion("strict"):
        updates, after = jax.eval_shape(opt.update, params, before, params)
    assert after == before
    chex.assert_trees_all_equal_dtypes(updates, params)


@pytest.mark.parametrize("search", ["backtracking", "wolfe"])
def test_complex_parameters_are_conjugated_as_for_optax_lbfgs(search):
    def loss(z):
        return jnp.sum(jnp.array([1, 5]) * jnp.abs(z - (1 + 2j)) ** 2 + jnp.abs(z - (1 + 2j)) ** 4)

    opt, z = jaxcg.mls(line_search=search, value_fn=loss), jnp.zeros(2, complex)
    path, _, state = train(opt, loss, z, 2)
    grad = optax.value_and_grad_from_state(loss)(path[-1], state=state)[1]
    np.testing.assert_allclose(grad, jax.grad(loss)(path[-1]), atol=1e-12)
    np.testing.assert_allclose(train(opt, loss, z, 20)[0][-1], 1 + 2j, atol=1e-6)
