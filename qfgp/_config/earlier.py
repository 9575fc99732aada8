"""The runs that a config file starts from: a table of them, or another study."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from qfgp._base.errors import InputError, suggestion, warn
from qfgp._config.file import Config, explained, one_of, require, storage_of
from qfgp._config.spaces import reading
from qfgp._draws.calls import formula_of
from qfgp._tables.header import key, listed
from qfgp._tables.runs import Runs, read_runs

if TYPE_CHECKING:
    from qfgp._search.settings import Settings
    from qfgp._study.intake import EarlierRun

_PLACE = "[earlier_runs]"


def goal_outputs(settings: "Settings") -> list[str]:
    """The outputs that the objectives and constraints name."""
    return list(dict.fromkeys(of for term in settings.goal.terms if (of := term.objective.of)))


def earlier_runs(
    file: Config, table: dict[str, Any], settings: "Settings"
) -> tuple[Path, list["EarlierRun"], bool]:
    """Where the runs are from, the runs, and whether the study must be able to use every one."""
    from qfgp._study.intake import runs_of_study, runs_of_table
    from qfgp._study.ledger import Ledger

    if one_of(table, ("file", "study"), _PLACE) == "study":
        for other in sorted(table.keys() - {"study"}):
            raise InputError(f"{other} in {_PLACE} goes with file, not with study. Delete it.")
        path = storage_of(file.locate(table["study"]))
        if path.resolve() == file.storage.resolve():
            raise InputError(f"study in {_PLACE} is this very study. Give this one a new storage.")
        theirs = Ledger.open(path, read_only=True)
        with explained(path):
            return path, runs_of_study(settings, theirs.settings, theirs.calls()), False
    if not (needed := goal_outputs(settings)):
        require(table, _PLACE, "output")
    asked = table.get("output", needed)
    asked = [asked] if isinstance(asked, str) else asked
    if not asked or not all(isinstance(name, str) for name in asked):
        raise InputError(f"output in {_PLACE} is {asked!r:.60}; expected names in quotes.")
    with reading(file, table, _PLACE) as (paths, how):
        runs = read_runs(paths, asked, settings.inputs, how, lossy=bool(settings.options.max_lost))
    path = paths[0]
    if runs.account.others:
        warn(f"{path}: {runs.account}")
    draws = _draws(runs, asked, needed) if settings.goal.outputs else runs.given
    with explained(path):
        return path, runs_of_table(settings, runs.X, draws), True


def _draws(runs: Runs, asked: list[str], needed: list[str]) -> Any:
    """The draws as a simulator returns them: plain, or under the config file's own spellings."""
    found = list(runs.outputs)
    if not needed and len(found) > 1:
        raise InputError(
            f"{_PLACE} has the outputs {listed(found)}. Say which one each objective and "
            f"constraint is about, as in of = {found[0]!r}."
        )
    if not needed:
        return runs.draws
    spelled = {key(name): name for name in (*asked, *needed)}
    exact = {*needed} if len(set(map(key, found))) == len(found) else {*found}
    draws = {
        name if name in exact else spelled.get(key(name), name): own
        for name, own in runs.given.items()
    }
    for name in (name for name in needed if not formula_of(name, draws)):
        raise InputError(
            f"The goal is about {name!r}, but {_PLACE} has {listed(found)}."
            f"{suggestion(name, found)} List a column of that name in output, or correct of."
        )
    return draws
