"""A pilot model of location and scale, for inputs with too few draws to tell their own.

One GP follows the mean, and one the logarithm of the variance. They are fitted in turn, each
giving the other its noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qfgp._gp.fit import EXACT, Solved, Start
from qfgp._gp.solver import Solver
from qfgp._gp.stock import KernelChoice
from qfgp._laws.data import Data
from qfgp._laws.pairing import Pairing, solve_paired
from qfgp._laws.table import Table

_ROUNDS, _WARM_ROUNDS = 3, 2
_SCATTER = 1.5  # times that of normal draws: the scatter of sample variances put down to chance
_SMALLEST_RATIO = 1e-3  # how far below the last round's variance one input's may be taken to lie


@dataclass(frozen=True, eq=False)
class Pilot:
    """Each field but the last two has shape (n,)."""

    location: Tensor
    scale: Tensor
    offset: Tensor  # of the input's sample mean from its true mean, in units of the scale
    doubt: Tensor  # variance of the logarithm of the scale
    theta: Tensor  # (2, p) the two GPs' hyperparameters
    gps: tuple[Solver, Solver]


def fit_pilot(
    data: Data | Table,
    mean: Tensor,
    variance: Tensor,
    kernels: Sequence[KernelChoice],
    pairing: Pairing | None,
    start: Start | None,
) -> Pilot:
    """Fit to each input's sample mean and (uncorrected) variance; the mean must not be constant."""
    X, counts = data.X, data.counts

    def fit_to(order: int, y: Tensor, noise: Tensor, doubt: float, start: Start | None) -> Solved:
        own = pairing and pairing.of_orders(X.new_full((1,), order))
        return solve_paired(
            own, data.encoding, X, y[:, None], noise[:, None], kernels, doubt, start
        )

    spare = (counts - 1).sum()
    # The first guess is the pooled variance or, failing that, a share of the means' variance.
    guess = (counts @ variance + mean.var() / 10) / (spare + 1)
    spread, doubt = guess.expand_as(mean), float((0.1 + 9 / (1 + spare)).sqrt())
    starts: list[Start | None] = [None, None]
    if start is not None and start.pilot is not None and len(start.pilot) == 2:
        starts = [replace(start, theta=row[None]) for row in start.pilot]
    location_start, scale_start = starts
    for turn in range(_ROUNDS if location_start is None and len(X) <= EXACT else _WARM_ROUNDS):
        fit = fit_to(1, mean, spread / counts, doubt, location_start)
        if not turn and pairing is None:
            spread = spread * fit.noise_scale.clamp(min=1e-6)
        location_start, doubt = replace(fit.start, held=bool(starts[0])), 0.2
        held_out, error = (part[:, 0] for part in fit.solver.seen.held_out)
        # Leaving the input out keeps the residual from being fitted away; this rescaling then
        # takes the GP's own error out of it.
        shift = (mean - held_out) * (spread / (spread + counts * error)).sqrt()
        ratio = ((variance + shift.square()) / spread).clamp(min=_SMALLEST_RATIO)
        working, working_noise = _working_response(ratio, _freedom(ratio, counts))
        level = spread.log() + working
        scale_fit = fit_to(2, level, working_noise, 0.3, scale_start)
        scale_start = replace(scale_fit.start, held=bool(starts[0]))
        log_spread, log_error = (part[:, 0] for part in scale_fit.solver.moments(X))
        # A step on the logarithm overshoots where the ratio is far above one.
        spread = log_spread.exp().minimum((ratio * spread).max())
    theta = torch.cat([fit.theta, scale_fit.theta])
    gps = fit.solver, scale_fit.solver
    return Pilot(held_out, spread.sqrt(), shift / spread.sqrt(), log_error / 4, theta, gps)


def _freedom(ratio: Tensor, counts: Tensor) -> Tensor:
    """The numbers of normal draws that would tell the variances as well as these draws do.

    Heavy tails and atoms scatter the sample variances more than χ² would, and the scale's GP
    must not take that scatter for signal.
    """
    several = counts > 2
    if several.sum() < 3:
        return counts
    scatter = (ratio[several] / ratio[several].mean() - 1).square().sum()
    excess = scatter / (_SCATTER * (2 / counts[several]).sum())
    return torch.where(several, (counts / excess.clamp(min=1)).clamp(min=1), counts)


def _working_response(ratio: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """A nearly normal, unbiased estimate of log(true / assumed variance), and its variance.

    `ratio` is about χ²(N) / N. Its logarithm has a long tail at small N, and the ratio itself is
    linear only near one, so take a power between: 1/2 for one draw, toward 0 for many.
    """
    power, half = 0.5 / counts.sqrt(), counts / 2

    def moment(order: Tensor) -> Tensor:
        return (torch.lgamma(half + order) - torch.lgamma(half) - order * half.log()).exp()

    first = moment(power)
    return (ratio**power / first - 1) / power, (moment(2 * power) / first**2 - 1) / power**2
