"""`qfgp fit` and `qfgp predict`."""

from argparse import Namespace
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd

import qfgp
from qfgp._cli.output import beside, check_target, note, print_result, print_table
from qfgp._errors import InputError
from qfgp._tables.runs import read_points, read_runs
from qfgp._tables.sheet import Format

_ROWS = 20_000  # predicted at a time


def fit(args: Namespace) -> None:
    """Fit an emulator to a table, save it, and say how far it can be trusted."""
    check_target("--model", args.model, args.table)
    if args.model.suffix.lower() in (".csv", ".tsv", ".xlsx", ".parquet", ".toml"):
        raise InputError(f"--model is {args.model}; expected a name such as model.qfgp.")
    form = Format(args.decimal, args.encoding, args.sheet)
    runs = read_runs(args.table, args.output, args.inputs, form)
    count = sum(map(len, runs.draws)) if isinstance(runs.draws, list) else len(runs.draws)
    note(f"Read {count:,} runs of {runs.output}, with the inputs {', '.join(runs.names)}.")
    emulator = qfgp.QuantileEmulator(
        args.method,
        args.n_basis,
        device=args.device,
        kernel=args.kernel,
        bounds=args.bounds and tuple(args.bounds),
    )
    X = pd.DataFrame(runs.X, columns=list(runs.names), copy=False)
    emulator.fit(X, runs.draws, shared_seed=args.shared_seed)
    emulator.output_name = runs.output
    emulator.save(args.model)
    validation = emulator.validate()
    record = {
        "model": str(args.model),
        "inputs": runs.names,
        "output": runs.output,
        "runs": count,
        "validation": validation.to_dict(),
    }
    print_result(args.json, record, f"{validation}\nThe model is in {args.model}")


def predict(args: Namespace) -> None:
    """Print each point with its quantiles."""
    check_target("--out", args.out, args.model, args.table)
    emulator = qfgp.QuantileEmulator.load(args.model, device=args.device)
    form = Format(args.decimal, args.encoding, args.sheet)
    inputs, X = read_points(args.table, emulator.input_names, form)
    ends = ["", "_lower", "_upper"] if args.confidence else [""]
    names = [f"q{level!r}{end}" for level in args.levels for end in ends]
    names += [f"p_below_{y!r}".removesuffix(".0") for y in args.below]

    def blocks() -> Iterator[list[list[float]]]:
        for start in range(0, len(X), _ROWS):
            points = X[start : start + _ROWS]
            parts = [emulator.quantile(points, args.levels)]
            if args.confidence:
                parts += emulator.interval(points, args.levels, confidence=args.confidence)
            columns = [points, np.stack(parts, axis=2).reshape(len(points), -1)]
            if args.below:
                columns.append(emulator.cdf(points, args.below))
            yield np.hstack(columns).tolist()

    later = blocks()
    first = next(later)  # so that an error comes before any output
    rows = chain(first, chain.from_iterable(later))
    print_table(args.json, [*inputs, *beside(inputs, names)], rows, args.out)
