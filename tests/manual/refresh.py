"""Rerun the notebooks, or those named, and store them small. Redraw the README's figure."""

import base64
import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
from nbclient import NotebookClient
from PIL import Image

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"), key=lambda path: int(path.name.split("-")[0]))


def execute(path, folder):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False).execute(cwd=folder)
    return notebook


def shrink(png):
    small = io.BytesIO()
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        small, "png", optimize=True
    )
    return small.getvalue()


def refresh(path, folder):
    notebook = execute(path, folder)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Progress bars and warnings belong to one run on one machine.
        cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
        for data in (each.data for each in cell.outputs if "image/png" in each.get("data", {})):
            data["image/png"] = base64.b64encode(
                shrink(base64.b64decode(data["image/png"]))
            ).decode()
    nbformat.write(notebook, path)


def draw_overview(folder):
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    with contextlib.chdir(folder):
        exec(example, {})
    plt.savefig(picture := io.BytesIO(), dpi=90)
    (ROOT / "docs/overview.png").write_bytes(shrink(picture.getvalue()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for each in sys.argv[1:] or NOTEBOOKS:
            refresh(each, scratch)
        if not sys.argv[1:]:
            draw_overview(scratch)
