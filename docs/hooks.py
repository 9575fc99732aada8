"""For `make docs`: makes pages of the README, the notebooks and other files beside the manual.

Links are written as they work in the repository, and are rewritten here to suit the site.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
# Each file's path in the repository, and in the site.
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "LICENSE": "LICENSE.txt",
    "CITATION.cff": "CITATION.cff",
    **{
        f"notebooks/{one.name}": f"notebooks/{one.stem}.md"
        for one in ROOT.glob("notebooks/*.ipynb")
    },
}
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, target in OUTSIDE.items():
        if source.endswith(".ipynb"):
            naming = {"unique_key": Path(source).stem}
            text, made = MarkdownExporter().from_filename(str(ROOT / source), naming)
            for name, picture in made["outputs"].items():
                files.append(File.generated(config, f"notebooks/{name}", content=picture))
        else:
            text = (ROOT / source).read_text(encoding="utf-8")
        files.append(File.generated(config, target, content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    here = page.file.src_uri
    source = next((key for key, target in OUTSIDE.items() if target == here), f"docs/{here}")

    def moved(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        target = OUTSIDE.get(path, path.removeprefix("docs/"))
        return posixpath.relpath(target, posixpath.dirname(here) or ".")

    return _LINK.sub(moved, markdown)
