"""The two spectral methods of Ghanbari, Ahmad, Alias and Askaripour.

The paper's algorithms cite the direction without θ; its proofs use θ, and so do we. Its descent
theorem fails when `g·d > 0`, where the solver's restart takes over.
"""

import jax.numpy as jnp

from jaxcg.methods._classical import cd, hs
from jaxcg.methods._rule import Coefficients, Products


def shs(p: Products) -> Coefficients:
    """Ghanbari et al.'s spectral Hestenes-Stiefel method.

    It uses the β of Hestenes and Stiefel after a step that went past the minimum of its line::

        d ← −θg + βd
        θ = 1 − |g·d|/(p·d)
        β = g·y/(d·y) if g·d > 0, else 0

    After a step that fell short it takes a step of steepest descent, so it is slow by construction.

    References:
        M. Ghanbari, T. Ahmad, N. Alias and M. Askaripour, "Global convergence of two spectral
        conjugate gradient methods", 2013.
    """
    return Coefficients(beta=jnp.where(p.gd > 0, hs(p), 0), theta=1 - jnp.abs(p.gd) / p.pd)


def shs_cd(p: Products) -> Coefficients:
    """Ghanbari et al.'s mixed spectral method.

    It uses the β of Hestenes and Stiefel after a step that went past the minimum of its line, and
    that of conjugate descent otherwise::

        d ← −θg + βd
        θ = 1 − g·d/(p·d)
        β = g·y/(d·y) if g·d > 0, else −‖g‖²/(p·d)

    References:
        M. Ghanbari, T. Ahmad, N. Alias and M. Askaripour, "Global convergence of two spectral
        conjugate gradient methods", 2013.
    """
    return Coefficients(beta=jnp.where(p.gd > 0, hs(p), cd(p)), theta=1 - p.gd / p.pd)
