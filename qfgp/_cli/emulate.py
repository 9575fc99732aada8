"""`qfgp fit`."""

from argparse import Namespace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

import qfgp
from qfgp._cli.advice import reworded
from qfgp._cli.output import check_target, note, print_result
from qfgp._errors import InputError, warn
from qfgp._spaces.inputs import Input, describe
from qfgp._tables.files import expanded
from qfgp._tables.header import listed
from qfgp._tables.options import Reading
from qfgp._tables.runs import Runs, read_runs


def fit(args: Namespace) -> None:
    """Fit an emulator to a table, save it, and say how far it can be trusted."""
    check_target("--model", args.model, *sources(args))
    if args.model.suffix.lower() in (".csv", ".tsv", ".xlsx", ".parquet", ".toml"):
        raise InputError(f"--model is {args.model}; expected a name such as model.qfgp.")
    how, lossy = Reading.of(vars(args)), args.skip_missing
    runs = read_runs(
        args.table, args.output, args.inputs, how, categories=args.categories, lossy=lossy
    )
    runs = _without_lost(runs, args.skip_missing)
    count, outputs, labels = max(_counts(runs)), list(runs.outputs), runs.points.labels
    note(f"Read {count:,} runs of {', '.join(outputs)}, with the inputs {', '.join(runs.names)}.")
    for j, (name, column) in enumerate(zip(runs.names, runs.X.T, strict=True)):
        if j in labels:
            note(f"  {name}: categories {Input(name, labels=labels[j]).choices}")
        else:
            note(f"  {name}: numbers from {column.min():.6g} to {column.max():.6g}")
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
    draws = runs.draws if len(outputs) == 1 else runs.outputs
    emulator.fit(runs.points.frame(), draws, shared_seed=args.shared_seed, progress=args.progress)
    if len(outputs) == 1:
        emulator.output_name = outputs[0]
        emulator.save(args.model)
        validation = emulator.validate()
        record |= {"output": outputs[0], "runs": count, "validation": validation.to_dict()}
        text = str(validation)
    else:
        emulator.save(args.model)
        found = {name: emulator[name].validate() for name in outputs}
        record |= {"outputs": outputs, "runs": count}
        record["validations"] = {name: one.to_dict() for name, one in found.items()}
        text = "\n".join(f"Output {name}\n{one}\n" for name, one in found.items())
    if labels:
        record["categories"] = {runs.names[j]: own for j, own in labels.items()}
    print_result(args.json, record, f"{reworded(text, 'fit')}\nThe model is in {args.model}")


def sources(args: Namespace) -> list[Path]:
    """Every table that the command reads."""
    return expanded([*args.table, *map(Path, args.join or ())])


def _counts(runs: Runs) -> list[int]:
    return [
        sum(map(len, own)) if isinstance(own, list) else len(own) for own in runs.outputs.values()
    ]


def _without_lost(runs: Runs, skip: bool) -> Runs:
    """The same runs, pooled by input if that is needed to leave lost draws out.

    An input at which some output has no draw is left out too, if the user said to `skip` it.
    """
    flat = {k: np.concatenate(v) if isinstance(v, list) else v for k, v in runs.outputs.items()}
    if not any(np.isnan(draws).any() for draws in flat.values()):
        return runs
    X, groups = np.unique(runs.X, axis=0, return_inverse=True)
    points, pooled, whole = runs.points._replace(X=X), {}, np.ones(len(X), bool)
    for name, own in runs.outputs.items():
        kept = ~np.isnan(flat[name])
        at = groups.ravel().repeat(list(map(len, own)) if isinstance(own, list) else 1)[kept]
        counts = np.bincount(at, minlength=len(X))
        whole &= counts > 0
        if not (whole.any() if skip else whole.all()):
            point = points.frame().iloc[[int(counts.argmin())]].to_dict("records")[0]
            raise InputError(
                f"{name!r} has no draw at {describe(point)}. Fill one in, leave that output out, "
                + ("or check that it is the right one." if skip else "or give --skip-missing.")
            )
        pooled[name] = np.split(flat[name][kept][at.argsort(kind="stable")], counts.cumsum()[:-1])
    outputs: dict[str, Any] = {k: list(compress(own, whole)) for k, own in pooled.items()}
    valued = np.any([_has_draw(own) for own in runs.outputs.values()], axis=0)
    account = runs.account.plus("without a value of the output", (~valued).sum())
    orphans = valued & ~whole[groups.ravel()]
    account = account.plus("at an input where another output has no value", orphans.sum())
    left = Runs(points._replace(X=X[whole]), outputs, account, runs.unused)
    for name, before, after in zip(outputs, _counts(runs), _counts(left), strict=True):
        if skip and after < before:
            warn(
                f"{before - after:,} of {before:,} runs of {name!r} were left out. The emulator "
                "describes the others, and misleads if those would have come out differently."
            )
    return left


def _has_draw(draws: np.ndarray | list[np.ndarray]) -> np.ndarray:
    """Whether each row of the table has some draw of an output."""
    if isinstance(draws, list):
        return np.array([not np.isnan(row).all() for row in draws])
    return ~np.isnan(draws)
