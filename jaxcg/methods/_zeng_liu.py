"""Zeng and Liu, "The global convergence of a new spectral conjugate gradient method"."""

from jaxcg.methods._classical import cd
from jaxcg.methods._rule import Coefficients, Products


def scd(p: Products) -> Coefficients:
    return Coefficients(beta=cd(p), theta=1 - p.gd / p.pd)
