"""One self-contained HTML page for a study or an emulator, for a reader who knows neither."""

import jinja2

from qfgp import __version__
from qfgp._base.files import replacing
from qfgp._base.types import StrPath
from qfgp._emulator.emulator import QuantileEmulator
from qfgp._report import calibration, content
from qfgp._results.calibration import Calibration
from qfgp._results.result import Result


def write_report(subject: Result | QuantileEmulator | Calibration, path: StrPath) -> None:
    """Write one HTML page about a result, an emulator or a calibration, whole or not at all.

    It has no script, and loads nothing from elsewhere.

    Examples:
        >>> import qfgp
        >>> from qfgp.simulators import bimodal
        >>> space = qfgp.Box(bimodal.inputs)
        >>> result = qfgp.optimize(bimodal, space, qfgp.Mean(), n_iterations=0)
        >>> qfgp.write_report(result, "report.html")
    """
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    if isinstance(subject, Calibration):
        name, values = "calibration.html", calibration.contents(subject)
    else:
        name, values = "page.html", content.contents(subject)
    html = templates.get_template(name).render(version=__version__, **values)
    with replacing(path, "report") as file:
        file.write(html.encode(errors="replace"))
