"""Ghanbari, Ahmad, Alias and Askaripour, "Global convergence of two spectral conjugate
gradient methods" (2013).

The paper's algorithms cite the direction without θ; its proofs use θ, and so do we. Its descent
theorem fails when `g·d > 0`, where the solver's restart takes over.
"""

import jax.numpy as jnp

from jaxcg.methods._classical import cd, hs
from jaxcg.methods._rule import Coefficients, Products


def shs(p: Products) -> Coefficients:
    return Coefficients(beta=jnp.where(p.gd > 0, hs(p), 0), theta=1 - jnp.abs(p.gd) / p.pd)


def shs_cd(p: Products) -> Coefficients:
    return Coefficients(beta=jnp.where(p.gd > 0, hs(p), cd(p)), theta=1 - p.gd / p.pd)
