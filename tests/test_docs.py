"""The manual's examples run, and its links lead somewhere. A page's examples share a namespace and a folder."""

import re
import shlex
import sys
from urllib.parse import unquote

import matplotlib.pyplot as plt
import pytest
from support import ROOT

from jaxscan.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r'(?:\]\(|<img src=")(?!https?:)([^)"#]*)#?([^)"]*)')
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))  # Loading a model puts its folder on the path.
    namespace = {"__name__": "example"}
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if saved := re.match(r"# file: (\S+)", code):
            (tmp_path / saved.group(1)).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            plt.close("all")
        elif language == "sh":
            for line in (line for line in code.splitlines() if line.startswith("jaxscan ")):
                with pytest.raises(SystemExit) as stop:
                    main(shlex.split(line, comments=True)[1:])
                assert stop.value.code == 0, line


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them: in lower case, without punctuation, with hyphens for spaces, and numbered if repeated."""
    titles = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    slugs = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
    return {f"{slug}-{n}" if (n := slugs[:i].count(slug)) else slug for i, slug in enumerate(slugs)}


@each_page
def test_links_lead_to_files_and_headings(page):
    broken = []
    for file, anchor in set(LINK.findall(prose(page))):
        target = page.parent / unquote(file) if file else page
        if not target.exists() or (anchor and unquote(anchor) not in anchors(target)):
            broken.append(f"{file}#{anchor}")
    assert broken == []
