"""One self-contained HTML page for a study or an emulator, for a reader who knows neither."""

import os
import uuid
from pathlib import Path

import jinja2

from qfgp import __version__
from qfgp._emulator.emulator import QuantileEmulator
from qfgp._errors import StorageError
from qfgp._report.content import contents
from qfgp._study.result import Result
from qfgp.plots._subject import View


def write_report(subject: Result | QuantileEmulator, path: str | os.PathLike[str]) -> None:
    """Write the page whole or not at all. It has no script, and loads nothing from elsewhere."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("page.html")
    html = page.render(version=__version__, **contents(View.of(subject)))
    _write(Path(path), html.encode(errors="replace"))


def _write(path: Path, content: bytes) -> None:
    target = Path(os.path.realpath(path))  # a link keeps pointing at the page
    scratch = target.parent / f".qfgp-{uuid.uuid4().hex}.part"
    try:
        if target.exists() and not target.is_file():
            raise StorageError(f"Cannot write the report to {path}: it is not a file. Name one.")
        try:
            with scratch.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(f"Cannot write the report to {path}: {error.strerror}.") from error
