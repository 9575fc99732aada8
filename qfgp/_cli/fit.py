"""`qfgp fit`."""

from argparse import Namespace
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

import qfgp
from qfgp._base.errors import InputError, warn
from qfgp._cli.advice import reworded
from qfgp._cli.output import check_model, note, print_result
from qfgp._draws.paths import Paths, label, present
from qfgp._spaces.inputs import Input, describe
from qfgp._tables.columns import Taken
from qfgp._tables.files import expanded
from qfgp._tables.header import listed
from qfgp._tables.options import Reading
from qfgp._tables.runs import Runs, read_runs


def fit(args: Namespace) -> None:
    """Fit an emulator to a table, save it, and say how far it can be trusted."""
    check_model(args.model, *sources(args))
    how, lossy = Reading.of(vars(args)), args.skip_missing
    runs = read_runs(
        args.table, args.output, args.inputs, how, categories=args.categories, lossy=lossy
    )
    from qfgp._emulator.emulator import adopting, fit_with_gaps, outputs_of
    from qfgp._laws.sequence.chain import check_steps

    runs = _without_lost(runs, args.skip_missing)
    count, outputs, labels = max(_counts(runs)), list(runs.outputs), runs.points.labels
    note(f"Read {count:,} runs of {', '.join(outputs)}, with the inputs {', '.join(runs.names)}.")
    for j, (name, column) in enumerate(zip(runs.names, runs.X.T, strict=True)):
        if j in labels:
            note(f"  {name}: categories {Input(name, labels=labels[j]).choices}")
        else:
            note(f"  {name}: numbers from {column.min():.6g} to {column.max():.6g}")
    for name, own in runs.outputs.items():
        if isinstance(own, Paths) and own.holds:
            check_steps(name, own)
            ends = " to ".join(map(label, own.index[[0, -1]]))
            note(f"  {name}: a series of {own.width:,} steps, from {ends}")
    if runs.unused:
        note(f"  Not used: {listed(runs.unused)}")
    note(str(runs.account))
    emulator = qfgp.QuantileEmulator(
        args.method,
        args.n_basis,
        device=args.device,
        kernel=args.kernel,
        bounds=args.bounds and tuple(args.bounds),
    )
    record: dict[str, Any] = {"model": str(args.model), "inputs": runs.names, "unused": runs.unused}
    record["rows"] = {**runs.account._asdict(), "used": runs.account.used}
    named = len(outputs) > 1 or runs.derived or isinstance(runs.outputs[outputs[0]], Paths)
    draws = runs.given if named else runs.draws
    fit_with_gaps(emulator, runs.points.frame(), draws, args.shared_seed, args.progress)
    if derived := [*runs.derived, *(f"each({name})" for name in outputs if _is_list(runs, name))]:
        outputs = list(adopting(emulator, outputs_of(emulator).showing(derived)).output_names)
    if len(outputs) == 1:
        emulator.output_name = outputs[0]
        emulator.save(args.model)
        validation = emulator.validate()
        record |= {"output": outputs[0], "runs": count, "validation": validation.to_dict()}
        text = str(validation)
    else:
        emulator.save(args.model)
        found = {name: emulator[name].validate() for name in outputs if not _is_list(runs, name)}
        record |= {"outputs": outputs, "runs": count}
        record["validations"] = {name: one.to_dict() for name, one in found.items()}
        text = "\n".join(f"Output {name}\n{one}\n" for name, one in found.items())
    if labels:
        record["categories"] = {runs.names[j]: own for j, own in labels.items()}
    print_result(args.json, record, f"{reworded(text, 'fit')}\nThe model is in {args.model}")


def sources(args: Namespace) -> list[Path]:
    """Every table that the command reads."""
    return expanded([*args.table, *map(Path, args.join or ())])


def _is_list(runs: Runs, name: str) -> bool:
    return isinstance(own := runs.outputs.get(name), Paths) and not own.holds


def _counts(runs: Runs) -> list[int]:
    return [int(_drawn(own).sum()) for own in runs.outputs.values()]


def _drawn(draws: Taken) -> np.ndarray:
    """How many draws of an output each row of the table has."""
    if isinstance(draws, list):
        return np.array([np.count_nonzero(~np.isnan(row)) for row in draws])
    return present(draws).astype(int)


def _without_lost(runs: Runs, skip: bool) -> Runs:
    """The same runs, without the rows that have no draw at all. Other lost draws keep their place.

    An input at which some output has no draw is left out too, if the user said to `skip` it.
    """
    drawn = {name: _drawn(own) for name, own in runs.outputs.items()}
    sizes = [sum(map(len, v)) if isinstance(v, list) else len(v) for v in runs.outputs.values()]
    if sizes == _counts(runs):
        return runs
    X, groups = np.unique(runs.X, axis=0, return_inverse=True)
    whole, groups = np.ones(len(X), bool), groups.ravel()
    for name, own in drawn.items():
        counts = np.bincount(groups, own, len(X))
        whole &= counts > 0
        if not (whole.any() if skip else whole.all()):
            frame = runs.points._replace(X=X).frame()
            point = frame.iloc[[int(counts.argmin())]].to_dict("records")[0]
            raise InputError(
                f"{name!r} has no draw at {describe(point)}. Fill one in, leave that output out, "
                + ("or check that it is the right one." if skip else "or give --skip-missing.")
            )
    valued = np.any(list(drawn.values()), axis=0)
    account = runs.account.plus("without a value of the output", (~valued).sum())
    account = account.plus(
        "at an input where another output has no value", (valued & ~whole[groups]).sum()
    )
    kept = valued & whole[groups]
    outputs: dict[str, Taken] = {
        name: list(compress(own, kept)) if isinstance(own, list) else own[kept]
        for name, own in runs.outputs.items()
    }
    left = replace(
        runs, points=runs.points._replace(X=runs.X[kept]), outputs=outputs, account=account
    )
    for name, before, after in zip(outputs, sizes, _counts(left), strict=True):
        if skip and after < before:
            warn(
                f"{before - after:,} of {before:,} runs of {name!r} were left out. The emulator "
                "describes the others, and misleads if those would have come out differently."
            )
    return left
