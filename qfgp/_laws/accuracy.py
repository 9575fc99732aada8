"""The error and the coverage of held-out quantile functions, net of the draws' own noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy.special import betainc
from torch import Tensor
from torch.special import ndtr, ndtri

from qfgp._laws.held_out import HeldOut
from qfgp._laws.law import UNKNOWN_COUNT, Law
from qfgp._quantiles.distribution import cdf, repair, score_of
from qfgp._quantiles.noise import draw_variance, steady_slopes
from qfgp._quantiles.order import order_moments, ranks, rounded_counts

_TRIM = 0.005  # of either tail, left out of the error: a heavy one has no finite square
_SLICES = 5
_FARTHEST = 3.0  # normal scores from its usual level, up to which a draw follows the curve
_NOISE_DOUBT = 0.2  # relative error of the stated noise, given many draws
_FULL_WEIGHT = 40.0  # draws from which all inputs count alike in the error


@dataclass(frozen=True, eq=False)
class Accuracy:
    """Each input's draws beside the order statistics that its held-out law expects.

    All values are on the law's latent scale.
    """

    held_out: HeldOut

    @property
    def law(self) -> Law:
        return self.held_out.law

    @cached_property
    def counts(self) -> Tensor:
        return self.held_out.counts.nan_to_num(posinf=UNKNOWN_COUNT)

    @cached_property
    def _dense(self) -> Tensor:
        return self.held_out.mixture.tabulated().clamp(*self.law.latent_bounds)

    @cached_property
    def predicted(self) -> Tensor:
        """(n, L) the held-out quantile functions."""
        return self.law.grid.dense.at(self._dense, self.law.grid.levels)

    @cached_property
    def _draws(self) -> tuple[Tensor, Tensor]:
        """(n, L) each draw less its expectation, and its standard deviation."""
        law = self.law
        curves = law.warp.forward(law.values(self.predicted))
        mean, deviation = order_moments(curves, law.grid, self.counts)
        if not law.independent:  # the fit has learnt how much noise there is
            deviation = deviation * law.fit.noise_scale[0].sqrt()
        miss = law.warp.forward(self.held_out.steps) - (curves if law.observed.reported else mean)
        return miss, deviation

    @cached_property
    def observed(self) -> Tensor:
        """(n, L) the draws' own quantile functions, with their bias taken out.

        Few draws do not reach the outer levels. Each is moved along the predicted curve, by the
        difference in normal score between its level and the usual level of a draw of its rank, but
        not beyond the range of all draws.
        """
        law, dense = self.law, self.law.grid.dense
        draws = law.warp.forward(self.held_out.steps)
        if law.observed.reported:
            return draws
        usual = ndtri(self._usual_levels)
        own = (score_of(self._dense, dense, draws) - usual).clamp(-_FARTHEST, _FARTHEST)
        start, end = (dense.at(self._dense, ndtr(one + own)) for one in (usual, law.grid.scores))
        return repair(draws + end - start).clamp(*draws.aminmax())

    @cached_property
    def _usual_levels(self) -> Tensor:
        """(n, L) nearly the median level of the draw that each level falls on."""
        return (ranks(self.law.grid.levels, self.counts) - 1 / 3) / (self.counts[:, None] + 1 / 3)

    @cached_property
    def _slices(self) -> Tensor:
        """(s, L) weights that average a curve over each of some equal stretches of levels.

        A slight error in a regime's share puts a few quantiles in the wrong regime, and their
        squared errors would outweigh all others.
        """
        edges = self.law.grid.edges
        ends = torch.linspace(_TRIM, 1 - _TRIM, _SLICES + 1, dtype=edges.dtype, device=edges.device)
        return edges.clamp(ends[:-1, None], ends[1:, None]).diff() / ends.diff()[:, None]

    @cached_property
    def _doubt(self) -> tuple[Tensor, Tensor]:
        """(n, L + s) at each level and slice, the law's own variance and that which all share."""
        law, (variances, added) = self.law, self.held_out.variances
        weights = torch.cat([torch.diag(torch.ones_like(law.grid.levels)), self._slices])
        own = law.variance_of(weights, self.held_out.means, variances + added)
        if not law.shared_error:
            return own, torch.zeros_like(own)
        slope, p = steady_slopes(self.predicted, law.grid, 1 / law.shared_error), law.grid.levels
        shared = [slope.square() * p * (1 - p), draw_variance(slope, law.grid, self._slices)]
        return own, torch.cat(shared, 1) * law.shared_error

    @cached_property
    def _rounding(self) -> float:
        return (1e-14 * float(self.observed.abs().max()) + 1e-150) ** 2

    def _slice_noise(self) -> Tensor:
        """(n,) the slices' mean variance, with the correlations of uniform order statistics."""
        sizes, found = rounded_counts(self.counts), torch.empty_like(self.counts)
        for size in sizes.unique():
            a = ranks(self.law.grid.levels, size[None])[0]
            odds, deviation = (a / (size + 1 - a)).sqrt(), self._draws[1][sizes == size]
            correlation = torch.minimum(odds[:, None] / odds, odds / odds[:, None])
            pairs = correlation * (self._slices.T @ self._slices) / _SLICES
            found[sizes == size] = (deviation @ pairs * deviation).sum(1)
        return found

    def error(self) -> float:
        """The slices' mean squared error against the true curves, over the output's variance."""
        weights, seen = self._slices.mean(0), self.law.warp.forward(self.held_out.steps)
        shifted = seen - seen[0, len(weights) // 2]
        total = float(((shifted - (shifted @ weights).mean()).square() @ weights).mean())
        if total <= self._rounding:
            return 0.0
        counts, each = self.counts.clamp(max=_FULL_WEIGHT), self._slice_noise()
        share, excess = (
            counts / counts.sum(),
            (self._draws[0] @ self._slices.T).square().mean(1) - each,
        )
        doubts = (part[:, -_SLICES:].mean(1) for part in self._doubt)
        measured, noise, expected, shared = (float(share @ one) for one in (excess, each, *doubts))
        # With few draws the excess is mostly chance and the error of the noise taken out, which one
        # draw per input cannot tell from the miss itself. The model's own estimate is the steadier,
        # and stands unless the left-out data contradict it.
        doubt = noise * (_NOISE_DOUBT + 1 / float(counts.mean()))
        chance = 2 * float((share * (excess - measured)).norm()) + doubt
        if measured < noise + doubt:
            measured = min(max(expected, measured - chance), abs(measured) + chance)
        return (measured + shared) / total

    def coverage(self, confidences: Sequence[float]) -> list[float]:
        """The shares of the left-out quantiles in bands of these confidences, with their noise."""
        law, (miss, deviation) = self.law, self._draws
        band = (self._doubt[0] + self._doubt[1])[:, :-_SLICES] + self._rounding
        if law.independent:
            score = self._rank_scores(band)
        else:
            score = miss.abs() / (band + deviation.square()).sqrt()
        inside = (score <= law.multiplier(one) for one in confidences)
        return [float((one.double() @ law.grid.weights).mean()) for one in inside]

    def _rank_scores(self, band: Tensor) -> Tensor:
        """(n, L) how far each left-out draw is from its prediction, in standard deviations.

        The a-th smallest of N draws lies at a level that is Beta(a, N + 1 - a), whatever their law.
        That gives its score t under the noise alone, and 1 / score² = 1 / t² + band / miss².
        """
        law, counts, mixture = self.law, self.counts[:, None], self.held_out.mixture
        mixture = replace(mixture, curves=mixture.curves.clamp(*law.latent_bounds))
        a, steps = ranks(law.grid.levels, self.counts), self.held_out.steps
        median = law.grid.dense.at(self._dense, self._usual_levels)
        cell = (law.warp.forward(steps + side * law.support.step / 2) for side in (-1, 1))
        draws = median.clamp(*cell)
        level = mixture.cdf(draws, strict=True).where(draws > median, mixture.cdf(draws))
        chance = betainc(*(part.cpu().numpy() for part in (a, counts + 1 - a, level)))
        return (ndtri(band.new_tensor(chance)) ** -2 + band / (draws - median).square()).rsqrt()

    def draw_coverage(self) -> float:
        """The share of the draws in the central 90% of their predictive distributions."""
        law, grid, steps = self.law, self.law.grid, self.held_out.steps
        ends = law.values(self.held_out.predictive.quantile(steps.new_tensor([0.05, 0.95])))
        slack = 1e-12 * ends.abs().amax(1, keepdim=True) + law.support.step / 2
        low, high = ends[:, :1] - slack, ends[:, 1:] + slack
        counted = ((steps >= low) & (steps <= high)).double() @ grid.weights
        read = (cdf(steps, grid, high) - cdf(steps, grid, low, strict=True))[:, 0]
        # The grid holds every one of a few draws; of many, it holds a curve to read the share off.
        inside = torch.where(self.counts * grid.weights.max() <= 1, counted, read)
        return float(inside @ self.counts / self.counts.sum())
