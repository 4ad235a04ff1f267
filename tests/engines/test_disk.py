"""The cache of compiled programs on disk."""

import dataclasses
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_identical, problem

import jaxscan as js
from jaxscan import cache, disk
from jaxscan.analysis.orbits import tracker
from jaxscan.checks import parts
from jaxscan.engines import choice, simd
from jaxscan.engines.kernel import source
from jaxscan.run import relay

LOGISTIC, AXES = js.models.logistic_map, {"a": [2.5, 3.2, 3.9]}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSCAN_CACHE", str(tmp_path / "programs"))
    monkeypatch.delenv("JAXSCAN_CACHE_MB", raising=False)
    return tmp_path / "programs"


@pytest.fixture
def anew(folder, monkeypatch):
    """`anew(function, ...)` calls it as a new process would, and also returns how many programs were traced for it."""
    traced = []
    for module, name in (simd, "assembly"), (source, "write"):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *args, real=real: traced.append(1) or real(*args))

    def call(function, *args, **settings):
        for module, name in (relay, "_compiled"), (tracker, "_compiled"), (choice, "_vectorised"):
            monkeypatch.setattr(module, name, cache.Cache())
        traced.clear()
        return function(*args, **settings), len(traced)

    return call


@pytest.mark.parametrize("engine", ["simd", pytest.param("opencl", marks=[pytest.mark.opencl, pytest.mark.slow])])
def test_a_scan_is_compiled_once_and_keeps_its_bits(anew, engine):
    (first, cold), (second, warm) = (anew(js.scan, LOGISTIC, AXES, engine=engine) for _ in range(2))
    assert (cold > 0, warm, second.attrs["engine"], second.period.values.tolist()) == (True, 0, engine, [0, 2, 0])
    assert_identical(first, second)


def test_so_is_an_orbit_tool(anew):
    (first, cold), (second, warm) = (anew(js.orbit_diagram, LOGISTIC, AXES) for _ in range(2))
    assert (cold, warm) == (1, 0)
    assert_identical(first, second)


def contraction(factor, slope):
    """Its fixed point is 1 / (1 - factor), and its exponent is ln(slope), since it has a derivative of its own."""
    scale = jax.custom_jvp(lambda x: factor * x)
    scale.defjvp(lambda primals, tangents: (scale(*primals), slope * tangents[0]))
    return js.discrete_map(state={"x": 0.1})(lambda u, p: 1 + scale(u))


def test_an_edited_model_gets_no_stale_program(anew):
    for factor, slope, compiled in (0.5, 0.5, 1), (0.5, 0.25, 1), (0.5 + 1e-9, 0.25, 1), (0.5, 0.5, 0):
        result, traced = anew(js.scan, contraction(factor, slope))
        assert traced == compiled
        found = result.final_state.item(), result.lyapunov.item()
        np.testing.assert_allclose(found, [1 / (1 - factor), np.log(slope)], rtol=1e-11)


def test_an_edit_that_only_float32_sees_is_noticed():
    def digests(single):
        model = js.flow(state={"x": 1.0})(lambda t, u, p: -(single if u.dtype == np.float32 else 2.0) * u)
        return [parts.digest_in(np.dtype(dtype), problem(model).findings) for dtype in (np.float64, np.float32)]

    assert [a == b for a, b in zip(digests(2.0), digests(3.0), strict=True)] == [True, False]


def test_another_processor_or_release_gets_none_either(anew, monkeypatch):
    features, versions = simd.llvm.get_host_cpu_features(), disk._versions()
    del features[next(name for name, present in features.items() if not present)]
    assert anew(js.scan, LOGISTIC)[1] == 1
    changes = (simd.llvm, "get_host_cpu_features", lambda: features), (disk, "_SOURCE", b"edited")
    for change in *changes, (disk, "_versions", lambda: (*versions[:-1], "0.0")):
        monkeypatch.setattr(*change)
        assert anew(js.scan, LOGISTIC)[1] == 1


def test_what_another_process_could_not_recognise_is_not_kept(folder):
    @dataclasses.dataclass
    class Foreign:
        x: int

    class Mine(diffrax.Heun):
        pass

    for key in None, (1, Foreign(1)), Mine, lambda: 1, np.zeros(2):
        assert [disk.kept(key, lambda: 1), disk.kept(key, lambda: 2)] == [1, 2]
    assert not folder.exists()


PLAIN = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text("(), '1") | st.binary()


@given(*[st.recursive(PLAIN, lambda inner: st.lists(inner, max_size=3).map(tuple), max_leaves=4)] * 2)
def test_two_keys_have_one_name_only_if_they_are_the_same(a, b):
    assert (disk._name((a,)) == disk._name((b,))) == (repr(a) == repr(b))


def test_a_damaged_entry_costs_only_a_compilation(folder):
    disk.kept("other", lambda: b"wrong")
    (other,) = folder.iterdir()
    disk.kept("key", lambda: b"right")
    (path,) = set(folder.iterdir()) - {other}
    sound = path.read_bytes()
    flipped = [sound[:i] + bytes([sound[i] ^ 1]) + sound[i + 1 :] for i in range(len(sound))]
    for damaged in *flipped, *(sound[:i] for i in range(len(sound))), sound + b"0", other.read_bytes():
        path.write_bytes(damaged)
        assert disk.kept("key", lambda: b"anew") == b"anew"
    assert disk.kept("key", pytest.fail) == b"anew"


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs Unix's permissions")
def test_code_that_others_could_have_written_is_not_run(folder):
    disk.kept("key", lambda: 1)
    assert folder.stat().st_mode & 0o077 == 0
    next(folder.iterdir()).chmod(0o666)
    assert disk.kept("key", lambda: 2) == 2


def test_so_does_a_folder_that_cannot_be_written(folder, monkeypatch):
    folder.write_text("A file is in the way.")
    assert [disk.kept("key", lambda: 1), disk.kept("key", lambda: 2)] == [1, 2]
    folder.unlink()
    monkeypatch.setattr(os, "replace", lambda *paths: open(folder / "full" / "disk"))  # noqa: SIM115
    assert (disk.kept("key", lambda: 3), [*folder.iterdir()]) == (3, [])


@pytest.mark.parametrize(
    ("name", "value"), [("JAXSCAN_CACHE", "Off"), ("JAXSCAN_CACHE", "0"), ("JAXSCAN_CACHE_MB", "0")]
)
def test_it_can_be_switched_off(folder, monkeypatch, name, value):
    monkeypatch.chdir(folder.parent)
    monkeypatch.setenv(name, value)
    assert ([disk.kept("key", lambda: 1), disk.kept("key", lambda: 2)], [*folder.parent.iterdir()]) == ([1, 2], [])


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is for Linux")
def test_it_lies_in_the_users_cache_folder(folder, monkeypatch):
    monkeypatch.delenv("JAXSCAN_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    disk.kept("key", lambda: 1)
    assert len([*(folder / "jaxscan").iterdir()]) == 1


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setenv("JAXSCAN_CACHE_MB", "1")
    folder.mkdir()
    (folder / "thesis.tex").write_bytes(bytes(2_000_000))
    for key in "abcad":
        for path in folder.iterdir():
            os.utime(path, (0, path.stat().st_mtime - 10))
        disk.kept(key, lambda: bytes(300_000))
    assert [len(disk.kept(key, bytes)) for key in "abcd"] == [300_000, 0, 300_000, 300_000]
    assert (folder / "thesis.tex").exists()
    monkeypatch.setenv("JAXSCAN_CACHE_MB", "1 GB")
    with pytest.raises(js.JaxscanError, match="JAXSCAN_CACHE_MB must be a whole number of megabytes"):
        disk.kept("a", bytes)


def test_writers_readers_and_deleters_may_meet(folder, monkeypatch):
    monkeypatch.setenv("JAXSCAN_CACHE_MB", "1")
    keys = np.random.default_rng(0).integers(8, size=200).tolist()
    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(lambda i: disk.kept(i, lambda: bytes([i]) * 300_000) == bytes([i]) * 300_000, keys))


SCRIPT = """
import sys, jaxscan as js
regime = js.scan(js.models.lorenz).regime.item()
print(js.Regime(regime).name, *sorted({"diffrax", "equinox", "zarr", "scipy.linalg", "matplotlib"} & {*sys.modules}))
"""


@pytest.mark.slow
def test_processes_share_it_and_a_later_one_imports_little(folder):
    command = [sys.executable, "-c", SCRIPT]
    together = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(2)]
    assert [each.communicate()[0].split()[0] for each in together] == ["CHAOTIC"] * 2
    assert (subprocess.check_output(command, text=True), len([*folder.iterdir()])) == ("CHAOTIC\n", 1)


def test_a_callback_is_trusted_only_within_its_process(monkeypatch):
    """With constant arguments it is called while the program is compiled, and may read a file."""
    traced = jax.make_jaxpr(lambda x: x * jax.pure_callback(np.ones, jnp.ones(()), ()))(1.0)
    before = parts.digest([traced])
    monkeypatch.setattr(parts, "_PROCESS", "another")
    assert parts.digest([traced]) != before
