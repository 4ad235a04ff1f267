import gc
import time

import pytest

from jaxscan import progress


@pytest.mark.parametrize(("wanted", "shown"), [(True, True), (False, False), (None, False)])
def test_a_clock_runs_while_compiling_lasts(wanted, shown, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_TICK", 0.01)
    with progress.wanted(wanted), progress.busy("Compiling {a} 100%"):
        time.sleep(0.5)
    assert (capsys.readouterr().err.count("Compiling {a} 100% [00:0") > 1) == shown


def test_the_collector_runs_again_after_an_error():
    with pytest.raises(ZeroDivisionError), progress.busy("Compiling"):
        1 / gc.isenabled()
    assert gc.isenabled()
