"""Every ```python block of the README and the manual runs, page by page, in an empty folder."""

import re
import sys
import types
from pathlib import Path

import pytest

import qfgp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.examples
@pytest.mark.filterwarnings("error::qfgp.QFGPWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", module)
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), vars(module))
    assert any(not name.startswith("__") for name in vars(module))
    if page.name == "tutorial.md":  # the decision that its text tells of
        assert module.result.compare(module.today).interval[0] > 0
        drawn = {f"tutorial-{picture.name}" for picture in tmp_path.glob("*.png")}
        assert drawn == set(re.findall(r"images/(.*?)\)", page.read_text("utf-8")))


def test_the_reference_names_everything_public():
    overview, full = (
        (ROOT / "docs" / page).read_text("utf-8") for page in ("api.md", "reference.md")
    )
    assert [name for name in qfgp.__all__ if f"`{name}" not in overview] == []
    assert [name for name in qfgp.__all__ if f"::: qfgp.{name}\n" not in full] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {qfgp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
