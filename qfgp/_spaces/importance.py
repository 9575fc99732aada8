"""Importance sampling of an environment, from a mixture of tilts of its law.

The mixture is fitted to a weighted sample, as in population Monte Carlo (Cappé et al., 2008). The
law itself and a wider one always keep a share, which bounds the weights (Hesterberg, 1995).
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from qfgp._spaces.environment import Environment
from qfgp._spaces.factors import log_tilt

_DEFENSIVE = 0.15  # the share of the law itself in a fitted mixture, and that of the wider one
_CENTRES, _EM_STEPS = 8, 8


class Pool(NamedTuple):
    """States (m, e) with their normal scores (m, e), and weights (m,) that sum to one."""

    states: Tensor
    scores: Tensor
    weights: Tensor


@dataclass(frozen=True, eq=False)
class Sampler:
    """A mixture of j tilts, with `centres` (j, e), `scales` and `shares` (j,)."""

    environment: Environment
    centres: Tensor
    scales: tuple[float, ...]
    shares: Tensor

    @staticmethod
    def plain(environment: Environment) -> "Sampler":
        """The law itself."""
        zero = torch.zeros_like(environment.ends[:1])
        return Sampler(environment, zero, (1.0,), zero.new_ones(1))

    @staticmethod
    def wide(environment: Environment) -> "Sampler":
        """The law, and one that reaches into every tail; less far with more inputs."""
        zero, scale = torch.zeros_like(environment.ends), 1 + 1.5 / len(environment.names) ** 0.5
        return Sampler(environment, zero, (1.0, scale), zero.new_tensor([0.25, 0.75]))

    def draw(self, count: int, seed: int) -> Pool:
        """From scrambled Sobol' points."""
        engine = SobolEngine(1 + len(self.environment.names), scramble=True, seed=seed)
        return self.at(engine.draw(count, dtype=torch.float64))

    def at(self, unit: Tensor) -> Pool:
        """For points (m, 1 + e) of the unit cube, whose first column picks the tilt."""
        picked = torch.searchsorted(self.shares.cumsum(0)[:-1], unit[:, 0].contiguous())
        states, scores = torch.empty_like(unit[:, 1:]), torch.empty_like(unit[:, 1:])
        for j, (centre, scale) in enumerate(zip(self.centres, self.scales, strict=True)):
            parts = self.environment.parts(unit[picked == j, 1:], centre)
            drawn = zip(*(one.draw(own, middle, scale) for one, own, middle in parts), strict=True)
            states[picked == j], scores[picked == j] = (torch.cat(own, 1) for own in drawn)
        return Pool(states, scores, (-self._log_ratios(scores).logsumexp(1)).softmax(0))

    def _log_ratios(self, scores: Tensor) -> Tensor:
        """(m, j) the logarithm of each tilt's part of the mixture's density, over the law's."""
        columns = [
            log_tilt(scores, centre, scale)
            - sum(one.log_normaliser(own, scale) for one, own in self.environment.parts(centre))
            for centre, scale in zip(self.centres, self.scales, strict=True)
        ]
        return torch.stack(columns, 1) + self.shares.log()

    @staticmethod
    def fitted(environment: Environment, scores: Tensor, target: Tensor) -> "Sampler":
        """By the EM algorithm, to scores (m, e) with the probabilities `target` (m,)."""
        order = scores.square().sum(1).argsort(stable=True)  # so that the starts lie near and far
        levels = (torch.arange(_CENTRES, dtype=scores.dtype) + 0.5) / _CENTRES
        centres = scores[order[torch.searchsorted(target[order].cumsum(0), levels)]]
        shares = torch.full_like(levels, 1 / _CENTRES)
        for _ in range(_EM_STEPS):
            logits = scores @ centres.T - centres.square().sum(1) / 2 + shares.log()
            owned = logits.softmax(1) * target[:, None]
            shares = owned.sum(0).clamp(min=1e-300)
            centres = owned.T @ scores / shares[:, None]
        wide = Sampler.wide(environment)
        return Sampler(
            environment,
            torch.cat([wide.centres, centres]),
            (*wide.scales, *[1.0] * _CENTRES),
            torch.cat([torch.full_like(wide.shares, _DEFENSIVE), (1 - 2 * _DEFENSIVE) * shares]),
        )


def states_at(environment: Environment, unit: Tensor) -> Tensor:
    """(m, e) draws from the law itself, for uniform points (m, e) of the unit cube."""
    if not environment.names:
        return unit
    return Sampler.plain(environment).at(torch.nn.functional.pad(unit, (1, 0))).states
