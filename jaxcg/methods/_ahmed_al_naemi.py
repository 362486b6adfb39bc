"""Ahmed and Al-Naemi's modified Dai-Yuan method."""

from dataclasses import dataclass

from jaxcg._base.checks import check_range
from jaxcg.methods._classical import dy, powell_test
from jaxcg.methods._rule import Coefficients, Products


@dataclass(frozen=True)
class MDY:
    """Ahmed and Al-Naemi's modified Dai-Yuan method.

    It keeps the β of Dai and Yuan, and scales the gradient::

        d ← −θg + βd
        θ = 1 + (1 − rho) g·d/(d·y)
        β = ‖g‖²/(d·y)

    It restarts along `−g` when Powell's test `|g·p| ≥ 0.2 ‖g‖²` holds, and after as many steps as
    there are unknowns.

    Args:
        rho: a number in [0, 1]. With 1 the formula is that of Dai and Yuan. With 0 the slope along
            every direction is `−‖g‖²`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> method = jaxcg.methods.MDY(rho=0.25)
        >>> result = jaxcg.minimize(loss, jnp.zeros(2), method=method, tol=1e-3)
        >>> print(result.success, result.x.round(2))
        True [1. 2.]

    References:
        H. I. Ahmed and G. M. Al-Naemi, "A modified Dai-Yuan conjugate gradient methods and its
        global convergence", Iraqi Journal of Science 53, 2012.

    See Also:
        `Products` defines the letters of the formula.
    """

    rho: float = 0.5

    def __post_init__(self) -> None:
        check_range("rho", self.rho, 0, 1, closed=True)

    def __call__(self, p: Products) -> Coefficients:
        return Coefficients(
            beta=dy(p),
            theta=1 + (1 - self.rho) * p.gd / p.dy,
            restart=powell_test(p) | (p.since_restart >= p.n),
        )
