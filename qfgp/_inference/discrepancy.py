"""A penalty on the inputs whose runs are nothing like the observations.

Summaries that were learnt near the posterior say little of runs far from it, and some of those have
the observed summaries by accident. The distance between all the numbers tells them apart. It is
regressed on the inputs, as by Gutmann and Corander (2016), and costs nothing where it is usual.
"""

from typing import NamedTuple

from torch import Tensor

from qfgp._inference.ridge import Ridge, fit_ridge

_FLOOR = 0.1  # of a distance, in the features' standard deviations
_USUAL, _MARGIN = 0.6, 0.4  # a quantile of the runs' log distances, and how far above it is usual


class Discrepancy(NamedTuple):
    """The `ridge` gives the log distance beyond the usual, whose residuals have this `spread`."""

    centre: Tensor
    scale: Tensor
    ridge: Ridge
    spread: Tensor

    @staticmethod
    def of(V: Tensor, features: Tensor, sizes: Tensor) -> "Discrepancy":
        """From the runs' coordinates (R, d), and their features followed by the observations'."""
        runs, seen = features[: len(V)], features[len(V) :]
        logs = ((runs - seen.mean(0)).square().mean(1, keepdim=True).sqrt() + _FLOOR).log()
        usual = logs.sort(0).values[int(_USUAL * len(V))]
        centre, scale = V.mean(0), V.std(0).clamp(min=1e-6)
        ridge = fit_ridge((V - centre) / scale, logs - usual, sizes)
        return Discrepancy(centre, scale, ridge, (logs - usual - ridge.held_out.mean).std())

    def __call__(self, V: Tensor) -> Tensor:
        """(m,) what it adds to the log likelihood."""
        found = self.ridge((V - self.centre) / self.scale).mean[:, 0]
        return -((found - _MARGIN).clamp(min=0) / (self.spread + 1e-9)).square() / 2
