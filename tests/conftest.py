import gc
import os

import jax
import pytest
from tiers import tier_of

from jaxcg._tracing import staging

# Compiling is most of the suite's time, and these flags halve it. XLA_FLAGS="" turns them off.
QUICK = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if (0, 7) <= jax.__version_info__ < (0, 11):
    QUICK.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK))
# Source locations in the compiled programs take another tenth.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
jax.config.update("jax_traceback_in_locations_limit", 0)
# The workers inherit this. With threads of their own, they make each other's LAPACK calls crawl.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes many objects that live long, and which the collector would visit again and again.
gc.set_threshold(50_000)

# float32 tests then also show that nothing is promoted. Subprocesses cover JAX's default.
jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def compilations():
    """A list that grows by one whenever XLA compiles a program."""
    events = []

    def listen(event, _seconds, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return events


@pytest.fixture(scope="module", autouse=True)
def small_process():
    """A process that keeps every program grows to gigabytes, and slows down."""
    yield
    staging._jitted.cache_clear()
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def default_precision():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if marker := tier_of(item.nodeid):
            item.add_marker(marker)


def pytest_sessionfinish():
    # Otherwise pytest's last collections spend a minute on the programs that JAX has cached.
    gc.freeze()
