import gc
import os

import jax
import pytest

# Nearly all of the tests' time is compilation, so by default XLA does not optimise. `.ci/run` also
# runs the tests of right answers as users would, with `XLA_FLAGS= JAX_ENABLE_X64=0`.
QUICK = "--xla_llvm_disable_expensive_passes=true --xla_backend_optimization_level=0"
QUICK += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", QUICK)
jax.config.update("jax_enable_x64", os.environ.get("JAX_ENABLE_X64") != "0")
gc.set_threshold(50_000)  # tracing makes many objects, and few of them are garbage

# These start other processes or compile many programs. Run them with `-m slow`.
SLOW_FILES = ("devices", "docs", "interrupts", "notebooks", "random_objectives", "fronts")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        repeats = item.get_closest_marker("varied") and item.function in seen
        seen.add(item.function)
        if repeats or item.path.stem.removeprefix("test_") in SLOW_FILES:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="module")
def programs_are_freed():
    """Otherwise a run holds gigabytes of them."""
    yield
    jax.clear_caches()


@pytest.fixture
def single_precision():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles a program."""
    seen = []
    listen = lambda event, *_, **__: event.endswith("backend_compile_duration") and seen.append(1)
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
