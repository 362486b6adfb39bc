"""Line searches with their constants.

A line search chooses how far to go along a method's direction. A name such as
`line_search="wolfe"` selects one with its default constants. To set a constant, pass one of these
objects as `line_search` to `jaxcg.minimize` or to an optimizer. Every search works with every
first-order method. The constructors are public, and the methods of the objects are not.

Example:
    >>> import jax.numpy as jnp, jaxcg
    >>> def loss(x):
    ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
    >>> search = jaxcg.searches.Wolfe(sigma=0.1)
    >>> result = jaxcg.minimize(loss, jnp.zeros(2), line_search=search, tol=1e-3)
    >>> print(result.success, result.x.round(2))
    True [1. 2.]
"""

from jaxcg.searches._backtracking import Armijo, Backtracking, Nonmonotone
from jaxcg.searches._classical_wolfe import StrongWolfe
from jaxcg.searches._wolfe import Wolfe

__all__ = ["Armijo", "Backtracking", "Nonmonotone", "StrongWolfe", "Wolfe"]
