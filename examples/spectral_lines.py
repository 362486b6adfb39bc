"""Fit three emission lines in cgs units, with error bars. The fluxes are near 1e-15 and the
wavelengths near 6,500 Å. Nothing is rescaled, and JAX computes in float32."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from options import parse

import jaxcg

options = parse(__doc__)
NAMES = ["[N II] 6548", "Hα", "[N II] 6583"]
NOISE = 5e-17
wavelengths = np.linspace(6520, 6610, 150 if options.small else 300)


def flux(p: dict[str, Array]) -> Array:
    offsets = (wavelengths[:, None] - p["centre"]) / p["width"]
    return jnp.exp(-(offsets**2) / 2) @ p["peak"] + p["continuum"]


def negative_log_likelihood(p: dict[str, Array], measured: Array) -> Array:
    """Return half of χ², so that the standard errors need no further factor."""
    return jnp.sum(((flux(p) - measured) / NOISE) ** 2) / 2


truth = {
    "peak": np.array([2e-16, 2e-15, 6e-16]),
    "centre": np.array([6548.0, 6562.8, 6583.4]),
    "width": np.array([2.5, 3.0, 2.5]),
    "continuum": 1e-16,
}
measured = flux(truth) + np.random.default_rng(0).normal(0, NOISE, wavelengths.size)
guess = {
    "peak": np.full(3, 5e-16),
    "centre": np.array([6549.0, 6562.0, 6584.0]),
    "width": np.full(3, 2.0),
    "continuum": 0.0,
}

fit = jaxcg.minimize(negative_log_likelihood, guess, measured)
assert fit.success, fit.message
best, errors = fit.x, fit.standard_errors
for k, name in enumerate(NAMES):
    centre, peak = ((best[key][k], errors[key][k]) for key in ("centre", "peak"))
    print(f"{name:>11}: {centre[0]:.2f} ± {centre[1]:.2f} Å, peak {peak[0]:.2e} ± {peak[1]:.1e}")

# The curve's own error follows from the covariance. NumPy's float64 has room for squared fluxes.
flat, unflatten = ravel_pytree(best)
slopes = np.float64(jax.jacfwd(lambda v: flux(unflatten(v)))(flat))
band = 2 * np.sqrt(np.einsum("ij,jk,ik->i", slopes, np.float64(fit.hess_inv), slopes))

figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
axes.errorbar(wavelengths, measured, NOISE, fmt=".", color="0.6", ms=3, lw=0.5, label="measured")
axes.plot(wavelengths, flux(best), zorder=3, label="fit")
axes.fill_between(wavelengths, flux(best) - band, flux(best) + band, alpha=0.4, label="± 2σ")
tops = best["peak"] + best["continuum"]
axes.errorbar(best["centre"], tops, errors["peak"], errors["centre"], "k+", zorder=4, label="lines")
axes.set(xlabel="wavelength (Å)", ylabel="flux (erg s⁻¹ cm⁻² Å⁻¹)")
axes.legend()
figure.savefig(options.picture, dpi=80)

misses = (flat - ravel_pytree(truth)[0]) / ravel_pytree(errors)[0]
print(f"In standard errors, the worst parameter is off by {jnp.max(jnp.abs(misses)):.1f}")
