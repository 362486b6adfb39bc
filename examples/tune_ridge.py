"""Tune a ridge penalty by the gradient of a validation loss: one `minimize` inside another."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from options import parse
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale

import jaxcg

jax.config.update("jax_enable_x64", True)
patients, progression = load_diabetes(return_X_y=True)
features = scale(PolynomialFeatures(2, include_bias=False).fit_transform(patients))
targets = scale(progression)
TRAINING, VALIDATION = slice(200), slice(200, None)


def misfit(weights: jax.Array, rows: slice) -> jax.Array:
    return jnp.mean((features[rows] @ weights - targets[rows]) ** 2)


def validation_loss(log_penalty: jax.Array) -> jax.Array:
    def training_loss(weights: jax.Array) -> jax.Array:
        return misfit(weights, TRAINING) + 10**log_penalty * jnp.sum(weights**2)

    return misfit(jaxcg.minimize(training_loss, jnp.zeros(features.shape[1])).x, VALIDATION)


options = parse(__doc__)
path = [(-2.5, validation_loss(jnp.array(-2.5)))]
best = jaxcg.minimize(
    validation_loss, path[0][0], tol=1e-5, callback=lambda it: path.append((it.x, it.fun))
)
print(best.message)
print(f"{best.nit} iterations, validation loss {best.fun:.4f}, best penalty: {10**best.x:.4f}")

grid = jnp.linspace(-3, 1.5, 10 if options.small else 100)
figure, axes = plt.subplots(layout="constrained")
axes.plot(grid, jax.vmap(validation_loss)(grid), "k", label="a sweep")
axes.plot(*zip(*path, strict=True), "o--", label="the outer solve")
axes.set(xlabel="log₁₀ of the penalty", ylabel="validation loss")
axes.legend()
figure.savefig(options.picture)
