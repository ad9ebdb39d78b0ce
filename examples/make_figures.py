"""Redraw the manual's figures in docs/figures, and store the notebooks' outputs: python make_figures.py [NAME ...].

Pictures are reduced to a small palette, so that the repository stays light.
"""

import base64
import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from PIL import Image

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent / "docs"
COLOURS = 200


def reduced(png: bytes) -> bytes:
    picture, stream = Image.open(io.BytesIO(png)).convert("RGB"), io.BytesIO()
    picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(stream, "PNG", optimize=True)
    return stream.getvalue()


def draw(page: Path) -> None:
    """Run the page's code, and keep the pictures that it saves."""
    program = "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(HERE, "examples")
        exec(compile(program, page.name, "exec"), {})
        for picture in Path().glob("*.png"):
            (DOCS / "figures" / picture.name).write_bytes(reduced(picture.read_bytes()))


def store(path: Path) -> None:
    """Run the notebook, and keep its text and pictures. Code hosts strip the HTML views of their drawings."""
    notebook, kernel = nbformat.read(path, 4), AsyncKernelManager()
    kernel.kernel_spec.argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    metadata = dict(notebook.metadata)
    client = NotebookClient(notebook, km=kernel, startup_timeout=300, record_timing=False, coalesce_streams=True)
    client.execute(cwd=str(HERE), cleanup_kc=True)
    notebook.metadata = metadata
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]  # progress bars
        for data in (output.get("data", {}) for output in cell.get("outputs", [])):
            data.pop("text/html", None)
            if "image/png" in data:
                data["image/png"] = base64.b64encode(reduced(base64.b64decode(data["image/png"]))).decode()
    nbformat.write(notebook, path)


if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)  # a kernel then shows its figures inline
    pages = [page for page in sorted(DOCS.glob("*.md")) if "](figures/" in page.read_text("utf-8")]
    for path in [*pages, *sorted(HERE.glob("*.ipynb"))]:
        if path.stem in sys.argv[1:] or not sys.argv[1:]:
            (draw if path.suffix == ".md" else store)(path)
