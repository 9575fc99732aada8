"""`qfgp status` and `qfgp report`, and how the commands open a stored study or model."""

from argparse import Namespace
from collections import Counter
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import qfgp
from qfgp._base.errors import FitError, InputError, SimulatorError
from qfgp._cli.output import chatter_to_stderr, check_target, print_result
from qfgp._cli.plans import about
from qfgp._config.file import storage_of
from qfgp._config.simulators import where_of_priors
from qfgp._spaces.inputs import describe
from qfgp._storage.causes import printable
from qfgp._storage.database import is_study_storage
from qfgp._storage.records import Snapshot, read_study

if TYPE_CHECKING:
    from qfgp._study.ledger import Ledger

_FAILURES_SHOWN = 5
_ANSWERS = {"optimize": "best input", "emulate": "emulator", "calibrate": "posterior"}


def open_ledger(path: Path, device: str | None = None, read_only: bool = False) -> "Ledger":
    """The stored study that a command's STUDY argument stands for."""
    storage = storage_of(path)
    from qfgp._study.ledger import Ledger  # with torch, once the file has been read

    with chatter_to_stderr():
        where = where_of_priors(path)
    return Ledger.open(storage, where, device=device, read_only=read_only)


def open_to_answer(path: Path, device: str | None) -> "Ledger":
    """The same, to be read only, if a command can fit its emulator."""
    ledger = open_ledger(path, device, read_only=True)
    if ledger.settings.lost_kernel:
        raise InputError(
            f"{path} has a GPyTorch kernel, {ledger.settings.lost_kernel}, which a file cannot "
            "hold and a command cannot take. Open it in Python: qfgp.Study.open(path, kernel=...)."
        )
    return ledger


def open_model(path: Path, device: str | None) -> "qfgp.QuantileEmulator":
    """The emulator in a model file."""
    try:
        return qfgp.QuantileEmulator.load(path, device=device)
    except InputError as error:
        if "kernel=" not in str(error):
            raise
        raise InputError(f"{error} A command cannot take a GPyTorch kernel: use Python.") from error


def open_subject(path: Path, device: str | None) -> "qfgp.QuantileEmulator | Ledger":
    """The study or the model that a command's FILE argument stands for, to be read only."""
    source = storage_of(path)
    is_study = source != path or is_study_storage(source)
    return open_to_answer(path, device) if is_study else open_model(source, device)


def check_search(ledger: "Ledger", **options: object) -> None:
    """Refuse any of these options that is given, unless the study has a best input."""
    for name in (name for name, given in options.items() if given and not ledger.settings.searches):
        raise InputError(
            f"--{name} is for a search, but this study {ledger.settings.purpose}s. Leave it out; "
            "qfgp predict gives the figures at any input."
        )


def status(args: Namespace) -> None:
    """Print the counts of trials, the latest failures and the result so far."""
    storage = storage_of(args.study)
    if args.counts and (args.at or args.compare or args.sensitivity):
        raise InputError("--counts gives no result, so it takes no other option. Leave one out.")
    if args.counts:
        # A config file's study that is not yet begun has no trials, which is no error here.
        begun = storage == args.study or (storage.exists() and storage.stat().st_size > 0)
        snapshot = read_study(storage) if begun else Snapshot({}, (), None, False, None)
        print_result(args.json, *_progress(storage, snapshot))
        return
    ledger = open_to_answer(args.study, args.device)
    check_search(ledger, at=args.at, compare=args.compare, sensitivity=args.sensitivity)
    snapshot = read_study(storage)
    found: dict[str, Any] = {"result": None}
    try:
        result = ledger.result()
    except (InputError, FitError, SimulatorError) as error:
        what = _ANSWERS[ledger.settings.purpose]
        answer = f"No {what} yet. {_one_line(str(error))}\n{_one_line(snapshot.stopped)}".strip()
    else:
        snapshot = replace(snapshot, trials=tuple(result.history))
        found, answer = _answer(about(result, "--at", args.at), args)
    record, text = _progress(storage, snapshot, bool(ledger.settings.options.max_lost))
    print_result(args.json, record | found, f"{text}\n\n{answer}")


def _answer(result: "qfgp.Result", args: Namespace) -> tuple[dict[str, Any], str]:
    """A result and what else was asked of it, as a record and as text."""
    from qfgp._results.printing import changes

    record: dict[str, Any] = {"result": result.to_dict()} if args.json else {}
    text = str(result)
    if args.compare:
        other = about(result, "--compare", args.compare)
        record["compare"] = {"x": other.params, **asdict(result.compare(other))}
        lines = changes(result, other, describe(other.params))
        text += "\n" + "".join(f"\n{title}: {words}" for title, words in lines)
    if args.sensitivity:
        record["sensitivity"] = (found := result.sensitivity()).to_dict()
        text += f"\n\n{found}"
    return record, text


def _progress(storage: Path, snapshot: Snapshot, lossy: bool = False) -> tuple[dict[str, Any], str]:
    """What is known of a study without a fit, as a record and as text."""
    trials = snapshot.trials
    states = Counter(trial.state for trial in trials)
    counts = {state: states[state] for state in ("complete", "pending", "failed")}
    failures = [trial for trial in trials if trial.state == "failed"]
    losses = [trial for trial in trials if trial.state == "complete" and trial.reason]
    draws = sum(trial.n for trial in trials if trial.state == "complete")
    lost = sum(trial.lost for trial in trials)
    lines = [
        f"{storage}: {f'running, as {snapshot.driver}' if snapshot.running else 'not running'}",
        f"Trials: {', '.join(f'{n} {name}' for name, n in counts.items())}; {draws:,} draws"
        + (f", {lost:,} of them lost" if lost or lossy else ""),
        *(f"Trial {t.id} failed: {_one_line(t.reason)}" for t in failures[-_FAILURES_SHOWN:]),
        *(
            f"Trial {t.id} lost {t.lost:,} of its runs: {_one_line(t.reason)}"
            for t in losses[-_FAILURES_SHOWN:]
        ),
    ]
    record = {
        "storage": str(storage),
        "running": snapshot.running,
        "driver": snapshot.driver,
        "stopped": snapshot.stopped,
        "trials": counts,
        "draws": draws,
        "lost": lost,
        "failures": [{"trial": trial.id, "reason": trial.reason} for trial in failures],
        "losses": [{"trial": t.id, "lost": t.lost, "reason": t.reason} for t in losses],
    }
    return record, "\n".join(lines)


def _one_line(reason: str | None) -> str:
    return printable(reason or "").replace("\n", " ")


def report(args: Namespace) -> None:
    """Write the page of a study or of a model."""
    source = storage_of(args.file)
    page = args.out or args.file.parent / f"{args.file.stem}.html"
    check_target("--out", page, args.file, source)
    found = open_subject(args.file, args.device)
    subject: qfgp.QuantileEmulator | qfgp.Result
    if not isinstance(found, qfgp.QuantileEmulator):
        check_search(found, at=args.at)
        subject = about(found.result(), "--at", args.at)
    elif args.at:
        raise InputError(f"--at names a plan of a study, but {args.file} is a model. Leave it out.")
    else:
        subject = found
    from qfgp._report import write_report

    write_report(subject, page)
    print_result(args.json, {"report": str(page)}, f"Report: {page}")
