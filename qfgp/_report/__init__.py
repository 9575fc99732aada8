"""One self-contained HTML page for a study or an emulator, for a reader who knows neither."""

import os

import jinja2

from qfgp import __version__
from qfgp._emulator.emulator import QuantileEmulator
from qfgp._files import replacing
from qfgp._report.content import contents
from qfgp._results.result import Result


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
    html = page.render(version=__version__, **contents(subject))
    with replacing(path, "report") as file:
        file.write(html.encode(errors="replace"))
