"""Solve the quartic with 10⁸ float32 unknowns, and report the peak memory of the process."""

import resource
import sys
import time

import jax
import numpy as np

import jaxcg
from benchmarks import workloads

if __name__ == "__main__":
    problem = workloads.quartic(10**8, np.float32)
    start = time.perf_counter()
    result = jax.block_until_ready(jaxcg.minimize(*problem, tol=1e-4, progress=True))
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print(result)
    print(f"{seconds:.0f} s, peak {peak / 1e9:.1f} GB or {peak / problem.x0.nbytes:.1f} vectors")
