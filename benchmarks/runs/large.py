"""Solve the quartic with 10⁸ float32 unknowns, and report the peak memory of the process."""

import resource
import sys
import time

import jax
import numpy as np

import jaxcg
from benchmarks.problems import workloads


def main(n: int = 10**8) -> None:
    fun, x0, args, _ = workloads.quartic(n, np.float32)
    start = time.perf_counter()
    result = jax.block_until_ready(jaxcg.minimize(fun, x0, args, tol=1e-4, progress=True))
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print(result)
    print(f"{seconds:.0f} s, peak {peak / 1e9:.1f} GB or {peak / x0.nbytes:.1f} vectors")


if __name__ == "__main__":
    main()
