import gc
import importlib.metadata
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import jaxhiv.runtime

# Optimising takes most of a test's time, and changes only rounding. test_optimised.py checks that,
# and `XLA_FLAGS= make test` runs every test fully optimised.
QUICK_COMPILATION = "--xla_backend_optimization_level=0"
if importlib.metadata.version("jaxlib").startswith("0.10."):  # XLA aborts on a flag it has dropped
    QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"
    QUICK_COMPILATION += " --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)
gc.set_threshold(100_000)

# Two devices whatever the machine, so that sharding is always exercised.
jaxhiv.runtime.configure(devices=2)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """Compiled kernels hold memory maps, and Linux allows a process only 65,530 of them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which lies beside the checkout."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("the public data sets are not at ../shared/data")
    return folder
