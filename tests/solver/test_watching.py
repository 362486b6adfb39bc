"""Callbacks, histories, progress bars and Ctrl-C."""

import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import rosenbrock

import jaxcg
from jaxcg import Status
from jaxcg._run import watching

START = jnp.array([-1.2, 1.0])


def plain(function):
    return function


plain_and_jitted = pytest.mark.parametrize("wrap", [plain, jax.jit])


def solve(wrap, x0=START, **options):
    options = {"method": "mls", "scale": False, "tol": 1e-8} | options
    result = wrap(lambda x: jaxcg.minimize(rosenbrock, x, **options))(x0)
    return jax.block_until_ready(result)


@plain_and_jitted
def test_a_callback_sees_each_iteration_and_changes_nothing(wrap):
    seen = []
    result, unwatched = solve(wrap, callback=seen.append, tol=None), solve(plain, tol=None)
    assert [int(it.nit) for it in seen] == list(range(1, result.nit + 1))
    assert result.nfev == unwatched.nfev
    np.testing.assert_allclose(seen[-1].x, unwatched.x, atol=1e-12)
    computed = [it for it in seen if not it.estimated]
    assert len(computed) > len(seen) / 2
    for it in computed:
        value, gradient = jax.value_and_grad(rosenbrock)(it.x)
        expected = [value, np.abs(gradient).max()]
        np.testing.assert_allclose([it.fun, it.gradient_norm], expected, atol=1e-10)


def return_true(it):
    return it.nit == 5


def raise_stop(it):
    if it.nit == 5:
        raise StopIteration


@plain_and_jitted
@pytest.mark.parametrize("callback", [return_true, raise_stop])
def test_a_callback_stops_the_run(wrap, callback):
    result = solve(wrap, callback=callback)
    assert (result.status, result.nit) == (Status.STOPPED_BY_CALLBACK, 5)
    np.testing.assert_allclose(result.x, solve(plain, maxiter=5).x, atol=1e-12)
    assert result.fun == pytest.approx(rosenbrock(result.x))


def test_a_callback_under_vmap_sees_every_problem():
    seen = []
    result = solve(jax.vmap, jnp.stack([START, START / 3]), callback=seen.append)
    assert result.success.all()
    assert len(seen) == result.nit.sum()


def test_the_history_is_what_a_callback_sees():
    seen = []
    result = solve(plain, callback=seen.append, history=True)
    assert (result.history.nit[0], result.history.fun[0]) == (0, pytest.approx(24.2))
    for name in ("nit", "fun", "gradient_norm", "step"):
        expected = [getattr(it, name) for it in seen]
        np.testing.assert_allclose(getattr(result.history, name)[1:], expected, atol=1e-6)
    assert result.history.nfev[-1] == result.nfev


@plain_and_jitted
def test_a_short_history_keeps_the_latest(wrap):
    result = solve(wrap, history=4)
    assert result.history.nit.tolist() == list(range(result.nit - 3, result.nit + 1))


def test_histories_under_vmap_are_padded():
    result = solve(jax.vmap, jnp.stack([START, jnp.ones(2)]), history=True, maxiter=3)
    assert result.history.nit.tolist() == [[0, 1, 2, 3], [0, -1, -1, -1]]
    assert np.isnan(result.history.fun[1, 1:]).all()


@plain_and_jitted
def test_the_progress_bar(wrap, capsys):
    result = solve(wrap, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"{result.nit}it" in last
    assert f"f={result.fun:.6g}, |g|={np.abs(result.jac).max():.2e}" in last


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_ends_a_plain_call():
    """Left alone, this solve would take hours."""
    program = """
import signal, jax, jax.numpy as jnp, jaxcg
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_enable_x64", True)
def chain(x):
    return jnp.sum(jnp.diff(x) ** 2) + (x[0] - 1) ** 2
jaxcg.minimize(chain, jnp.zeros(10**6), tol=0, maxiter=1)
import threading
threading.Timer(1, print, ["running"], {"flush": True}).start()
jaxcg.minimize(chain, jnp.zeros(10**6), tol=0, maxiter=10**8)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as process:
        try:
            assert process.stdout.readline() == "running\n"
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_the_bar_runs_to_the_last_problem_of_a_batch(capsys):
    result = solve(
        jax.vmap, jnp.stack([jnp.ones(2), START]), progress=True, callback=lambda _: None
    )
    assert result.nit[0] == 0
    assert f"{result.nit[1]}it" in capsys.readouterr().err.split("\r")[-1]


def test_only_true_itself_stops_a_run():
    answers = [True, np.True_, jnp.bool_(True), False, None, 1, [True]]
    stops = [watching.Watcher(lambda answer: answer, False).call_back(a) for a in answers]
    assert stops == [True] * 3 + [False] * 4


@pytest.mark.parametrize(("progress", "evaluations"), [(True, 100), (False, 400)])
def test_a_piece_takes_a_second_or_with_a_bar_a_quarter(monkeypatch, progress, evaluations):
    watcher, pieces = watching.Watcher(None, progress), []
    monkeypatch.setattr(watcher, "_draw", lambda *_: None)
    for now, nfev in [(5, 1), (7, 801), (99, 802), (99, 10**4)]:
        monkeypatch.setattr(watching.time, "perf_counter", lambda now=now: now)
        report = jaxcg.Iteration(0, 0, 0, 0, nfev, False)
        pieces.append(watcher.show(report, int(report.nfev), False, is_first=not pieces))
    assert pieces == [2, evaluations, 1, 10**6]
