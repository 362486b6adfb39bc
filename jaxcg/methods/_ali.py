"""The spectral method whose paper names its parameters ALI.

The paper states the reset of θ once as an empty condition and once reversed. Its convergence
argument needs θ inside (0, 1), so that is the reading here.
"""

import jax.numpy as jnp

from jaxcg.methods._classical import powell_test
from jaxcg.methods._rule import Coefficients, Products


def ali(p: Products) -> Coefficients:
    beta = (p.gg - p.gd * (p.gd / p.dd)) / jnp.maximum(p.pp, p.dy)
    theta = beta * p.dy / p.gy
    return Coefficients(
        beta=beta,
        theta=jnp.where((theta > 0) & (theta < 1), theta, 1),
        restart=powell_test(p),
    )
