"""Ahmed and Al-Naemi, "A modified Dai-Yuan conjugate gradient methods and its global
convergence" (2012)."""

from dataclasses import dataclass

from jaxcg._base.checks import check_range
from jaxcg.methods._classical import dy, powell_test
from jaxcg.methods._rule import Coefficients, Products


@dataclass(frozen=True)
class MDY:
    """The modified Dai-Yuan rule, `θ = 1 + (1 − rho) g·d/(d·y)`, with `rho` in [0, 1]."""

    rho: float = 0.5

    def __post_init__(self) -> None:
        check_range("rho", self.rho, 0, 1, closed=True)

    def __call__(self, p: Products) -> Coefficients:
        return Coefficients(
            beta=dy(p),
            theta=1 + (1 - self.rho) * p.gd / p.dy,
            restart=powell_test(p) | (p.since_restart >= p.n),
        )
