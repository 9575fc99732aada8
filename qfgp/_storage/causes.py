"""Trials that went wrong, grouped by their cause. Imports no torch."""

import re
from collections.abc import Iterable

from qfgp._base.errors import shortened
from qfgp._storage.trial import SHOWN_REASON, Trial

# What differs from call to call: addresses, the names of temporary folders, and numbers. An exit
# code or a signal is part of the cause.
_PARTICULAR = re.compile(
    r"((?:code|status|signal|errno) -?\d+)|0x[0-9a-f]+|(?<=[/\\])[^/\\\s]+(?=[/\\])"
    r"|[-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?",
    re.IGNORECASE,
)


def by_cause(trials: Iterable[Trial]) -> list[list[Trial]]:
    """Those whose reasons differ only in particulars, such as numbers; the most frequent first."""
    groups: dict[str, list[Trial]] = {}
    for trial in trials:
        cause = _PARTICULAR.sub(lambda found: found[1] or "#", trial.reason or "")
        groups.setdefault(cause, []).append(trial)
    return sorted(groups.values(), key=len, reverse=True)


def reason_of(trial: Trial) -> str:
    return printable(trial.reason or "no reason given")


def printable(message: str) -> str:
    """Both ends of a program's message, without the codes that would steer a terminal."""
    text = shortened(message, SHOWN_REASON)
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)
