"""Methods with their constants, and the types for a rule of your own.

A name such as `method="mls"` selects a method with its default constants. To set a constant, pass
one of these objects as `method` to `jaxcg.minimize` or `jaxcg.optimizer`. To try a formula of your
own, pass a function that takes `Products` and returns `Coefficients`.

Example:
    >>> import jax.numpy as jnp, jaxcg
    >>> def loss(x):
    ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
    >>> method = jaxcg.methods.MLS(t=1.0)
    >>> result = jaxcg.minimize(loss, jnp.zeros(2), method=method, tol=1e-3)
    >>> print(result.success, result.x.round(2))
    True [1. 2.]
"""

from jaxcg.methods._ahmed_al_naemi import MDY
from jaxcg.methods._classical import DL
from jaxcg.methods._lbfgs import LBFGS
from jaxcg.methods._li_chen_qu import CMLS, MLS
from jaxcg.methods._rule import Coefficients, Products

__all__ = ["CMLS", "DL", "LBFGS", "MDY", "MLS", "Coefficients", "Products"]
