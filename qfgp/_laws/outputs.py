"""A simulator's outputs, each with its own law. One output is the smallest case."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from qfgp._base.errors import OutputError
from qfgp._draws.calls import is_each, not_a_number, output_named
from qfgp._draws.formula import parse
from qfgp._draws.paths import present
from qfgp._goals.objectives import Term
from qfgp._gp.model import CoefficientModel
from qfgp._laws import pending
from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.curves.scales import FitSettings
from qfgp._laws.dataset import Dataset
from qfgp._laws.forecast import Forecast
from qfgp._laws.law import Law
from qfgp._laws.pairing import SeedGroup
from qfgp._laws.selection import choose_law
from qfgp._laws.series import SeriesForecast
from qfgp._laws.whole import WholeRuns
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.scenarios import NO_ENVIRONMENT, Scenarios
from qfgp._tensors.arrays import group_rows
from qfgp._tensors.runtime import quiet_imports

with quiet_imports():
    from botorch.models import ModelListGP

Model = CoefficientModel | ModelListGP


class Outputs(Mapping[str, Law]):
    """The laws of single numbers by name, and the environment that forecasts mix in.

    A function in place of a law is called when that output is first needed, and if any will do,
    that of the output `first`. If the runs behind them are known, `whole` holds those. It gives the
    law of any derived output, and those of the `series`, which are outputs too.
    Outputs that `steer` a study are all quantile curves, and may hand an objective to stochastic
    kriging.
    """

    def __init__(
        self,
        parts: Mapping[str, Law | Callable[[], Law]],
        environment: Scenarios = NO_ENVIRONMENT,
        whole: WholeRuns | None = None,
        steer: bool = False,
        first: str | None = None,
        series: Sequence[str] | None = None,
    ) -> None:
        self._parts, self.environment = dict(parts), environment
        self.whole, self.steer, self._first = whole, steer, first
        self.series = tuple(whole.dataset.series if whole and series is None else series or ())
        self._forecasts: dict[tuple[Law, Scenarios, bool], Forecast] = {}
        self._stand_in: Outputs | None = None  # for `main`, while no law is fitted

    def __getitem__(self, name: str) -> Law:
        if name not in self._parts:
            if self.whole is None or self.is_series(name):
                raise not_a_number(name) if self.whole else _without_runs(repr(name))
            return self.whole.law(name).with_model()
        part = self._parts[name]
        found = self._parts[name] = (part if isinstance(part, Law) else part()).with_model()
        return found

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def __contains__(self, name: object) -> bool:
        return name in self._parts

    @property
    def dataset(self) -> Dataset | None:
        return self.whole.dataset if self.whole else None

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the numbers and of the series, in the simulator's order."""
        own = [*self._parts, *self.series]
        given = [name for name in (self.dataset.outputs if self.dataset else ()) if name in own]
        return tuple(dict.fromkeys([*given, *own]))

    @property
    def main(self) -> Law:
        """A law, if possible one that is already fitted, for what all have in common."""
        if not self._parts:
            raise not_a_number(self.series[0])
        fitted = [name for name, part in self._parts.items() if isinstance(part, Law)]
        if fitted or self._stand_in is None:
            return self[
                next(iter(fitted or self)) if fitted or self._first is None else self._first
            ]
        return self._stand_in.main

    @property
    def encoding(self) -> Encoding:
        return self.whole.encoding if self.whole and not self._parts else self.main.encoding

    @property
    def X(self) -> Tensor:
        """(n, d) the inputs that were run."""
        if self.whole and not self._parts:
            return group_rows(self.whole.dataset.X)[0].to(self.device)
        return self.main.X

    @property
    def device(self) -> torch.device:
        return self.whole.device if self.whole and not self._parts else self.main.device

    @property
    def model(self) -> Model:
        """The BoTorch model of all the outputs' coefficients, in order."""
        models = [law.model for law in self.values() or [self.main]]
        return models[0] if len(models) == 1 else ModelListGP(*models)

    def with_draws(self) -> dict[str, Law]:
        """The laws, without any output of which every run was lost."""
        runs = {} if self.dataset is None else self.dataset.outputs
        return {k: self[k] for k in self if k not in runs or present(runs[k]).any()}

    def of(self, name: str | None) -> Law:
        """The law of the output that an objective's `of` means."""
        return self[self.name_of(name)]

    def name_of(self, name: str | None, whose: str = "the emulator") -> str:
        """Its name among these, or its formula."""
        if name is not None and name in self._parts:
            return name
        if name is None or name in self.names or self.dataset is None:
            return output_named(name, self.names, whose)
        return output_named(name, self.dataset.outputs, whose)

    def is_series(self, name: str) -> bool:
        """Whether the output with this name or formula is a series."""
        return name not in self._parts and bool(self.dataset and self.dataset.is_series(name))

    def check_number(self, of: str | None) -> None:
        """Refuse an output that is none, is a series, or is about a step beyond the runs."""
        if self.is_series(name := self.name_of(of)):
            raise not_a_number(name)
        if name not in self._parts and self.dataset:
            self.dataset.blank(name, strict=True)

    def numbers(self, names: Sequence[str] = (), doubt: bool = False) -> dict[str, Forecast]:
        """The forecasts, without the environment, of the simulator's own single numbers.

        With `names`, only of those that these outputs are derived from.
        """
        if self.whole is None:
            raise _without_runs("The dependence between its outputs")
        alone, runs = self.mixing(NO_ENVIRONMENT), self.whole.dataset.outputs
        read = {own for name in names for own in parse(name, tuple(runs)).reads} or set(runs)
        own = (name for name in runs if name in read and not self.is_series(name))
        return {name: alone.forecast(name, doubt) for name in own if present(runs[name]).any()}

    def series_forecast(self, name: str) -> SeriesForecast:
        """The distribution of a series."""
        assert self.whole is not None
        return SeriesForecast(self.whole, name, self.numbers([name]), self.environment)

    def showing(self, names: Sequence[str]) -> "Outputs":
        """These outputs and some derived ones, which are then saved and reported like them."""
        laws = {name: self[name] for name in names if not self.is_series(name)}
        series = dict.fromkeys([*self.series, *filter(self.is_series, names)])
        return Outputs(self._parts | laws, self.environment, self.whole, series=list(series))

    def forecast(self, name: str | None, doubt: bool = False) -> Forecast:
        """That output's distribution, as the law now stands."""
        found = Forecast(self.of(name), self.environment, doubt, self.steer)
        if not (self.steer and self.environment.names):
            return found
        # A search asks again and again, and a forecast keeps the kernel's values at the nodes.
        return self._forecasts.setdefault((found.law, self.environment, doubt), found)

    def by_output(self, terms: Sequence[Term]) -> dict[str, list[int]]:
        """The positions of the terms that are about each output."""
        groups: dict[str, list[int]] = {}
        for i, term in enumerate(terms):
            groups.setdefault(self.name_of(term.objective.of), []).append(i)
        return groups

    def moments(self, X: Tensor, terms: Sequence[Term]) -> tuple[Tensor, Tensor]:
        """Means (m, o) and covariances (m, o, o) of the terms at each point."""
        mean = X.new_zeros(len(X), len(terms))
        covariance = X.new_zeros(len(X), len(terms), len(terms))
        for name, own in self.by_output(terms).items():
            index = torch.tensor(own, device=X.device)
            found = self.forecast(name).moments(X, [terms[i] for i in own])
            mean[:, index], covariance[:, index[:, None], index] = found
        return mean, covariance

    def information(self, x: Tensor, terms: Sequence[Term], count: int) -> Tensor:
        """(S,) how much `count` draws at x, at each of the environment's nodes, would tell."""
        groups = self.by_output(terms).items()
        parts = [self.forecast(k).information(x, [terms[i] for i in v], count) for k, v in groups]
        return torch.stack(parts).sum(0)

    def sampling_variance(self, X: Tensor, terms: Sequence[Term], count: float) -> Tensor:
        """(m, o) that of the terms, if they are measured on `count` runs at each point."""
        found = X.new_zeros(len(X), len(terms))
        for name, own in self.by_output(terms).items():
            found[:, own] = self.forecast(name).sampling_variance(X, [terms[i] for i in own], count)
        return found

    def serving(self, terms: Sequence[Term]) -> tuple["Outputs", list[Term]]:
        """The laws that serve these terms, each under a key, and the terms on those keys."""
        keys: dict[Law, str] = {}
        served = []
        for term in terms:
            forecast, own = self.forecast(term.objective.of).serving(term)
            key = keys.setdefault(forecast.law, str(len(keys)))
            served.append(own._replace(objective=replace(own.objective, of=key), original=None))
        laws = {key: one for one, key in keys.items()}
        return Outputs(laws, self.environment, steer=self.steer), served

    def only(self, name: str) -> "Outputs":
        """One output by itself, without the environment."""
        if self.whole and self.is_series(name):
            self.whole.dataset.blank(name, strict=True)  # which refuses a step beyond the runs
            return Outputs({}, whole=self.whole, series=[name])
        return Outputs({name: self[name]}, whole=self.whole and self.whole.only(name))

    def mixing(self, environment: Scenarios) -> "Outputs":
        """The same laws, with their last inputs left to this environment."""
        twin = copy(self)
        twin.environment, twin._forecasts = environment, {}
        return twin

    def chosen(self, settings: FitSettings) -> "Outputs":
        """For a study's curves, the laws that `choose_law` prefers, each fitted when needed."""
        parts = {name: partial(self._chosen, name, settings) for name in self}
        found = Outputs(parts, self.environment, self.whole)
        found._stand_in = self
        return found

    def _chosen(self, name: str, settings: FitSettings) -> Law:
        curves = self[name]
        assert isinstance(curves, CurveLaw) and self.dataset is not None
        if is_each(name, self.dataset.outputs):  # whose sample is thinned anew for the dataset
            return curves
        return choose_law(curves, self.dataset.table(name, curves.encoding), settings)

    def expecting(
        self, X: Tensor, counts: Tensor | None, seed_group: SeedGroup | None = None
    ) -> "Outputs":
        """As if runs of `counts` (m,) draws at X, or of the usual size, came out as predicted."""
        return self._each(partial(pending.expecting, X=X, counts=counts, seed_group=seed_group))

    def copy(self, device: torch.device | None = None) -> "Outputs":
        """Equal outputs that share no model with these."""
        return self._each(partial(Law.copy, device=device))

    def _each(self, change: Callable[[Law], Law]) -> "Outputs":
        parts = self._parts.items()
        changed = {k: change(self[k]) if isinstance(v, Law) else v for k, v in parts}
        return Outputs(changed, self.environment, self.whole, self.steer, self._first, self.series)


def _without_runs(what: str) -> OutputError:
    return OutputError(
        f"{what} must be worked out from the runs, which this emulator does not have: it was "
        "fitted to quantiles, or saved in an older format. Fit it to the runs again."
    )
