"""The page's server. It listens on loopback, and answers only requests that carry its token."""

import json
import logging
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

from flask import Flask, Response, abort, jsonify, render_template_string, request
from werkzeug.serving import WSGIRequestHandler, make_server

from qfgp._base.errors import InputError, QFGPError
from qfgp._explore.answers import what_if
from qfgp._explore.asked import Asked
from qfgp._explore.form import controls
from qfgp._explore.goals import best
from qfgp._explore.inputs import along, plane
from qfgp._explore.source import Edition, Source
from qfgp._explore.whole import fans, pair
from qfgp._tensors.resources import within_means
from qfgp._tensors.runtime import outside_inference

_HOST, _OWN_NAMES = "127.0.0.1", ("127.0.0.1", "localhost", "::1")
_STATIC = files("qfgp._explore") / "static"
_SCRIPTS = (
    "parts",
    "charts",
    "state",
    "setting",
    "outputs",
    "inputs",
    "goals",
    "posterior",
    "page",
)
_FILES = {
    "plotly.js": (files("plotly") / "package_data" / "plotly.min.js", "text/javascript"),
    **{f"{name}.js": (_STATIC / f"{name}.js", "text/javascript") for name in _SCRIPTS},
    "page.css": (_STATIC / "page.css", "text/css"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src data:; frame-ancestors 'none'; base-uri 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_QUESTIONS: dict[str, Callable[[Edition, Asked], dict[str, Any]]] = {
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
    app = Flask(__name__, static_folder=None)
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
        scripts = [name for name in _FILES if name.endswith(".js")]
        template = (_STATIC / "page.html").read_text("utf-8")
        return render_template_string(template, token=token, scripts=scripts)

    @app.get(f"/<any({', '.join(map(repr, _FILES))}):name>")
    def file(name: str) -> Response:
        return Response(_FILES[name][0].read_bytes(), mimetype=_FILES[name][1])

    @app.get("/status")
    def status() -> Response:
        return jsonify(source.status())

    @app.post(f"/<any({', '.join(map(repr, _QUESTIONS))}):name>")
    def question(name: str) -> tuple[Response, int]:
        if (edition := source.edition) is None:
            return jsonify(error=source.problem), 409
        try:
            asked = Asked(edition, _read(request.get_data()))
            with source.asking:
                answer = within_means(outside_inference(_QUESTIONS[name]))(edition, asked)
            return _written(answer), 200
        except QFGPError as error:
            return jsonify(error=str(error)), 400
        except Exception as error:
            logging.getLogger("qfgp").exception("The page's question was not answered.")
            return jsonify(error=f"qfgp could not answer this ({error!r:.200})."), 500

    return app


def _read(body: bytes) -> dict[str, Any]:
    try:
        question = json.loads(body)
    except (ValueError, RecursionError) as error:
        raise InputError(f"The question is not JSON ({error}).") from error
    if not isinstance(question, dict):
        raise InputError("The question is not a JSON object.")
    return question


def _written(answer: dict[str, Any]) -> Response:
    try:
        return Response(json.dumps(answer, allow_nan=False), mimetype="application/json")
    except ValueError as error:
        raise InputError("The emulator has no finite figures so far from its runs.") from error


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
            while source.asking.locked():  # torch aborts if Python ends in the middle of its work
                time.sleep(0.2)
