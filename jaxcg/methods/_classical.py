"""The rules that the five papers build on or compare with.

The code multiplies ratios and never inner products, since a product of two of those overflows
float32 early.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxcg._base.checks import check_range
from jaxcg.methods import _constants as constants
from jaxcg.methods._rule import Coefficients, Products

# The η of Hager and Zhang's lower bound on β.
_HZ_ETA = 0.01
# Powell's bound on `|g·p|/‖g‖²`, as the papers of `mdy` and `ali` use it.
_POWELL_THRESHOLD = 0.2


def hs(p: Products) -> Array:
    """Hestenes and Stiefel's conjugate gradient method.

    Its β makes the new direction orthogonal to the change of gradient::

        d ← −g + βd
        β = g·y/(d·y)

    References:
        M. R. Hestenes and E. Stiefel, "Methods of conjugate gradients for solving linear systems",
        Journal of Research of the National Bureau of Standards 49, 1952.
    """
    return p.gy / p.dy


def prp(p: Products) -> Array:
    """Polak, Ribière and Polyak's conjugate gradient method.

    After a step that hardly changes the gradient its β is near zero, which acts as a restart::

        d ← −g + βd
        β = g·y/‖p‖²

    References:
        E. Polak and G. Ribière, "Note sur la convergence de méthodes de directions conjuguées",
        Revue Française d'Informatique et de Recherche Opérationnelle 16, 1969.

        B. T. Polyak, "The conjugate gradient method in extreme problems", USSR Computational
        Mathematics and Mathematical Physics 9, 1969.
    """
    return p.gy / p.pp


def ls(p: Products) -> Array:
    """Liu and Storey's conjugate gradient method.

    Its β equals that of Polak, Ribière and Polyak if the line searches are exact::

        d ← −g + βd
        β = −g·y/(p·d)

    References:
        Y. Liu and C. Storey, "Efficient generalized conjugate gradient algorithms, part 1: theory",
        Journal of Optimization Theory and Applications 69, 1991.
    """
    return -p.gy / p.pd


def dy(p: Products) -> Array:
    """Dai and Yuan's conjugate gradient method.

    Every direction descends if the steps meet the Wolfe conditions::

        d ← −g + βd
        β = ‖g‖²/(d·y)

    References:
        Y. H. Dai and Y. Yuan, "A nonlinear conjugate gradient method with a strong global
        convergence property", SIAM Journal on Optimization 10, 1999.
    """
    return p.gg / p.dy


def fr(p: Products) -> Array:
    """Fletcher and Reeves's conjugate gradient method.

    It applies the β of linear conjugate gradients to any smooth function::

        d ← −g + βd
        β = ‖g‖²/‖p‖²

    References:
        R. Fletcher and C. M. Reeves, "Function minimization by conjugate gradients", The Computer
        Journal 7, 1964.
    """
    return p.gg / p.pp


def cd(p: Products) -> Array:
    """Fletcher's conjugate descent method.

    Its β equals that of Fletcher and Reeves if the line searches are exact::

        d ← −g + βd
        β = −‖g‖²/(p·d)

    References:
        R. Fletcher, "Practical Methods of Optimization", Wiley, 1987.
    """
    return -p.gg / p.pd


def prp_plus(p: Products) -> Array:
    """The non-negative Polak-Ribière-Polyak method.

    It takes a step of steepest descent wherever β would be negative::

        d ← −g + βd
        β = max(g·y/‖p‖², 0)

    References:
        J. C. Gilbert and J. Nocedal, "Global convergence properties of conjugate gradient methods
        for optimization", SIAM Journal on Optimization 2, 1992.
    """
    return jnp.maximum(prp(p), 0)


def hz(p: Products) -> Array:
    """Hager and Zhang's conjugate gradient method.

    It adds a term to the β of Hestenes and Stiefel, and bounds the sum from below::

        d ← −g + βd
        β = max(g·y/(d·y) − 2‖y‖² (g·d)/(d·y)², −1/(‖d‖ min(0.01, ‖p‖)))

    Whatever step the line search takes, the slope along the new direction is at most `−⅞ ‖g‖²`.

    References:
        W. W. Hager and H. Zhang, "A new conjugate gradient method with guaranteed descent and an
        efficient line search", SIAM Journal on Optimization 16, 2005.
    """
    beta = hs(p) - 2 * (p.yy / p.dy) * (p.gd / p.dy)
    return jnp.maximum(beta, -1 / (jnp.sqrt(p.dd) * jnp.minimum(_HZ_ETA, jnp.sqrt(p.pp))))


@dataclass(frozen=True)
class DL:
    """Dai and Liao's conjugate gradient method.

    Its β makes the product of the new direction with `y` equal to `−t g·s`::

        d ← −g + βd
        β = (g·y − t g·s)/(d·y)

    `t` has the units of a curvature, and on a very flat problem it would jam the method. So, unlike
    in the paper, it is cut to `100 y·y/(s·y)`.

    Args:
        t: the weight of the second term. It must be at least 0, which gives the method of Hestenes
            and Stiefel.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> def loss(x):
        ...     return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))
        >>> method = jaxcg.methods.DL(t=0.5)
        >>> result = jaxcg.minimize(loss, jnp.zeros(2), method=method, tol=1e-3)
        >>> print(result.success, result.x.round(2))
        True [1. 2.]

    References:
        Y. H. Dai and L. Z. Liao, "New conjugacy conditions and related nonlinear conjugate gradient
        methods", Applied Mathematics and Optimization 43, 2001.

    See Also:
        `Products` defines the letters of the formula.
    """

    t: float = 0.1

    def __post_init__(self) -> None:
        check_range("t", self.t, 0, closed=True)

    def __call__(self, p: Products) -> Array:
        most = constants.DL_MOST_CURVATURES * (p.yy / jnp.abs(p.dy))
        return (p.gy - jnp.minimum(self.t * p.step, most) * p.gd) / p.dy


def tths(p: Products) -> Coefficients:
    """The three-term Hestenes-Stiefel method.

    A third term makes the slope along the new direction `−‖g‖²`, whatever the step was::

        d ← −g + βd + γy
        β = g·y/(d·y)
        γ = −g·d/(d·y)

    References:
        L. Zhang, W. Zhou and D. Li, "Some descent three-term conjugate gradient methods and their
        global convergence", Optimization Methods and Software 22, 2007.
    """
    return Coefficients(beta=hs(p), gamma=-p.gd / p.dy)


def mfr(p: Products) -> Coefficients:
    """The modified Fletcher-Reeves method.

    It scales the gradient so that the slope along every direction is `−‖g‖²`::

        d ← −θg + βd
        θ = d·y/‖p‖²
        β = ‖g‖²/‖p‖²

    In exact arithmetic it takes the same steps as `scd`.

    References:
        L. Zhang, W. Zhou and D. Li, "Global convergence of a modified Fletcher-Reeves conjugate
        gradient method with Armijo-type line search", Numerische Mathematik 104, 2006.
    """
    return Coefficients(beta=fr(p), theta=p.dy / p.pp)


def sprp(p: Products) -> Coefficients:
    """The spectral Polak-Ribière-Polyak method.

    It scales the gradient so that the slope along every direction is `−‖g‖²`::

        d ← −θg + βd
        θ = d·y/‖p‖² − (g·d)(g·p)/(‖g‖² ‖p‖²)
        β = g·y/‖p‖²

    The formula has not been checked against the paper below, which Ghanbari et al. cite for it.

    References:
        H. Jiang, S. Deng, X. Zheng and Z. Wan, "Global convergence of a modified spectral conjugate
        gradient method", Journal of Applied Mathematics, 2012.
    """
    return Coefficients(beta=prp(p), theta=p.dy / p.pp - (p.gd / p.gg) * (p.gp / p.pp))


def powell_test(p: Products) -> Array:
    """Return whether successive gradients are far from orthogonal, which calls for a restart."""
    return jnp.abs(p.gp) >= _POWELL_THRESHOLD * p.gg
