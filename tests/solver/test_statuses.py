"""The rules of docs/stopping.md and docs/troubleshooting.md, on each side of their thresholds."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scalars import (
    CONTROL,
    EPS,
    EPS32,
    LIMITS,
    LINE,
    PRODUCTS,
    SUMS,
    algorithm,
    arrays,
    edit,
    expect,
)

from jaxcg import Status
from jaxcg._first_order import progress
from jaxcg._first_order.status import status as first_reason
from jaxcg._first_order.stop import convergence
from jaxcg._first_order.stop.seam import Pass
from jaxcg._first_order.stop.tolerance import ToleranceStop
from jaxcg._first_order.stop.unchecked import UncheckedStop
from jaxcg._iteration.line import TrialScalars
from jaxcg._iteration.space import Space
from jaxcg._run.limits import RUNNING, SEEMS_CONVERGED

ALGORITHM, ESTIMATE = algorithm(), convergence.first_convergence(jnp.float64(0))
SITUATION = {
    "progress": CONTROL.progress,
    "counts": CONTROL.counts,
    "descent": CONTROL.descent,
    "estimate": ESTIMATE,
    **arrays({"trial": TrialScalars(10, SUMS), "has_true_gradient": True, "is_start": False}),
}


def status(limits=LIMITS, algorithm=ALGORITHM, **fields):
    now = edit(SITUATION, **fields)
    stop, state = (
        (UncheckedStop(False), now["estimate"]) if limits.tol is None else (ToleranceStop(), None)
    )
    numbers, no_step = arrays((0, 10, 1)), arrays((False, False, False))
    known = now["progress"], now["counts"], LINE, now["trial"]
    seen = Pass(*known, *numbers, PRODUCTS, *no_step, now["has_true_gradient"], True)
    finding = stop.observe(state, seen, limits, EPS)[1]
    flags = now["is_start"], seen.counts.nit < limits.maxiter
    return int(first_reason(algorithm, seen, now["descent"], finding, limits, *flags))


def without_tol(**fields):
    return status(LIMITS._replace(tol=None), **fields)


def test_success_needs_a_small_gradient_at_a_sound_point():
    assert status(norm=1e-6) == Status.CONVERGED
    for flaw in ({"has_true_gradient": False}, {"trial__value": np.inf}, {"gg": np.nan}):
        assert status(norm=1e-6, **flaw) == RUNNING
    assert (without_tol(norm=0), without_tol(norm=1e-300)) == (SEEMS_CONVERGED, RUNNING)


def test_a_stall_with_tol():
    assert status(failed_searches=1) == status(idle_iterations=40, nit=40) == RUNNING
    assert status(idle_iterations=41, nit=40) == Status.SEARCH_FAILED
    assert status(failed_searches=2, norm=0.009) == Status.SEARCH_FAILED
    assert status(failed_searches=2, norm=0.007) == Status.PRECISION_LIMIT
    assert status(failed_searches=2, met_nonfinite_gradient=True) == Status.NONFINITE_GRADIENT


def test_more_patience_close_to_tol():
    assert status(idle_iterations=301, best_norm=0.9e-5) == RUNNING
    assert status(idle_iterations=301, best_norm=1.1e-5) == Status.SEARCH_FAILED
    assert status(idle_iterations=302, best_norm=0.9e-5) == Status.SEARCH_FAILED


def test_a_failed_search_without_tol():
    far = {"size": 2, "next_decrease": 2.1e-6}
    assert without_tol(failed_searches=1, **far) == RUNNING
    assert without_tol(failed_searches=2, **far) == SEEMS_CONVERGED
    assert without_tol(failed_searches=1, size=2, next_decrease=1.9e-6) == SEEMS_CONVERGED
    assert without_tol(idle_iterations=99) == SEEMS_CONVERGED


def test_a_loss_that_vanishes():
    assert without_tol(norm=1e-124, trial__value=19 * EPS**2) == SEEMS_CONVERGED
    assert without_tol(norm=1e-122, trial__value=19 * EPS**2) == RUNNING
    assert without_tol(norm=1e-124, trial__value=21 * EPS**2) == RUNNING


def test_unbounded():
    assert (status(descent__value=-2e30), status(descent__value=-9e29)) == (
        Status.UNBOUNDED,
        RUNNING,
    )
    assert status(descent__value=-2e46, first_value=-1e40) == Status.UNBOUNDED
    assert status(descent__value=-9e45, first_value=-1e40) == RUNNING


@pytest.mark.parametrize(("first", "far"), [(20, -2e16), (0, -1e15)])
def test_a_run_away(first, far):
    def after(times, **fields):
        return status(first_value=first, trial__value=times * far, **fields)

    assert after(1.1, failed_searches=2) == after(1.1, gradient_square=1e278) == Status.UNBOUNDED
    assert after(0.9, failed_searches=2) == Status.SEARCH_FAILED
    assert after(1.1, failed_searches=2, norm=0.007) == Status.PRECISION_LIMIT
    assert after(1.1, gradient_square=1e277) == RUNNING


def test_a_preconditioner_is_not_blamed_for_a_square_out_of_range():
    with_one, no_tol = replace(ALGORITHM, space=Space(abs)), edit(LIMITS, tol=0)
    for gg, norm, is_blamed in [(-1, 1e-130, 1), (0, 1, 1), (0, 1e-130, 0), (np.nan, 1e130, 0)]:
        found = status(no_tol, with_one, gg=gg, norm=norm)
        assert found == (Status.BAD_PRECONDITIONER if is_blamed else RUNNING)
    assert status(algorithm=with_one) == status(gg=-1) == RUNNING
    assert status(algorithm=with_one, gg=-1, has_true_gradient=False) == RUNNING


def test_budgets():
    assert status(nit=99, nfev=998) == RUNNING
    assert status(nfev=997, estimated=True) == RUNNING
    assert status(nit=100) == Status.MAX_ITERATIONS
    assert status(nfev=999) == status(nfev=998, estimated=True) == Status.MAX_EVALUATIONS
    assert status(LIMITS._replace(maxfev=None), nfev=2**30) == RUNNING


def test_a_start_that_is_not_finite():
    assert status(is_start=True, trial__value=np.nan) == Status.NONFINITE_VALUE
    assert status(is_start=True, gg=np.inf) == Status.NONFINITE_GRADIENT


def test_an_idle_step_lowers_neither_the_value_beyond_noise_nor_the_gradient():
    def after(*numbers):
        before = edit(CONTROL.progress, idle_iterations=3, failed_searches=1)
        return progress.after_move(before, *arrays(numbers))

    expect(after(9.5, 3, 1), idle_iterations=4, best_value=10, best_norm=2, failed_searches=0)
    expect(after(8.5, 3, 1), idle_iterations=0, best_value=8.5)
    expect(after(9.5, 1, 1), idle_iterations=0, best_norm=1)


def test_the_size_of_a_loss():
    assert convergence.size_of_loss(2.0, 1002.0, EPS) == pytest.approx(2.001)
    assert convergence.size_of_loss(2.0, 1002.0, EPS32) == pytest.approx(12)
    assert convergence.size_of_loss(-2.0, -5.0, EPS32) == 2
    assert convergence.size_of_point(SUMS, 4.0, 2.0) == 9
    assert convergence.size_of_point(edit(SUMS, largest_x=2e-4), 4.0, 2.0) == pytest.approx(900)


def after_step(size, nit=5, has_secant_pair=True, has_memory=True, products=(), **old):
    """After a step that gains 2."""
    p = edit(PRODUCTS, **{"step": 2, "pd": -3, "gd": 1, "yy": 16} | dict(products))
    size, has_secant_pair = arrays((size, has_secant_pair))
    return convergence.after_move(
        edit(ESTIMATE, **old), p, size, jnp.int32(nit + 1), has_secant_pair, has_memory
    )


def test_what_a_step_shows_of_the_next():
    expect(after_step(7), size=7, next_decrease=0.5, inverse_curvature=0.5, decrease=0)
    expect(after_step(7, products={"gg": 9}), next_decrease=2)
    for flaw in ({"has_secant_pair": False}, {"products": {"yy": 0}}, {"products": {"dy": -1}}):
        expect(after_step(7, inverse_curvature=3, **flaw), size=0, inverse_curvature=3)


def test_quiet_steps():
    expect(after_step(3.1e9, decrease=1, quiet_iterations=1), quiet_iterations=2, decrease=3)
    expect(after_step(2.9e9, decrease=1, quiet_iterations=1), quiet_iterations=0, decrease=0)


def test_steps_are_not_quiet_while_digits_come_cheaply():
    def goes_on(size=2e13, nit=40, decrease=2100, **fields):
        return after_step(size, nit, decrease=decrease, quiet_iterations=30, **fields).decrease == 0

    assert goes_on() and goes_on(nit=76) and goes_on(size=2e16)
    assert not (goes_on(decrease=1900) or goes_on(nit=77) or goes_on(size=2.2e16))
    for n, nit in [(40, 41), (41, 40), (41, 41)]:
        assert goes_on(nit=nit, has_memory=False, products={"n": n}) == (min(n, nit) == 40)


@pytest.mark.parametrize(("eps", "last", "idle"), [(EPS, 3e-15, 29), (EPS32, 1e-10, 11)])
def test_when_a_run_seems_converged(eps, last, idle):
    def seems_converged(idle=0, **estimate):
        return convergence.seems_converged(
            edit(ESTIMATE, size=49, **estimate), jnp.int32(idle), jnp.int32(48), eps
        )

    assert seems_converged(next_decrease=0.99 * last) and not seems_converged(
        next_decrease=1.01 * last
    )
    assert seems_converged(quiet_iterations=22) and not seems_converged(quiet_iterations=21)
    assert seems_converged(idle + 1) and not seems_converged(idle)
