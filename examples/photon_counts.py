"""Deblur a star field from photon counts. Brightness cannot be negative, and saying so is what
separates the stars: most of the sky ends exactly on its bound."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array
from options import parse

import jaxcg

options = parse(__doc__)
side = 48 if options.small else 128
BACKGROUND, WIDTH = 5.0, 1.5

frequencies = np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2
transfer = np.exp(-2 * (np.pi * WIDTH) ** 2 * frequencies)


def expected_counts(sky: Array) -> Array:
    return jnp.fft.irfft2(jnp.fft.rfft2(sky) * transfer, sky.shape) + BACKGROUND


def deviance(sky: Array, counts: Array) -> Array:
    """Return half the Poisson deviance, plus a slight penalty to keep the free answer finite."""
    rates = expected_counts(sky)
    return jnp.sum(
        rates - counts + counts * jnp.log(jnp.maximum(counts, 1) / rates) + 1e-6 * sky**2
    )


random = np.random.default_rng(0)
stars = (random.random((side, side)) < 0.01) * 10 ** random.uniform(2.5, 3.7, (side, side))
counts = random.poisson(expected_counts(jnp.asarray(stars))).astype("float32")
start = jnp.full((side, side), counts.mean() - BACKGROUND)

free = jaxcg.minimize(deviance, start, counts, maxiter=500)
bounded = jaxcg.minimize(deviance, start, counts, bounds=jaxcg.Bounds(0, None))
assert bounded.success, bounded.message

panels = {"sky": stars, "photon counts": counts, "no bounds": free.x, "x ≥ 0": bounded.x}
figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
for panel, (title, image) in zip(axes, panels.items(), strict=True):
    panel.imshow(np.asarray(image)[:48, :48], cmap="RdBu_r", vmin=-600, vmax=600)
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig(options.picture, dpi=80)

errors = [float(jnp.linalg.norm(result.x - stars)) for result in (free, bounded)]
print(f"{bounded.nit} iterations; {jnp.mean(bounded.x == 0):.0%} of the pixels are exactly zero.")
print(f"The bound divides the error by {errors[0] / errors[1]:.1f}")
