"""`shard_map`, `pmap` and explicit axes on four virtual devices. `test_sharding.py` runs this."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P

import jaxcg

DATA = np.random.default_rng(0).normal(1, 0.3, size=(4, 16, 3))


def misfit(x, data):
    return jnp.mean((jnp.exp(x) - data) ** 2)


def per_shard(function, out_specs):
    return jax.jit(jax.shard_map(function, mesh=MESH, in_specs=P("i"), out_specs=out_specs))


def solved(loss, data, **options):
    return jaxcg.minimize(loss, jnp.zeros(3), data, **{"tol": 1e-9} | options).x


def trained(data):
    opt, x = jaxcg.mls(value_fn=misfit), 0 * data[0, 0]

    def step(_, carry):
        x, state = carry
        updates, state = opt.update(jax.grad(misfit)(x, data), state, x, data=data)
        return x + updates, state

    return jax.lax.fori_loop(0, 30, step, (x, opt.init(x)))[0]


def check(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-6)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    MESH = jax.make_mesh((4,), ("i",))
    spread = jax.device_put(DATA, jax.NamedSharding(MESH, P("i")))
    each, together = np.log(DATA.mean(1)), np.log(DATA.mean((0, 1)))

    def summed(x, data):
        return jax.lax.psum(misfit(x, data), "i")

    check(per_shard(lambda data: solved(summed, data), P())(spread), together)
    check(per_shard(lambda data: solved(misfit, data, tol=None)[None], P("i"))(spread), each)
    bounded = per_shard(lambda d: solved(misfit, d, method="mls", bounds=(0, None))[None], P("i"))
    check(bounded(spread), np.maximum(each, 0))
    floor = jaxcg.Constraint(jnp.exp, 1)
    constrained = per_shard(lambda d: solved(misfit, d, constraints=floor)[None], P("i"))
    check(constrained(spread), np.maximum(each, 0))
    levels = {"method": "mls", "scale": "multilevel", "tol": 1e-9}
    rows = per_shard(
        lambda d: jaxcg.minimize(misfit, jnp.zeros((1, 16, 3)), d**2, **levels).x, P("i")
    )
    np.testing.assert_allclose(np.exp(rows(spread)), DATA**2, atol=1e-4)
    check(per_shard(lambda data: trained(data)[None], P("i"))(spread), each)
    with pytest.raises(ValueError, match="Replicate them"):
        per_shard(lambda data: jaxcg.minimize(summed, data[0, 0], data).x, P("i"))(spread)

    # Sharded data, a plain start, and no mesh in force.
    check(solved(misfit, spread), together)
    check(jax.jit(lambda data: solved(misfit, data, method="mls"))(spread), together)

    def averaged(x, data):
        return jax.lax.pmean(jax.value_and_grad(misfit)(x, data), "i")

    check(jax.pmap(lambda data: solved(averaged, data, jac=True), "i")(DATA), [together] * 4)
    print("all agree")
