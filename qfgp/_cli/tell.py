"""`qfgp tell`: the outcomes of trials that were run by hand."""

from argparse import Namespace
from contextlib import chdir
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from qfgp._base.errors import InputError, warn
from qfgp._cli.output import chatter_to_stderr, print_result
from qfgp._cli.show import open_ledger
from qfgp._config.earlier import goal_outputs
from qfgp._config.file import NUMBER, Config, explained, is_config
from qfgp._config.study import start_ledger, study_settings
from qfgp._draws.calls import UNNAMED, Draws, whose
from qfgp._tables.header import key
from qfgp._tables.options import Reading
from qfgp._tables.results import Told, read_results

if TYPE_CHECKING:
    from qfgp._study.ledger import Ledger


def tell(args: Namespace) -> None:
    """Record draws, or a failure. If any trial in a table is refused, none is recorded."""
    if (not args.table) == (args.failed is None) or (not args.table and args.trial is None):
        raise InputError("Give either a table of draws, or --trial ID with --failed REASON.")
    ledger = open_ledger(args.study)
    if args.failed is not None:
        ledger.fail(args.trial, args.failed)
        print_result(args.json, {"failed": [args.trial]}, f"Trial {args.trial} is marked failed.")
        return
    ledger = _amended(ledger, args.study)
    settings, outputs = ledger.settings, args.output or []
    needed, lossy = goal_outputs(settings), bool(settings.options.max_lost)
    if every := not settings.goal.outputs and UNNAMED not in ledger.storage.outputs:
        needed = list(ledger.storage.outputs)
    if not (needed or every) and len(outputs) > 1:
        warn(f"The study's goal names no output, so only the last, {outputs[-1]!r}, was read.")
    how = Reading.of(vars(args))
    results = read_results(
        args.table,
        settings.inputs,
        args.trial,
        outputs,
        how,
        needed=needed,
        lossy=lossy,
        every=every,
    )
    names = [*needed, *(name for name in ledger.storage.outputs if name not in needed)]
    results = {id: Told(_renamed(told.draws, names), told.inputs) for id, told in results.items()}
    with explained(f"Nothing in {', '.join(map(str, args.table))} was recorded"):
        for id, told in results.items():
            _check(ledger, id, told)
        new = ledger.tell({id: told.draws for id, told in results.items()})
    known, trials = [id for id in results if id not in new], ledger.trials
    pending = [trial.id for trial in trials if trial.state == "pending"]
    record: dict[str, object] = {"recorded": new, "already_held": known, "pending": pending}
    text = f"Trials recorded: {len(new)}. Already held: {len(known)}. Pending: {len(pending)}."
    if needed or every:
        record["outputs"] = stored = list(next(iter(results.values())).draws)
        text += f" Outputs: {', '.join(stored)}."
    if lossy:
        record["lost"] = lost = sum(trials[id].lost for id in new)
        text += f" Draws lost: {lost:,}."
    print_result(args.json, record, text)


def _amended(ledger: "Ledger", path: Path) -> "Ledger":
    """The study, with any higher `max_lost` or corrected output name that its file now has."""
    if not is_config(path):
        return ledger
    file, settings = Config.read(path), ledger.settings
    share = file.content.get("options", {}).get("max_lost", 0)
    goals = [*file.tables("objective"), *file.tables("constraint"), *file.tables("boundary")]
    named = {table["of"] for table in goals if "of" in table}
    raised = type(share) not in NUMBER or share > settings.options.max_lost
    if not raised and named <= set(goal_outputs(settings)):
        return ledger
    with chatter_to_stderr(), chdir(file.folder), explained(path):
        return start_ledger(file, study_settings(file), "cpu")


def _renamed(draws: Draws, names: list[str]) -> Draws:
    """The draws under the names that the study already uses."""
    if UNNAMED in draws:
        return {names[0] if len(names) == 1 else UNNAMED: draws[UNNAMED]}
    free = {key(name): name for name in names if name not in draws}
    return {k if k in names else free.pop(key(k), k): own for k, own in draws.items()}


def _check(ledger: "Ledger", id: int, told: Told) -> None:
    """Refuse draws that are not this trial's."""
    trials, settings = ledger.trials, ledger.settings
    if id >= len(trials):
        raise InputError(f"The study has no trial {id}. List them with: qfgp ask --pending")
    trial = trials[id]
    for one, asked in zip(settings.inputs, trial.x.tolist(), strict=True):
        given = told.inputs.get(one.name, np.array([asked]))
        if one.labels and (other := given[given != asked]).size:
            raise InputError(
                f"Trial {id} has {one.name} = {one.value(asked)!r}, but the table says "
                f"{one.value(float(other[0]))!r}. Check the trial's number."
            )
        # Other programs round what they print, most often to six digits or six places.
        if (other := given[~np.isclose(given, asked, rtol=1e-5, atol=1e-6)]).size:
            raise InputError(
                f"Trial {id} has {one.name} = {asked:.10g}, but the table says {other[0]:.10g}. "
                "Check the trial's number; if the value was only rounded, delete that column."
            )
    needed = goal_outputs(settings)
    for name, draws in told.draws.items():
        whole = not settings.options.max_lost and (name in needed or not needed)
        if len(draws) > trial.n or (whole and len(draws) < trial.n):
            remedy = "Complete them, set max_lost in [options], or give the trial up with --failed."
            raise InputError(
                f"Trial {id} needs {trial.n} draws{whose(name)}, but the table has {len(draws)}. "
                + (remedy if len(draws) < trial.n else "Delete those that are not this trial's.")
            )
    with explained(f"Trial {id}"):
        ledger.check(trial, told.draws)
