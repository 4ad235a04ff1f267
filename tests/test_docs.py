"""Every example in the manual runs. A page's blocks share a namespace and an empty folder."""

import re
import shlex
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for language, code in BLOCK.findall(text):
        if saved := re.match(r"# file: (\S+)", code):
            (tmp_path / saved.group(1)).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            plt.close("all")
        elif language == "sh":
            for line in (line for line in code.splitlines() if line.startswith("jaxscan ")):
                run = subprocess.run([sys.executable, "-m", *shlex.split(line, comments=True)], capture_output=True)
                assert run.returncode == 0, (line, run.stderr)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", BLOCK.sub("", text))
    assert [target for target in targets if not (page.parent / target).exists()] == []
