"""Fill large holes in a photograph of a million pixels, with no option set."""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from options import parse
from sklearn.datasets import load_sample_image

import jaxcg


def energy(image: jax.Array, photo: jax.Array, is_known: jax.Array) -> jax.Array:
    """Return the misfit at the known pixels plus a smoothed total variation, which keeps edges."""
    down, across = image[1:, :-1] - image[:-1, :-1], image[:-1, 1:] - image[:-1, :-1]
    variation = jnp.sum(jnp.sqrt(down**2 + across**2 + 1e-3))
    return jnp.sum(jnp.where(is_known, image - photo, 0) ** 2) / 2 + 0.01 * variation


def decibels(image: jax.Array, photo: jax.Array) -> float:
    return float(-10 * jnp.log10(jnp.mean((image - photo) ** 2)))


options = parse(__doc__)
side = 96 if options.small else 1024
photo = load_sample_image("flower.jpg")[:, 100:527].mean(axis=2) / 255
photo = jax.image.resize(photo, (side, side), "cubic")
patches = jax.random.uniform(jax.random.key(0), (24, 24))
is_known = jax.image.resize(patches, photo.shape, "cubic") > 0.35
damaged = jnp.where(is_known, photo, 1.0)

start = time.perf_counter()
result = jaxcg.minimize(energy, damaged, (damaged, is_known), progress=True)
print(result.message)
print(f"{photo.size:,} unknowns, scale {result.scale!r}, {result.njev} gradients,", end=" ")
print(f"{time.perf_counter() - start:.0f} s with compiling")

figure, panels = plt.subplots(1, 2, figsize=(9, 4.8), layout="constrained")
for panel, title, image in zip(panels, ["with holes", "filled"], [damaged, result.x], strict=True):
    panel.imshow(image, cmap="gray", vmin=0, vmax=1)
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig(options.picture, dpi=80)
print(f"Wrote {options.picture}.")
print(f"gain in signal to noise, dB: {decibels(result.x, photo) - decibels(damaged, photo):.1f}")
