"""The candidate mixtures for an output, and where their fits start."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from qfgp._laws.regimes.cells import Cells
from qfgp._laws.regimes.likelihood import Mixtures
from qfgp._tensors.ordered import running_shares

# The number of regimes, and whether they start parallel to the output's trend or level.
CANDIDATES = ((1, True), (2, False), (3, True), (4, False))
_ODDS_UNIT, _SCALE_UNIT = 2.0, 0.7  # by which log odds and log scales are expected to vary


class _Regime(NamedTuple):
    location: Tensor  # (n,)
    scale: float
    unit: float  # of the location
    draws: float


@dataclass(frozen=True, eq=False)
class Start:
    """Mixtures, and their k coefficients' `origin` (k,), `unit` (k,) and `values` (k, n)."""

    mixtures: Mixtures
    origin: Tensor
    unit: Tensor
    values: Tensor


def start(cells: Cells, guess: Tensor, atoms: Tensor, cuts: Tensor) -> Start:
    """Share the draws out among each candidate's regimes, by their order.

    `guess` (n, ·) holds rough latent quantiles at each input, at equal steps of level. The draws
    beyond each of the `cuts` get a regime of their own.
    """
    latent = cells.low if cells.high is None else (cells.low + cells.high) / 2
    free = cells.weights * ~torch.isin(cells.values, atoms)
    group = torch.bucketize(cells.values, cuts)
    groups = [own for g in range(len(cuts) + 1) if (own := free * (group == g)).any()]
    groups.sort(key=lambda own: -float(own.sum()))
    least = float(latent.max() - latent.min()) / 10  # the scale of a regime with a single value
    if cells.high is not None:
        least = float((cells.high - cells.low).min()) / 2

    def regimes(weights: Tensor, count: int, parallel: bool) -> list[_Regime]:
        trend = guess.clamp(*latent[weights > 0].aminmax()).mean(1)
        return _regimes(latent, weights, cells.at, trend * parallel, count, least)

    remote = [regime for own in groups[1:] for regime in regimes(own, 1, False)]
    candidates = [regimes(groups[0], *how) + remote for how in CANDIDATES] if groups else [[]]
    on_atoms = [float(cells.weights[cells.values == atom].sum()) for atom in atoms]
    flat = [regime for own in candidates for regime in own]
    owners = [c for c, own in enumerate(candidates) for _ in own]
    owners += [c for c in range(len(candidates)) for _ in on_atoms]
    members = torch.nn.functional.one_hot(cells.at.new_tensor(owners)).double()
    draws = latent.new_tensor([one.draws for one in flat] + on_atoms * len(candidates))
    # Each mixture's odds are measured against its largest part, whose own stay at 1.
    largest = (draws[:, None] * members).float().argmax(0)
    log_odds = (draws / (members @ draws[largest])).log()
    odds_unit = torch.full_like(draws, _ODDS_UNIT).index_fill_(0, largest, 0.0)
    others = torch.cat([latent.new_tensor([math.log(one.scale) for one in flat]), log_odds])
    values = torch.cat(
        [*(one.location[None] for one in flat), others[:, None].expand(-1, len(guess))]
    )
    unit = latent.new_tensor([one.unit for one in flat] + [_SCALE_UNIT] * len(flat))
    return Start(Mixtures(members, atoms), values.mean(1), torch.cat([unit, odds_unit]), values)


def _regimes(
    latent: Tensor, weights: Tensor, at: Tensor, trend: Tensor, count: int, least: float
) -> list[_Regime]:
    """Regimes at equal steps of the residuals from a multiple of the trend."""
    kept = weights > 0
    y, x, weights = latent[kept], trend[at][:, None].expand_as(latent)[kept], weights[kept]
    total, share = float(weights.sum()), weights / weights.sum()
    centred, x_mean = y - share @ y, share @ x
    slope = (share @ (centred * (x - x_mean)) / (share @ (x - x_mean).square())).nan_to_num(0, 0, 0)
    slope = slope.clamp(0, 1)
    residuals, order = (y - slope * (x - x_mean)).sort(stable=True)
    levels = (torch.arange(count, dtype=y.dtype, device=y.device) + 0.5) / count
    offsets = residuals[torch.searchsorted(running_shares(weights[order]), levels + 1e-7)]
    spread = float((share[order] @ (residuals - share @ y).square()).sqrt())
    unit = float((share @ centred.square()).sqrt()) or least
    scale = max(spread / count**0.5, unit / 1e3) if spread else least
    # Tied draws would start two regimes at one place, from which they could never part.
    offsets = offsets + scale * (levels - 0.5) / 2
    return [_Regime(one + slope * (trend - x_mean), scale, unit, total / count) for one in offsets]
