"""What a fit is given, and the values and scales that it reads off the draws."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from qfgp._gp.fit import Start
from qfgp._gp.stock import KernelChoice
from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.curves.transforms import Transforms, choose_transforms
from qfgp._laws.data import Data
from qfgp._laws.law import UNKNOWN_COUNT
from qfgp._quantiles.empirical import sort_rows
from qfgp._quantiles.gaps import find_gaps
from qfgp._quantiles.levels import LevelGrid
from qfgp._quantiles.support import Support, find_support
from qfgp._quantiles.warp import Warp

MAX_BASIS = 24
_SIGN_EVIDENCE = 3.0  # log likelihood that a bound at zero must gain: a factor of 20
_CROSSING = 0.05  # of the inputs may cross zero by less than a transform's scale
_SUMMARY_DRAWS = 8  # from which an input's draws tell the error of its quantiles
_ERROR_PER_SPREAD = 0.97  # of a normal 20% quantile, times √N, over the rise from 7% to 50%


@dataclass(frozen=True, eq=False)
class FitSettings:
    """The choices that a fit is given.

    A study adds the last seven: the summaries (f, L) that the basis must reproduce exactly, a
    smaller basis, the last fit with its transforms, whether the inputs keep the encoding's, and
    whether it needs nothing but the mean, or nothing but curves.
    """

    n_basis: int | None = None
    kernels: tuple[KernelChoice, ...] = ("matern52",)
    tolerance: float | None = None
    nonnegative: bool = False
    bounds: tuple[float, float] = (-math.inf, math.inf)
    keeps_sign: bool = True  # whether zero may be taken as a bound of draws that have one sign
    focus: Tensor | None = None
    max_basis: int = MAX_BASIS
    start: Start | None = None
    transforms: Transforms | None = None
    keeps_transforms: bool = False
    mean_only: bool = False
    curves_only: bool = False

    @property
    def kept_transforms(self) -> Transforms | None:
        """The last fit's, unless it is time to choose again."""
        return None if self.start is None or self.start.also_cold else self.transforms

    @property
    def transforms_inputs(self) -> bool:
        """A user's kernel sees the user's units."""
        return isinstance(self.kernels[0], str) and not self.keeps_transforms


def known_levels(grid: LevelGrid, draws: float) -> tuple[float, float]:
    """The lowest and highest level that so many draws can tell."""
    levels = grid.levels
    return max(float(levels[0]), 0.5 / draws), min(float(levels[-1]), 1 - 0.5 / draws)


def support_of(data: Data, settings: FitSettings) -> tuple[Support, Warp, Tensor]:
    """The values that the output can take, its gaps, and all its steps in order."""
    samples, grid, (lower, upper) = data.samples, data.grid, settings.bounds
    ordered = sort_rows(samples.steps.flatten())
    support, gaps = Support(lower, upper), Warp()
    if not data.reported:
        gaps = find_gaps(samples.steps, ordered, places=data.encoding.embed(data.X))
        support = find_support(samples, grid, lower, upper, ordered, gaps.home)
        gaps = gaps.narrowed(support.step / 2)
    return support, gaps, ordered


def with_sign(law: CurveLaw, draws: Tensor, settings: FitSettings) -> CurveLaw:
    """The law, with zero as a bound if the draws have one sign and the likelihood prefers that.

    It does if it chose a logarithmic scale about zero, or if the law expects draws of the other
    sign where there were none. That no run came near zero is no reason to stop there.
    """
    least, most = (float(end) for end in draws.aminmax())
    if not settings.keeps_sign or least == most or least < 0 < most:
        return law
    zero, positive = draws.new_zeros(len(law.X), 1), least >= 0
    bounded = replace(law.support, lower=0.0) if positive else replace(law.support, upper=0.0)
    if law.support.lower >= 0 or law.support.upper <= 0:
        return law
    if not law.warp.scale or law.warp.centre != float(replace(law.warp, scale=0).forward(zero[0])):
        below = law.mixture(law.model.fitted()).cdf(law.cut(zero, positive), positive)[:, 0]
        allowed = (1 - below if positive else below).clamp(min=1e-300)
        if -law.observed.counts.nan_to_num(posinf=UNKNOWN_COUNT) @ allowed.log() < _SIGN_EVIDENCE:
            return law
    return replace(law, support=bounded)


def scales_of(data: Data, settings: FitSettings) -> tuple[Support, Warp, Transforms]:
    """The values that the output can take, and the scales on which to emulate it."""
    samples, (support, gaps, ordered) = data.samples, support_of(data, settings)
    if (transforms := settings.kept_transforms) is None:
        curves = gaps.forward(samples.steps + support.step * samples.ties)
        summaries, errors = _summaries(curves, data.grid, samples.counts)
        transforms = choose_transforms(
            data.encoding,
            data.X,
            summaries,
            errors,
            gaps,
            settings.transforms_inputs,
            support.atoms,
        )
        transforms = _eased(transforms, curves, float(gaps.forward(curves.new_zeros(1))))
    return support, gaps.transformed(*transforms.output, ordered), transforms


def _eased(transforms: Transforms, curves: Tensor, zero: float) -> Transforms:
    """A transform at zero, made no sharper than nearly all inputs' tails reach across zero.

    The summaries that chose it may all have one sign, and it would put a cliff into those tails.
    """
    centre, scale = transforms.output
    if not scale or centre != zero:
        return transforms
    crossing = (zero - curves[:, 0]).minimum(curves[:, -1] - zero).quantile(_CROSSING)
    return replace(transforms, output=(centre, max(scale, float(crossing))))


def _summaries(curves: Tensor, grid: LevelGrid, counts: Tensor) -> tuple[Tensor, Tensor | None]:
    """A low and a high quantile (n, 2) with their errors; of few draws, the median alone."""
    if counts.median() < _SUMMARY_DRAWS or not counts.isfinite().all():
        return grid.at(curves, curves.new_tensor([0.5])), None
    around = grid.at(curves, curves.new_tensor([0.07, 0.2, 0.5, 0.8, 0.93]))
    spreads = (around[:, 2::2] - around[:, :-2:2]) * _ERROR_PER_SPREAD
    # Draws that happen to lie close together must not pass for precise ones.
    spreads = spreads.maximum(spreads.mean(1, keepdim=True) / 2)
    return around[:, 1::2], spreads / counts[:, None].sqrt()
