"""Spaces to and from plain JSON values."""

from typing import Any

from qfgp._base.errors import InputError
from qfgp._base.types import Where
from qfgp._spaces.axes import axis_from_dict, box_axis
from qfgp._spaces.candidates import ListDomain
from qfgp._spaces.domain import Domain
from qfgp._spaces.environment import Environment
from qfgp._spaces.grid import GridDomain
from qfgp._spaces.priors import Priors
from qfgp._spaces.product import Product


def space_to_dict(space: Domain) -> dict[str, Any]:
    return {
        "kind": space.kind,
        **space.to_dict(),
        "environment": space.environment.to_dict(),
        "subject_to": list(space.limits.texts),
    }


def space_from_dict(stored: dict[str, Any], where: Where | None) -> Domain:
    """Rebuild a space. Its `where`, which no file can hold, must act as the stored one did."""
    environment: Any = Environment.from_dict(stored["environment"])
    if where is not None and stored.get("where") is None:
        raise InputError("where= was given, but the stored space has none. Leave it out.")
    if stored["kind"] == "Candidates":
        return ListDomain.from_dict(stored, environment)
    if stored["kind"] == Priors.kind:
        return Priors(Environment.from_dict(stored["laws"]))
    axes: Any = dict(zip(stored["names"], map(axis_from_dict, stored["axes"]), strict=True))
    kind = {"Grid": GridDomain, "Box": Product}[stored["kind"]]
    space = kind(axes, box_axis, where, environment, stored.get("subject_to", ()))
    if where is None:
        space.lost_where = stored["where"]
    elif space.fingerprint() != stored["where"]:
        raise InputError(
            "where= allows other points than the one the study was made with. Pass the same test."
        )
    return space
