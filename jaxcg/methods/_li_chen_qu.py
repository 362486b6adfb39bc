"""Li, Chen and Qu's modified Liu-Storey method, and its cautious form."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxcg._base.checks import check_range
from jaxcg.methods._classical import ls
from jaxcg.methods._rule import Coefficients, Products


@dataclass(frozen=True)
class MLS:
    """Li, Chen and Qu's modified Liu-Storey method.

    It adds a term to the β of Liu and Storey::

        d ← −g + βd
        β = −g·y/(p·d) − t ‖y‖² (g·d)/(p·d)²

    Whatever step the line search takes, the slope along the new direction is then at most
    `−(1 − 1/(4t)) ‖g‖²`, so every direction descends.

    Args:
        t: the weight of the added term. It must be above 1/4.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> method = jaxcg.methods.MLS(t=1.0)
        >>> result = jaxcg.minimize(loss, jnp.zeros(2), method=method, tol=1e-3)
        >>> print(result.success, result.x.round(2))
        True [1. 2.]

    References:
        M. Li, Y. Chen and A.-P. Qu, "Global convergence of a modified Liu-Storey conjugate gradient
        method".

    See Also:
        `Products` defines the letters of the formula.
    """

    t: float = 2.55

    def __post_init__(self) -> None:
        check_range("t", self.t, 0.25)

    def __call__(self, p: Products) -> Coefficients:
        return Coefficients(beta=ls(p) - self.t * (p.yy / p.pd) * (p.gd / p.pd))


@dataclass(frozen=True)
class CMLS(MLS):
    """Li, Chen and Qu's cautious modified Liu-Storey method.

    It is the modified Liu-Storey method, with a restart where the denominator of β is tiny::

        d ← −g + βd, or −g if |p·d| < epsilon ‖d‖
        β = −g·y/(p·d) − t ‖y‖² (g·d)/(p·d)²

    With that restart, the paper proves convergence under the ordinary Armijo and Wolfe searches.

    Args:
        t: the weight of the second term of β. It must be above 1/4, which makes every direction
            descend.
        epsilon: the threshold of the restart. It must be at least 0.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> method = jaxcg.methods.CMLS(epsilon=1e-10)
        >>> result = jaxcg.minimize(loss, jnp.zeros(2), method=method, tol=1e-3)
        >>> print(result.success, result.x.round(2))
        True [1. 2.]

    References:
        M. Li, Y. Chen and A.-P. Qu, "Global convergence of a modified Liu-Storey conjugate gradient
        method".

    See Also:
        `Products` defines the letters of the formula.
    """

    epsilon: float = 1e-15

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("epsilon", self.epsilon, 0, closed=True)

    def __call__(self, p: Products) -> Coefficients:
        return super().__call__(p)._replace(restart=jnp.abs(p.pd) < self.epsilon * jnp.sqrt(p.dd))
