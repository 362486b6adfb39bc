"""A logistic regression with rows and weights spread over two processes, and again in one.

On a cluster, each host runs `work` with its own rank. Here both run on one Linux machine, in a
private network that has only loopback, since the CPU transport would otherwise listen on the
address of the host's name.
"""

import fcntl
import socket
import struct
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AxisType, PartitionSpec
from sklearn.datasets import load_digits

import jaxcg

COORDINATOR = "127.0.0.1:47011"


def loss(weights: jax.Array, images: jax.Array, signs: jax.Array) -> jax.Array:
    return jnp.mean(jnp.logaddexp(0, -signs * (images @ weights))) + 1e-3 * jnp.sum(weights**2)


def work(rank: int) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(COORDINATOR, 2, rank, coordinator_bind_address=COORDINATOR)
    halves = jax.NamedSharding(jax.make_mesh((2,), ("i",), (AxisType.Auto,)), PartitionSpec("i"))

    images, labels = load_digits(return_X_y=True)
    whole = np.zeros(64), images[:1796] / 16, np.where(labels[:1796] % 2, 1.0, -1.0)
    x0, *data = (jax.make_array_from_callback(a.shape, halves, a.__getitem__) for a in whole)

    together = jaxcg.minimize(loss, x0, tuple(data), method="mls", tol=1e-10)
    weights = process_allgather(together.x, tiled=True)
    if rank == 0:
        alone = jaxcg.minimize(loss, whole[0], whole[1:], method="mls", tol=1e-10)
        print(together.message)
        print(f"largest difference from one process: {np.abs(weights - alone.x).max():.1e}")


def launch() -> None:
    socket.sethostname("localhost")
    with socket.socket() as control:  # What `ip link set lo up` does.
        set_flags, up = 0x8914, 1
        fcntl.ioctl(control, set_flags, struct.pack("16sH22x", b"lo", up))
    workers = [subprocess.Popen([sys.executable, __file__, "work", rank]) for rank in "01"]
    sys.exit(max(abs(worker.wait()) for worker in workers))


match sys.argv[1:]:
    case ["work", rank]:
        work(int(rank))
    case ["launch"]:
        launch()
    case _:
        isolate = ["unshare", "--map-root-user", "--net", "--uts"]
        sys.exit(subprocess.call([*isolate, sys.executable, __file__, "launch"]))
