"""`qfgp explore`."""

import time
import warnings
from argparse import Namespace
from contextlib import suppress
from importlib.util import find_spec
from urllib.parse import urlsplit

from qfgp._base.errors import InputError, QFGPWarning
from qfgp._cli.output import note, print_result
from qfgp._cli.show import open_subject


def explore(args: Namespace) -> None:
    """Serve the page of a study or of a model, until Ctrl-C."""
    if missing := [name for name in ("flask", "plotly") if find_spec(name) is None]:
        raise InputError(
            f"qfgp explore needs {' and '.join(missing)}. Install qfgp with its 'explore' extra."
        )
    origin = open_subject(args.file, args.device)
    from qfgp._explore.server import serving
    from qfgp._explore.source import Source

    warnings.simplefilter("ignore", QFGPWarning)  # the page has its own signs
    with serving(Source(args.file.name, origin), args.port) as address:
        port = urlsplit(address).port
        note("Open this address in a browser; Ctrl-C ends the page.")
        note(f"From another machine, first run there: ssh -L {port}:127.0.0.1:{port} THIS-MACHINE")
        print_result(args.json, {"address": address}, address)
        print(end="", flush=True)
        with suppress(KeyboardInterrupt):
            while True:  # on Windows, Ctrl-C ends a sleep but not a wait for a lock
                time.sleep(1.0)
