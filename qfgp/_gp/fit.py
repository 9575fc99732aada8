"""Fit k GPs to coefficients, in any units, and account for the error of the fit itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qfgp._gp.kernels import derivatives
from qfgp._gp.kriging import Kriging
from qfgp._gp.likelihood import LEVEL, NUGGET, SCALE, SIGNAL, SLOPE, Evaluation, Problem
from qfgp._gp.search import make_prior, search

_PROBES = 48


@dataclass(frozen=True, eq=False)
class Start:
    """A kernel and its hyperparameters (k, p), and whether to try the standard starts as well."""

    kernel: str
    theta: Tensor
    also_cold: bool = False


@dataclass(frozen=True, eq=False)
class Fit:
    """Conditioned GPs, with what their fit learnt."""

    kriging: Kriging
    theta: Tensor  # (k, p), for the next fit to start from
    nugget: Tensor  # (k,) variance between inputs that is neither smooth nor Monte Carlo noise
    noise_scale: Tensor  # (k,) fitted noise over stated noise

    @property
    def start(self) -> Start:
        return Start(self.kriging.kernel, self.theta)


def fit_gps(
    X: Tensor,
    Y: Tensor,
    noise: Tensor | None,
    kernels: Sequence[str],
    noise_doubt: float = 0.2,
    start: Start | None = None,
    extent: Tensor | None = None,
) -> Fit:
    """Fit one GP to each column of Y (n, k) over X (n, d).

    Of several `kernels`, the one with the highest likelihood is used.

    With `noise` (n, k), the variances of the observations up to a factor of about
    exp(±noise_doubt), the posterior includes the error of the trend and the hyperparameters.
    Without it, this is the paper's interpolating kriging. Inputs are scaled by their range,
    widened to include the points `extent`; one that never varies has no effect.
    """
    low, high = (X if extent is None else torch.cat([X, extent])).aminmax(dim=0)
    centre, span = low / 2 + high / 2, torch.where(high > low, high - low, torch.inf)
    middle, unit = Y.mean(0), Y.var(0, correction=0)
    if noise is not None:
        unit = unit.maximum(noise.median(0).values)
    unit = torch.where(unit > 0, unit, 1.0)
    problem = Problem(
        kernels[0],
        U=(X - centre) / span,
        y=((Y - middle) / unit.sqrt()).T.contiguous(),
        noise=None if noise is None else (noise / unit).T.contiguous(),
    )
    prior = make_prior(problem, noise_doubt)
    cold = start is None or start.also_cold
    found = {}
    for kernel in kernels if cold or start is None else [start.kernel]:
        theta = start.theta if start is not None and start.kernel == kernel else None
        found[kernel] = search(replace(problem, kernel=kernel), prior, theta, cold)
    kernel = min(found, key=lambda name: float(found[name].loss.sum()))
    best = found[kernel]

    variance = best.theta.exp()
    trend = best.trend * unit.sqrt()[:, None]
    trend[:, 0] += middle
    trend_variance = torch.zeros_like(trend)
    if noise is None:
        size = unit * len(X) / (len(X) - problem.varying - 1)  # the paper's unbiased estimate
    else:
        size = unit
        trend_variance[:, 0], trend_variance[:, 1:] = LEVEL, variance[:, SLOPE, None]
    kriging = Kriging(
        kernel=kernel,
        centre=centre,
        span=span,
        X=X,
        y=Y.T.contiguous(),
        noise=problem.diagonal(best.theta) * size[:, None],
        lengthscale=variance[:, :SIGNAL],
        signal=variance[:, SIGNAL] * size,
        trend=trend,
        trend_variance=trend_variance * size[:, None],
    )
    if noise is None:
        return Fit(kriging, best.theta, torch.zeros_like(unit), torch.zeros_like(unit))
    factor = _inflation(kriging, best, unit)
    inflated = replace(
        kriging,
        noise=kriging.noise * factor[:, None],
        signal=kriging.signal * factor,
        trend_variance=kriging.trend_variance * factor[:, None],
    )
    return Fit(inflated, best.theta, variance[:, NUGGET] * unit, variance[:, SCALE] * factor)


def _inflation(kriging: Kriging, best: Evaluation, unit: Tensor) -> Tensor:
    """(k,) factors by which the error of the hyperparameters raises each GP's variance.

    With g the gradient of the mean in theta, and Σ the inverse of the information, estimating
    theta adds gᵀ Σ g to the squared error, and the plug-in variance falls short by as much again.
    The factor is 1 + 2 gᵀ Σ g / variance, averaged over probe points. Scaling a whole covariance
    by it leaves the mean alone, and keeps the variance bounds of the scan valid.
    """
    U = kriging.U
    n, d = U.shape
    rows = torch.randint(n, (2, _PROBES, d), generator=torch.Generator().manual_seed(0))
    first, second = (U.gather(0, part) for part in rows.to(U.device))
    probes = torch.lerp(first, second, 0.1)  # spread like the inputs, but not on them
    R = kriging.correlate(probes)
    smooth = R * kriging.signal[:, None, None]
    alpha = kriging.alpha[:, :, None]
    changes = derivatives(kriging.kernel, kriging.lengthscale, probes, U, smooth)
    direct = [change @ alpha for change in (*changes, smooth)]
    direct.append(kriging.trend_variance[:, 1, None, None] * (probes @ (U.T @ alpha)))
    g = torch.cat([*direct, torch.zeros_like(direct[0]).expand(-1, -1, 2)], -1)
    g = g - kriging.prior_covariance(probes, U) @ best.sensitivity / unit.sqrt()[:, None, None]
    added = (g * torch.linalg.solve_ex(best.information, g.mT).result.mT).sum((1, 2))
    plain = kriging.variance_from(R, probes).sum(1)
    return (1 + 2 * added / plain.clamp(min=1e-300)).clamp(1, 4)
