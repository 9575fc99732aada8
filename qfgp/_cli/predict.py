"""`qfgp predict`."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

import qfgp
from qfgp._cli.emulate import sources
from qfgp._cli.output import beside, check_target, print_table
from qfgp._cli.show import open_subject
from qfgp._config.file import storage_of
from qfgp._errors import InputError, suggestion
from qfgp._tables.header import key, listed
from qfgp._tables.options import Reading, parts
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
    predictions = Predictions(subject, args.predictive, args.confidence)
    chosen, inputs = _chosen(predictions.outputs, args.output), predictions.inputs
    X = read_points(args.table, inputs, Reading.of(vars(args))).X
    ends = ["", "_lower", "_upper"] if args.confidence else [""]
    names = [f"q{level!r}{end}" for level in args.levels for end in ends]
    names += [f"p_below_{y!r}".removesuffix(".0") for y in args.below]
    names += [f"p_above_{y!r}".removesuffix(".0") for y in args.above]
    names += [f"{name}{end}" for name in _averages(args) for end in ends]
    if len(chosen) > 1:
        names = [f"{output}_{name}" for output in chosen for name in names]

    def blocks() -> Iterator[list[list[Any]]]:
        for start in range(0, len(X), _ROWS):
            points = X[start : start + _ROWS]
            columns = [_answers(predictions, of, points, args) for of in chosen.values()]
            rows = np.hstack([points, *columns]).tolist()
            for j, one in enumerate(inputs):
                for row in rows if one.labels else ():
                    row[j] = one.value(row[j])
            yield rows

    later = blocks()
    first = next(later)  # so that an error comes before any output
    rows, given = chain(first, chain.from_iterable(later)), [one.name for one in inputs]
    print_table(args.json, [*given, *beside(given, names)], rows, args.out, inputs)


def _chosen(known: dict[str, str | None], asked: Sequence[str] | None) -> dict[str, str | None]:
    """Those of the outputs that were asked for."""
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
