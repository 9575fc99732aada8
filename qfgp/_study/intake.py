"""Whether a study can use a call's draws, and runs that were made elsewhere."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from qfgp._base.errors import InputError, OutputError, warn
from qfgp._confirmation.plans import each_under_environment
from qfgp._draws.calls import (
    UNNAMED,
    Draws,
    by_name,
    count_lost,
    formula_of,
    kept,
    output_named,
    padded,
    settled,
    values_of,
    whose,
)
from qfgp._draws.each import entries
from qfgp._draws.formula import parse
from qfgp._draws.paths import IndexMismatch, Paths, Values, disagreement, mismatch, present
from qfgp._inference.observations import observed_in
from qfgp._laws.data import as_drawn
from qfgp._laws.dataset import Dataset
from qfgp._search.planner import Planner
from qfgp._search.settings import Settings
from qfgp._spaces.points import read_points
from qfgp._storage.trial import Trial


class EarlierRun(NamedTuple):
    x: np.ndarray
    draws: Draws
    seed: int | None = None

    @property
    def n(self) -> int:
        return max(map(len, self.draws.values()))


Known = Mapping[str, Paths | None]
"""The outputs of a study's trials so far, as `Storage.outputs` has them."""


def as_known(planner: Planner, draws: Draws, known: Known) -> Draws:
    """The draws, with each output as the kind that the study knows it for, where that is open."""
    formulas = (formula_of(of, draws) for of in planner.purpose.outputs if of)
    series = {name for one in formulas if one for name in one.series if name not in known}
    found = settled(draws, series | {name for name, own in known.items() if own is not None})
    for name, own in found.items():
        if (blank := known.get(name)) is not None and not present(own).any():
            found[name] = blank.blank(len(own))
    return found


def with_outputs(known: Known, draws: Draws) -> Known:
    """What is known once a trial with these draws is complete."""
    found = dict(known)
    for name, own in draws.items():
        before = found.setdefault(name, None)
        if isinstance(own, Paths) and (before is None or own.width > before.width):
            found[name] = own[:0]
    return found


def _check_kinds(draws: Draws, known: Known) -> None:
    if known and (UNNAMED in known) != (UNNAMED in draws):
        raise OutputError(
            f"These draws have {_listed(draws)}, but the study's have {_listed(known)}. "
            "Return the same outputs from every call."
        )
    for name, own in draws.items():
        series, before = isinstance(own, Paths), known.get(name)
        if name in known and series != (before is not None):
            now, then = ("a series", "one number")[:: 1 if series else -1]
            raise IndexMismatch(
                f"The draws{whose(name)} are {now} in each run, but they were {then} before. "
                "Return the same kind every time; a qfgp.Series is one even if it has one step."
            )
        if isinstance(own, Paths) and (
            how := own.fault or (before is not None and disagreement(own, before))
        ):
            raise mismatch(name, how)


def completed(planner: Planner, trial: Trial, draws: Draws, known: Known) -> Trial:
    """The trial with these draws; `InputError` if the study cannot use them.

    The outputs that the purpose ignores may hold any values.
    """
    _check_kinds(draws, known)
    every, lost, used = dict.fromkeys([*known, *draws]), 0, {}
    settings, purpose = planner.settings, planner.purpose
    needed = observed_in(settings.observed, draws) or purpose.outputs
    for of in needed or [name or None for name in every]:
        name = output_named(of, every if of is None else draws, "the simulator")
        name = output_named(name or None, draws, "the simulator")
        if not purpose.outputs and isinstance(series := parse(name, tuple(draws))(draws), Paths):
            marks = np.where(series.lost, np.nan, 0)
            lost = max(lost, count_lost(marks, trial.n, settings.options.max_lost, whose(name)))
            continue
        values = values_of(name, draws)
        if isinstance(values, Paths):
            used[of], values = _entries(settings, name, values), np.where(values.lost, np.nan, 0)
        lost = max(lost, count_lost(values, trial.n, settings.options.max_lost, whose(name)))
        own = used.setdefault(of, kept(values))
        ends = float(own.min()), float(own.max())
        settings.method.check_draws(*ends, len(own), settings.bounds(name, every))
    return replace(trial, state="complete", values=purpose.summarise(used), reason=None, lost=lost)


def _entries(settings: Settings, name: str, lists: Paths) -> np.ndarray:
    if settings.space.environment.names:
        raise each_under_environment(name)
    if not len(found := entries(lists)):
        raise InputError(f"{name!r} has no entry in any of the {len(lists)} runs; expected some.")
    return found


def without(run: EarlierRun, earlier: Iterable[Draws]) -> EarlierRun | None:
    """What is new in a run, beside those held at its input; None if nothing is.

    A table that has grown holds each earlier run's draws again, all of them, in any order. A run
    that shares only some values with an earlier one, as counts do, is a new one.
    """
    names, draws = sorted(run.draws), padded(run.draws, run.n)
    rows, fresh = _rows(draws, names), np.ones(run.n, dtype=bool)
    for held in (one for one in earlier if sorted(one) == names):
        own, left = _rows(held, names), np.flatnonzero(fresh)
        kinds, index = np.unique(np.concatenate([own, rows[left]]), return_inverse=True)
        theirs, ours = index[: len(own)], index[len(own) :]
        wanted = np.bincount(theirs, minlength=len(kinds))
        # Few different values can recur by chance, so those must also come first and in order.
        telling = np.count_nonzero(wanted) > 0.9 * len(own) and len(own) > 2
        if np.array_equal(theirs, ours[: len(own)]):
            fresh[left[: len(own)]] = False
        elif telling and (np.bincount(ours, minlength=len(kinds)) >= wanted).all():
            order = np.argsort(ours, kind="stable")
            rank = np.arange(len(ours)) - np.searchsorted(ours[order], ours[order])
            fresh[left[order[rank < wanted[ours[order]]]]] = False
    if fresh.all():
        return run
    return EarlierRun(run.x, {k: v[fresh] for k, v in draws.items()}) if fresh.any() else None


def _rows(draws: Draws, names: list[str]) -> np.ndarray:
    """One comparable key for each run's outputs."""
    table = np.column_stack([_fingerprints(draws[name]) for name in names]) + 0.0
    table[np.isnan(table)] = np.nan
    return np.ascontiguousarray(table).view(f"V{8 * len(names)}")[:, 0]


def _fingerprints(own: Values) -> np.ndarray:
    """A number for each run, which is the same for equal runs."""
    if not isinstance(own, Paths):
        return own
    rows = np.nan_to_num(own.values + 0.0, nan=np.inf)
    texts = (row[: max(n, 0)].tobytes() for row, n in zip(rows, own.lengths, strict=True))
    return np.array([int.from_bytes(blake2b(one, digest_size=6).digest()) for one in texts], float)


def _listed(names: Collection[str]) -> str:
    return "one output without a name" if UNNAMED in names else f"the outputs {list(names)}"


def runs_of_table(settings: Settings, X: Any, draws: Any) -> list[EarlierRun]:
    """Runs as `QuantileEmulator.fit` takes them, pooled into one for each distinct input."""
    points = _snapped(settings, X)
    if not len(points):
        raise InputError("X has no rows; expected at least one run.")
    lossy = bool(settings.options.max_lost)
    drawn = {
        name: as_drawn(own, len(points), points.device, name, lossy or bool(name))
        for name, own in by_name(draws).items()
    }
    dataset = Dataset.of(points, drawn)
    distinct, _, groups = dataset.by_input()
    return [
        EarlierRun(x.numpy().copy(), {k: own[rows] for k, own in dataset.outputs.items()})
        for x, rows in zip(distinct, groups, strict=True)
    ]


def runs_of_study(
    settings: Settings, theirs: Settings, calls: Iterable[tuple[Trial, Draws]]
) -> list[EarlierRun]:
    """Another study's calls. Those at a category that this study lacks are left out."""
    if sorted(theirs.names) != sorted(settings.names):
        raise InputError(
            f"That study has the inputs {list(theirs.names)}; expected this one's, "
            f"{list(settings.names)}. To give its runs the values of further inputs, use "
            "add(X, draws)."
        )
    runs, faults = [], []
    for trial, draws in calls:
        try:
            x = _snapped(settings, trial.params)[0].numpy().copy()
            runs.append(EarlierRun(x, padded(draws, trial.n), trial.seed))
        except InputError as error:
            faults.append(error)
    if faults and not runs:
        raise faults[0]
    if faults:
        warn(f"{len(faults)} of that study's trials were left out: {faults[0]}")
    return runs


def _snapped(settings: Settings, X: Any) -> Any:
    points, d = read_points(X, settings.inputs).clone(), len(settings.space.names)
    points[:, :d] = settings.space.snap(points[:, :d])[0]
    return points
