"""From a study file to a `Study`, and to the cluster that runs it."""

import math
from typing import TYPE_CHECKING, Any

import qfgp
from qfgp._config.file import Config, checked, explained, one_of, require
from qfgp._config.simulators import built_in, fields_of
from qfgp._config.spaces import build_space, reading
from qfgp._errors import InputError
from qfgp._execution.cluster import Scheduler, Slurm
from qfgp._tables.runs import read_runs

if TYPE_CHECKING:
    from qfgp._search.settings import Settings
    from qfgp._study.ledger import Ledger

_PASSED_ON = ("method", "n_initial", "replications", "max_draws", "seed")


def study_arguments(file: Config) -> dict[str, Any]:
    """The arguments of `Study` that the file fixes, all but its storage and device."""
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
        **{key: content[key] for key in _PASSED_ON if key in content},
    }


def study_settings(file: Config) -> "Settings":
    """The file's study, checked."""
    arguments = study_arguments(file)
    from qfgp._study.settings import make_settings  # with torch, once the file has been read

    return make_settings(**arguments)


def start_ledger(file: Config, settings: "Settings", device: str | None) -> "Ledger":
    """Make or reopen the study, and add the earlier runs that it lacks."""
    from qfgp._study.intake import runs_of_table
    from qfgp._study.ledger import Ledger

    names = settings.names
    earlier = []
    for table in file.tables("earlier_runs"):
        require(table, "[earlier_runs]", "file", "output")
        path = file.locate(table["file"])
        with reading(table, "[earlier_runs]") as form:
            earlier.append((path, read_runs(path, table["output"], names, form)))
    device = device or file.content.get("device")
    ledger = Ledger.create(settings, file.storage, device)
    for path, runs in earlier:
        with explained(path):
            ledger.add(runs_of_table(settings, runs.X, runs.draws))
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
    kind = one_of(table, ("quantile", "mean", "cvar", "probability_below"), place)
    if "tail" in table and kind != "cvar":
        raise InputError(f"tail in {place} goes with cvar, not with {kind}. Delete it.")
    with explained(f"{kind} in {place}"):
        if kind == "quantile":
            return qfgp.Quantile(table[kind])
        if kind == "cvar":
            return qfgp.CVaR(table[kind], table.get("tail", "lower"))
        if kind == "probability_below":
            return qfgp.Probability(table[kind])
        if not table[kind]:
            raise InputError("It is false; expected true, or another objective.")
        return qfgp.Mean()
