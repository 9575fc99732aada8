"""The `qfgp` command. A command's module, and torch with it, is imported only to run it."""

import io
import os
import sys
import sysconfig
import warnings
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from pathlib import Path

from qfgp._base.errors import (
    FitError,
    InputError,
    QFGPError,
    QFGPWarning,
    SimulatorError,
    StorageError,
    StudyFinished,
)
from qfgp._cli.advice import reworded
from qfgp._cli.arguments import parse

_EXIT_CODES = {InputError: 2, StorageError: 3, SimulatorError: 4, FitError: 5, StudyFinished: 6}
_MODULES = {
    "demo": "demo",
    "fit": "fit",
    "predict": "predict",
    "run": "drive",
    "confirm": "drive",
    "ask": "drive",
    "tell": "tell",
    "status": "show",
    "export": "export",
    "report": "show",
    "explore": "explore",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    if argv is None and isinstance(sys.stdout, io.TextIOWrapper):
        # A file or a pipe gets UTF-8 whatever the locale; a terminal gets what it can show.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    args = parse(argv)
    with warnings.catch_warnings():
        if not args.debug:
            warnings.simplefilter("default", QFGPWarning)
            warnings.showwarning = partial(_show_warning, args.command)
        try:
            getattr(import_module(f"qfgp._cli.{_MODULES[args.command]}"), args.command)(args)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader, such as `head`, has all it wants
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except KeyboardInterrupt:
            print("qfgp: interrupted.", file=sys.stderr)
            return 130
        except Exception as error:
            if args.debug:
                raise
            code, message = _explain(error)
            print(f"qfgp: {reworded(message, args.command)}", file=sys.stderr)
            return code
    return 0


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, QFGPError):
        code = next((code for kind, code in _EXIT_CODES.items() if isinstance(error, kind)), 1)
        return code, f"{'finished' if isinstance(error, StudyFinished) else 'error'}: {error}"
    if isinstance(error, OSError) and error.strerror:
        return 3, f"error: {error.filename or 'A file'} cannot be used: {error.strerror}."
    if isinstance(error, UnicodeEncodeError) and error.encoding != "utf-8":
        return 2, (
            f"error: {error.object[:200]!r} cannot be written in this locale's encoding, "
            f"{error.encoding}. Set PYTHONUTF8=1, or use a UTF-8 locale."
        )
    if isinstance(error, MemoryError):
        return 1, "error: Out of memory. Use fewer rows or draws, or a larger machine."
    return 1, f"unexpected {type(error).__name__}: {error}\nAdd --debug to see where it arose."


def _show_warning(
    command: str,
    message: Warning | str,
    category: type[Warning],
    filename: str,
    lineno: int,
    file: object = None,
    line: object = None,
) -> None:
    """Show qfgp's warnings and those of the user's own code, but none of a library's."""
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    if issubclass(category, QFGPWarning):
        print(f"qfgp: warning: {reworded(str(message), command)}", file=sys.stderr)
    elif not (
        filename.startswith(("<", *libraries, str(Path(__file__).parents[1]) + os.sep))
        or "site-packages" in filename
    ):
        print(f"{filename}:{lineno}: {category.__name__}: {message}", file=sys.stderr)
