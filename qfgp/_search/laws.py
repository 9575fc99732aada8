"""The laws of a study's runs, each fitted when it is first needed."""

from dataclasses import replace
from functools import partial

import torch

from qfgp._base.progress import fitting
from qfgp._draws.calls import output_named
from qfgp._draws.formula import NAMELESS
from qfgp._draws.paths import present
from qfgp._emulator.emulator import QuantileEmulator, fit_settings_of, whole_runs
from qfgp._laws.law import Law
from qfgp._laws.outputs import Outputs
from qfgp._quantiles.levels import LevelGrid, default_levels
from qfgp._search.fitting import Fitter, never_finite
from qfgp._search.purpose import Evidence
from qfgp._search.settings import Settings
from qfgp._tensors.resources import within_means
from qfgp._tensors.runtime import outside_inference


class Laws:
    """They are over the chosen inputs alone, since each run had its own state of an environment."""

    def __init__(
        self, settings: Settings, fitter: Fitter, evidence: Evidence, device: torch.device
    ) -> None:
        space, runs = settings.space, evidence.runs
        dataset, d = fitter.dataset(evidence.trials, runs.groups, runs.outputs), len(space.names)
        self._settings, self.groups = settings, runs.groups
        self.blank: QuantileEmulator = fitter.blank(len(runs.groups))
        self.whole = whole_runs(self.blank, replace(dataset, X=dataset.X[:, :d]), space.inputs)
        self.whole.encoding = space.encoding(dataset.X.to(device)).first(d)
        self._fitted: dict[tuple[str, bool], Law] = {}

    @property
    def judged(self) -> list[str]:
        """The outputs whose error counts: those of a boundary, or else all.

        A series counts by the mean and the peak of its runs, and a list by its entries.
        """
        dataset = self.whole.dataset
        if asked := self._settings.goal.outputs:
            named = (output_named(of, dataset.outputs, "the simulator") for of in asked)
            return list(dict.fromkeys(named))
        found = []
        for name in dataset.outputs:
            if name not in dataset.series:
                found.append(name)
            else:
                kinds = ("mean", "max") if dataset.series[name].holds else ("each",)
                found += [f"{kind}({name or NAMELESS})" for kind in kinds]
        return found

    @within_means
    @outside_inference
    def _law(self, name: str, curves_only: bool) -> Law:
        if (name, curves_only) not in self._fitted:
            method, whole = self._settings.method, self.whole
            if name in whole.dataset.outputs and not present(whole.dataset.outputs[name]).any():
                never_finite(name)
            how = replace(fit_settings_of(self.blank), curves_only=curves_only)
            fit = method.fit_runs if name in whole.dataset.outputs else method.fit_derived
            grid = LevelGrid(default_levels(whole.device))
            with fitting(None):
                self._fitted[name, curves_only] = fit(
                    grid, how, whole.dataset, name, whole.encoding
                )
        return self._fitted[name, curves_only].copy()

    def outputs(self, curves_only: bool = False) -> Outputs:
        """Those of the simulator, and those that a boundary derives from them."""
        dataset = self.whole.dataset
        names = [name for name in dataset.outputs if name not in dataset.series]
        names += self.judged if self._settings.constraints or curves_only else []
        parts = {name: partial(self._law, name, curves_only) for name in names}
        return Outputs(parts, whole=self.whole, first=next(filter(parts.get, self.judged), None))
