"""What the default stop makes of each comparison with its candidate, among four unknowns."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scalars import CONTROL, EPS, EPS32, LIMITS, algorithm, arrays, edit, expect

from jaxcg import Status
from jaxcg._first_order import nudge
from jaxcg._first_order.check import Comparison, decide
from jaxcg._first_order.control import DONE, SEARCH, VERIFY
from jaxcg._first_order.state import blank_candidate
from jaxcg._first_order.stopping import (
    AT_REST,
    LONG_NUDGE,
    LOWER,
    RETURNING,
    SHORT_NUDGE,
    UNCHECKED,
)
from jaxcg._iteration.scale import plain_scale
from jaxcg._run.limits import RUNNING
from jaxcg.searches import Armijo

ALGORITHM, X = algorithm(), [jnp.zeros(4)]
SCALE = plain_scale(X).scalars()
BLANK = {
    "control": edit(CONTROL, wants_review=True, size=5, inverse_curvature=9, norm=0.5),
    "check": edit(blank_candidate(ALGORITHM, X).check, value=10, length=2, least_work=0.01),
    "seen": arrays(Comparison(1, 0, 0, 0, 0, 0, 0.1, 16)),
    "last": jnp.float64(10),
    "limits": LIMITS._replace(tol=None),
}


def decided(algorithm=ALGORITHM, scale=SCALE, **fields):
    given = edit(BLANK, **fields)
    inputs = given["control"], given["check"], scale, given["seen"], given["last"], given["limits"]
    return dict(zip(["control", "check", "scale", "plan"], decide(algorithm, *inputs), strict=True))


def at_rest(**fields):
    return decided(**{"status": AT_REST} | fields)


def test_a_rest_makes_a_candidate_and_nudges_it():
    found = at_rest(last=9, rounds=7, failures=3, attempts=2, failed_searches=1, idle_iterations=4)
    expect(found, is_new=True, nudges=True, multiple=1, least_growth=np.inf, drops_unused=False)
    expect(found, stage=SHORT_NUDGE, status=RUNNING, phase=VERIFY, wants_review=False)
    expect(found, check__value=9, least_work=5e-6, work=5e-8, length=3 * (5e-8 / 4) ** 0.5)
    expect(found, rounds=0, failures=0, attempts=0, counts__nit=5, direction_square=-1)
    expect(found, best_value=9, best_norm=0.5, failed_searches=0, idle_iterations=0)
    expect(at_rest(descent__estimated=True), descent__estimated=False)


def test_the_work_that_is_wanted_of_a_nudge():
    expect(at_rest(algorithm=replace(ALGORITHM, eps=EPS32)), least_work=5e-4)
    expect(at_rest(size=0, inverse_curvature=0, first_value=10), length=(1e-7 / 4) ** 0.5)
    expect(at_rest(size=0.5, inverse_curvature=0.04), length=0.2 * (5e-9 / 4) ** 0.5)
    expect(at_rest(size=0, first_value=0, last=0), least_work=EPS**2)
    expect(at_rest(fun=0, gradient_norm=0, last=0), least_work=2e-11)
    # A search on values must see the way back.
    expect(at_rest(algorithm=replace(ALGORITHM, search=Armijo()), value_noise=1), least_work=900)


def test_no_nudge_without_a_rest_or_a_budget():
    expect(decided(), nudges=False, stage=UNCHECKED, status=RUNNING, phase=SEARCH, best_norm=2)
    expect(at_rest(counts__nfev=998), nudges=True)
    expect(at_rest(counts__nfev=999), nudges=False, status=Status.MAX_EVALUATIONS, phase=DONE)
    expect(decided(status=Status.UNBOUNDED), status=Status.UNBOUNDED, phase=SEARCH)


def short(work, **fields):
    """A work of 1e-4 was wanted."""
    usual = {"stage": SHORT_NUDGE, "check__work": 1e-4, "seen__work": work, "free_work": work}
    return decided(**usual | fields)


def test_a_short_nudge_of_about_the_right_work_is_stretched():
    for work in (1e-4 / 29, 29e-4):
        expect(short(work), stage=LONG_NUDGE, nudges=True, multiple=-10, work=work, length=2)
    expect(short(1e-4, height=-1e-9), multiple=10)
    # Neither what rounding dictates nor a point that cannot move can be put right.
    expect(short(1, free_work=1e-4), stage=LONG_NUDGE)
    expect(short(0, distance=0, direction_square=0), stage=LONG_NUDGE)


def test_any_other_is_corrected():
    expect(short(1e-4 / 36), stage=SHORT_NUDGE, nudges=True, multiple=1, length=12, attempts=1)
    expect(short(36e-4, attempts=5), length=1 / 3, work=1e-4)
    expect(short(0), length=2000)
    expect(short(36e-4, attempts=6), stage=LONG_NUDGE, length=2)


@pytest.mark.parametrize("stage", [SHORT_NUDGE, LONG_NUDGE])
def test_a_nudge_out_of_the_domain(stage):
    outside = {"direction_square": -1, "stage": stage}
    expect(short(1e-4, **outside), stage=SHORT_NUDGE, length=0.002, failures=0)
    expect(short(1e-4, attempts=6, **outside), stage=SHORT_NUDGE, failures=1, is_new=False)


def long(work=0.01, **fields):
    usual = {"stage": LONG_NUDGE, "slope_work": 1e-5, "height": work / 2, "descent__value": 10.1}
    return short(work, **usual | fields)


def test_the_long_nudge_starts_the_way_back():
    found = long(attempts=3, check__steps=9, idle_steps=9, since_restart=0)
    expect(found, stage=RETURNING, nudges=False, drops_unused=True, phase=SEARCH, is_smooth=True)
    expect(found, work=0.01, lowest=0.005, attempts=0, check__steps=1, idle_steps=1, check__slope=2)
    expect(found, first_step=0.01 / 4, direction_square=4, best_norm=0.5)
    expect(long(), first_step=0.5)
    expect(long(since_restart=0, gradient_square=0), first_step=0.5)
    expect(short(1e-4, since_restart=0), first_step=1e-4 / 16)
    expect(short(1e-4, since_restart=0, algorithm=replace(ALGORITHM, grids=None)), first_step=0.5)
    expect(at_rest(since_restart=0), first_step=0.5)


@pytest.mark.parametrize(
    ("smooth", "rough"),
    [
        ({"work": 51e-4}, {"work": 49e-4}),
        ({"slope_work": 4.9e-4}, {"slope_work": 5.1e-4}),
        ({"work": 5.9}, {"work": 6.1}),
        ({"work": 2.9, "first_value": 5}, {"work": 3.1, "first_value": 5}),
        ({"work": 90, "check__value": 0.09}, {"work": 90, "check__value": 0.11}),
        ({"work": 90, "check__value": 0}, {"work": 90, "check__value": -0.01}),
        ({"work": 1e-4, "slope_work": 0}, {"work": 1e-4}),
        ({"work": 1e-4, "fun": 0, "gradient_norm": 0}, {"work": 1e-4, "fun": 0}),
    ],
)
def test_smoothness(smooth, rough):
    expect(long(**smooth), is_smooth=True)
    expect(long(**rough), is_smooth=False)


def test_after_a_run_away_nothing_is_smooth():
    far = {"work": 2, "check__value": 1, "least_work": 0.06, "first_size": 2, "distance": 9}
    expect(long(**far), is_smooth=False)
    expect(long(**far | {"first_size": 0.1}), is_smooth=False)
    for near in ({"check__value": 3}, {"least_work": 0.07}, {"first_size": 0}, {"distance": 7}):
        expect(long(**far | near), is_smooth=True)


def back(**fields):
    """After a nudge with a work of 0.009, so that a height within 1e-5 is level."""
    usual = {"stage": RETURNING, "check__work": 0.009, "seen__work": 1e-3, "is_smooth": True}
    return decided(**usual | {"steepest": 0.03, "height": 1e-6, "lowest": 1e-6} | fields)


def test_a_point_that_comes_back_is_a_minimum():
    expect(back(seen__work=6.7e-6), status=Status.CONVERGED, phase=DONE, counts__nit=5)
    for flaw in ({"seen__work": 6.8e-6}, {"steepest": 0.04}, {"is_smooth": False}):
        expect(back(**{"seen__work": 6.7e-6} | flaw), status=RUNNING, nudges=False)
    expect(back(seen__work=0, stage=LOWER), status=RUNNING)


def test_so_is_one_that_rests_at_the_same_height():
    expect(back(status=AT_REST, height=0.9e-5), status=Status.CONVERGED, nudges=False)
    expect(back(status=AT_REST, height=1.1e-5), status=RUNNING, nudges=True, is_new=False)


def test_the_better_of_the_two_is_returned():
    better = {"seen__work": 0, "height": -1e-6, "descent__value": 10 - 1e-6}
    expect(back(**better), counts__nit=6, report__nit=6, stage=LOWER, gradient_norm=0.5)
    for flaw in ({"descent__estimated": True}, {"descent__value": 10.1}, {"maxiter": 5}):
        expect(back(**better | flaw), status=Status.CONVERGED, counts__nit=5, gradient_norm=2)


def test_how_long_the_way_back_may_take():
    for nit, steps in [(5, 200), (900, 300)]:
        expect(back(counts__nit=nit, check__steps=steps - 1), status=RUNNING, check__steps=steps)
        expect(back(counts__nit=nit, check__steps=steps), status=Status.CONVERGED)
    idle = {"check__steps": 39, "idle_steps": 15, "idle_iterations": 2}
    expect(back(**idle | {"idle_steps": 14}), status=RUNNING, idle_steps=15)
    expect(back(lowest=1e-6 + 2.2e-6, **idle), status=Status.CONVERGED)
    expect(back(lowest=1e-6 + 2.3e-6, **idle), idle_steps=0, lowest=1e-6, idle_iterations=0)


def test_a_point_that_goes_lower_is_the_next_iterate():
    expect(back(height=-1.1e-5, rounds=3), stage=LOWER, counts__nit=6, nudges=False, rounds=3)
    expect(back(descent__value=10 - 0.0091), stage=LOWER, fun=10 - 0.0091)
    expect(back(descent__value=10.5, value_noise=1, height=-1), stage=LOWER)
    expect(back(height=-1, maxiter=5), status=Status.MAX_ITERATIONS, phase=DONE, stage=RETURNING)
    for no_lower in (
        {"height": -0.9e-5},
        {"height": -1, "descent__value": 10.1},
        {"height": -1, "first_value": 9},
        {"descent__value": 10 - 0.0089},
        {"descent__value": 9, "value_noise": 1},
        {"descent__value": 9, "value_error": 1},
    ):
        expect(back(**no_lower), stage=RETURNING, counts__nit=5)


def test_a_clear_gain_leaves_the_candidate_behind():
    def lower(value, **fields):
        return back(stage=LOWER, descent__value=value, rounds=3, **fields)

    expect(lower(9.09), stage=UNCHECKED, rounds=0)
    expect(lower(9.11), stage=LOWER, rounds=0)
    expect(lower(9.09, value_noise=1), stage=LOWER)
    expect(lower(10 - 21e-4), rounds=0)
    expect(lower(10 - 19e-4), rounds=3)
    expect(lower(10, height=-0.91), rounds=0)
    expect(lower(10, height=-0.89), rounds=3)


def test_a_lower_rest_is_the_next_candidate_unless_the_height_still_falls():
    lower = {"stage": LOWER, "status": AT_REST, "failures": 2}
    expect(back(idle_iterations=9, **lower), is_new=True, rounds=1, failures=0)
    expect(back(lowest=1, **lower), is_new=True)
    expect(back(lowest=1, idle_iterations=1, **lower), is_new=False, status=RUNNING)


def test_rounds_that_settle_nothing():
    def unsettled(**fields):
        return back(status=AT_REST, steepest=1, last=11, **fields)

    for failures, work in [(0, 1e-3), (1, 1e-2), (3, 1e-2)]:
        expect(unsettled(failures=failures), failures=failures + 1, work=work, check__value=10)
    expect(unsettled(rounds=58), status=RUNNING, rounds=59, stage=SHORT_NUDGE)
    for spent in (unsettled(failures=4), unsettled(rounds=59)):
        expect(spent, status=Status.SEARCH_FAILED, phase=DONE, nudges=False)


def test_a_unit_that_hides_its_unknown_grows():
    def hidden(**fields):
        usual = {"status": AT_REST, "steepest": 1, "growth": 31, "check__steps": 3, "attempts": 2}
        return back(**usual | fields)

    expect(hidden(), least_growth=30, nudges=False, phase=VERIFY, attempts=3, check__steps=0)
    expect(hidden(), power=2, gains__0=np.log(31), gains__1=2 * np.log(31), idle_steps=0)
    expect(hidden(growth=61, height=-1), least_growth=60, is_new=False)
    for flaw in ({"growth": 29}, {"attempts": 3}, {"status": RUNNING}, {"height": -1}):
        expect(hidden(**flaw), least_growth=np.inf, power=0)
    expect(hidden(scale=None), least_growth=np.inf, nudges=True)


def test_the_terms_of_a_comparison():
    offset, g, before, peak, floor, diagonal = arrays((-3, 2, -7, 5, 1.4, 4))
    terms = nudge._terms(offset, g, before, peak, 0.1, 0.2, diagonal, floor)
    assert Comparison(*terms) == (0.1, 0.2, 7.5, 15, 15, 21, 3, 100)
    assert nudge._terms(offset, g, before, peak, 0, 0, diagonal, 1.6)[4] == 0
    assert nudge._share_of_peak(jnp.array([-1e-150, 1e-160]), 2e-150).tolist() == [0.5, 0]


def test_how_far_a_unit_grows():
    """The others' slope of 200 would be 100 in this unit."""
    g, before, steepness = np.array([[2, 3, 1e-30, 2], [2, -1, 1e-30, 2], [1, 1, 1, 0.03]])
    growth = nudge._growth(jnp.float64(200), jnp.float64(4), g, before, steepness)
    assert growth.tolist() == [50, 5, 1e8, 0]


def test_a_nudge_is_not_lost_in_rounding():
    floors = nudge._floors([jnp.full((), -2, dtype) for dtype in ("float32", "bfloat16")])
    np.testing.assert_allclose(floors, [24 * EPS32, 0.05], rtol=1e-6)
