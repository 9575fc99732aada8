"""The page's server. It listens on loopback, and answers only requests that carry its token."""

import logging
import secrets
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

from flask import Flask, Response, abort, jsonify, render_template_string, request
from werkzeug.serving import WSGIRequestHandler, make_server

from qfgp._base.errors import InputError, QFGPError
from qfgp._explore.answers import what_if
from qfgp._explore.best import best
from qfgp._explore.form import controls
from qfgp._explore.inputs import along, plane
from qfgp._explore.source import Edition, Source
from qfgp._explore.whole import fans, pair
from qfgp._tensors.resources import within_means
from qfgp._tensors.runtime import outside_inference

_HOST, _OWN_NAMES = "127.0.0.1", ("127.0.0.1", "localhost", "::1")
_STATIC = files("qfgp._explore") / "static"
_FILES = {
    "page.js": (_STATIC / "page.js", "text/javascript"),
    "inputs.js": (_STATIC / "inputs.js", "text/javascript"),
    "page.css": (_STATIC / "page.css", "text/css"),
    "plotly.js": (files("plotly") / "package_data" / "plotly.min.js", "text/javascript"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src data:; frame-ancestors 'none'; base-uri 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_QUESTIONS: dict[str, Callable[[Edition, Any], dict[str, Any]]] = {
    "controls": lambda edition, _: controls(edition),
    "what-if": what_if,
    "best": best,
    "fans": fans,
    "pair": pair,
    "along": along,
    "plane": plane,
}


def application(source: Source, token: str) -> Flask:
    """The routes. The token goes in each address: a cookie would reach every port of this host."""
    app, asking = Flask(__name__, static_folder=None), threading.Lock()
    app.config["MAX_CONTENT_LENGTH"] = 2**20

    @app.before_request
    def admit() -> None:
        given = request.args.get("token", "").encode()
        # Any port will do, as a tunnel changes it. Another name is a site that points here.
        if urlsplit(f"//{request.host}").hostname not in _OWN_NAMES:
            abort(403, "Open this page as localhost or 127.0.0.1.")
        if not secrets.compare_digest(given, token.encode()):
            abort(403, "Open the whole address that qfgp explore printed, with its token.")

    @app.after_request
    def protect(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    @app.get("/")
    def page() -> str:
        return render_template_string((_STATIC / "page.html").read_text("utf-8"), token=token)

    @app.get("/<any('page.js', 'inputs.js', 'page.css', 'plotly.js'):name>")
    def file(name: str) -> Response:
        return Response(_FILES[name][0].read_bytes(), mimetype=_FILES[name][1])

    @app.get("/status")
    def status() -> Response:
        return jsonify(source.status())

    @app.post("/<any(controls, 'what-if', best, fans, pair, along, plane):name>")
    def question(name: str) -> tuple[Response, int]:
        if (edition := source.edition) is None:
            return jsonify(error=source.problem), 409
        try:
            with asking:
                answer = within_means(outside_inference(_QUESTIONS[name]))
                return jsonify(answer(edition, request.get_json())), 200
        except QFGPError as error:
            return jsonify(error=str(error)), 400
        except (LookupError, TypeError, ValueError):
            logging.getLogger("qfgp").debug("A question was not understood.", exc_info=True)
            return jsonify(error="The question was not understood. Load the page again."), 400

    return app


class _Quiet(WSGIRequestHandler):
    """Logs no address, since each holds the token."""

    disable_nagle_algorithm = True

    def log(self, *_: Any) -> None:
        pass


@contextmanager
def serving(source: Source, port: int = 0) -> Iterator[str]:
    """Serve the page for the length of the block, and give its address."""
    token, stop = secrets.token_urlsafe(24), threading.Event()
    try:
        listener = socket.create_server((_HOST, port))
    except (OSError, OverflowError) as error:
        raise InputError(f"Port {port} cannot be used ({error}). Give another --port.") from error
    with listener:
        app, port = application(source, token), listener.getsockname()[1]
        server = make_server(_HOST, port, app, True, request_handler=_Quiet, fd=listener.fileno())
        (serve := threading.Thread(target=server.serve_forever, daemon=True)).start()
        (follower := threading.Thread(target=source.follow, args=[stop], daemon=True)).start()
        try:
            yield f"http://{_HOST}:{port}/?token={token}"
        finally:
            stop.set()
            server.shutdown()
            serve.join()  # which closes its copy of the socket
            while follower.is_alive():  # in short waits, so that Ctrl-C can cut a long fit short
                follower.join(0.2)
