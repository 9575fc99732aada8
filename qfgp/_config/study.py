"""From a config file to a `Study`, and to the cluster that runs it."""

import math
from typing import TYPE_CHECKING, Any

import qfgp
from qfgp._base.errors import InputError
from qfgp._config.earlier import earlier_runs
from qfgp._config.file import FLAG, NUMBER, TEXT, Config, checked, explained, one_of, require
from qfgp._config.observed import build_observations, build_priors
from qfgp._config.simulators import built_in, fields_of
from qfgp._config.spaces import build_space
from qfgp._execution.cluster import Scheduler, Slurm

if TYPE_CHECKING:
    from qfgp._search.settings import Settings
    from qfgp._study.ledger import Ledger

_PASSED_ON = ("method", "n_initial", "replications", "max_draws", "seed")
_SEARCH_ONLY = {
    "objective": "[objective] asks for the best input. A study does one: delete the other.",
    "constraint": "[constraint] belongs to a search. To map where it holds, call it [[boundary]].",
    "method": "method belongs to a search. Delete it.",
}


def study_arguments(file: Config) -> dict[str, Any]:
    """The arguments of the function that makes the settings of the file's kind of study."""
    purpose = _of_calibration if file.calibrates else _of_emulation if file.emulates else _of_search
    content, own = file.content, purpose(file)
    options = dict(checked(content.get("options", {}), fields_of(qfgp.Options), "[options]"))
    if isinstance(options.get("bounds"), list):
        options["bounds"] = tuple(
            None if end in (-math.inf, math.inf) else end for end in options["bounds"]
        )
    simulator, build = built_in(file), build_priors if file.calibrates else build_space
    return own | {
        "space": build(file, None if simulator is None else simulator.inputs),
        "options": qfgp.Options(**options),
        "start": file.tables("start"),
        **{key: content[key] for key in _PASSED_ON if key in content},
    }


def _of_search(file: Config) -> dict[str, Any]:
    if not (objectives := file.tables("objective")):
        raise InputError(
            "There is no [objective]. Add one, with a line such as: quantile = 0.4. For an "
            "emulator and no best input, add the line [emulate] instead."
        )
    measures = [_measure(table, "[objective]") for table in objectives]
    directions = [table.get("direction", "maximize") for table in objectives]
    return {
        "objective": measures if len(measures) > 1 else measures[0],
        "direction": directions if len(directions) > 1 else directions[0],
        "constraints": _constraints(file, "constraint"),
        "per_run": file.per_run,
    }


def _of_emulation(file: Config) -> dict[str, Any]:
    purpose = "[emulate]" if "emulate" in file.content else "[boundary]"
    for key, advice in _SEARCH_ONLY.items():
        if key in file.content:
            raise InputError(f"{purpose} asks for an emulator, but {advice}")
    return {"boundary": _constraints(file, "boundary"), **file.content.get("emulate", {})}


def _of_calibration(file: Config) -> dict[str, Any]:
    others = dict.fromkeys(("emulate", "boundary"), "[emulate] and [boundary] ask for an emulator.")
    for key, advice in (_SEARCH_ONLY | others).items():
        if key in file.content:
            raise InputError(f"[observed] and [priors] ask for a calibration, but {advice}")
    return {"observed": build_observations(file)}


def _constraints(file: Config, name: str) -> list["qfgp.Constraint"]:
    return [
        qfgp.Constraint(_measure(t, f"[{name}]"), t.get("at_least"), t.get("at_most"))
        for t in file.tables(name)
    ]


def study_settings(file: Config) -> "Settings":
    """The file's study, checked."""
    arguments = study_arguments(file)
    # With torch, once the file has been read.
    from qfgp._study.calibration_settings import calibration_settings
    from qfgp._study.emulation_settings import emulation_settings
    from qfgp._study.settings import make_settings

    space = arguments["space"]
    for table in arguments["start"]:
        _check_start(table, tuple(space) if isinstance(space, dict) else space.names)
    if file.calibrates:
        return calibration_settings(**arguments)
    return emulation_settings(**arguments) if file.emulates else make_settings(**arguments)


def _check_start(table: Any, names: tuple[str, ...]) -> None:
    checked(table, dict.fromkeys(names, NUMBER + TEXT + FLAG), "[start]")
    require(table, "[start]", *names)


def start_ledger(file: Config, settings: "Settings", device: str | None) -> "Ledger":
    """Make or reopen the study, and add the earlier runs that it lacks."""
    from qfgp._study.ledger import Ledger

    earlier = [earlier_runs(file, table, settings) for table in file.tables("earlier_runs")]
    try:
        ledger = Ledger.create(settings, file.storage, device or file.content.get("device"))
    except InputError as error:
        if "add()" not in str(error):
            raise
        raise InputError(
            f"{error} Here that is a new storage, and study = {file.storage.name!r} in "
            "[earlier_runs]."
        ) from error
    for path, runs, every in earlier:
        with explained(path):
            ledger.add(runs, every)
    return ledger


def declared_cluster(file: Config, address: str | None) -> Scheduler | Slurm | None:
    """The scheduler at `address`, with the file's TLS keys; or else the file's own cluster."""
    if "cluster" not in file.content:
        return None if address is None else Scheduler(address)
    own = fields_of(Scheduler)
    table = dict(checked(file.content["cluster"], own | fields_of(Slurm), "[cluster]"))
    for key in ("tls_ca_file", "tls_cert", "tls_key", "folder"):
        if isinstance(table.get(key), str):
            table[key] = file.locate(table[key])
    scheduler = {key: value for key, value in table.items() if key in own}
    if address is not None:
        scheduler["address"] = address
        return Scheduler(**scheduler)
    if not scheduler:
        return Slurm(**table)
    require(table, "[cluster]", "address")
    if others := [key for key in table if key not in own]:
        raise InputError(
            f"[cluster] has an address, for a running scheduler, and {others[0]}, for Slurm jobs. "
            "Keep one of the two."
        )
    return Scheduler(**scheduler)


def _measure(table: dict[str, Any], place: str) -> Any:
    kind = one_of(
        table, ("quantile", "mean", "cvar", "probability_below", "probability_above"), place
    )
    of = table.get("of")
    if "tail" in table and kind != "cvar":
        raise InputError(f"tail in {place} goes with cvar, not with {kind}. Delete it.")
    with explained(f"{kind} in {place}"):
        if kind == "quantile":
            return qfgp.Quantile(table[kind], of=of)
        if kind == "cvar":
            return qfgp.CVaR(table[kind], *([table["tail"]] if "tail" in table else []), of=of)
        if kind == "probability_below":
            return qfgp.Probability(table[kind], of=of)
        if kind == "probability_above":
            return qfgp.Probability(above=table[kind], of=of)
        if not table[kind]:
            raise InputError("It is false; expected true, or another objective.")
        return qfgp.Mean(of=of)
