"""`qfgp status`, `qfgp export` and `qfgp report`: the commands that only read."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import qfgp
from qfgp._cli.output import beside, check_target, print_result, print_table
from qfgp._config.file import storage_of
from qfgp._draws import UNNAMED
from qfgp._errors import FitError, InputError, SimulatorError
from qfgp._storage.database import is_study_storage
from qfgp._storage.records import read_study

if TYPE_CHECKING:
    from qfgp._study.ledger import Ledger

_FAILURES_SHOWN = 5


def open_ledger(path: Path, device: str | None = None, read_only: bool = False) -> "Ledger":
    """The stored study that a command's STUDY argument stands for."""
    storage = storage_of(path)
    from qfgp._study.ledger import Ledger  # with torch, once the file has been read

    return Ledger.open(storage, device=device, read_only=read_only)


def status(args: Namespace) -> None:
    """Print the counts of trials, the latest failures and the best input so far."""
    storage = storage_of(args.study)
    study = qfgp.Study.open(storage, device=args.device, read_only=True)
    snapshot = read_study(storage)
    try:
        result = study.result()
        trials, best, answer = list(result.history), result.to_dict(), str(result)
    except (InputError, FitError, SimulatorError) as error:
        trials, best = list(snapshot.trials), None
        answer = f"No best input yet. {_one_line(str(error))}\n{snapshot.stopped or ''}".strip()
    states = Counter(trial.state for trial in trials)
    counts = {state: states[state] for state in ("complete", "pending", "failed")}
    failures = [trial for trial in trials if trial.state == "failed"]
    draws = sum(trial.n for trial in trials if trial.state == "complete")
    lines = [
        f"{storage}: {f'running, as {snapshot.driver}' if snapshot.running else 'not running'}",
        f"Trials: {', '.join(f'{n} {name}' for name, n in counts.items())}; {draws:,} draws",
        *(f"Trial {t.id} failed: {_one_line(t.reason)}" for t in failures[-_FAILURES_SHOWN:]),
        "",
        answer,
    ]
    record = {
        "storage": str(storage),
        "running": snapshot.running,
        "driver": snapshot.driver,
        "stopped": snapshot.stopped,
        "trials": counts,
        "draws": draws,
        "failures": [{"trial": trial.id, "reason": trial.reason} for trial in failures],
        "result": best,
    }
    print_result(args.json, record, "\n".join(lines))


def _one_line(reason: str | None) -> str:
    """A program's message, without the codes that would steer a terminal."""
    return "".join(c if c.isprintable() else " " for c in (reason or "")[:200])


def export(args: Namespace) -> None:
    """Print one row per trial, or one per draw."""
    storage = storage_of(args.study)
    check_target("--out", args.out, args.study, storage)
    ledger = open_ledger(storage, read_only=True)
    inputs, objectives = ledger.settings.names, ledger.settings.objectives
    columns = ["n", "seed", "kind", "state", *(goal.label for goal in objectives), "reason"]
    first, *last = beside(inputs, ["trial", *(["output"] if args.draws else columns)])

    def rows() -> Iterator[list[Any]]:
        for t in ledger.trials:
            start = [t.id, *t.params.values()]
            if not args.draws:
                values = (t.values or [None] * len(objectives))[: len(objectives)]
                yield [*start, t.n, t.seed, t.kind, t.state, *values, t.reason]
            elif t.state == "complete":
                yield from ([*start, draw] for draw in ledger.storage.draws(t.id)[UNNAMED].tolist())

    print_table(args.json, [first, *inputs, *last], rows(), args.out)


def report(args: Namespace) -> None:
    """Write the page of a study or of a model."""
    source = storage_of(args.file)
    page = args.out or args.file.parent / f"{args.file.stem}.html"
    check_target("--out", page, args.file, source)
    subject: qfgp.Result | qfgp.QuantileEmulator
    if source != args.file or is_study_storage(source):
        subject = qfgp.Study.open(source, device=args.device, read_only=True).result()
    else:
        subject = qfgp.QuantileEmulator.load(source, device=args.device)
    from qfgp._report import write_report

    write_report(subject, page)
    print_result(args.json, {"report": str(page)}, f"Report: {page}")
