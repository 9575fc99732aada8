"""Spaces to and from plain JSON values."""

from typing import Any

from qfgp._errors import InputError
from qfgp._spaces.axes import axis_from_dict
from qfgp._spaces.box import Box
from qfgp._spaces.candidates import Candidates
from qfgp._spaces.environment import Environment
from qfgp._spaces.grid import Grid
from qfgp._spaces.space import Space
from qfgp._types import Where


def check_space(space: object) -> Space:
    """Return `space` if it is one."""
    if not isinstance(space, Space):
        raise InputError(
            f"space is {space!r:.80}; expected a qfgp.Grid, qfgp.Candidates or qfgp.Box."
        )
    return space


def space_to_dict(space: Space) -> dict[str, Any]:
    kind = next(known.__name__ for known in (Grid, Box, Candidates) if isinstance(space, known))
    return {
        "kind": kind,
        **space._to_dict(),
        "environment": space._environment.to_dict(),
        "subject_to": list(space._limits.texts),
    }


def space_from_dict(stored: dict[str, Any], where: Where | None) -> Space:
    """Rebuild a space. Its `where`, which no file can hold, must act as the stored one did."""
    environment: Any = Environment.from_dict(stored["environment"])
    if where is not None and stored.get("where") is None:
        raise InputError("where= was given, but the stored space has none. Leave it out.")
    if stored["kind"] == "Candidates":
        return Candidates._from_dict(stored, environment)
    axes: Any = dict(zip(stored["names"], map(axis_from_dict, stored["axes"]), strict=True))
    kind = {"Grid": Grid, "Box": Box}[stored["kind"]]
    space = kind(axes, where, environment, subject_to=stored.get("subject_to", ()))
    if where is None:
        space._lost_where = stored["where"]
    elif space._fingerprint() != stored["where"]:
        raise InputError(
            "where= allows other points than the one the study was made with. Pass the same test."
        )
    return space
