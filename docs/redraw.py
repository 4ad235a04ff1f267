"""Redraw the pictures of plots.md by running its code at full size."""

import argparse
import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.backend_bases import MouseButton, MouseEvent
from PIL import Image

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(r'```python\n(.*?)```\s*(?:<img src="(.*?)")?', re.DOTALL)
SIZE = re.compile(r"^n = \d+ .*drawn with (\d+)$", re.MULTILINE)


def click(figure, place):
    figure.canvas.draw()
    x, y = figure.axes[0].transData.transform(place)
    for name in ("button_press_event", "button_release_event"):
        figure.canvas.callbacks.process(name, MouseEvent(name, figure.canvas, x, y, MouseButton.LEFT))


def save(path):
    """A palette of 256 colours makes a picture a third of the size."""
    plt.savefig(path, dpi=170)
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", help="along an axis (default: what the page says)")
    parser.add_argument("--out", type=Path, default=DOCS / "images", help="where the pictures go")
    parser.add_argument("names", nargs="*", help="the pictures to redraw, such as periods (default: all)")
    arguments = parser.parse_args()
    out, names = arguments.out.resolve(), {}
    out.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code, image in EXAMPLE.findall((DOCS / "plots.md").read_text(encoding="utf-8")):
            if image and arguments.names and Path(image).stem not in arguments.names:
                continue
            exec(SIZE.sub(lambda size: f"n = {arguments.points or size[1]}", code), names)
            if "js.explore(" in code:
                click(plt.gcf(), (3.45, 3.85))
            if image:
                save(out / Path(image).name)
                print(image, flush=True)
            plt.close("all")


if __name__ == "__main__":
    main()
