"""A simulator's outputs, each with its own surrogate. One output is the smallest case."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from qfgp._draws import output_named
from qfgp._emulator import foresight
from qfgp._emulator.forecast import Forecast
from qfgp._emulator.pairing import Mates
from qfgp._emulator.surrogate import Surrogate
from qfgp._gp.model import CoefficientModel
from qfgp._objectives import Term
from qfgp._runtime import quiet_imports
from qfgp._spaces.encoding import Encoding
from qfgp._spaces.environment import NO_ENVIRONMENT, Environment

with quiet_imports():
    from botorch.models import ModelListGP

Model = CoefficientModel | ModelListGP


class Outputs(Mapping[str, Surrogate]):
    """Surrogates by name, taken as independent, and the environment that forecasts mix in.

    A function in place of a surrogate is called when that output is first needed.
    """

    def __init__(
        self,
        parts: Mapping[str, Surrogate | Callable[[], Surrogate]],
        environment: Environment = NO_ENVIRONMENT,
    ) -> None:
        self._parts, self.environment = dict(parts), environment

    def __getitem__(self, name: str) -> Surrogate:
        part = self._parts[name]
        found = self._parts[name] = (part if isinstance(part, Surrogate) else part()).with_model()
        return found

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def __contains__(self, name: object) -> bool:
        return name in self._parts

    @property
    def main(self) -> Surrogate:
        """The first surrogate that is already fitted, for what all have in common."""
        fitted = (name for name, part in self._parts.items() if isinstance(part, Surrogate))
        return self[next(fitted)]

    @property
    def encoding(self) -> Encoding:
        return self.main.encoding

    @property
    def device(self) -> torch.device:
        return self.main.device

    @property
    def model(self) -> Model:
        """The BoTorch model of all the outputs' coefficients, in order."""
        models = [surrogate.model for surrogate in self.values()]
        return models[0] if len(models) == 1 else ModelListGP(*models)

    def of(self, name: str | None) -> Surrogate:
        """The surrogate of the output that an objective's `of` means."""
        return self[output_named(name, self)]

    def forecast(self, name: str | None, doubt: bool = False) -> Forecast:
        """That output's distribution, as the surrogate now stands."""
        return Forecast(self.of(name), self.environment, doubt)

    def by_output(self, terms: Sequence[Term]) -> dict[str, list[int]]:
        """The positions of the terms that are about each output."""
        groups: dict[str, list[int]] = {}
        for i, term in enumerate(terms):
            groups.setdefault(output_named(term.objective.of, self), []).append(i)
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

    def serving(self, terms: Sequence[Term]) -> tuple["Outputs", list[Term]]:
        """The surrogates that serve these terms, each under a key, and the terms on those keys."""
        keys: dict[Surrogate, str] = {}
        served = []
        for term in terms:
            forecast, own = self.forecast(term.objective.of).serving(term)
            key = keys.setdefault(forecast.surrogate, str(len(keys)))
            served.append(own._replace(objective=replace(own.objective, of=key), original=None))
        return Outputs({key: one for one, key in keys.items()}, self.environment), served

    def mixing(self, environment: Environment) -> "Outputs":
        """The same surrogates, with their last inputs left to this environment."""
        return Outputs(self._parts, environment)

    def expecting(self, X: Tensor, counts: Tensor | None, mates: Mates | None = None) -> "Outputs":
        """As if runs of `counts` (m,) draws at X, or of the usual size, came out as predicted."""
        return self._each(partial(foresight.expecting, X=X, counts=counts, mates=mates))

    def copy(self, device: torch.device | None = None) -> "Outputs":
        """Equal outputs that share no model with these."""
        return self._each(partial(Surrogate.copy, device=device))

    def _each(self, change: Callable[[Surrogate], Surrogate]) -> "Outputs":
        parts = self._parts.items()
        changed = {k: change(self[k]) if isinstance(v, Surrogate) else v for k, v in parts}
        return Outputs(changed, self.environment)
