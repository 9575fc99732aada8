"""Errors and warnings. A message names the argument, what came, what was expected and a remedy."""

import difflib
import sys
import warnings
from collections.abc import Iterable


class QFGPError(Exception):
    """The base of every error that qfgp raises."""


class InputError(QFGPError, ValueError):
    """An argument or a file's content is not what was expected."""


class FitError(QFGPError):
    """The Gaussian processes could not be fitted to the data."""


class StorageError(QFGPError):
    """A study or model file is damaged, in use, from a newer release, or cannot be written."""


class SimulatorError(QFGPError):
    """A simulator call failed, or so many did that the study stopped."""


class MachineError(SimulatorError):
    """The machine could not make a call, whatever its input: its disk is full, for instance."""


class OutputError(InputError, SimulatorError):
    """A simulator's outputs are not those that the study asks about."""


class StudyFinished(QFGPError):
    """The study has no further trial to give; the message says why."""


class QFGPWarning(UserWarning):
    """A result was given, but deserves a second look."""


def warn(message: str) -> None:
    """Issue a `QFGPWarning` that points at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("qfgp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, QFGPWarning, stacklevel=level)


def suggestion(word: object, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest known word, or "" if none is near."""
    near = difflib.get_close_matches(str(word), list(known), n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def shortened(text: str, size: int) -> str:
    """At most `size` characters of a text. Both ends are kept, as a traceback's cause is last."""
    if len(text) <= size:
        return text
    gap = " [...] "
    head = (size - len(gap)) // 3
    return text[:head] + gap + text[head + len(gap) - size :]


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the named choices."""
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise InputError(
            f"{name} is {value!r}; expected one of {', '.join(map(repr, known))}."
            + suggestion(value, known)
        )
