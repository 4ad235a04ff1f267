"""Drive the explorer in a real JupyterLab, on loopback, with headless Chromium. Run it with `make explorer-test`.

Screenshots are left in pytest's temporary folder (`--basetemp` chooses it).
"""

import io
import json
import os
import secrets
import shutil
import subprocess
import sys
import time

import nbformat
import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright

PATIENCE = 180  # seconds
QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]

# After each drawing the kernel notes what it shows, which tells the test where to aim and when to look.
CELL = """
import json, os
import numpy as np
import jaxscan as js

plane = js.scan(js.models.lotka_volterra_map, {"a": np.linspace(1, 4, 96), "d": np.linspace(1, 5, 96)}, progress=False)
explorer = js.explore(plane)

def note(event):
    figure, result = explorer.figure, explorer.result
    with open("draft.json", "w") as file:
        json.dump({
            "map": (figure.axes[0].bbox.extents / np.tile(figure.bbox.size, 2)).tolist(),
            "a": result["a"].values.tolist(),
            "d": result["d"].values.tolist(),
            "status": figure.get_supxlabel(),
            "heading": figure.subfigs[-1].get_suptitle(),
        }, file)
    os.replace("draft.json", "state.json")

explorer.figure.canvas.mpl_connect("draw_event", note);
"""


def wait_for(condition, what, pause=time.sleep):
    end = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < end, f"Gave up waiting for {what}."
        pause(0.3)
    return value


@pytest.fixture
def notebook_url(tmp_path):
    cells = [nbformat.v4.new_code_cell(code) for code in (CELL.strip(), "js.plot.regimes(plane.isel(d=0));")]
    notebook = nbformat.v4.new_notebook(cells=cells)
    notebook.cells[0].metadata["jupyter"] = {"source_hidden": True}
    notebook.metadata["kernelspec"] = {"name": "python3", "display_name": "Python 3", "language": "python"}
    nbformat.write(notebook, tmp_path / "explore.ipynb")
    token = secrets.token_hex(16)
    folders = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    env = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    env |= {name: str(tmp_path / name.lower()) for name in folders} | {"JUPYTER_TOKEN": token}
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0"]
    command += ["--LabApp.news_url=None", "--LabApp.extension_manager=readonly", "--LabApp.expose_app_in_browser=True"]
    command += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    with (tmp_path / "jupyter.log").open("w") as log:
        server = subprocess.Popen(command, cwd=tmp_path, env=env, stdout=log, stderr=log)

    def port():
        assert server.poll() is None, (tmp_path / "jupyter.log").read_text()
        info = tmp_path / "jupyter_runtime_dir" / f"jpserver-{server.pid}.json"
        return info.exists() and (text := info.read_text()) and json.loads(text)["port"]

    try:
        yield f"http://127.0.0.1:{wait_for(port, 'JupyterLab')}/lab/tree/explore.ipynb?token={token}"
    finally:
        server.terminate()
        server.wait(60)


@pytest.fixture
def page():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "This test needs Chromium on PATH. On Debian: apt-get install chromium."
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        page = browser.new_page(viewport={"width": 1500, "height": 1200})
        page.set_default_timeout(1000 * PATIENCE)
        yield page
        browser.close()


def test_a_click_and_a_zoom_change_the_picture(notebook_url, page, tmp_path):
    page.goto(notebook_url)
    page.wait_for_function("window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status === 'idle'")
    page.evaluate("void window.jupyterapp.commands.execute('notebook:run-all-cells')")
    page.locator(".jp-RenderedImage img").wait_for(state="attached")  # the next figure is still a plain picture
    canvas = page.locator(".jupyter-matplotlib-canvas-div canvas").last

    def look(name, ready):
        """The kernel's state and the browser's pixels, once the first is ready and the second are still."""
        shots = []

        def settled():
            path = tmp_path / "state.json"
            state = path.exists() and json.loads(path.read_text())
            if not (state and state["status"].startswith("Click") and ready(state)):
                return None
            shots.append(page.screenshot(clip=canvas.bounding_box()))
            return len(shots) > 4 and len(set(shots[-4:])) == 1 and state

        try:
            state = wait_for(settled, name, lambda seconds: page.wait_for_timeout(1000 * seconds))
        finally:
            page.screenshot(path=tmp_path / f"{name}.png")
        return state, np.asarray(Image.open(io.BytesIO(shots[-1])).convert("RGB"))

    def pixel(state, a, d):
        box, (left, bottom, right, top) = canvas.bounding_box(), state["map"]
        x, y = np.interp(a, (1, 4), (left, right)), np.interp(d, (1, 5), (bottom, top))
        return box["x"] + x * box["width"], box["y"] + (1 - y) * box["height"]

    def changed(before, after, columns):
        return (before != after).any(axis=-1)[:, columns].mean()

    state, first = look("1-opened", lambda state: True)
    half = first.shape[1] // 2

    # Without predators (d is small) the prey follows the logistic map, which has period 2 at a = 3.2.
    page.mouse.click(*pixel(state, 3.2, 1.2))
    state, clicked = look("2-clicked", lambda state: state["heading"].strip())
    assert "period 2, $y$ extinct" in state["heading"]
    assert changed(first, clicked, slice(half, None)) > 0.02

    page.locator(".jupyter-matplotlib-button[title^='Zoom']").click()
    page.mouse.move(*pixel(state, 2.8, 3.1))
    page.wait_for_timeout(500)
    page.mouse.down()
    page.mouse.move(*pixel(state, 3.7, 4.1), steps=5)
    page.mouse.up()
    state, zoomed = look("3-zoomed", lambda state: state["a"][0] > 2 and len(state["a"]) == 96)
    assert [state[name][end] for name in "ad" for end in (0, -1)] == pytest.approx([2.8, 3.7, 3.1, 4.1], abs=0.05)
    assert changed(clicked, zoomed, slice(half)) > 0.2

    page.locator(".jupyter-matplotlib-button[title^='Reset']").click()
    _, home = look("4-home", lambda state: state["a"][0] == 1)
    assert changed(zoomed, home, slice(half)) > 0.2
    assert page.locator(".jp-OutputArea [data-mime-type='application/vnd.jupyter.stderr']").count() == 0
