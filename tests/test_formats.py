"""States that earlier releases wrote still open. Never rewrite a file in `states/`.

Each holds the flattened state after three steps, and under "then" the point three steps later.
Running this file with JAX_ENABLE_X64=1 and PYTHONPATH=. writes the missing ones of the
current format.
"""

import pickle

import chex
import jax
import numpy as np
import pytest
from batches import BATCHES, run, squares
from common import ROOT, logistic_problem, train

import jaxcg
from jaxcg import methods, searches

LOSS, START = logistic_problem()
FOLDER = ROOT / "tests" / "states"
CASES = {
    "mls": {"method": "mls", "preconditioner": lambda x, v: v / np.arange(1, 9)},
    "bb": {"method": "bb", "line_search": "nonmonotone"},
    "lbfgs": {"method": jaxcg.methods.LBFGS(3)},
    "auto": {},
    "scaled": {"method": "mls", "scale": True, "bounds": (-1, 1)},
    "ssbroyden": {"method": "ssbroyden", "scale": True},
}
FORMATS = {1: ["mls", "bb", "lbfgs", "auto"], 2: ["scaled", "ssbroyden"], 3: ["scaled", "auto"]}


def flatten(tree):
    entries = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): v for path, v in entries}


def nest(flat):
    tree = {}
    for path, leaf in flat.items():
        *parents, name = path.split("/")
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {})
        node[name] = leaf
    return tree


def restored(template, stored):
    saved = flatten(stored)
    assert flatten(template).keys() == saved.keys()
    return jax.tree.unflatten(jax.tree.structure(template), map(saved.get, flatten(template)))


@pytest.mark.parametrize(("number", "case"), [(k, case) for k in FORMATS for case in FORMATS[k]])
def test_a_stored_state(number, case):
    with np.load(FOLDER / f"format{number}_{case}.npz") as file:
        stored = nest(dict(file))
    result = jaxcg.minimize(LOSS, START, maxiter=3, state=stored["solver"], **CASES[case])
    assert result.nit == 6
    np.testing.assert_allclose(result.x, stored["then"]["solver"], atol=1e-9)

    opt = jaxcg.optimizer(**CASES[case])
    state = restored(opt.init(START), stored["optimizer"])
    path = train(opt, LOSS, stored["params"], 3, state)[0]
    np.testing.assert_allclose(path[-1], stored["then"]["optimizer"], atol=1e-9)


@pytest.mark.parametrize("number", [1, 2])
def test_a_state_from_the_middle_of_minibatch_training(number):
    """After six of `BATCHES`. The rule has changed since, so only the outcome is compared."""
    with np.load(FOLDER / f"format{number}_minibatch.npz") as file:
        stored = nest(dict(file))
    state = restored(jaxcg.mls().init(stored["params"]), stored["optimizer"])
    path, states = run(jaxcg.mls(), squares, stored["params"], BATCHES[6:], state)
    losses = jax.vmap(squares, (0, None))(path, BATCHES)
    assert states.count[-1] == 200 and states.info.objective_changed.all()
    assert losses.max() <= squares(stored["params"], BATCHES) and losses[-1] < 1.05


def chain(x):
    return jax.numpy.sum(jax.numpy.diff(x, prepend=0) ** 2 + (x - 1) ** 4 / 1e4)


@pytest.mark.parametrize(("number", "scale"), [(2, True), (3, "multilevel")])
def test_a_grid_goes_on_with_the_scale_that_it_was_stored_with(number, scale):
    with np.load(FOLDER / f"format{number}_grid.npz") as file:
        stored = nest(dict(file))
    result = jaxcg.minimize(chain, stored["then"], method="mls", maxiter=3, state=stored["solver"])
    assert result.scale == scale
    np.testing.assert_allclose(result.x, stored["then"], atol=1e-7)


def test_a_state_from_before_small_leaves_were_joined():
    def loss(p):
        return LOSS(jax.numpy.concatenate([p["a"], p["b"].ravel()]))

    with np.load(FOLDER / "format2_leaves.npz") as file:
        stored = nest(dict(file))
    result = jaxcg.minimize(loss, stored["then"], maxiter=3, state=stored["solver"])
    chex.assert_trees_all_close(result.x, stored["then"], atol=1e-9)


def test_a_state_that_an_earlier_default_stop_had_finished():
    with np.load(FOLDER / "format2_converged.npz") as file:
        stored = nest(dict(file))
    result = jaxcg.minimize(LOSS, START, state=stored["solver"])
    assert result.success and result.nit < 17 + 8
    np.testing.assert_allclose(result.x, stored["params"], atol=1e-8)


def test_pickles_of_format_1():
    stored = pickle.loads((FOLDER / "format1.pickle").read_bytes())
    result, state = stored["result"], stored["optimizer_state"]
    assert type(result) is jaxcg.Result and type(result.history) is jaxcg.Iteration
    assert result.status == stored["status"] is jaxcg.Status.MAX_ITERATIONS
    assert "maxiter" in result.message and "MAX_ITERATIONS" in repr(jax.tree.map(np.copy, result))
    resumed = jaxcg.minimize(LOSS, START, method="mls", maxiter=3, state=result.state)
    np.testing.assert_allclose(resumed.x, stored["then"]["solver"], atol=1e-9)

    assert jax.tree.structure(state) == jax.tree.structure(jaxcg.mls().init(START))
    path = train(jaxcg.mls(), LOSS, stored["params"], 3, state)[0]
    np.testing.assert_allclose(path[-1], stored["then"]["optimizer"], atol=1e-9)

    assert stored["methods"] == [
        methods.MLS(1.0),
        methods.CMLS(1.5, 1e-9),
        methods.MDY(0.25),
        methods.DL(0.5),
        methods.LBFGS(4),
    ]
    assert stored["searches"] == [
        searches.Wolfe(sigma=0.1),
        searches.StrongWolfe(sigma=0.2),
        searches.Backtracking(1e-3),
        searches.Armijo(shrink=0.25),
        searches.Nonmonotone(memory=4),
    ]
    assert stored["rule_types"] == [methods.Coefficients(0.5), methods.Products(*range(13))]
    assert stored["factories"] == [jaxcg.mls, jaxcg.shs_cd, jaxcg.minimize, jaxcg.optimizer]


def test_a_pickled_result_from_the_middle_of_the_first_order_stop():
    stored = pickle.loads((FOLDER / "format3.pickle").read_bytes())
    assert "MAX_EVALUATIONS" in repr(stored["result"])
    resumed = jaxcg.minimize(LOSS, START, method="mls", state=stored["result"].state)
    assert resumed.success and resumed.nit >= stored["result"].nit
    np.testing.assert_allclose(resumed.x, stored["then"]["x"], atol=1e-9)


def wells(u):
    """From zeros, the first row stays on a ridge until the stop perturbs it."""
    sheet, jnp = u[1:], jax.numpy
    stretch = jnp.sum(jnp.diff(sheet, axis=0) ** 2) + jnp.sum(jnp.diff(sheet) ** 2)
    pull = jnp.sum((sheet - 1) ** 4 + (sheet - 1) ** 2) / 50
    return stretch + pull + jnp.sum((u[0] ** 2 - 1) ** 2)


@pytest.mark.parametrize("tol", [None, 1e-9])
def test_states_from_each_stage_of_the_check_of_format_3(tol):
    """A name says which point was being checked, and the number of that release's stage."""
    with np.load(FOLDER / "format3_checks.npz") as file:
        stored = nest(dict(file))
    assert len(stored) == 7
    for name, case in stored.items():
        result = jaxcg.minimize(wells, case["x"], method="mls", tol=tol, state=case["state"])
        assert result.success and result.scale == "multilevel", name
        if tol is None or name.startswith("minimum"):
            np.testing.assert_allclose(np.abs(result.x), 1, atol=1e-6, err_msg=name)
        assert result.fun <= wells(case["x"]) and result.fun == pytest.approx(wells(result.x))


if __name__ == "__main__":
    for case in FORMATS[max(FORMATS)]:
        options = CASES[case]
        first, whole = (jaxcg.minimize(LOSS, START, maxiter=k, **options) for k in (3, 6))
        (path, _, state), (longer, *_) = (
            train(jaxcg.optimizer(**options), LOSS, START, k) for k in (3, 6)
        )
        then = {"solver": whole.x, "optimizer": longer[-1]}
        stored = {"solver": first.state, "optimizer": state, "params": path[-1], "then": then}
        target = FOLDER / f"format{first.state['format']}_{case}.npz"
        if not target.exists():
            np.savez_compressed(target, **flatten(stored))
