"""Rules that scale the gradient by Barzilai and Borwein's `θ = s·s/(s·y)`."""

import jax.numpy as jnp
from jax import Array

from jaxcg.methods import _constants as constants
from jaxcg.methods._classical import fr, prp
from jaxcg.methods._rule import Coefficients, Products


def _spectral_step(p: Products) -> Array:
    """Return `s·s/(s·y)`, the inverse of the curvature along the last step."""
    return p.step * (p.dd / p.dy)


def scg(p: Products) -> Coefficients:
    """Birgin and Martínez's spectral conjugate gradient method.

    It scales the gradient by the inverse of the curvature along the last step::

        d ← −θg + βd
        θ = s·s/(s·y)
        β = (θy − s)·g/(d·y)

    References:
        E. G. Birgin and J. M. Martínez, "A spectral conjugate gradient method for unconstrained
        optimization", Applied Mathematics and Optimization 43, 2001.
    """
    theta = _spectral_step(p)
    return Coefficients(beta=(theta * p.gy - p.step * p.gd) / p.dy, theta=theta)


def scg_prp(p: Products) -> Coefficients:
    """The Polak-Ribière form of Birgin and Martínez's spectral method.

    It scales the gradient by the inverse of the curvature along the last step::

        d ← −θg + βd
        θ = s·s/(s·y)
        β = (θ/θ_previous) g·y/‖p‖²

    References:
        E. G. Birgin and J. M. Martínez, "A spectral conjugate gradient method for unconstrained
        optimization", Applied Mathematics and Optimization 43, 2001.
    """
    theta = _spectral_step(p)
    return Coefficients(beta=theta / p.theta * prp(p), theta=theta)


def scg_fr(p: Products) -> Coefficients:
    """The Fletcher-Reeves form of Birgin and Martínez's spectral method.

    It scales the gradient by the inverse of the curvature along the last step::

        d ← −θg + βd
        θ = s·s/(s·y)
        β = (θ/θ_previous) ‖g‖²/‖p‖²

    References:
        E. G. Birgin and J. M. Martínez, "A spectral conjugate gradient method for unconstrained
        optimization", Applied Mathematics and Optimization 43, 2001.
    """
    theta = _spectral_step(p)
    return Coefficients(beta=theta / p.theta * fr(p), theta=theta)


def bb(p: Products) -> Coefficients:
    """Barzilai and Borwein's gradient method.

    It is steepest descent, with the inverse of the curvature along the last step as its length::

        d ← −θg
        θ = s·s/(s·y), within [1e-30, 1e30]

    Where `s·y ≤ 0`, θ is ten times the multiple of the gradient that the last step took. The method
    relies on steps that may raise the loss, which `line_search="nonmonotone"` allows. That search
    is its default in `minimize`, but not in the optax form.

    References:
        J. Barzilai and J. M. Borwein, "Two-point step size gradient methods", IMA Journal of
        Numerical Analysis 8, 1988.

        M. Raydan, "The Barzilai and Borwein gradient method for the large scale unconstrained
        minimization problem", SIAM Journal on Optimization 7, 1997.
    """
    theta = jnp.where(p.dy > 0, _spectral_step(p), constants.BB_GROWTH * p.step * p.theta)
    return Coefficients(beta=0.0, theta=jnp.clip(theta, *constants.BB_THETA_RANGE))
