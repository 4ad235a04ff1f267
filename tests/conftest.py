import functools
import gc
import os

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(100_000)  # Tracing makes so many objects that collecting them would take a tenth of the time.

settings.register_profile(
    "quick", max_examples=30, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
SLOW = pytest.mark.slow


def pytest_runtest_setup(item):
    if item.get_closest_marker("opencl") and not has_opencl():
        pytest.skip("The kernel was not run, for lack of an OpenCL device. Debian's pocl-opencl-icd provides one.")


@functools.cache
def has_opencl():
    from jaxscan.engines import kernel

    return bool(kernel.available("opencl"))


@pytest.fixture(
    params=["simd", pytest.param("xla", marks=SLOW), pytest.param("opencl", marks=[pytest.mark.opencl, SLOW])]
)
def engine(request):
    return request.param


@pytest.fixture
def fresh(monkeypatch):
    """Nothing has been compiled, and what this test compiles is forgotten."""
    from jaxscan.sweep import cache, job, worker

    monkeypatch.setattr(job, "_compiled", cache.Cache())
    monkeypatch.setattr(worker, "_jobs", cache.Cache())
