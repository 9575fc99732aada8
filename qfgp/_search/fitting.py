"""A study's finished trials as an emulator. Each input's draws are read and sorted once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qfgp._base.errors import InputError, SimulatorError
from qfgp._draws.calls import Draws, formula_of, output_named, pooled, values_of
from qfgp._draws.paths import Paths, Values, together
from qfgp._emulator.emulator import QuantileEmulator, fit_settings_of, whole_runs
from qfgp._goals.objectives import LinearObjective, weights_of
from qfgp._gp.fit import EXACT, Start
from qfgp._laws.curves.transforms import Transforms
from qfgp._laws.data import Data
from qfgp._laws.dataset import NO_SEED, Dataset, without_rounding_errors
from qfgp._laws.outputs import Outputs
from qfgp._laws.seeding import HEAD, Called, seeding_of
from qfgp._quantiles.empirical import Samples, summarise
from qfgp._quantiles.levels import LevelGrid, default_levels
from qfgp._search.purpose import Evidence
from qfgp._search.settings import Settings
from qfgp._spaces.encoding import Encoding
from qfgp._storage.trial import Trial, outputs_in, series_in, stratum_of, width_of
from qfgp._tensors.arrays import CPU

Groups = list[tuple[int, ...]]  # for each distinct input, the ids of its complete trials
_MOST_HELD = 2**24  # draws in the emulator of an answer; the storage has them all


def points_of(trials: Sequence[Trial], width: int, device: torch.device) -> Tensor:
    """(m, width) the first inputs of each trial."""
    rows = np.array([trial.x[:width] for trial in trials], dtype=np.float64)
    return torch.from_numpy(rows.reshape(-1, width)).to(device)


def check_kernel_given(settings: Settings) -> None:
    """Refuse to fit without a GPyTorch kernel that the study was made with."""
    if settings.lost_kernel:
        raise InputError(
            f"This study has the kernel {settings.lost_kernel}, which its file cannot "
            "hold. Give it again: Study.open(path, kernel=...)."
        )


def check_answerable(settings: Settings, evidence: Evidence) -> None:
    """Refuse to answer from too few inputs, and name any failure that is the cause."""
    if (count := len(evidence.runs.calls)) < (fewest := settings.fewest_inputs):
        failed = [trial for trial in evidence.trials if trial.state == "failed"]
        message = f"An answer needs results at {fewest} inputs; the study has {count}."
        if failed:
            raise SimulatorError(f"{message} {len(failed)} calls failed: {failed[-1].reason}")
        raise InputError(f"{message} Run more trials first.")


def never_finite(name: str) -> Any:
    raise InputError(f"The output {name!r} has no draws that are numbers, so it has no emulator.")


def _telling(found: dict[int, Samples], firsts: Sequence[Trial], width: int) -> dict[int, Samples]:
    """One output's summaries by row; if it depends on the plan alone, without repeats of that.

    Those are the calls in sampled environments, of which a plan has hundreds.
    """
    values: dict[tuple[float, ...], float] = {}
    kept = {}
    for row, own in found.items():
        plan, (least, most) = tuple(firsts[row].x[:width].tolist()), own.steps[0, [0, -1]].tolist()
        if plan not in values or not stratum_of(firsts[row]):
            kept[row] = own
        if not values.setdefault(plan, least) == least == most:
            return found
    return kept if len(set(values.values())) > 1 else found


class Fitter:
    """Fits emulators to trials, keeping the summaries of their draws between fits."""

    def __init__(
        self, settings: Settings, load_draws: Callable[[int], Draws], device: torch.device
    ) -> None:
        self._settings, self._load, self._device = settings, load_draws, device
        self._grid = LevelGrid(default_levels(device))
        self._summaries: dict[tuple[int, ...], dict[str, Samples | None]] = {}
        self._heads: dict[tuple[int, str], list[Called]] = {}

    def _summary(self, ids: tuple[int, ...], names: Sequence[str]) -> dict[str, Samples | None]:
        """These outputs' summaries at one input; None where all draws are lost."""
        known = self._summaries.setdefault(ids, {})
        self._summaries.pop(ids[:-1], None)
        if missing := [name for name in names if name not in known]:
            calls = [self._load(i) for i in ids]
            for name in missing:
                draws = pooled(name, calls)
                row = without_rounding_errors(torch.from_numpy(draws).to(self._device))[None]
                known[name] = summarise(row, self._grid) if len(draws) else None
        return known

    def _called(self, name: str, trial: Trial) -> list[Called]:
        """The call with its first draws of an output; nothing if it did not give that."""
        if (trial.id, name) not in self._heads:
            self._heads[trial.id, name], draws = [], self._load(trial.id)
            if formula_of(name, draws) and not isinstance(own := values_of(name, draws), Paths):
                self._heads[trial.id, name].append(Called(trial.seed, trial.n, own[:HEAD].copy()))
        return self._heads[trial.id, name]

    def blank(self, count: int) -> QuantileEmulator:
        """An emulator with the study's options, for so many distinct inputs, not yet fitted."""
        settings, options = self._settings, self._settings.options
        return QuantileEmulator(
            settings.method.name,
            options.n_basis and min(options.n_basis, count),
            device=self._device,
            kernel=options.kernel,
            bounds=options.bounds,
        )

    def outputs(
        self,
        trials: Sequence[Trial],
        groups: Groups,
        encoding: Encoding | None,
        max_basis: int,
        starts: Mapping[str, tuple[Start, Transforms]] | None,
        chosen: Mapping[str, Sequence[float]] | None = None,
    ) -> Outputs:
        """Fit the goal's outputs, with bases that reproduce its linear objectives exactly.

        A step of the search gives the `starts` of its fits. Without them, all outputs are there,
        each to be fitted when it is first asked for. A local model gives its `encoding`.
        For some outputs the inputs' transforms may have been `chosen` already.
        """
        settings = self._settings
        every = list(dict.fromkeys(k for ids in groups for i in ids for k in outputs_in(trials[i])))
        asked: dict[str, list[Any]] = {}
        for objective in dict.fromkeys(term.objective for term in settings.goal.terms):
            linear = [objective] if isinstance(objective, LinearObjective) else []
            asked.setdefault(output_named(objective.of, every, "the simulator"), []).extend(linear)
        series = {k for ids in groups for i in ids for k in series_in(trials[i])}
        names = [k for k in every if starts is None and k not in series]
        names = list(dict.fromkeys([*names, *asked]))
        X = points_of([trials[ids[0]] for ids in groups], len(settings.names), self._device)
        summaries = [self._summary(ids, names) for ids in groups]
        parts: dict[str, Any] = {}
        for name in names:
            found = {i: own for i, one in enumerate(summaries) if (own := one[name]) is not None}
            if not found:
                parts[name] = partial(never_finite, name)
                continue
            if settings.space.environment.names:
                found = _telling(
                    found, [trials[ids[0]] for ids in groups], len(settings.space.names)
                )
            samples, seeding = Samples.join(list(found.values())), None
            if not settings.one_seed and len(found) <= EXACT:
                calls = [
                    [c for id in groups[i] for c in self._called(name, trials[id])] for i in found
                ]
                seeding = seeding_of(calls, self._device)
            weights = [weights_of(objective, self._grid) for objective in asked.get(name, ())]
            start, transforms = (starts or {}).get(name, (None, None))
            how = replace(
                fit_settings_of(self.blank(len(found))),
                bounds=settings.bounds(name, every),
                keeps_sign=settings.options.bounds is None,
                focus=torch.stack(weights) if weights else None,
                max_basis=max_basis,
                start=start,
                transforms=transforms,
                keeps_transforms=encoding is not None or name in (chosen or ()),
                mean_only=starts is not None and settings.pairs and settings.only_mean(name, every),
            )
            scale, points = encoding or settings.space.encoding(X), X[list(found)]
            scale = scale.transformed(chosen[name]) if chosen and name in chosen else scale
            tuned = settings.is_wide and settings.method.replicates and not settings.has_own_kernel
            scale = replace(scale, curved=starts is not None and tuned and len(found) <= EXACT)
            data = Data(scale, points, samples, self._grid, settings.one_seed, seeding=seeding)
            fit = partial(settings.method.fit, data, how)
            parts[name] = fit if starts is None else fit()
        whole = None
        if starts is None and encoding is None:
            dataset = self.dataset(trials, groups, every)
            whole = whole_runs(self.blank(len(groups)), dataset, settings.inputs)
            whole.bounds = (-np.inf, np.inf)  # the option is about the objective's output alone
        return Outputs(parts, whole=whole, steer=True, first=next(iter(asked)))

    def dataset(self, trials: Sequence[Trial], groups: Groups, names: Sequence[str]) -> Dataset:
        """The trials' runs; of very many, the first of each call."""
        calls = [trials[id] for ids in groups for id in ids]
        width = max(len(names), *map(width_of, calls))
        most = max(_MOST_HELD // (len(calls) * width), 1)
        if sum(trial.n for trial in calls) * width <= _MOST_HELD:
            most = _MOST_HELD
        sizes = [min(trial.n, most) for trial in calls]
        parts: dict[str, list[Values]] = {name: [] for name in names}
        for trial, size in zip(calls, sizes, strict=True):
            stored = self._load(trial.id)
            for name, own in parts.items():
                own.append(stored[name][:size].copy() if name in stored else np.full(size, np.nan))
        seeds = torch.tensor([NO_SEED if one.seed is None else one.seed for one in calls])
        X = points_of(calls, len(self._settings.names), CPU)
        return Dataset(X, torch.tensor(sizes), seeds, {k: together(v) for k, v in parts.items()})
