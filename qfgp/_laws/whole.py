"""What an emulator answers from the runs that it keeps: derived outputs, series and samples."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from qfgp._base.progress import fitting
from qfgp._draws.calls import Draws
from qfgp._draws.formula import parse
from qfgp._draws.paths import Paths
from qfgp._laws.dataset import NO_SEED, Dataset
from qfgp._laws.forecast import Forecast
from qfgp._laws.law import Law
from qfgp._laws.sequence.chain import Chain, Sampled, check_steps, fit_chain
from qfgp._laws.sequence.copula import fit_copula, normal_scores
from qfgp._laws.sequence.network import MEMBERS
from qfgp._laws.sequence.steps import Steps
from qfgp._spaces.encoding import Encoding
from qfgp._tensors.arrays import group_rows
from qfgp._tensors.ordered import shuffled, some_rows
from qfgp._tensors.runtime import outside_inference

_MOST_JOINT = 20_000  # runs that the dependence between outputs is learnt from
Runs = dict[str, Sampled | Tensor]
"""Each output of some sampled runs, with a row for each run."""
FitLaw = Callable[[Dataset, str, Encoding], Law]


@dataclass(eq=False)
class WholeRuns:
    """Each law here is fitted when it is first needed, and then kept.

    Attributes:
        fit_law: Fits the law of one number for each run.
        bounds: Those that the user gave for the outputs.
        fitted: The law of the series, once it is fitted or read from a file.
        recent: The runs that were sampled for the figures at the last few single points.
    """

    dataset: Dataset
    encoding: Encoding
    fit_law: FitLaw
    bounds: tuple[float, float] = (-np.inf, np.inf)
    fitted: Chain | None = None
    recent: dict[object, Runs] = field(default_factory=dict)
    _laws: dict[str, Law] = field(default_factory=dict)
    _copulas: dict[tuple[str, ...], Steps] = field(default_factory=dict)

    @property
    def device(self) -> torch.device:
        return self.encoding.centre.device

    @outside_inference
    def law(self, name: str) -> Law:
        """That of a derived output."""
        if name not in self._laws:
            with fitting(None):
                self._laws[name] = self.fit_law(self.dataset, name, self.encoding)
        return self._laws[name]

    def only(self, name: str) -> "WholeRuns":
        """The runs of one number alone."""
        return WholeRuns(self.dataset.only(name, self.encoding), self.encoding, self.fit_law)

    # The sequence

    @cached_property
    def X(self) -> Tensor:
        """(R, d) each run's input."""
        return self.dataset.X.repeat_interleave(self.dataset.sizes, 0).to(self.device)

    @cached_property
    def folds(self) -> Tensor:
        """(R,) the member of the ensemble that each run is hidden from.

        Runs that share an error are hidden together: those with the same random numbers, or else
        those at the same input.
        """
        sizes, seeds = self.dataset.sizes, self.dataset.seeds
        units = group_rows(self.dataset.X)[1].repeat_interleave(sizes)
        known = seeds[seeds != NO_SEED]
        if len(known.unique()) < len(known):
            streams = seeds.where(seeds != NO_SEED, -1 - torch.arange(len(seeds)))
            places = torch.arange(len(units)) - (sizes.cumsum(0) - sizes).repeat_interleave(sizes)
            keys = torch.stack([streams.repeat_interleave(sizes), places], 1)
            units = group_rows(keys.double())[1]
        if units.max() + 1 < MEMBERS:
            units = torch.arange(len(units))
        return (shuffled(int(units.max()) + 1, units.device)[units] % MEMBERS).to(self.device)

    def context(self, X: Tensor) -> Tensor:
        return self.encoding.embed(X).float()

    @property
    def series(self) -> dict[str, Paths]:
        """Those whose whole runs can be emulated."""
        return {k: own for k, own in self.dataset.series.items() if not fault_of(k, own)}

    @outside_inference
    def chain(self) -> Chain:
        if not self.dataset.series:
            return Chain()
        if self.fitted is None:
            with fitting(None):
                self.fitted = fit_chain(self.context(self.X), self.series, self.folds, self.bounds)
        return self.fitted

    def chain_for(self, name: str) -> Chain:
        """The part that a series needs, which may be a derived one."""
        reads = parse(name, tuple(self.dataset.outputs)).reads
        for own in (own for own in reads if own in self.dataset.series):
            check_steps(own, self.dataset.series[own])
        return self.chain().through(reads)

    def as_draws(self, sampled: Runs) -> Draws:
        """Sampled runs in the form that formulas take."""
        return {
            name: self.dataset.series[name].whole(*(one.cpu().numpy() for one in own))
            if isinstance(own, Sampled)
            else own.cpu().numpy()
            for name, own in sampled.items()
        }

    def derived(self, name: str, sampled: Runs) -> Sampled:
        """A series of sampled runs, given the outputs that it reads."""
        if isinstance(own := sampled.get(name), Sampled):
            return own
        found = parse(name, tuple(self.dataset.outputs))(self.as_draws(sampled))
        assert isinstance(found, Paths)
        return Sampled(
            *(torch.tensor(a, device=self.device) for a in (found.filled(), found.lengths))
        )

    @outside_inference
    def copula(self, forecasts: Mapping[str, Forecast]) -> Steps:
        """That of these outputs, which are single numbers."""
        if (names := tuple(forecasts)) not in self._copulas:
            rows = some_rows(len(self.X), _MOST_JOINT, self.dataset.X.device)
            X, generator = self.X[rows], torch.Generator().manual_seed(0)
            series = {name: own[rows.numpy()] for name, own in self.series.items()}
            scores = []
            for name, forecast in forecasts.items():
                y = torch.from_numpy(self.dataset.numbers(name))[rows].to(self.device)
                uniform = torch.rand(len(y), dtype=y.dtype, generator=generator).to(y.device)
                scores.append(normal_scores(forecast, X, y, uniform))
            context = self.chain().summarised(inputs := self.context(X), series)
            with fitting(None):
                self._copulas[names] = fit_copula(
                    context, scores, self.folds[rows], inputs.shape[1]
                )
        return self._copulas[names]


def fault_of(name: str, paths: Paths) -> str | None:
    """Why a series' whole runs cannot be emulated, if they cannot."""
    try:
        check_steps(name, paths)
    except ValueError as error:
        return str(error)
    return None
