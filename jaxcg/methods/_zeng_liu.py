"""Zeng and Liu's spectral method."""

from jaxcg.methods._classical import cd
from jaxcg.methods._rule import Coefficients, Products


def scd(p: Products) -> Coefficients:
    """Zeng and Liu's spectral conjugate descent method.

    It keeps the β of conjugate descent, and scales the gradient::

        d ← −θg + βd
        θ = 1 − g·d/(p·d)
        β = −‖g‖²/(p·d)

    Whatever step the line search takes, the slope along the new direction is then `−‖g‖²`.

    References:
        W. Q. Zeng and H. L. Liu, "The global convergence of a new spectral conjugate gradient
        method".
    """
    return Coefficients(beta=cd(p), theta=1 - p.gd / p.pd)
