"""Train a small flax transformer on Python's reference manual, without a learning rate."""

from pydoc_data.topics import topics

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx
from options import parse
from tqdm.auto import trange

import jaxcg

LETTERS, CONTEXT, WIDTH = 128, 32, 48


class Block(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.norm = nnx.RMSNorm(WIDTH, rngs=rngs)
        self.attention = nnx.MultiHeadAttention(3, WIDTH, decode=False, use_bias=False, rngs=rngs)
        self.perceptron = nnx.Sequential(
            nnx.RMSNorm(WIDTH, rngs=rngs),
            nnx.Linear(WIDTH, 4 * WIDTH, rngs=rngs),
            nnx.relu,
            nnx.Linear(4 * WIDTH, WIDTH, rngs=rngs),
        )

    def __call__(self, h: jax.Array) -> jax.Array:
        h += self.attention(self.norm(h), mask=nnx.make_causal_mask(h[..., 0]))
        return h + self.perceptron(h)


class Transformer(nnx.Module):
    def __init__(self, depth: int, rngs: nnx.Rngs) -> None:
        self.letters = nnx.Embed(LETTERS, WIDTH, rngs=rngs)
        self.places = nnx.Embed(CONTEXT, WIDTH, rngs=rngs)
        self.blocks = nnx.Sequential(*(Block(rngs) for _ in range(depth)))
        self.norm = nnx.RMSNorm(WIDTH, rngs=rngs)
        self.head = nnx.Linear(WIDTH, LETTERS, rngs=rngs)

    def __call__(self, text: jax.Array) -> jax.Array:
        h = self.letters(text) + self.places(np.arange(CONTEXT))
        return self.head(self.norm(self.blocks(h)))


@nnx.jit
def surprise(model: Transformer, text: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(model(text[:, :-1]), text[:, 1:]).mean()


@nnx.jit
def step(model: Transformer, optimizer: nnx.Optimizer, text: jax.Array) -> None:
    graph, params = nnx.split(model)

    def loss(params: nnx.State) -> jax.Array:
        return surprise(nnx.merge(graph, params), text)

    value, grads = jax.value_and_grad(loss)(params)
    optimizer.update(model, grads, value=value, value_fn=loss)


options, random = parse(__doc__), np.random.default_rng(0)
manual = " ".join(" ".join(topics.values()).split()).encode("ascii", "ignore")
passages = np.lib.stride_tricks.sliding_window_view(np.frombuffer(manual, np.uint8), CONTEXT + 1)
seen, unseen = np.split(passages, [len(passages) * 9 // 10])
held_out = unseen[random.integers(len(unseen), size=256)]

model = Transformer(1 if options.small else 2, nnx.Rngs(0))
optimizer = nnx.Optimizer(model, jaxcg.mls(), wrt=nnx.Param)
curve = {}
for count in (bar := trange(1, 101 if options.small else 2001, unit="batch")):
    step(model, optimizer, seen[random.integers(len(seen), size=16)])
    if count % 20 == 0:
        curve[count] = float(surprise(model, held_out))
        bar.set_postfix(held_out=f"{curve[count]:.3f}")
print(f"held-out loss, in nats per letter: {curve[count]:.3f}")

figure, axes = plt.subplots(layout="constrained")
axes.plot(*zip(*curve.items(), strict=True))
axes.set(xlabel="batch", ylabel="held-out cross entropy")
figure.savefig(options.picture)
