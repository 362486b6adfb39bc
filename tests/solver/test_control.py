"""What one pass of the loop decides, on a line with φ(0) = 10 and φ′(0) = −4."""

import jax.numpy as jnp
import numpy as np
import pytest
from scalars import CONTROL, EPS, LIMITS, SUMS, algorithm, arrays, edit, expect

from jaxcg import Status
from jaxcg._first_order import control
from jaxcg._first_order.control import CLOSE, DONE, SEARCH, START, VERIFY, Probed
from jaxcg._first_order.stop.tolerance import ToleranceStop
from jaxcg._first_order.stop.unchecked import UncheckedStop
from jaxcg._iteration.line import TrialScalars, line_of, start_search
from jaxcg._problem.box import Box
from jaxcg._run.limits import RUNNING, SEEMS_CONVERGED
from jaxcg.methods import LBFGS, MLS
from jaxcg.searches import Armijo
from jaxcg.searches._protocol import ACCEPTED, FAILED, NEEDS_SLOPE, NEEDS_VALUE

ALGORITHM, NO_TOL = algorithm(), LIMITS._replace(tol=None)
BOUNDED = algorithm(box=Box([jnp.zeros(1)], [jnp.ones(1)]))
TRIAL = arrays(TrialScalars(9.2, SUMS))
# On the parabola with its minimum of 8 at 1, where the gradient's square will be 1.
LEAP = {"trial__value": 8.5, "gd": -2, "gg": 1.25, "yg": -0.75, "gy": -0.75, "yy": 1.25}
REJECTED = {"trial__value": 11, "gd": 9}


def after(limits=LIMITS, algorithm=ALGORITHM, search=(), probes=0, lowest=0, **fields):
    """The trial is at 0.5, and as a rule the minimum of its line."""
    stop = UncheckedStop(has_memory=False) if limits.tol is None else ToleranceStop()
    before = CONTROL._replace(stop=stop.first_state(jnp.float64(0)))
    run, trial = edit({"control": before, "trial": TRIAL}, **fields).values()
    unused = start_search(algorithm, line_of(algorithm, run.descent, run.descent.value))
    line, opened, allowed = control.open_line(stop, algorithm, run, unused, limits)
    opened = opened.set(**{"action": NEEDS_SLOPE, "step": 0.5} | dict(search))
    probed = Probed(line, edit(opened, lowest_step=lowest), jnp.int32(probes), allowed)
    new, _, opened, verdict, recurrence = control.decide(
        stop, algorithm, run, None, probed, trial, limits
    )
    decided = verdict._replace(step=None)
    return {"": new, "action": opened.state.action, "v": decided, "r": recurrence.request}


def test_an_accepted_step():
    found = after(probes=2, failed_searches=1)
    expect(found, moves=True, leaps=False, distance=0.5, v__has_secant_pair=True, starts_over=False)
    expect(found, counts__nit=6, counts__nfev=13, njev=7, counts__restarts=0, trial_step=0)
    expect(found, phase=SEARCH, status=RUNNING, is_new_line=True, forgets=False)
    expect(found, best_value=9.2, best_norm=1, failed_searches=0, keeps_direction=False)
    expect(found, report__nit=6, fun=9.2, gradient_norm=1, step=0.5, report__estimated=False)
    expect(after(since_restart=0, counts__nit=1), counts__restarts=1)
    expect(after(since_restart=0, counts__nit=0), counts__restarts=0)


def test_a_step_that_was_accepted_on_its_value():
    found = after(algorithm=algorithm(search=Armijo()), search={"action": ACCEPTED}, gd=-5)
    expect(found, counts__nfev=10, moves=True, v__has_secant_pair=False)


def test_a_rejected_trial_changes_only_the_counts():
    found = after(**REJECTED, since_restart=0)
    expect(found, moves=False, distance=0, is_new_line=False, trial_step=0.5, action=NEEDS_SLOPE)
    expect(
        found,
        counts__nit=5,
        counts__nfev=11,
        counts__restarts=0,
        fun=10,
        value=10,
        failed_searches=0,
    )


def test_any_trial_that_meets_tol_ends_the_run_unless_it_is_higher():
    small = {"sums__norm": 1e-7, "gd": 9, "value_noise": 1}
    expect(after(trial__value=10.9, **small), status=Status.CONVERGED, phase=DONE, counts__nit=6)
    expect(after(trial__value=11.1, **small), moves=False, status=RUNNING)
    expect(after(trial__value=10.9, first_value=10.5, **small), moves=False)
    expect(after(trial__value=-1e31, gd=-9), moves=True, status=Status.UNBOUNDED)


def test_a_leap():
    found = after(**LEAP)
    expect(
        found, moves=True, leaps=True, distance=1, value=8, phase=SEARCH, v__has_secant_pair=True
    )
    expect(found, gradient_norm=0.8**0.5, report__estimated=True, descent__estimated=True)
    expect(after(edit(LIMITS, tol=0.9), **LEAP), phase=VERIFY, status=RUNNING)
    expect(after(edit(LIMITS, maxiter=6), **LEAP), phase=CLOSE, status=Status.MAX_ITERATIONS)
    expect(after(edit(LIMITS, maxfev=13), **LEAP), leaps=True)
    expect(after(edit(LIMITS, maxfev=12), **LEAP), leaps=False)
    expect(after(may_leap=False, **LEAP), leaps=False)
    expect(after(phase=VERIFY, **LEAP), leaps=False)
    # Its value may be off by 16 times the misfit, so the record is set that much higher.
    expect(after(**LEAP | {"trial__value": 8.5001}), best_value=8.0016)


def test_a_failed_search_falls_back_on_its_lowest_trial():
    failed = {"search": {"action": FAILED}, "failed_searches": 0}
    expect(
        after(lowest=0.2, **failed),
        moves=True,
        distance=0.2,
        forgets=True,
        v__has_secant_pair=False,
    )
    expect(after(lowest=0.2, gg=np.nan, **failed), moves=False, failed_searches=1, action=FAILED)
    expect(after(**failed), moves=False, forgets=True, failed_searches=1, is_new_line=True)


def test_probes_that_use_up_the_budget_close_the_run():
    found = after(edit(LIMITS, maxfev=14), probes=3, lowest=0.2)
    expect(found, status=Status.MAX_EVALUATIONS, phase=DONE, moves=False, trial_step=0.2, fun=10)
    expect(after(edit(LIMITS, maxfev=14), probes=2), moves=True)
    expect(after(edit(LIMITS, maxiter=5)), moves=False, status=Status.MAX_ITERATIONS)


def test_a_new_objective_starts_afresh():
    found = after(phase=START, has_started=False, idle_iterations=3, bounds_checksum=7)
    expect(found, is_new_objective=True, forgets=True, has_started=True, moves=False, may_leap=True)
    expect(found, first_value=9.2, first_norm=1, idle_iterations=0, bounds_checksum=7, fun=9.2)
    expect(found, met_nonfinite_gradient=False)
    refused = after(phase=START, status=Status.INVALID_BOUNDS)
    expect(refused, status=Status.INVALID_BOUNDS, phase=DONE)


def test_a_resumed_state_knows_its_objective_by_the_value():
    # After a leap, a hundred times its error and the next step's gain of 2 are allowed.
    leapt = {"descent__estimated": True, "value_error": 0.01}
    for fields, leeway in [({"value_noise": 1, "value_error": 9}, 1), (leapt, 3)]:
        for share in (0.99, 1.01):
            found = after(phase=START, trial__value=10 + share * leeway, yy=0, **fields)
            expect(found, is_new_objective=share > 1, is_new_line=True, starts_over=False)


def test_a_gradient_that_has_changed_by_more_than_its_length_is_another_objectives():
    for change in (3.9, 4.1):
        expect(after(phase=START, trial__value=10, yy=change), is_new_objective=change > 4)


def test_a_leap_into_a_hole_or_a_wall_starts_over_without_leaps():
    leapt = {"phase": VERIFY, "descent__estimated": True}
    for value in (np.nan, 21):
        found = after(trial__value=value, **leapt)
        expect(found, starts_over=True, phase=START, may_leap=False, has_started=False)
        expect(found, has_started_over=True, descent__estimated=False, is_wanted=False)
        expect(found, is_new_line=True)
    expect(after(trial__value=19, **leapt), starts_over=False, keeps_direction=True, is_wanted=True)
    expect(after(trial__value=21, lowest=0.1, **leapt), starts_over=False)
    expect(after(trial__value=21, descent__estimated=True), starts_over=False)


def test_a_singular_start_on_a_bound_is_moved_once():
    def singular(limits=LIMITS, **fields):
        return after(limits, BOUNDED, **{"phase": START, "gg": np.nan} | fields)

    expect(singular(), starts_over=True, status=RUNNING, may_leap=True, has_started_over=True)
    expect(singular(edit(LIMITS, maxfev=12)), starts_over=True)
    expect(singular(has_started_over=True), status=Status.NONFINITE_GRADIENT, has_started_over=True)
    for other in ({"gg": 1}, {"phase": SEARCH}, {"status": Status.INVALID_BOUNDS}):
        expect(singular(**other), starts_over=False)
    expect(singular(edit(LIMITS, maxfev=11)), starts_over=False)


def test_a_lower_point_without_a_gradient_is_remembered_until_the_run_gets_away():
    expect(after(gg=np.nan), met_nonfinite_gradient=True, moves=False)
    for other in ({"trial__value": 11}, {"trial__value": -np.inf}, {"has_started": False}):
        expect(after(gg=np.nan, **other), met_nonfinite_gradient=False)
    expect(after(met_nonfinite_gradient=True), met_nonfinite_gradient=False)
    for other in ({"since_restart": 0}, {"value_noise": 1}, {"gd": 9}):
        expect(after(met_nonfinite_gradient=True, **other), met_nonfinite_gradient=True)


def test_without_tol_a_search_that_is_lost_in_rounding_ends():
    unmoved = {"trial__value": 10, "yy": 0, "gd": -4}
    expect(after(NO_TOL, **unmoved), action=FAILED)
    expect(after(NO_TOL, counts__nit=0, first_step=0.6, **unmoved), action=FAILED)
    expect(after(NO_TOL, counts__nit=1, **unmoved), action=FAILED)
    # Otherwise so straight a line with so little gain is searched again.
    for other in ({"counts__nit": 0}, {"yy": 1}, {"trial__value": 9.9}, {"limits": LIMITS}):
        expect(after(**{"limits": NO_TOL} | unmoved | other), action=NEEDS_VALUE)
    noisy = REJECTED | {"value_noise": 0.07, "search": {"trials": 6}}
    expect(after(NO_TOL, **noisy), action=FAILED)
    for other in ({"value_noise": 0.06}, {"search": {"trials": 5}}):
        expect(after(NO_TOL, **noisy | other), action=NEEDS_SLOPE)
    expect(after(NO_TOL, **noisy | {"gd": -9}), action=FAILED)


def test_without_tol_the_size_of_the_loss_is_kept_up():
    expect(after(NO_TOL), size=9.2 + 10.8e-6)
    expect(after(NO_TOL, xy=3), size=4.5)
    expect(after(NO_TOL, xy=0), size=9.2 * EPS)
    expect(after(NO_TOL, **REJECTED), size=0)


def test_a_run_that_seems_converged_ends_with_its_own_gradient():
    expect(after(NO_TOL, sums__norm=0), status=SEEMS_CONVERGED, phase=DONE)
    idle = {"idle_iterations": 50, "best_value": 0, "best_norm": 0}
    expect(after(NO_TOL, **LEAP, **idle), phase=VERIFY)
    expect(after(NO_TOL, phase=VERIFY, gg=np.nan, **idle), phase=CLOSE)


def test_a_line_may_rise_to_a_point_above_the_start_that_the_stop_has_chosen():
    high = {"first_value": 9, "trial__value": 10.5, "value_noise": 1}
    expect(after(NO_TOL, best_value=11, **high), moves=True)
    expect(after(NO_TOL, best_value=9, **high), moves=False)


@pytest.mark.parametrize("method", [LBFGS(), MLS()])
def test_only_a_method_that_scales_its_direction_trusts_its_first_step(method):
    scales = isinstance(method, LBFGS)
    for since_restart in (0, 1):
        descent = edit(CONTROL.descent, since_restart=since_restart, value_error=1e-7)
        line = line_of(algorithm(method), descent, jnp.float64(10))
        expect(line, trusts_first_step=scales and since_restart, slack=2e-7)
        expect(line, noise=10 * EPS**0.75, headroom=10 * EPS**0.75)
