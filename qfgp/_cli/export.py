"""`qfgp export`: a study's trials, draws, ranking or posterior as a table, or its emulator."""

import shlex
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qfgp._base.errors import InputError
from qfgp._cli.output import (
    beside,
    check_model,
    check_target,
    note,
    print_frame,
    print_result,
    print_table,
)
from qfgp._cli.show import check_search, open_ledger, open_to_answer
from qfgp._config.earlier import goal_outputs
from qfgp._config.file import storage_of
from qfgp._draws.calls import UNNAMED, Draws
from qfgp._draws.paths import Paths, as_cells
from qfgp._tables.options import joined

if TYPE_CHECKING:
    from qfgp._study.ledger import Ledger


def export(args: Namespace) -> None:
    """Print one row per trial, per run or per input."""
    storage = storage_of(args.study)
    check_target("--out", args.out, args.study, storage)
    if args.model:
        _save(args, open_to_answer(args.study, args.device).result())
        return
    if args.ranking:
        check_search(ledger := open_to_answer(args.study, args.device), ranking=True)
        print_frame(args.json, ledger.result().ranking(), args.out)
        return
    if args.posterior or args.forecast:
        _of_posterior(args, open_to_answer(args.study, args.device))
        return
    ledger = open_ledger(storage, read_only=True)
    settings = ledger.settings
    outputs = list(ledger.storage.outputs) or goal_outputs(settings) or [UNNAMED]
    series = any(own is not None for own in ledger.storage.outputs.values())
    if args.draws:
        columns = [*["run", "step"] * series, *(name or "output" for name in outputs)]
        rows = _steps(ledger, outputs) if series else _runs(ledger, outputs)
    else:
        fields = ["n", *["lost"] * bool(settings.options.max_lost), "seed", "kind", "state"]
        columns = [*fields, *(goal.label for goal in settings.summarised), "reason"]
        rows = _trials(ledger, fields)
    first, *last = beside(settings.names, ["trial", *columns])
    print_table(args.json, [first, *settings.names, *last], rows, args.out, settings.inputs)
    categories = [one.name for one in settings.inputs if one.labels]
    if args.draws and not args.json and (categories or len(outputs) > 1):
        words = ["--output", joined(last[2 * series :]), "--inputs", joined(settings.names)]
        words += ["--categories", joined(categories)] * bool(categories)
        note(f"To fit these runs: {shlex.join(['qfgp', 'fit', str(args.out or 'FILE'), *words])}")


def _save(args: Namespace, result: Any) -> None:
    if args.out:
        raise InputError("--model names the file to write. Leave --out out.")
    check_model(args.model, args.study, storage_of(args.study))
    getattr(result, "emulator", result).save(args.model)
    print_result(args.json, {"model": str(args.model)}, f"The model is in {args.model}")


def _of_posterior(args: Namespace, ledger: "Ledger") -> None:
    from qfgp._results.calibration import forecast_of, rows_of, warn_unexplained

    if not ledger.settings.observed:
        option = "posterior" if args.posterior else "forecast"
        raise InputError(f"--{option} is for a calibration, and this study is none. Leave it out.")
    warn_unexplained(fit := ledger.result())
    if args.posterior:
        rows, inputs = rows_of(fit, args.posterior, 0), ledger.settings.space.inputs
        print_table(args.json, fit.names, rows, args.out, inputs)
        return
    runs = forecast_of(fit, args.forecast, 0, continued=True)
    names, series = (
        [name or "output" for name in runs],
        any(isinstance(v, Paths) for v in runs.values()),
    )
    each = _by_step(runs, args.forecast, list(runs))
    table = ([i, *[step] * series, *values] for i, own in enumerate(each) for step, *values in own)
    print_table(args.json, [*beside(names, ["run", *["step"] * series]), *names], table, args.out)


def _trials(ledger: "Ledger", fields: Sequence[str]) -> Iterator[list[Any]]:
    count = len(ledger.settings.summarised)
    for trial in ledger.trials:
        call, values = (getattr(trial, name) for name in fields), trial.values or [None] * count
        yield [trial.id, *trial.params.values(), *call, *values[:count], trial.reason]


def _runs(ledger: "Ledger", outputs: Sequence[str]) -> Iterator[list[Any]]:
    """A row for each run that has some output."""
    lost = 0
    for trial in ledger.trials:
        if trial.state == "complete":
            draws, start = ledger.storage.draws(trial.id), [trial.id, *trial.params.values()]
            numbers: Any = [draws.get(name, np.full(trial.n, np.nan)) for name in outputs]
            runs = np.stack(numbers, 1)
            runs = runs[~np.isnan(runs).all(axis=1)]
            lost += trial.n - len(runs)
            yield from (start + run for run in runs.tolist())
    if lost:
        note(f"Runs that were lost, and have no row: {lost:,}.")


def _steps(ledger: "Ledger", outputs: Sequence[str]) -> Iterator[list[Any]]:
    """A row for each step of each run. A single number is repeated in all the rows of its run."""
    number = 0
    for trial in (trial for trial in ledger.trials if trial.state == "complete"):
        for rows in _by_step(ledger.storage.draws(trial.id), trial.n, outputs):
            yield from ([trial.id, *trial.params.values(), number, *row] for row in rows)
            number += 1


def _by_step(draws: Draws, count: int, outputs: Sequence[str]) -> Iterator[list[list[Any]]]:
    """For each of so many runs, a row for each step: that step, and then the outputs."""
    series = {k: (as_cells(v.index), v) for k, v in draws.items() if isinstance(v, Paths)}
    for i in range(count):
        rows: dict[Any, dict[str, Any]] = {}
        for name, (index, own) in series.items():
            made = index[: max(own.lengths[i], 0)]
            for step, value in zip(made, own.values[i].tolist(), strict=False):
                rows.setdefault(step, {})[name] = value
        single = {k: float(v[i]) for k, v in draws.items() if isinstance(v, np.ndarray)}
        if not rows and np.isfinite(list(single.values())).any():
            rows[None] = {}
        yield [[t, *((single | row).get(k, np.nan) for k in outputs)] for t, row in rows.items()]
