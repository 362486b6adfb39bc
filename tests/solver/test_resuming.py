"""A run that is cut into pieces, and states that were saved."""

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from common import alike, logistic_problem, rosenbrock, run_python, sharing, train

import jaxcg

LOSS, START = logistic_problem()
WEIGHTS = np.geomspace(1, 1e3, 8)


def quadratic(x):
    return jnp.sum(WEIGHTS * x**2)


@pytest.mark.parametrize("name", ["rosenbrock", "quadratic"])
@pytest.mark.parametrize("method", ["mls", "mdy", "scg-fr", "bb", "lbfgs", "auto"])
def test_pieces_give_the_iterates_of_one_run(method, name):
    loss = alike(rosenbrock=rosenbrock, quadratic=quadratic)[name]

    def solve(maxiter, state=None):
        return jaxcg.minimize(loss, START, method=sharing(method), maxiter=maxiter, state=state)

    state = None
    for total in range(1, 8):
        piece = solve(1, state)
        state = piece.state
        assert piece.nit == solve(total).nit and (piece.nit == total or piece.success)
        np.testing.assert_array_equal(piece.x, solve(total).x)
    resumed, whole = solve(10**5, state), solve(10**5)
    assert resumed.success
    assert resumed.nit == whole.nit
    np.testing.assert_array_equal(resumed.x, whole.x)


def test_pieces_cut_by_the_budget_of_evaluations():
    whole = jaxcg.minimize(rosenbrock, [-1.2, 1], method="mls", maxfev=1000)
    piece = jaxcg.minimize(rosenbrock, [-1.2, 1], method="mls", maxfev=14)
    for _ in range(40):
        piece = jaxcg.minimize(rosenbrock, [0, 0], method="mls", maxfev=14, state=piece.state)
    assert (piece.success, piece.nit) == (True, whole.nit)
    np.testing.assert_array_equal(piece.x, whole.x)


def test_pieces_in_a_compiled_loop():
    def piece(state, _):
        return jaxcg.minimize(LOSS, START, method="mls", maxiter=2, state=state).state, None

    state = jax.lax.scan(piece, piece(None, None)[0], length=3)[0]
    found = jaxcg.minimize(LOSS, START, method="mls", maxiter=0, state=state)
    np.testing.assert_allclose(found.x, jaxcg.minimize(LOSS, START, method="mls", maxiter=8).x)


def test_a_state_goes_on_with_other_data():
    def loss(x, centre):
        return jnp.sum(jnp.cosh(x - centre))

    state = jaxcg.minimize(loss, [0, 1], 2.0).state
    result = jaxcg.minimize(loss, [0, 1], -1.0, state=state)
    assert result.success
    np.testing.assert_allclose(result.x, -1, atol=1e-6)


def test_a_tighter_tolerance_goes_on():
    rough = jaxcg.minimize(LOSS, START, method="mls", tol=1e-2)
    fine = jaxcg.minimize(LOSS, START, method="mls", tol=1e-9, state=rough.state)
    np.testing.assert_array_equal(fine.x, jaxcg.minimize(LOSS, START, method="mls", tol=1e-9).x)


def test_tol_may_come_and_go():
    rough = jaxcg.minimize(LOSS, START, method="mls", tol=1e-2)
    whole = jaxcg.minimize(LOSS, START, method="mls", state=rough.state)
    assert whole.success and np.abs(whole.jac).max() < 1e-8
    fine = jaxcg.minimize(LOSS, START, method="mls", tol=1e-13, state=whole.state)
    assert fine.success and fine.nit >= whole.nit and np.abs(fine.jac).max() <= 1e-13


def test_a_solver_state_saved_with_orbax_opens_in_a_new_process(tmp_path):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", jaxcg.minimize(LOSS, START, maxiter=4).state)
    program = f"""
import jaxcg, orbax.checkpoint as ocp
from common import logistic_problem
state = ocp.StandardCheckpointer().restore({str(tmp_path / "state")!r})
print(*jaxcg.minimize(*logistic_problem(), maxiter=4, state=state).x.tolist())
"""
    output = run_python("-W", "ignore", "-c", program, PYTHONPATH="tests", JAX_ENABLE_X64="1")
    expected = jaxcg.minimize(LOSS, START, maxiter=8).x
    np.testing.assert_array_equal(np.array(output.split(), float), expected)


def test_an_optimizer_state_saved_with_orbax(tmp_path):
    opt = jaxcg.lbfgs()
    path, _, state = train(opt, LOSS, START, 4)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", opt.init(START))
    resumed = train(opt, LOSS, path[-1], 4, restored)[0]
    np.testing.assert_array_equal(resumed, train(opt, LOSS, START, 8)[0][4:])
