"""The rules that the five papers build on or compare with.

Formulas multiply ratios, never products: a product of two products overflows float32 early.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxcg._base.checks import check_range
from jaxcg.methods._rule import Coefficients, Products

# Dai and Liao's t is a curvature. Beyond this many times the step's own, `y·y/(s·y)`, it holds the
# direction on the old line, and the run crawls as if it were at a minimum.
_MOST_CURVATURES = 100


def hs(p: Products) -> Array:
    return p.gy / p.dy


def prp(p: Products) -> Array:
    return p.gy / p.pp


def ls(p: Products) -> Array:
    return -p.gy / p.pd


def dy(p: Products) -> Array:
    return p.gg / p.dy


def fr(p: Products) -> Array:
    return p.gg / p.pp


def cd(p: Products) -> Array:
    return -p.gg / p.pd


def prp_plus(p: Products) -> Array:
    return jnp.maximum(prp(p), 0)


def hz(p: Products) -> Array:
    beta = hs(p) - 2 * (p.yy / p.dy) * (p.gd / p.dy)
    return jnp.maximum(beta, -1 / (jnp.sqrt(p.dd) * jnp.minimum(0.01, jnp.sqrt(p.pp))))


@dataclass(frozen=True)
class DL:
    """Dai and Liao's rule, `β = (g·y − t g·s)/(d·y)`, with `t ≥ 0`."""

    t: float = 0.1

    def __post_init__(self) -> None:
        check_range("t", self.t, 0, closed=True)

    def __call__(self, p: Products) -> Array:
        most = _MOST_CURVATURES * (p.yy / jnp.abs(p.dy))
        return (p.gy - jnp.minimum(self.t * p.step, most) * p.gd) / p.dy


def tths(p: Products) -> Coefficients:
    return Coefficients(beta=hs(p), gamma=-p.gd / p.dy)


def mfr(p: Products) -> Coefficients:
    return Coefficients(beta=fr(p), theta=p.dy / p.pp)


def sprp(p: Products) -> Coefficients:
    return Coefficients(beta=prp(p), theta=p.dy / p.pp - (p.gd / p.gg) * (p.gp / p.pp))


def powell_test(p: Products) -> Array:
    """Whether successive gradients are far from orthogonal."""
    return jnp.abs(p.gp) >= 0.2 * p.gg
