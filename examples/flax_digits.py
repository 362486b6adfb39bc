"""Train a flax network on handwritten digits, in minibatches and without a learning rate."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx
from options import parse
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jaxcg


def misfit(model: nnx.Module, images: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(model(images), labels).mean()


@nnx.jit
def step(model: nnx.Module, optimizer: nnx.Optimizer, images: jax.Array, labels: jax.Array) -> None:
    graph, params = nnx.split(model)

    def loss(params: nnx.State) -> jax.Array:
        penalty = 5e-5 * optax.tree.norm(params, squared=True)
        return misfit(nnx.merge(graph, params), images, labels) + penalty

    value, grads = jax.value_and_grad(loss)(params)
    optimizer.update(model, grads, value=value, value_fn=loss)


options = parse(__doc__)
images, labels = load_digits(return_X_y=True)
images, test_images, labels, test_labels = train_test_split(
    images / 16, labels, train_size=1280, random_state=0
)
rngs, random = nnx.Rngs(0), np.random.default_rng(0)
model = nnx.Sequential(nnx.Linear(64, 64, rngs=rngs), jnp.tanh, nnx.Linear(64, 10, rngs=rngs))
optimizer = nnx.Optimizer(model, jaxcg.mls(), wrt=nnx.Param)

curves = []
for _ in range(5 if options.small else 30):
    for rows in random.permutation(1280).reshape(-1, 128):
        step(model, optimizer, images[rows], labels[rows])
    curves.append([misfit(model, images, labels), misfit(model, test_images, test_labels)])
print(f"test accuracy: {np.mean(model(test_images).argmax(axis=1) == test_labels):.3f}")

figure, axes = plt.subplots(layout="constrained")
axes.semilogy(range(1, len(curves) + 1), curves, label=["training", "test"])
axes.set(xlabel="epoch", ylabel="cross entropy")
axes.legend()
figure.savefig(options.picture)
