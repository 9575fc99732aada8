"""`qfgp predict`."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

import qfgp
from qfgp._base.errors import InputError, suggestion
from qfgp._cli.fit import sources
from qfgp._cli.output import beside, check_target, note, print_table
from qfgp._cli.show import open_subject
from qfgp._config.file import storage_of
from qfgp._draws.paths import as_cells
from qfgp._tables.header import key, listed
from qfgp._tables.options import Reading, formulas, parts
from qfgp._tables.runs import read_points

if TYPE_CHECKING:
    from qfgp._results.predictions import Predictions

_ROWS = 20_000  # predicted at a time


def predict(args: Namespace) -> None:
    """Print each point with its quantiles, and any other statistics that were asked for."""
    check_target("--out", args.out, args.model, storage_of(args.model), *sources(args))
    if args.predictive and args.confidence:
        raise InputError(
            "--predictive already includes the doubt that --confidence shows. Give one of them."
        )
    found = open_subject(args.model, args.device)
    from qfgp._results.predictions import Predictions

    subject = found if isinstance(found, qfgp.QuantileEmulator) else found.result()
    subject = subject.emulator if isinstance(subject, qfgp.Calibration) else subject
    predictions = Predictions(subject, args.predictive, args.confidence)
    chosen, inputs = _chosen(predictions, args.output), predictions.inputs
    X = read_points(args.table, inputs, Reading.of(vars(args))).X
    ends = ["", "_lower", "_upper"] if args.confidence else [""]
    names = [f"q{level!r}{end}" for level in args.levels for end in ends]
    names += [f"p_below_{y!r}".removesuffix(".0") for y in args.below]
    names += [f"p_above_{y!r}".removesuffix(".0") for y in args.above]
    names += [f"{name}{end}" for name in _averages(args) for end in ends]
    steps = {name: predictions.steps(of) for name, of in chosen.items()}
    longest = max((len(own) for own in steps.values() if own is not None), default=0)
    if longest:
        names = ["output", "step", *names]
    elif len(chosen) > 1:
        names = [f"{output}_{name}" for output in chosen for name in names]
    boundary = subject.boundary if isinstance(subject, qfgp.Emulation) else ()
    names += ["chance_safe"] * bool(boundary)

    if args.below:
        note("Each p_below column is the chance of at most its value, that value included.")

    def blocks() -> Iterator[list[list[Any]]]:
        size = max(_ROWS // (longest or 1), 1)
        for points in (X[start : start + size] for start in range(0, len(X), size)):
            if longest:
                rows = _tidy(predictions, chosen, steps, points, args)
            else:
                columns = [_answers(predictions, of, points, args) for of in chosen.values()]
                rows = np.hstack([points, *columns]).tolist()
            if boundary:
                each = np.repeat(subject.chance(points, boundary), len(rows) // len(points))
                rows = [[*row, chance] for row, chance in zip(rows, each.tolist(), strict=True)]
            for j, one in enumerate(inputs):
                for row in rows if one.labels else ():
                    row[j] = one.value(row[j])
            yield rows

    later = blocks()
    first = next(later)  # so that an error comes before any output
    rows, given = chain(first, chain.from_iterable(later)), [one.name for one in inputs]
    print_table(args.json, [*given, *beside(given, names)], rows, args.out, inputs)


def _tidy(
    predictions: "Predictions",
    chosen: dict[str, str | None],
    steps: dict[str, np.ndarray | None],
    X: np.ndarray,
    args: Namespace,
) -> list[list[Any]]:
    """A row for each point, output and step. An output that is one number has no step."""
    tables: dict[str, tuple[list[Any], np.ndarray]] = {}
    for name, of in chosen.items():
        if (index := steps[name]) is None:
            tables[name] = [None], _answers(predictions, of, X, args)[:, None]
        else:
            tables[name] = as_cells(index), _series_answers(predictions, of, X, args)
    return [
        [*x, name, step, *figures]
        for i, x in enumerate(X.tolist())
        for name, (labels, table) in tables.items()
        for step, figures in zip(labels, table[i].tolist(), strict=True)
    ]


def _series_answers(
    predictions: "Predictions", of: str | None, X: np.ndarray, args: Namespace
) -> np.ndarray:
    """(m, T, ·) the same columns as `_answers` has."""
    quantiles = [qfgp.Quantile(p) for p in args.levels]
    chances = [qfgp.Probability(above=y) for y in (*args.below, *args.above)]
    found = predictions.over_steps(of, X, [*quantiles, *chances, *_averages(args).values()])
    levels, below, above, averages = np.split(
        found, np.cumsum([len(quantiles), len(args.below), len(args.above)]), 2
    )
    parts = (levels, 1 - below[..., :1], above[..., :1], averages)
    return np.concatenate([one.reshape(*one.shape[:2], one[0, 0].size) for one in parts], 2)


def _chosen(predictions: "Predictions", asked: Sequence[str] | None) -> dict[str, str | None]:
    """Those of the outputs that were asked for, which may be derived."""
    known, chosen = predictions.outputs, {}
    for text in asked or known:
        names = formulas(text) if "(" in text else parts(text)
        for name in [text] if key(text) in map(key, known) else names or [text]:
            found = [name] if name in known else [own for own in known if key(own) == key(name)]
            if len(found) == 1:
                chosen[found[0]] = known[found[0]]
            elif predictions.derived(name):
                chosen[name] = predictions.formula(name)
            else:
                raise InputError(
                    f"The model has no output {name!r}; it has {listed(list(known))}."
                    f"{suggestion(name, known)} Correct --output, or leave it out."
                )
    return chosen


def _averages(args: Namespace, of: str | None = None) -> dict[str, Any]:
    """The mean and the CVaRs that were asked for, by column. A CVaR takes the nearer tail."""
    found: dict[str, Any] = {"mean": qfgp.Mean(of=of)} if args.mean else {}
    for p in args.cvar:
        side, tail = ("above", "upper") if p > 0.5 else ("below", "lower")
        found[f"cvar_{side}_{p!r}"] = qfgp.CVaR(p, tail, of=of)
    return found


def _answers(
    predictions: "Predictions", of: str | None, X: np.ndarray, args: Namespace
) -> np.ndarray:
    """One output's columns."""
    columns = [predictions.quantiles(of, X, args.levels).reshape(len(X), -1)]
    if args.below:
        columns.append(predictions.at_most(of, X, args.below))
    if args.above:
        columns.append(1 - predictions.at_most(of, X, args.above))
    columns += [predictions.of(one, X) for one in _averages(args, of).values()]
    return np.hstack(columns)
