"""For `make pictures`: runs the manual's pages and the notebooks, and keeps their pictures.

python docs/tools/redraw.py [PAGE OR NOTEBOOK ...]
"""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from playwright.sync_api import sync_playwright

DOCS = Path(__file__).resolve().parents[1]
_DRAWN = "body[data-what-if][data-along][data-best]"


def page(path: Path) -> None:
    """Its pictures are stored. What it prints is shown, to be checked against its text."""
    blocks = re.findall(r"^```python\n(.*?)^```", path.read_text(encoding="utf-8"), re.S | re.M)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("".join(blocks), {})
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS / "images" / f"{path.stem}-{picture.name}")
        if path.stem == "exploring":
            screenshots(Path(folder, "plant.db"), Path(folder, "plant.html"))


def screenshots(study: Path, report: Path) -> None:
    command = [sys.executable, "-m", "qfgp", "explore", study]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            with sync_playwright() as driver:
                browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
                tab = browser.new_page(viewport={"width": 1280, "height": 800})
                tab.goto(server.stdout.readline().strip())
                tab.wait_for_selector(_DRAWN)
                tab.screenshot(path=DOCS / "images" / "explorer.png")
                tab.goto(report.as_uri())
                tab.locator("#answer").screenshot(path=DOCS / "images" / "report.png")
        finally:
            server.terminate()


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
    every = [*DOCS.glob("*.md"), *DOCS.parent.glob("notebooks/*.ipynb")]
    for path in [Path(name).resolve() for name in sys.argv[1:]] or sorted(every):
        print(f"== {path.name}", flush=True)
        (page if path.suffix == ".md" else notebook)(path)
