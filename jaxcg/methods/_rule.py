"""What a rule is given, and what it returns.

A *rule* is a conjugate gradient or spectral method, written as a function of inner products. It
never sees a vector, so it works unchanged on pytrees, complex numbers and many devices.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike


class Products(NamedTuple):
    """The scalars from which a rule forms the next direction.

    A rule is a function that takes these and returns `Coefficients`, or β alone. Pass it as
    `method` to `jaxcg.minimize` or `jaxcg.optimizer`. JAX traces it, so use `jax.numpy` in it.

    The fields, and the formulas of all methods, use these letters::

        g    the gradient at the new point
        p    the previous gradient
        d    the direction of the step just taken
        s    that step, which is step·d
        y    the change of gradient, g − p

    A field of two letters is their inner product, over all leaves. Under a preconditioner or a
    learned scale, these are the products in the transformed variables. Those change as the scale is
    learned, and `pp` is the last step's `gg`, in that step's variables. So a formula that needs an
    identity such as `yy = gg − 2·gp + pp` must guard its result, or run with `scale=False`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> def hybrid(p: jaxcg.methods.Products):
        ...     return jnp.maximum(0, jnp.minimum(p.gy, p.gg) / p.dy)
        >>> result = jaxcg.minimize(loss, jnp.zeros(2), method=hybrid, tol=1e-3)
        >>> print(result.method, result.x.round(2))
        custom [1. 2.]
    """

    gg: Array
    """`g·g`, the squared norm of the new gradient."""
    gp: Array
    """`g·p`, the product of the new gradient and the previous one."""
    gd: Array
    """`g·d`, the slope at the end of the step. It is zero after an exact line search."""
    gy: Array
    """`g·y`, the product of the new gradient and the change of gradient."""
    pp: Array
    """`p·p`, the squared norm of the previous gradient."""
    pd: Array
    """`p·d`, the slope at the start of the step, which is negative."""
    dd: Array
    """`d·d`, the squared length of the direction."""
    dy: Array
    """`d·y`, the change of slope over the step. It is positive where the line is convex."""
    yy: Array
    """`y·y`, the squared norm of the change of gradient."""
    step: Array
    """The multiple of `d` that was just taken."""
    theta: Array
    """The θ with which `d` was formed."""
    since_restart: Array
    """Steps taken since the direction was last `−g`, the one just taken included."""
    n: Array
    """The number of real unknowns."""


class Coefficients(NamedTuple):
    """What a rule returns: the coefficients of the next direction.

    All are scalars, and the direction is::

        d ← −theta·g + beta·d + gamma·y, or −g if restart is true

    A direction that is not finite or does not descend is replaced by `−g`, so a rule need not guard
    its denominators. A rule that sets only β may return that number in place of this tuple.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> def restarted(p):
        ...     return jaxcg.methods.Coefficients(p.gg / p.pp, restart=p.since_restart >= p.n)
        >>> result = jaxcg.minimize(loss, jnp.zeros(2), method=restarted, tol=1e-3)
        >>> print(result.success, result.x.round(2))
        True [1. 2.]

    See Also:
        `Products` defines the letters of the formula.
    """

    beta: ArrayLike
    """β, the weight of the previous direction."""
    theta: ArrayLike = 1.0
    """θ, the weight of the negative gradient. A *spectral* method is one that sets it."""
    gamma: ArrayLike = 0.0
    """γ, the weight of the change of gradient, for a three-term method."""
    restart: ArrayLike = False
    """Whether to ignore the other fields and take `−g`."""


Rule = Callable[[Products], Coefficients | ArrayLike]
"""A rule returns its coefficients, or β alone."""
