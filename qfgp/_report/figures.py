"""Plots as inline SVG, drawn without pyplot and whatever the user's matplotlib settings are."""

import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.style
from markupsafe import Markup
from matplotlib.figure import Figure

_SIZE = (4.9, 3.4)  # inches: small, so that the text stays legible on a phone
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


def svg(name: str, draw: Callable[..., object], *arguments: Any, **options: Any) -> Markup:
    """Call `draw` with the arguments and an `ax`. The `name` keeps the picture's ids apart."""
    settings = {"svg.fonttype": "none", "svg.hashsalt": name, "font.size": 10.5}
    buffer = io.StringIO()
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        # The browser sets the text, with fonts for scripts that matplotlib's own lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = Figure(figsize=_SIZE, layout="constrained")
        draw(*arguments, **options, ax=figure.subplots())
        figure.savefig(buffer, format="svg", dpi=200, metadata=_NO_METADATA)
    drawing = buffer.getvalue()
    # matplotlib has escaped all text. Its groups' ids would repeat from picture to picture.
    return Markup(re.sub(r'<g id="[^"]*"', "<g", drawing[drawing.index("<svg") :]))
