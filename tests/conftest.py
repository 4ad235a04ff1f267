import functools
import gc
import os
import signal
import tempfile
import threading

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
if "JAXSCAN_CACHE" not in os.environ:  # The processes of one run share their programs, but not the user's.
    _cache = tempfile.TemporaryDirectory(prefix="jaxscan-tests-", ignore_cleanup_errors=True)
    os.environ["JAXSCAN_CACHE"] = _cache.name
gc.set_threshold(100_000)  # Collecting the objects that tracing makes would otherwise take a tenth of the time.
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job, and each child of it, would ignore Ctrl-C.

settings.register_profile(
    "quick", max_examples=30, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
SLOW = pytest.mark.slow
TURNS = 8  # With --turn, one in this many of the slow copies of a test on other engines is run.


def pytest_addoption(parser):
    parser.addoption("--turn", metavar="COMMIT", help="run only this commit's share of the copies on other engines")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Tests that differ only in their parameter `engine` are copies. The first of them is always run."""
    if not (commit := config.getoption("turn")):
        return
    seen, copies = set(), []
    for item in items:
        if "engine" in (params := item.callspec.params if hasattr(item, "callspec") else {}):
            test = item.function, repr({name: x for name, x in params.items() if name != "engine"})
            copies += [item] * (test in seen and bool(item.get_closest_marker("slow")))
            seen.add(test)
    waiting = [item for i, item in enumerate(copies, int(commit, 16)) if i % TURNS]
    config.hook.pytest_deselected(items=waiting)
    items[:] = [item for item in items if item not in waiting]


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
def monkeypatch(monkeypatch):
    """A patch may change what is compiled, and the cache on disk would not know."""
    monkeypatch.setenv("JAXSCAN_CACHE", "off")
    return monkeypatch


@pytest.fixture
def fresh(monkeypatch):
    """Nothing has been compiled and no card has failed, and what this test does of either is forgotten."""
    from jaxscan import cache
    from jaxscan.engines import choice
    from jaxscan.run import relay, worker

    monkeypatch.setattr(relay, "_compiled", cache.Cache())
    monkeypatch.setattr(choice, "_vectorised", cache.Cache())
    monkeypatch.setattr(choice, "_crashed", threading.Event())
    monkeypatch.setattr(worker, "_relays", cache.Cache())
