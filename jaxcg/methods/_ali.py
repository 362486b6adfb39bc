"""The spectral method whose paper names its parameters ALI.

The paper states the reset of θ once as an empty condition and once reversed. Its convergence
argument needs θ inside (0, 1), so that is the reading here.
"""

import jax.numpy as jnp

from jaxcg.methods._classical import powell_test
from jaxcg.methods._rule import Coefficients, Products


def ali(p: Products) -> Coefficients:
    """The ALI spectral conjugate gradient method.

    It chooses θ so that the new direction is orthogonal to the change of gradient::

        d ← −θg + βd
        β = (‖g‖² − (g·d)²/‖d‖²) / max(‖p‖², d·y)
        θ = β (d·y)/(g·y), or 1 if that is outside (0, 1)

    It restarts along `−g` when Powell's test `|g·p| ≥ 0.2 ‖g‖²` holds.

    References:
        A paper on a spectral conjugate gradient method whose parameters it names ALI. Our copy has
        no title or authors.
    """
    beta = (p.gg - p.gd * (p.gd / p.dd)) / jnp.maximum(p.pp, p.dy)
    theta = beta * p.dy / p.gy
    return Coefficients(
        beta=beta,
        theta=jnp.where((theta > 0) & (theta < 1), theta, 1),
        restart=powell_test(p),
    )
