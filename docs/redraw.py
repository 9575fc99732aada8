"""For `make pictures`: runs the pages that draw and the notebooks, and keeps their pictures."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

DOCS = Path(__file__).resolve().parent


def page(name: str) -> None:
    """Its pictures are stored. What it prints is shown, to be checked against its text."""
    text = (DOCS / f"{name}.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), {})
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS / "images" / f"{name}-{picture.name}")


def notebook(path: Path) -> None:
    stored = nbformat.read(path, as_version=4)
    metadata = dict(stored.metadata)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(stored, timeout=600, record_timing=False).execute(cwd=folder)
    stored.metadata = metadata
    for cell in (cell for cell in stored.cells if cell.cell_type == "code"):  # progress bars
        cell.outputs = [one for one in cell.outputs if not one.get("text", "").startswith("\r")]
    nbformat.write(stored, path)


if __name__ == "__main__":
    page("tutorial")
    page("series")
    page("mapping")
    page("calibrating")
    for path in sorted(DOCS.parent.glob("notebooks/*.ipynb")):
        notebook(path)
