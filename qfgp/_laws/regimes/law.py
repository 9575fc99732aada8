"""A law with regimes: a mixture of experts whose gates and experts are GPs (Tresp, 2001)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from qfgp._laws.law import Law
from qfgp._laws.regimes.family import Shapes
from qfgp._laws.regimes.likelihood import Mixtures
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.mixture import Gradient, Mixture
from qfgp._quantiles.noise import bridge, slopes
from qfgp._tensors.ordered import antithetic_normals
from qfgp._tensors.resources import chunk_rows

_SAMPLES, _FEW_SAMPLES = 128, 12  # of the coefficients: for a new run's law, and in validation
_ROUNDS = 4
_NEVER = 500.0  # in log odds
_WIDEST = 3.0  # standard deviation of a log scale, far from the data


@dataclass(frozen=True, eq=False)
class Parts:
    """K regimes and A atoms, and how k = 3 K + A - 1 coefficients make a mixture of them.

    The coefficients are the regimes' locations, their log scales, and the log odds of each part
    but the `reference`, against that one.

    Attributes:
        atoms: (A,) their latent values.
        offsets: (k,) what `calibrated` has added to the coefficients' posterior means.
        sides: (K + A,) the number of jumps below each part. All runs at one input lie on one side.
    """

    shapes: Shapes
    atoms: Tensor
    reference: int
    offsets: Tensor
    sides: Tensor

    @property
    def regimes(self) -> int:
        return len(self.shapes.skew)

    def with_reference(self, means: Tensor) -> Tensor:
        """(..., k + 1) the coefficients, with the reference's log odds of 0 in its place."""
        place = 2 * self.regimes + self.reference
        return torch.cat([pad(means[..., :place], (0, 1)), means[..., place:]], -1)

    def without_reference(self, values: Tensor) -> Tensor:
        place = 2 * self.regimes + self.reference
        return torch.cat([values[..., :place], values[..., place + 1 :]], -1)

    @property
    def likelihood(self) -> Mixtures:
        return Mixtures(self.atoms.new_ones(self.regimes + len(self.atoms), 1), self.atoms)

    def split(self, means: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Locations (..., K), scales (..., K) and shares (..., K + A)."""
        return self.likelihood.split(self.with_reference(means))

    def on_one_side(self, means: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `split`, with all the probability on the likeliest side of any jumps."""
        location, scale, shares = self.split(means)
        together = (self.sides[:, None] == self.sides).double()
        shares = shares * together[(shares @ together).argmax(-1)]
        return location, scale, shares / shares.sum(-1, keepdim=True)

    def each_side(self, means: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each side of the jumps, the coefficients (m, k) that put all the runs on it.

        With them come its log odds (m,) against the likeliest side, and their derivatives (m, k).
        """
        first, full = 2 * self.regimes, self.with_reference(means)
        likeliest = self.on_one_side(means)[2]
        together = (self.sides[:, None] == self.sides)[likeliest.argmax(-1)]
        most = full[:, first:].masked_fill(~together, -torch.inf).logsumexp(-1)
        for side in self.sides.unique():
            odds = full[:, first:] - _NEVER * (self.sides != side)
            moved = torch.cat([full[:, :first], odds - odds[:, self.reference, None]], -1)
            slopes = self.without_reference(pad(odds.softmax(-1) - likeliest, (first, 0)))
            yield self.without_reference(moved), odds.logsumexp(-1) - most, slopes

    def samples(self, means: Tensor, variances: Tensor, count: int) -> Tensor:
        """(count, m, k) of coefficients with these posterior moments (m, k)."""
        deviations = variances.sqrt()
        deviations[:, self.regimes : 2 * self.regimes].clamp_(max=_WIDEST)
        normals = antithetic_normals(count, means.shape[1])
        normals = normals / normals.square().mean(0).sqrt()
        return means + normals.to(means.device)[:, None] * deviations

    def mean_shares(self, means: Tensor, variances: Tensor) -> Tensor:
        """(m, K + A) the shares' posterior means."""
        rows = chunk_rows(means.device, _SAMPLES * means.shape[1])
        blocks = zip((means - self.offsets).split(rows), variances.split(rows), strict=True)
        return torch.cat([self.split(self.samples(*one, _SAMPLES))[2].mean(0) for one in blocks])

    def calibrated(self, means: Tensor, variances: Tensor, counts: Tensor) -> "Parts":
        """With offsets that give each part as many of the draws as its posterior expects.

        The share at the mean of uncertain log odds is less than the mean share of a rare part.
        The offsets are found by iterative proportional fitting.
        """
        wanted, offsets = counts @ self.mean_shares(means, variances), self.offsets.clone()
        for _ in range(_ROUNDS):
            ratios = (wanted / (counts @ self.split(means + offsets)[2])).log()
            change = pad(ratios - ratios[self.reference], (2 * self.regimes, 0))
            offsets += self.without_reference(change)
        return replace(self, offsets=offsets)

    def mixture(self, location: Tensor, scale: Tensor, shares: Tensor, grid: LevelGrid) -> Mixture:
        standard = self.shapes.standardised(grid.scores[:, None]).T.contiguous()
        curves = location[..., None].addcmul(scale[..., None], standard)
        atoms = self.atoms[:, None].expand(len(curves), -1, len(grid))
        return Mixture(torch.cat([curves, atoms], 1), shares, grid)


@dataclass(frozen=True, eq=False, kw_only=True)
class RegimeLaw(Law):
    """Y is one of the atoms, or warp⁻¹(location + scale · U) with U of one regime's own shape."""

    parts: Parts

    @property
    def summary(self) -> str:
        counts = {"regime": self.parts.regimes, "atom": len(self.parts.atoms)}
        return " and ".join(f"{n} {word}{'s' * (n > 1)}" for word, n in counts.items() if n)

    @property
    def parts_count(self) -> int:
        return self.parts.regimes + len(self.parts.atoms)

    @property
    def functions(self) -> Tensor:
        """The quantile function's derivatives, at the coefficients' average over the inputs."""
        means = self.model.fitted().mean(0, keepdim=True)
        gradient = self.mixture(means).linearised_quantile(self.grid.levels)[1]
        return self.loadings(means, gradient)[0].T

    def mixture(self, means: Tensor) -> Mixture:
        return self.parts.mixture(*self.parts.on_one_side(means), self.grid.dense)

    def predictive(self, means: Tensor, variances: Tensor) -> Mixture:
        """The shares are averaged, and each regime widens by the variance of its location."""
        parts = self.parts
        shares = parts.mean_shares(means, variances)
        location, scale, _ = parts.split(means)
        doubt = variances[:, : parts.regimes] / parts.shapes.variance()
        return parts.mixture(location, (scale.square() + doubt).sqrt(), shares, self.grid.dense)

    def across_jumps(self, means: Tensor, reach: Tensor) -> list[Tensor]:
        parts, found = self.parts, []
        for side in parts.sides.unique() if parts.sides.any() else ():
            toward = pad(2 * (parts.sides == side).double() - 1, (2 * parts.regimes, 0))
            found.append(means + reach * parts.without_reference(toward))
        return found

    def loadings(self, means: Tensor, gradient: Gradient) -> Tensor:
        parts, (by_curve, by_share) = self.parts, gradient
        _, scale, shares = (one[:, None] for one in parts.on_one_side(means))
        by_curve = by_curve[:, :, : parts.regimes].expand(len(means), -1, -1, -1)
        standard = parts.shapes.standardised(self.grid.dense.scores[:, None]).T
        by_odds = shares * (by_share - (shares * by_share).sum(-1, keepdim=True))
        found = [by_curve.sum(-1), scale * (by_curve * standard).sum(-1), by_odds]
        return parts.without_reference(torch.cat(found, -1))

    def sampling_errors(self, X: Tensor, means: Tensor, gradient: Gradient) -> Tensor:
        """A draw picks its part by a multinomial law, and each part's curve has its own bridge.

        Relative to a part's share these errors grow without limit as it shrinks. So they are held
        at those of a part with one draw in the sample that all inputs share.
        """
        mixture, (by_curve, by_share) = self.mixture(means), gradient
        shares, grid = mixture.shares[:, None], mixture.grid
        weights = by_curve * slopes(mixture.curves, grid)[:, None]
        within = (weights @ bridge(grid) * weights).sum(-1)
        between = (shares * (by_share - (shares * by_share).sum(-1, keepdim=True))).square()
        each = (within + between) / shares.clamp(min=max(self.shared_error, 1e-290))
        return each.sum(-1, keepdim=True).clamp(min=0).sqrt()

    def noise_of(self, X: Tensor, counts: Tensor) -> Tensor:
        parts = self.parts
        means, variances = map(parts.with_reference, self.model.moments(X))
        information = parts.likelihood.information(
            means, parts.shapes, self.support, self.warp, variances
        )
        return 1 / (parts.without_reference(information) * counts[..., None]).clamp(min=1e-290)

    def variance_of(self, weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
        """By a few samples, since the delta method fails where a quantile may change its regime."""
        samples, dense = self.parts.samples(means, variances, _FEW_SAMPLES), self.grid.dense
        parts = samples.flatten(0, 1).split(chunk_rows(means.device, self.parts_count * len(dense)))
        curves = (self.mixture(part).tabulated().clamp(*self.latent_bounds) for part in parts)
        weights = weights @ dense.matrix(self.grid.levels)
        found = torch.cat([own @ weights.T for own in curves])
        return found.unflatten(0, samples.shape[:2]).var(0, correction=0)
