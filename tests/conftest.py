import os

import jax
import pytest

# Compiling is most of the suite's time, and XLA's older code generator takes a quarter as long.
# The examples run without these flags. XLA_FLAGS="" runs everything so.
if (0, 7) <= jax.__version_info__ < (0, 11):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )

# float32 tests then also show that nothing is promoted. Subprocesses cover JAX's default.
jax.config.update("jax_enable_x64", True)


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles a program."""
    events = []

    def listen(event, _seconds, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
