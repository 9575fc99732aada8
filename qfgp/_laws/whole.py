"""What an emulator answers from the runs that it keeps: derived outputs, series and samples."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qfgp._arrays import group_rows
from qfgp._draws import Draws
from qfgp._laws.dataset import NO_SEED, Dataset
from qfgp._laws.forecast import Forecast
from qfgp._laws.law import Law
from qfgp._laws.sequence.chain import Chain, Sampled, Uniforms, by_members, check_steps, fit_chain
from qfgp._laws.sequence.copula import POOL, fit_copula, in_order, normal_scores
from qfgp._laws.sequence.network import MEMBERS
from qfgp._laws.sequence.steps import Steps
from qfgp._ordered import shuffled, some_rows
from qfgp._progress import fitting
from qfgp._runtime import outside_inference
from qfgp._series.formula import parse
from qfgp._series.paths import Paths
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.importance import Sampler
from qfgp._spaces.scenarios import Scenarios

_MOST_JOINT = 20_000  # runs that the dependence between outputs is learnt from
_RECENT = 4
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


def sample_runs(
    whole: WholeRuns,
    chain: Chain,
    forecasts: Mapping[str, Forecast],
    X: Tensor,
    count: int,
    seed: int,
    common: bool = False,
) -> Iterator[Runs]:
    """`count` runs at each point, of the chain's series and of the numbers with these forecasts.

    They come in parts of whole points, with a row for each run. With `common`, every point has the
    same random numbers, so that a summary of its runs changes smoothly with it.
    """
    chain = whole.chain() if forecasts else chain
    copula = [whole.copula(forecasts)] if forecasts else []
    laws, pool = [one.law for one in chain.groups], max(count, POOL if forecasts else 1)
    rows, uniforms = chain.rows_at_once(X.device), Uniforms([*laws, *copula], seed)
    generator = torch.Generator().manual_seed(seed % 2**64)
    shared = uniforms(pool, X.device) if common else []
    within = torch.rand(len(forecasts), 1, pool, dtype=X.dtype, generator=generator)
    for points in X.split(
        max(rows // pool, 1) if common else MEMBERS * max(rows // pool // MEMBERS, 1)
    ):
        context, scores = whole.context(points), []
        parts: list[Runs] = []
        for at in torch.arange(len(points) * pool, device=X.device).split(rows):
            own = [one[at % pool] for one in shared] if common else uniforms(len(at), X.device)
            part, given = chain.sample(context[at // pool], own[: len(laws)], bool(copula))
            wanted = at % pool < count
            parts.append({k: Sampled(a[wanted], b[wanted]) for k, (a, b) in part.items()})
            scores += [by_members(one, given, own[-1])[0][:, 0] for one in copula]
        found = joined(parts)
        if not common:
            shape = (len(points), len(forecasts), pool)
            within = torch.rand(shape, dtype=X.dtype, generator=generator).transpose(0, 1)
        for j, (name, forecast) in enumerate(forecasts.items()):
            ranks = torch.cat(scores)[:, j].view(len(points), pool)
            uniform = within[j].to(X.device).expand_as(ranks)
            found[name] = in_order(forecast, points, ranks, uniform)[:, :count].flatten()
        yield found


def joined(parts: Sequence[Runs]) -> Runs:
    found: Runs = {}
    for name, first in parts[0].items():
        each: Any = [part[name] for part in parts]
        series = isinstance(first, Sampled)
        found[name] = (
            Sampled(*map(torch.cat, zip(*each, strict=True))) if series else torch.cat(each)
        )
    return found


def runs_at(
    whole: WholeRuns,
    chain: Chain,
    forecasts: Mapping[str, Forecast],
    environment: Scenarios,
    x: Tensor,
    count: int,
) -> Runs:
    """Runs with common random numbers at a point (d,), each in its own state of any environment."""
    key = (*x.tolist(), len(chain.groups), *forecasts, environment.law, count)
    if (found := whole.recent.pop(key, None)) is None:
        X, each = x[None], count
        if environment.names:
            states = Sampler.plain(environment.law).draw(count, 0).states.to(x.device)
            X, each = torch.cat([x.expand(count, -1), states], 1), 1
        found = joined(list(sample_runs(whole, chain, forecasts, X, each, 0, each == count)))
    whole.recent = dict(list(whole.recent.items())[1 - _RECENT :]) | {key: found}
    return found
