"""Records of older formats, as today's.

A record is upgraded as it is read, and the stored one is never rewritten. So reading leaves a file
as it was, and an upgrade cannot be cut short. The first change raises the file's format number;
from then on it holds records of both formats, and each step below must know its own by their keys.
Settings and progress need no step while every new key has a default that means the old behaviour.
"""

from collections.abc import Callable
from typing import Any

from qfgp._draws.calls import UNNAMED

Record = dict[str, Any]


def _named_outputs(trial: Record) -> Record:
    """In format 1 a trial has one output, without a name, and loses no draw."""
    return {"outputs": [UNNAMED] if trial["draws"] else [], "lost": 0} | trial


def _allowed(trial: Record) -> Record:
    """Format 1 does not say whether `where` allows an added run."""
    return {"allowed": trial["kind"] != "added"} | trial


def _shapes(trial: Record) -> Record:
    """Before format 3 every output is one number per run."""
    return {"shapes": [[] for _ in trial["outputs"]]} | trial


_STEPS: tuple[Callable[[Record], Record], ...] = (_named_outputs, _allowed, _shapes)


def upgraded(trial: Record) -> Record:
    """A trial's record of any format, in today's."""
    for step in _STEPS:
        trial = step(trial)
    return trial


def upgraded_state(state: Record) -> Record:
    """The search's state of any format, in today's.

    Before format 3 it held the last fit under other names. That is dropped, so the next step fits
    from the standard starts and chooses its trust region anew. A file of format 3 may name the
    `mirror` image of its last run, which the search has no use for.
    """
    if "whole" in state:
        return {key: value for key, value in state.items() if key != "mirror"}
    return {key: state[key] for key in ("finals", "answer", "answer_since") if key in state}
