import jax
import pytest

# float32 tests then also show that nothing is promoted. Subprocesses cover JAX's default.
jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="module", autouse=True)
def compile_quickly(request):
    """Compiling is most of the suite's time. Tests that rounding can break keep XLA as it comes."""
    is_quick = not getattr(request.module, "FULLY_OPTIMISED", False)
    jax.config.update("jax_disable_most_optimizations", is_quick)
    yield
    jax.clear_caches()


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
