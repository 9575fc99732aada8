"""Sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), under a standard normal prior.

Particles pass from one likelihood to another through weighted geometric means of the two, so each
mode keeps its share. They move by Metropolis–Hastings steps, whose proposals come in turn from a
mixture that is fitted to them, and from differences between them (ter Braak, 2006).

The samplers that torch's libraries have follow one chain by its gradient. They would stay in one
mode, and could not move a category or a whole number.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from qfgp._inference.gaussians import Gaussians, fit_gaussians
from qfgp._inference.randoms import Randoms

LogLikelihood = Callable[[Tensor], Tensor]
"""From particles (n, d) to (n,); minus infinity where a point is ruled out."""

_KEPT = 0.4  # the effective share of the particles that one reweighting leaves
_PARTS, _PER_PART = 6, 10  # of the proposal, and the particles that each needs for each input
_MOST_STEPS = 100


def moved(
    Z: Tensor, pool: Tensor, likelihood: LogLikelihood, moves: int, randoms: Randoms
) -> Tensor:
    """Particles (n, d) after so many pairs of moves, which are shaped by the rows of `pool`."""
    (n, d), ones = Z.shape, torch.ones_like(pool[None, :, 0])
    fitted = fit_gaussians(pool, ones, min(_PARTS, len(pool) // (_PER_PART * d) + 1), 1e-3, 10)
    wider = Gaussians(fitted.log_shares[0], fitted.means[0], fitted.roots[0] / (1 + 0.3 / d**0.5))
    target = likelihood(Z) - Z.square().sum(1) / 2
    for move in range(2 * moves):
        if move % 2:
            first, second = pool[randoms.below(len(pool), 2, n)]
            reach = 2.38 / (2 * d) ** 0.5 * 30 ** -randoms.uniform(n, 1).square()
            new = Z + reach * (first - second) + 1e-6 * randoms.normal(n, d)
            odds = torch.zeros_like(target)
        else:
            new = wider.sample(randoms.uniform(n), randoms.normal(n, d))
            odds = wider.log_density(Z) - wider.log_density(new)
        value = likelihood(new) - new.square().sum(1) / 2
        taken = randoms.uniform(n).log() < value - target + odds
        Z, target = new.where(taken[:, None], Z), value.where(taken, target)
    return Z


def _step(gains: Tensor, most: float) -> float:
    """The largest power of the weights exp(gains), up to `most`, that leaves enough particles."""
    gains = gains[gains.isfinite()]
    powers = most * 0.8 ** torch.arange(100, dtype=gains.dtype, device=gains.device)
    effective = 1 / (powers[:, None] * gains).softmax(1).square().sum(1)
    return float(powers[(effective < _KEPT * len(gains)).sum().clamp(max=len(powers) - 1)])


def _between(old: LogLikelihood, new: LogLikelihood, share: float, Z: Tensor) -> Tensor:
    return new(Z) if share == 1 else share * new(Z) + (1 - share) * old(Z)


def bridged(
    Z: Tensor, old: LogLikelihood, new: LogLikelihood, moves: int, randoms: Randoms
) -> Tensor:
    """Particles of the posterior under the `new` likelihood, from those under the `old` one."""
    done = 0.0
    for left in reversed(range(_MOST_STEPS)):
        gains = (new(Z) - old(Z)).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        step = _step(gains, 1 - done) if left else 1 - done
        done = 1.0 if step >= 1 - done else done + step
        Z = Z[randoms.resampled(step * gains, len(Z))]
        Z = moved(Z, Z, partial(_between, old, new, done), moves, randoms)
        if done == 1:
            break
    return Z
