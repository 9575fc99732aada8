"""Every ```python block of the README and the manual runs, page by page, in an empty folder."""

import re
import sys
import types
from pathlib import Path

import pytest

import qfgp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.examples
@pytest.mark.filterwarnings("error::qfgp.QFGPWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name_of)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", module)
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), vars(module))
    assert any(not name.startswith("__") for name in vars(module))
    if page.name == "tutorial.md":  # the decision that its text tells of
        assert module.result.compare(module.today).interval[0] > 0
    drawn = {f"{page.stem}-{picture.name}" for picture in tmp_path.glob("*.png")}
    assert drawn == set(re.findall(rf"images/({page.stem}-.*?)\)", page.read_text("utf-8")))


def test_a_question_opens_with_an_example_and_its_picture():
    questions = [page for page in PAGES if page.read_text("utf-8").split("\n")[0].endswith("?")]
    assert len(questions) > 10
    for page in questions:
        opening = page.read_text("utf-8").split("\n## ")[0]
        assert re.search(r"```python\n.*!\[", opening, re.S), page.name


def test_the_benchmarks_page_has_the_stored_results_which_a_benchmark_records(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks.common import publish

    page = publish.PAGE.read_text("utf-8")
    assert publish.filled(page) == page
    sources = "".join(file.read_text("utf-8") for file in ROOT.glob("benchmarks/*/*.py"))
    recorded = set(re.findall(r'record\(\s*"(.+?)"', sources))
    assert {name for _, name in publish.MARK.findall(page)} <= recorded


def test_recording_replaces_the_rows_of_the_same_case(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks.common import results

    monkeypatch.setattr(results, "FILE", tmp_path / "results.json")
    results.write({"t": {"columns": ["Case", "Error"], "rows": [["a", "1"], ["b", "2"]]}})
    results.record("t", ["Case", "Error"], [["a", 9]])
    monkeypatch.setenv("RECORD", "1")
    results.record("t", ["Case", "Error"], [["b", 3], ["c", 4]])
    assert results.read()["t"]["rows"] == [["a", "1"], ["b", "3"], ["c", "4"]]


def test_the_reference_names_everything_public():
    overview, full = (
        (ROOT / "docs" / page).read_text("utf-8") for page in ("api.md", "reference/calls.md")
    )
    assert [name for name in qfgp.__all__ if f"`{name}" not in overview] == []
    assert [name for name in qfgp.__all__ if f"::: qfgp.{name}\n" not in full] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {qfgp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
