"""A store of a model with structure, which release 0.2 began at commit 070f337. The archive must never be made again.

That release knew of no totals, counters or undeclared forcing. Only the first of the store's two tiles is done.
"""

import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, labels, reasons

import jaxscan as js

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:This store was begun with"),
    pytest.mark.filterwarnings("ignore:.*depends on t"),
]


@js.flow(state={"x": 1.0, "y": 0.0, "z": 0.0}, params={"a": 1.0})
def exchange(t, u, p):
    flux = p.a * u[0] - u[1] + jnp.sin(t)
    return -flux, flux, u[0] - u[1]


CALL = {"model": exchange, "axes": {"a": np.linspace(1.1, 1.4, 260)}, "duration": 100, "max_duration": 100}


@pytest.fixture
def store(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "data" / "before-structure.zip", tmp_path)
    return tmp_path / "exchange"


def assert_as_then(result):
    assert (set(labels(result)), set(reasons(result))) == ({"undecided"}, {"unknown_forcing"})
    assert "found" not in result.attrs
    assert (result.lyapunov_error != 0).sum("exponent").min() > 1


def test_it_resumes_with_the_meaning_that_it_began_with(store):
    result = js.scan(**CALL, store=store)
    assert_as_then(result)
    assert "growing" not in result
    assert set(labels(js.scan(**CALL))) == {"periodic"}


def test_a_scan_that_reuses_it_says_that_it_keeps_that_meaning(store):
    with pytest.warns(js.JaxscanWarning, match="without regard to the totals"), pytest.warns(match="Nothing can be"):
        assert_as_then(js.scan(**CALL, reuse=store))
