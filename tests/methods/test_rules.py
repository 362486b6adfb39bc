"""Each rule alone, on random vectors: its formula and the identities that follow from it."""

import numpy as np
import pytest
import reference
from common import QUASI_NEWTON

from jaxcg.methods import CMLS, DL, MDY, MLS, Coefficients, Products
from jaxcg.methods._table import BY_NAME

RULES = [name for name in BY_NAME if name not in QUASI_NEWTON]


def products(g, p, d, step=0.7, theta=1.3, since_restart=1):
    v = {"g": g, "p": p, "d": d, "y": g - p}
    inner = {name: v[name[0]] @ v[name[1]] for name in Products._fields if len(name) == 2}
    return Products(**inner, step=step, theta=theta, since_restart=since_restart, n=g.size)


def new_direction(rule, g, p, d):
    answer = BY_NAME.get(rule, rule)(products(g, p, d))
    c = answer if isinstance(answer, Coefficients) else Coefficients(answer)
    return np.asarray(-c.theta * g + c.beta * d + c.gamma * (g - p))


def triples(count=60):
    """Gradients and a direction that descended, with positive curvature along it."""
    random = np.random.default_rng(0)
    while count:
        g, p, d = random.normal(size=(3, 4)) * 10 ** random.uniform(-1, 1, (3, 1))
        if p @ d < 0 and d @ (g - p) > 0:
            count -= 1
            yield g, p, d


@pytest.mark.parametrize("name", RULES)
def test_the_formula(name):
    for g, p, d in triples():
        expected = reference.direction(name, g, p, d, 0.7, 1.3)[0]
        np.testing.assert_allclose(new_direction(name, g, p, d), expected, rtol=1e-9)


def test_mls_worked_by_hand():
    # y = (−1, 2), p·d = −4, g·y = 3, ‖y‖² = 5, g·d = −2, so β = 3/4 + 10 t/16.
    g, p, d = np.array([[1.0, 2], [2, 0], [-2, 0]])
    assert MLS(t=2.0)(products(g, p, d)).beta == 2.0


@pytest.mark.parametrize(("t", "beta"), [(200.0, 201.5), (300.0, 251.5), (1e9, 251.5)])
def test_dai_and_liaos_constant_is_at_most_a_hundred_curvatures(t, beta):
    # y = (−1, 2) and s = (−2, 0), so y·y/(s·y) = 2.5, and β = (3 + 2t)/2 up to t = 250.
    g, p, d = np.array([[1.0, 2], [2, 0], [-2, 0]])
    assert DL(t)(products(g, p, d, step=1.0)) == beta


@pytest.mark.parametrize(
    ("rule", "share"),
    [*((kind(t), 1 - 1 / (4 * t)) for kind in (MLS, CMLS) for t in (0.26, 2.55)), ("hz", 7 / 8)],
)
def test_sufficient_descent_for_any_vectors(rule, share):
    for g, p, d in np.random.default_rng(1).normal(size=(300, 3, 2)):
        assert g @ new_direction(rule, g, p, d) <= -share * (g @ g) * (1 - 1e-9)


@pytest.mark.parametrize("name", ["scd", "tths", "mfr", "sprp"])
def test_the_slope_is_that_of_steepest_descent(name):
    for g, p, d in triples():
        if name in ("mfr", "sprp"):
            d = d * (p @ p) / -(p @ d)
        assert g @ new_direction(name, g, p, d) == pytest.approx(-g @ g)


@pytest.mark.parametrize("rho", [0, 0.3, 1])
def test_the_slope_of_mdy(rho):
    for g, p, d in triples():
        expected = -(1 - rho * (g @ d) / (d @ (g - p))) * (g @ g)
        assert g @ new_direction(MDY(rho), g, p, d) == pytest.approx(expected)


def test_mdy_with_rho_one_is_dy():
    for g, p, d in triples():
        np.testing.assert_allclose(new_direction(MDY(1), g, p, d), new_direction("dy", g, p, d))


def test_ali_is_conjugate_unless_theta_was_reset():
    kept = [t for t in triples(200) if BY_NAME["ali"](products(*t)).theta != 1]
    assert 20 < len(kept) < 200
    for g, p, d in kept:
        assert new_direction("ali", g, p, d) @ (g - p) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("name", ["shs", "shs-cd"])
def test_the_counterexample_to_ghanbaris_descent_theorem(name):
    g, p, d = np.array([[1.0, 1], [-1, -20], [1, 0]])
    assert g @ new_direction(name, g, p, d) == 7.5


@pytest.mark.parametrize("name", ["mdy", "ali"])
def test_powells_restart(name):
    g, d = np.array([1.0, 0]), np.array([0, -1.0])
    flags = [BY_NAME[name](products(g, np.array([gp, 1]), d)).restart for gp in (0.19, 0.2, -0.3)]
    assert flags == [False, True, True]


def test_the_other_restarts():
    g, p, d = np.array([[1.0, 0], [0, 1], [0, -1]])
    assert [MDY()(products(g, p, d, since_restart=k)).restart for k in (1, 2)] == [False, True]
    assert [CMLS()(products(g, size * p, d)).restart for size in (2e-15, 5e-16)] == [False, True]
