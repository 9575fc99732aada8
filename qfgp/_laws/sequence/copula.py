"""How a run's single numbers vary with each other, and with its series.

Each number keeps its own law. Their normal scores under those laws are one more step of the
sequence, and sampled scores only put each law's draws in order (Iman and Conover, 1982).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from qfgp._laws.forecast import Forecast
from qfgp._laws.sequence.steps import Steps, fit_steps

POOL = 128  # draws at a point, at least, that are put in order


def normal_scores(forecast: Forecast, X: Tensor, y: Tensor, uniform: Tensor) -> Tensor:
    """(R,) those of runs y at X, spread evenly over any atom (Dunn and Smyth, 1996), or NaN."""
    parts, shares = forecast.chunks(X), []
    for points, own in zip(parts, y.nan_to_num(0).split([len(one) for one in parts]), strict=True):
        shares.append(
            torch.cat([forecast.below(points, own[:, None], s) for s in (True, False)], 1)
        )
    under, upto = torch.cat(shares).T
    edge = 0.5 / len(y)
    scores = torch.special.ndtri(under.lerp(upto, uniform).clamp(edge, 1 - edge))
    # Scores that were clamped must not look like an atom.
    return (scores + 1e-3 * uniform).masked_fill(~y.isfinite(), torch.nan)


def fit_copula(context: Tensor, scores: Sequence[Tensor], folds: Tensor, inputs: int) -> Steps:
    """From each output's scores (R,)."""
    return fit_steps(
        context, torch.stack(list(scores), 1)[:, None], torch.ones_like(folds), folds, inputs
    )


def in_order(forecast: Forecast, X: Tensor, scores: Tensor, uniform: Tensor) -> Tensor:
    """(m, n) a stratified sample of the output at each point, ranked as the scores (m, n) are."""
    count, parts, found = scores.shape[1], forecast.chunks(X, -(-scores.shape[1] // POOL)), []
    levels = (torch.arange(count, device=X.device) + uniform) / count
    for points, own in zip(parts, levels.split([len(one) for one in parts]), strict=True):
        found.append(forecast.sample(points, own))
    return torch.cat(found).sort(1).values.gather(1, scores.argsort(dim=1, stable=True).argsort(1))
