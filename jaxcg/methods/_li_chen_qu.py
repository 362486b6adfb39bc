"""Li, Chen and Qu, "Global convergence of a modified Liu-Storey conjugate gradient method"."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxcg._base.checks import check_range
from jaxcg.methods._classical import ls
from jaxcg.methods._rule import Coefficients, Products


@dataclass(frozen=True)
class MLS:
    """The modified Liu-Storey rule, `β = LS − t ‖y‖² (g·d)/(p·d)²`, with `t > 1/4`."""

    t: float = 2.55

    def __post_init__(self) -> None:
        check_range("t", self.t, 0.25)

    def __call__(self, p: Products) -> Coefficients:
        return Coefficients(beta=ls(p) - self.t * (p.yy / p.pd) * (p.gd / p.pd))


@dataclass(frozen=True)
class CMLS(MLS):
    """The cautious form of `MLS`: it restarts when `|p·d| < epsilon ‖d‖`."""

    epsilon: float = 1e-15

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("epsilon", self.epsilon, 0, closed=True)

    def __call__(self, p: Products) -> Coefficients:
        return super().__call__(p)._replace(restart=jnp.abs(p.pd) < self.epsilon * jnp.sqrt(p.dd))
