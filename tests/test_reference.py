"""docs/reference.md is what the docstrings say, and they match the code."""

import runpy
from types import SimpleNamespace

import pytest
from support import ROOT

import jaxscan as js

reference = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "reference.py")))

CARELESS = '''
def complete(a, *, b="x"):
    """Do it.

    Args:
        a: One.
        b: Two.
    """

def bare(a): ...

def outdated(a, new):
    """Do it.

    Args:
        a: One.
        old: Gone.
    """

def borrowing(a, c):
    """Do it. The arguments are those of `complete`."""
'''


@pytest.fixture(scope="module")
def names():
    return reference.load()


def test_every_name_and_argument_is_described(names):
    assert list(reference.problems(names)) == []


def test_the_page_is_fresh_and_has_every_public_name(names):
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert page == reference.page(names), "Run `make reference`."
    inner = [f"{module}.{name}" for module in ("measure", "models", "plot") for name in getattr(js, module).__all__]
    assert [name for name in (*dir(js), *inner) if f"# js.{name}\n" not in page] == []


def test_careless_docstrings_are_noticed(tmp_path):
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy/code.py").write_text(CARELESS)
    (tmp_path / "toy/__init__.py").touch()
    exported = [f"from .code import {name} as {name}\n" for name in ("complete", "bare", "outdated", "borrowing")]
    (tmp_path / "toy/__init__.pyi").write_text("".join(exported))
    names = reference.load("toy", tmp_path)
    assert list(reference.problems(names)) == [
        "js.bare has no docstring.",
        "js.borrowing doesn't describe its argument c.",
        "js.outdated doesn't describe its argument new.",
        "js.outdated describes old, which is not an argument.",
    ]
    assert reference.signature("f", names["js.complete"]) == 'f(a, *, b="x")'
