"""Remove noise from a photograph by smoothed total variation: a million unknowns, compiled."""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from options import parse
from sklearn.datasets import load_sample_image

import jaxcg


def energy(image: jax.Array, noisy: jax.Array) -> jax.Array:
    down = jnp.diff(image, axis=0, append=image[-1:])
    across = jnp.diff(image, axis=1, append=image[:, -1:])
    variation = jnp.sum(jnp.sqrt(down**2 + across**2 + 1e-4))
    return jnp.sum((image - noisy) ** 2) / 2 + 0.08 * variation


@jax.jit
def denoise(noisy: jax.Array) -> jaxcg.Result:
    return jaxcg.minimize(energy, noisy, (noisy,), method="mls", tol=1e-4)


def decibels(image: jax.Array, clean: jax.Array) -> float:
    return float(-10 * jnp.log10(jnp.mean((image - clean) ** 2)))


options = parse(__doc__)
side = 96 if options.small else 1024
photo = load_sample_image("china.jpg")[:, :427].mean(axis=2) / 255
clean = jax.image.resize(photo, (side, side), "cubic")
noisy = clean + 0.1 * jax.random.normal(jax.random.key(0), clean.shape)

start = time.perf_counter()
result = jax.block_until_ready(denoise(noisy))
print(result.message)
print(f"{noisy.size:,} unknowns, {result.nit} iterations, {time.perf_counter() - start:.1f} s")
print(f"gain in signal to noise, dB: {decibels(result.x, clean) - decibels(noisy, clean):.1f}")

figure, panels = plt.subplots(1, 2, figsize=(10, 5.3), layout="constrained")
for panel, title, image in zip(panels, ["noisy", "denoised"], [noisy, result.x], strict=True):
    panel.imshow(image, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    panel.set(title=f"{title}, {decibels(image, clean):.1f} dB", xticks=[], yticks=[])
figure.savefig(options.picture)
