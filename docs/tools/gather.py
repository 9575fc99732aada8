"""For `make docs`: gathers the manual, the README and the notebooks into the folder that is built.

Links are written as they work in the repository, and are rewritten here to suit the site.
"""

import posixpath
import re
import shutil
from pathlib import Path

from nbconvert import MarkdownExporter

ROOT = Path(__file__).resolve().parents[2]
TARGET = ROOT / "build" / "manual"
# Each file's path in the repository, and in the site.
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "benchmarks/README.md": "running-benchmarks.md",
    "LICENSE": "LICENSE.txt",
    "CITATION.cff": "CITATION.cff",
    **{f"notebooks/{p.name}": f"notebooks/{p.stem}.md" for p in ROOT.glob("notebooks/*.ipynb")},
}
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+")


def place(source: str) -> str:
    return OUTSIDE.get(source, source.removeprefix("docs/"))


def relinked(text: str, source: str) -> str:
    def moved(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        if not (ROOT / path).exists() and not (TARGET / place(path)).exists():
            raise SystemExit(f"{source} links to {link[0]}, which does not exist.")
        return posixpath.relpath(place(path), posixpath.dirname(place(source)) or ".")

    return _LINK.sub(moved, text)


def text_of(source: str) -> str:
    """A file's text. A notebook becomes Markdown, and its pictures are written beside it."""
    if not source.endswith(".ipynb"):
        return (ROOT / source).read_text(encoding="utf-8")
    naming = {"unique_key": Path(source).stem}
    text, made = MarkdownExporter().from_filename(str(ROOT / source), naming)
    for name, picture in made["outputs"].items():
        (TARGET / "notebooks" / name).write_bytes(picture)
    return text


def main() -> None:
    shutil.rmtree(TARGET, ignore_errors=True)
    shutil.copytree(ROOT / "docs", TARGET, ignore=shutil.ignore_patterns("tools"))
    (TARGET / "notebooks").mkdir()
    pages = [page.relative_to(ROOT).as_posix() for page in ROOT.glob("docs/**/*.md")]
    for source in (*pages, *OUTSIDE):
        text = relinked(text_of(source), source)
        (TARGET / place(source)).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
