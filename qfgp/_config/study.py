"""From a config file to a `Study`, and to the cluster that runs it."""

import math
from typing import TYPE_CHECKING, Any

import qfgp
from qfgp._config.earlier import earlier_runs
from qfgp._config.file import FLAG, NUMBER, TEXT, Config, checked, explained, one_of, require
from qfgp._config.simulators import built_in, fields_of
from qfgp._config.spaces import build_space
from qfgp._errors import InputError
from qfgp._execution.cluster import Scheduler, Slurm

if TYPE_CHECKING:
    from qfgp._search.settings import Settings
    from qfgp._study.ledger import Ledger

_PASSED_ON = ("method", "n_initial", "replications", "max_draws", "seed")


def study_arguments(file: Config) -> dict[str, Any]:
    """The arguments of `make_settings` that the file fixes."""
    content, objectives = file.content, file.tables("objective")
    if not objectives:
        raise InputError("There is no [objective]. Add one, with a line such as: quantile = 0.4")
    options = dict(checked(content.get("options", {}), fields_of(qfgp.Options), "[options]"))
    if isinstance(options.get("bounds"), list):
        options["bounds"] = tuple(
            None if end in (-math.inf, math.inf) else end for end in options["bounds"]
        )
    measures = [_measure(table, "[objective]") for table in objectives]
    directions = [table.get("direction", "maximize") for table in objectives]
    constraints = [
        qfgp.Constraint(_measure(t, "[constraint]"), t.get("at_least"), t.get("at_most"))
        for t in file.tables("constraint")
    ]
    simulator = built_in(file)
    return {
        "space": build_space(file, None if simulator is None else simulator.inputs),
        "objective": measures if len(measures) > 1 else measures[0],
        "direction": directions if len(directions) > 1 else directions[0],
        "constraints": constraints,
        "options": qfgp.Options(**options),
        "start": file.tables("start"),
        "per_run": file.per_run,
        **{key: content[key] for key in _PASSED_ON if key in content},
    }


def study_settings(file: Config) -> "Settings":
    """The file's study, checked."""
    arguments = study_arguments(file)
    from qfgp._study.settings import make_settings  # with torch, once the file has been read

    space = arguments["space"]
    for table in arguments["start"]:
        _check_start(table, space.names)
    return make_settings(**arguments)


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
