"""A study's settings as plain JSON values, and whether a script's settings resume stored ones.

Settings are compared by what they mean. Both sides are built into `Settings` and written out by
this release, so an option that a file lacks has its default, whenever that option was added.
"""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from typing import Any

from qfgp._base.errors import InputError, StorageError, warn
from qfgp._base.types import Where
from qfgp._calibration.purpose import Calibrating
from qfgp._emulation.purpose import Emulating
from qfgp._goals.objectives import Constraint, objective_from_dict, objective_to_dict
from qfgp._gp.stock import Kernel, describe
from qfgp._inference.observations import Observation
from qfgp._legacy.environment import made_from, upgraded_environment
from qfgp._optimum.purpose import Optimum
from qfgp._search.purpose import Purpose
from qfgp._search.settings import CALIBRATE, EMULATE, OPTIMIZE, Options, Settings
from qfgp._spaces.inputs import own_numbers
from qfgp._spaces.plain import space_from_dict, space_to_dict
from qfgp._study.calibration_settings import calibration_settings
from qfgp._study.emulation_settings import emulation_settings
from qfgp._study.settings import make_settings

Record = dict[str, Any]
PURPOSES: dict[str, Callable[..., Purpose[Any, Any]]] = {
    OPTIMIZE: Optimum,
    EMULATE: Emulating,
    CALIBRATE: Calibrating,
}
_PLAIN = ("n_initial", "replications", "max_draws", "seed")


def to_record(settings: Settings) -> Record:
    """The settings as a file holds them."""
    options = {field.name: getattr(settings.options, field.name) for field in fields(Options)}
    if isinstance(options["kernel"], Kernel):
        options["kernel"] = {"given": describe(options["kernel"])}
    record = {
        "purpose": settings.purpose,
        "space": space_to_dict(settings.space),
        "objectives": [objective_to_dict(objective) for objective in settings.objectives],
        "directions": settings.directions,
        "constraints": [
            vars(one) | {"objective": objective_to_dict(one.objective)}
            for one in settings.constraints
        ],
        "method": settings.method.name,
        **{key: getattr(settings, key) for key in _PLAIN},
        "options": options,
        "start": settings.start,
        **({"accuracy": settings.accuracy} if settings.emulates else {}),
        **({"observed": [one.to_dict() for one in settings.observed]} if settings.observed else {}),
    }
    return json.loads(json.dumps(record))


def from_record(record: Record, where: Where | None, kernel: Any) -> Settings:
    """Stored settings, with the `where` and the GPyTorch `kernel` that no file can hold."""
    if (purpose := record.get("purpose", Settings.purpose)) not in PURPOSES:
        raise StorageError(
            f"This study's purpose is {purpose!r}, which this release does not have. Upgrade qfgp."
        )
    options, lost = dict(record["options"]), None
    if isinstance(options["kernel"], dict):
        lost = options["kernel"]["given"]
        if kernel is not None and not (isinstance(kernel, Kernel) and describe(kernel) == lost):
            raise InputError(f"kernel is not the one that the study was made with, {lost}.")
        options["kernel"], lost = kernel, lost if kernel is None else None
    elif kernel is not None:
        raise InputError(
            "kernel= was given, but the stored study has no GPyTorch one. Leave it out."
        )
    space = record["space"]
    space = space | {"environment": upgraded_environment(space["environment"])}
    constraints = [
        Constraint(**one | {"objective": objective_from_dict(one["objective"])})
        for one in record["constraints"]
    ]
    common: Record = {key: record[key] for key in _PLAIN} | {
        "space": space_from_dict(space, where),
        "options": Options(**options),
        "start": record.get("start", ()),
    }
    if purpose == EMULATE:
        settings = emulation_settings(boundary=constraints, accuracy=record["accuracy"], **common)
    elif purpose == CALIBRATE:
        observed = tuple(map(Observation.from_dict, record["observed"]))
        settings = calibration_settings(observed=observed, **common)
    else:
        settings = make_settings(
            objective=[objective_from_dict(objective) for objective in record["objectives"]],
            direction=record["directions"],
            constraints=constraints,
            method=record["method"],
            **common,
        )
    return replace(settings, lost_kernel=lost)


def amendments(first: Record, now: Record, given: Settings, answered: bool, path: object) -> Record:
    """What `given` changes in a study made with `first` and now under `now`; refuse other changes.

    A size or `common_seeds` that the script leaves out is the stored one. `max_draws` and
    `max_lost` may rise, and an output's name may be corrected until a trial has been `answered`.
    The `accuracy` at which a study stops may change freely, and so may what was `observed`.
    """
    stored = from_record(now, None, None)
    if stored.purpose != given.purpose:
        raise InputError(
            f"{path} holds a study that was made to {stored.purpose}, and this one is to "
            f"{given.purpose}. Use another file for the new study, whose add() takes this one."
        )
    theirs, ours = to_record(stored), to_record(given)
    theirs["options"]["kernel"] = now["options"]["kernel"]
    ours |= {name: theirs[name] for name in given.left_out & set(_PLAIN)}
    if "common_seeds" in given.left_out:
        ours["options"]["common_seeds"] = theirs["options"]["common_seeds"]
    changes: Record = {key: ours[key] for key in ("accuracy", "observed") if key in ours}
    amended: Record = {}  # the laws of an environment that an older format held as nodes
    if (
        None not in (first["max_draws"], ours["max_draws"])
        and ours["max_draws"] >= first["max_draws"]
    ):
        changes["max_draws"] = ours["max_draws"]
    if given.options.max_lost >= Options(max_lost=first["options"].get("max_lost", 0)).max_lost:
        changes["options"] = theirs["options"] | {"max_lost": given.options.max_lost}
    for key in ("objectives", "constraints"):
        if not answered and _without(ours[key], "of") == _without(theirs[key], "of"):
            changes[key] = ours[key]
    changes = {key: value for key, value in changes.items() if value != theirs[key]}
    ours["space"] = _as_numbers(ours["space"], theirs["space"], given)
    if made_from(now["space"]["environment"], given.space.environment):
        laws = {key: ours["space"]["environment"][key] for key in ("factors", "coarse")}
        theirs["space"]["environment"] |= laws
        if stored.space.environment.size != given.space.environment.size:  # else it had them all
            amended = {"space": json.loads(json.dumps(theirs["space"]))}
    for record, settings in ((ours, given), (theirs, stored)):
        record["space"]["subject_to"] = _Limits(settings)
    if found := list(_differences(theirs | changes, ours, "")):
        more = f"; and {len(found) - 5} more" if len(found) > 5 else ""
        raise InputError(
            f"{path} holds a study with other settings: {'; '.join(found[:5])}{more}. "
            "Use the stored settings (Study.open reads them), or another file for a new study, "
            "whose add() takes this one."
        )
    return changes | amended


class _Limits:
    """A space's linear limits, equal whatever their order and however they were written."""

    def __init__(self, settings: Settings) -> None:
        self.limits = settings.space.limits

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Limits) and self.limits.canonical() == other.limits.canonical()

    def __repr__(self) -> str:
        return repr(list(self.limits.texts))


def _without(value: Any, key: str) -> Any:
    if isinstance(value, dict):
        return {name: _without(one, key) for name, one in value.items() if name != key}
    return [_without(one, key) for one in value] if isinstance(value, list) else value


def _as_numbers(ours: Record, theirs: Record, given: Settings) -> Record:
    """Our space, with numbers for the categories that format 1 took for numbers.

    Those are bools and text that reads as numbers, so such a study goes on as it began.
    """
    numeric = {
        one.name for one in given.inputs if one.labels and own_numbers(one.labels) == one.codes
    }
    ours = json.loads(json.dumps(ours))
    for own, other in ((ours, theirs), (ours["environment"], theirs["environment"])):
        if other.get("categories") == []:
            own["categories"] = [c for c in own.get("categories", []) if c["name"] not in numeric]
    pairs = zip(ours["names"], ours.get("axes", ()), theirs.get("axes", ()), strict=False)
    for j, (name, axis, stored) in enumerate(pairs):
        if name in numeric and stored in ({"values": axis["values"]}, {"interval": axis["values"]}):
            ours["axes"][j] = stored
            if "interval" in stored:
                ours["where"] = ours["where"] and theirs["where"]  # `from_record` checks it
                warn(
                    f"This study was begun with {name!r} as any number between its two values, and "
                    "goes on so. To have categories, add() it to a new study."
                )
    return ours


def _differences(stored: Any, given: Any, path: str) -> Iterator[str]:
    if stored == given or _same_but_for_rounding(stored, given, path):
        return
    if isinstance(stored, dict) and isinstance(given, dict) and stored.keys() == given.keys():
        for key in stored:
            yield from _differences(stored[key], given[key], f"{path}.{key}" if path else key)
    elif isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
        for i, pair in enumerate(zip(stored, given, strict=True)):
            yield from _differences(*pair, f"{path}[{i}]" if len(stored) > 1 else path)
    else:
        yield f"{path or 'settings'} is {_brief(stored)} there and {_brief(given)} here"


def _same_but_for_rounding(stored: Any, given: Any, path: str) -> bool:
    """Whether two lists of numbers differ only as one computation does between two machines.

    A law's quantiles may come from a search for a root, and so differ by more.
    """
    both = (stored, given)
    if not all(isinstance(own, list) and all(type(x) is float for x in own) for own in both):
        return False
    if len(stored) != len(given):
        return False
    share, spread = (1e-10 if "factors" in path else 1e-14), max(stored) - min(stored)
    near = 1e-15 * spread if math.isfinite(spread) else 0.0
    return all(math.isclose(a, b, rel_tol=share, abs_tol=near) for a, b in zip(*both, strict=True))


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 120 else f"{text[:80]} ... {text[-35:]}"
