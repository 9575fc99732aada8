"""Whether a study can use a call's draws, and runs that were made elsewhere."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qfgp._draws import UNNAMED, Draws, by_name, count_lost, kept, output_named, padded, whose
from qfgp._errors import InputError, OutputError, warn
from qfgp._laws.data import as_draws
from qfgp._laws.table import pool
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


def completed(planner: Planner, trial: Trial, draws: Draws, known: Collection[str]) -> Trial:
    """The trial with these draws; `InputError` if the study cannot use them.

    `known` are the outputs of the trials before. Those that the goal ignores may hold anything.
    """
    if known and (UNNAMED in known) != (UNNAMED in draws):
        raise OutputError(
            f"These draws have {_listed(draws)}, but the study's have {_listed(known)}. "
            "Return the same outputs from every call."
        )
    every, lost, used = dict.fromkeys([*known, *draws]), 0, {}
    settings, purpose = planner.settings, planner.purpose
    for of in purpose.outputs:
        name = output_named(of, every if of is None else draws, "the simulator")
        name = output_named(name or None, draws, "the simulator")
        lost = max(lost, count_lost(draws[name], trial.n, settings.options.max_lost, whose(name)))
        used[of] = own = kept(draws[name])
        ends = float(own.min()), float(own.max())
        settings.method.check_draws(*ends, len(own), settings.bounds(name, every))
    return replace(trial, state="complete", values=purpose.summarise(used), reason=None, lost=lost)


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
    table = np.column_stack([draws[name] for name in names]) + 0.0
    table[np.isnan(table)] = np.nan
    return np.ascontiguousarray(table).view(f"V{8 * len(names)}")[:, 0]


def _listed(names: Collection[str]) -> str:
    return "one output without a name" if UNNAMED in names else f"the outputs {list(names)}"


def runs_of_table(settings: Settings, X: Any, draws: Any) -> list[EarlierRun]:
    """Runs as `QuantileEmulator.fit` takes them, pooled into one for each distinct input."""
    points = _snapped(settings, X)
    if not len(points):
        raise InputError("X has no rows; expected at least one run.")
    outputs = {}
    for name, own in by_name(draws).items():
        label, holes = (
            f"draws[{name!r}]" if name else "draws",
            bool(name or settings.options.max_lost),
        )
        distinct, counts, flat = pool(
            points, as_draws(own, len(points), points.device, label, holes)
        )
        pooled = flat.split(counts.long().tolist())
        outputs[name] = [values.numpy().copy() for values in pooled]
    return [
        EarlierRun(x.numpy().copy(), {name: own[i] for name, own in outputs.items()})
        for i, x in enumerate(distinct)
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
