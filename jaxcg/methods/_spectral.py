"""Rules that scale the gradient by Barzilai and Borwein's `θ = s·s/(s·y)`."""

import jax.numpy as jnp
from jax import Array

from jaxcg.methods._classical import fr, prp
from jaxcg.methods._rule import Coefficients, Products


def _spectral_step(p: Products) -> Array:
    return p.step * (p.dd / p.dy)


def scg(p: Products) -> Coefficients:
    theta = _spectral_step(p)
    return Coefficients(beta=(theta * p.gy - p.step * p.gd) / p.dy, theta=theta)


def scg_prp(p: Products) -> Coefficients:
    theta = _spectral_step(p)
    return Coefficients(beta=theta / p.theta * prp(p), theta=theta)


def scg_fr(p: Products) -> Coefficients:
    theta = _spectral_step(p)
    return Coefficients(beta=theta / p.theta * fr(p), theta=theta)


def bb(p: Products) -> Coefficients:
    # Without positive curvature θ has no scale. A longer step than the last finds one soon.
    theta = jnp.where(p.dy > 0, _spectral_step(p), 10 * p.step * p.theta)
    return Coefficients(beta=0.0, theta=jnp.clip(theta, 1e-30, 1e30))
