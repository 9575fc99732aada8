"""`qfgp fit` and `qfgp predict`."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from itertools import chain, compress
from pathlib import Path
from typing import Any

import numpy as np

import qfgp
from qfgp._cli.advice import reworded
from qfgp._cli.output import beside, check_target, note, print_result, print_table
from qfgp._cli.show import open_model
from qfgp._errors import InputError, suggestion, warn
from qfgp._spaces.inputs import Input, describe
from qfgp._tables.files import expanded
from qfgp._tables.header import key, listed
from qfgp._tables.options import Reading, parts
from qfgp._tables.runs import Runs, read_points, read_runs
from qfgp._types import ArrayLike

_ROWS = 20_000  # predicted at a time


def fit(args: Namespace) -> None:
    """Fit an emulator to a table, save it, and say how far it can be trusted."""
    check_target("--model", args.model, *_sources(args))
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


def _sources(args: Namespace) -> list[Path]:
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


def predict(args: Namespace) -> None:
    """Print each point with its quantiles."""
    check_target("--out", args.out, args.model, *_sources(args))
    if args.predictive and args.confidence:
        raise InputError(
            "--predictive already includes the doubt that --confidence shows. Give one of them."
        )
    model = open_model(args.model, args.device)
    chosen = _chosen(model, args.output)
    from qfgp._emulator.emulator import outputs_of

    inputs = outputs_of(model).encoding.inputs
    X = read_points(args.table, inputs, Reading.of(vars(args))).X
    ends = ["", "_lower", "_upper"] if args.confidence else [""]
    names = [f"q{level!r}{end}" for level in args.levels for end in ends]
    names += [f"p_below_{y!r}".removesuffix(".0") for y in args.below]
    names += [f"p_above_{y!r}".removesuffix(".0") for y in args.above]
    if len(chosen) > 1:
        names = [f"{output}_{name}" for output in chosen for name in names]

    def blocks() -> Iterator[list[list[Any]]]:
        for start in range(0, len(X), _ROWS):
            points = X[start : start + _ROWS]
            columns = [_answers(emulator, points, args) for emulator in chosen.values()]
            rows = np.hstack([points, *columns]).tolist()
            for j, one in enumerate(inputs):
                for row in rows if one.labels else ():
                    row[j] = one.value(row[j])
            yield rows

    later = blocks()
    first = next(later)  # so that an error comes before any output
    rows = chain(first, chain.from_iterable(later))
    header = [*model.input_names, *beside(model.input_names, names)]
    print_table(args.json, header, rows, args.out, inputs)


def _chosen(
    model: "qfgp.QuantileEmulator", asked: Sequence[str] | None
) -> dict[str, "qfgp.QuantileEmulator"]:
    """The emulators of the outputs that were asked for, by name."""
    known = {name: model[name] for name in model.output_names}
    known = known or {model.output_name or "output": model}
    chosen = {}
    for text in asked or known:
        for name in [text] if key(text) in map(key, known) else parts(text) or [text]:
            found = [name] if name in known else [own for own in known if key(own) == key(name)]
            if len(found) != 1:
                raise InputError(
                    f"The model has no output {name!r}; it has {listed(list(known))}."
                    f"{suggestion(name, known)} Correct --output, or leave it out."
                )
            chosen[found[0]] = known[found[0]]
    return chosen


def _answers(emulator: "qfgp.QuantileEmulator", points: np.ndarray, args: Namespace) -> np.ndarray:
    """One output's columns."""
    law = emulator.predictive if args.predictive else emulator
    ends = [law.quantile(points, args.levels)]
    if args.confidence:
        ends += emulator.interval(points, args.levels, confidence=args.confidence)
    columns: list[ArrayLike] = [np.stack(ends, axis=2).reshape(len(points), -1)]
    if args.below:
        columns.append(law.cdf(points, args.below))
    if args.above:
        columns.append(1 - law.cdf(points, args.above))
    return np.hstack(columns)
