"""The law of one next value: a mixture density network (Bishop, 1994), as an ensemble.

The value stays as it was, or comes from one of a few laws with the distribution function
F(z) = 1 / (1 + exp(−z − c z³)). One is the logistic law, with c near 0, and the others are close to
normal (Page, 1977). They are rounded to any lattice and censored at the limits, as in Salimans et
al. (2017). Each one's location is a weighted sum of regressors, so the whole is an autoregression
whose coefficients vary with the features.

Each member of the ensemble leaves out one fold of the runs. That fold stops its training, and
later validates it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, silu

from qfgp._base.progress import advance

MEMBERS = 5
_CUBIC = (0.0173, 0.0173, 0.0173, 1e-8)  # each law's c
_COMPONENTS, _WIDTH = len(_CUBIC), 64
_BATCH, _RATE, _DECAY = 256, 0.012, 0.01
_UPDATES = 6  # times the square root of the number of rows
_FORGETTING = 8  # so the running mean of the weights spans about an eighth of the updates so far
_CHECKS, _HELD = 12, 4096  # times that the left-out fold is scored, and its rows for that
_SAY = 24  # features that describe one series
_NEVER = -1e4  # a logit


class Given(NamedTuple):
    """What the next values of some rows may depend on."""

    features: Tensor  # (..., F)
    regressors: Tensor  # (..., R), in units of each row's scale


class Rows(NamedTuple):
    """Training rows. A `change` is in units of the row's scale, as is the `cell` that it lies in.

    The `flags` (rows, 5) say whether the value is at its lower limit, is at its upper one, and is
    the last value again; whether it could have been; and whether the run ended before this step.
    """

    features: Tensor
    regressors: Tensor
    change: Tensor
    cell: Tensor
    flags: Tensor


@dataclass(frozen=True, eq=False)
class Network:
    """Its tensors are float32.

    Attributes:
        weights: (members, ·) all of each member's parameters.
        standard: (4, F) each feature's mean and standard deviation, and the range it is held to.
        reach: (R,) what each regressor is divided by.
        possible: (2,) whether a value can stay as it was, and whether a run can end.
    """

    weights: Tensor
    standard: Tensor
    reach: Tensor
    possible: Tensor

    @cached_property
    def _cubic(self) -> Tensor:
        return self.reach.new_tensor(_CUBIC)

    def _shapes(self) -> list[tuple[int, int]]:
        sizes = [self.standard.shape[1], _WIDTH, _WIDTH, _COMPONENTS * (len(self.reach) + 2) + 2]
        return [shape for a, b in pairwise(sizes) for shape in ((a, b), (1, b))]

    def _layers(self) -> list[Tensor]:
        shapes = self._shapes()
        parts = self.weights.split([a * b for a, b in shapes], 1)
        return [own.unflatten(1, shape) for own, shape in zip(parts, shapes, strict=True)]

    def standardised(self, given: Given) -> Given:
        mean, deviation, low, high = self.standard
        return Given(
            (given.features.clamp(low, high) - mean) / deviation, given.regressors / self.reach
        )

    def mixture(self, given: Given, may_stay: Tensor) -> tuple[Tensor, ...]:
        """For standardised rows (members, b): each part's logit, location and log scale, and the
        logit of ending. The last part, that of staying, has only a logit.
        """
        first, a, second, b, third, c = self._layers()
        hidden = silu(torch.baddbmm(b, silu(torch.baddbmm(a, given.features, first)), second))
        K, R = _COMPONENTS, len(self.reach)
        weights, log_scales, logits, stay, end = torch.baddbmm(c, hidden, third).split(
            [K * R, K, K, 1, 1], 2
        )
        locations = (weights.unflatten(2, (K, R)) * given.regressors[:, :, None]).sum(3)
        stay = stay.where(may_stay[..., None] & self.possible[0], _NEVER)
        end = end[..., 0].where(self.possible[1], _NEVER)
        return torch.cat([logits, stay], 2), locations, log_scales.clamp(-16, 16), end

    def log_likelihood(self, rows: Rows) -> Tensor:
        """(members, b) for standardised rows."""
        lowest, highest, stayed, may_stay, ended = rows.flags.unbind(2)
        logits, locations, log_scales, end = self.mixture(Given(*rows[:2]), may_stay)
        inverse = (-log_scales).exp()
        z, half = (rows.change[..., None] - locations) * inverse, rows.cell[..., None] * inverse / 2
        z, half, cubic = z.clamp(-1e5, 1e5), half.clamp(max=1e5), self._cubic
        top, bottom = (end + cubic * end**3 for end in (z + half, z - half))
        width = 2 * half * (1 + cubic * (3 * z.square() + half.square()))
        # σ(b) − σ(a) = σ(b) σ(−a) (1 − exp(a − b)), which stays exact in a narrow cell.
        below, above = ~highest[..., None], ~lowest[..., None]
        parts = logsigmoid(top) * below + logsigmoid(-bottom) * above
        parts = parts + (-(-width).expm1() + 1e-30).log() * (below & above)
        parts = torch.cat([parts, _NEVER * ~stayed[..., None]], 2)
        value = (parts + logits).logsumexp(2) - logits.logsumexp(2)
        return logsigmoid(end).where(ended, value + logsigmoid(-end))

    def sample(self, given: Given, may_stay: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Changes (members, b) from uniforms (members, b, 3), and whether each run ends instead."""
        logits, locations, log_scales, end = self.mixture(self.standardised(given), may_stay)
        shares, (which, where, whether) = logits.softmax(2), uniform.unbind(2)
        totals = shares @ shares.new_ones(_COMPONENTS + 1, _COMPONENTS).triu()
        part = (which[..., None] >= totals / shares.sum(2, keepdim=True)).sum(2, keepdim=True)
        own = part.clamp(max=_COMPONENTS - 1)
        root = (3 * self._cubic).sqrt()[own[..., 0]]  # for Viète's solution of the cubic
        z = 2 / root * ((1.5 * root * where.logit(1e-7)).asinh() / 3).sinh()
        noise = z * log_scales.gather(2, own)[..., 0].exp()
        stays = (part[..., 0] == _COMPONENTS) & (shares[..., -1] > 0)
        return (locations.gather(2, own)[..., 0] + noise) * ~stays, whether < end.sigmoid()


def fit_network(rows: Rows, folds: Tensor, leading: int = 0) -> Network:
    """Maximum likelihood by Adam. Member e leaves out the rows whose entry of `folds` is e.

    The `leading` features, the step and the inputs, are few but decide much. They are scaled up to
    start with as much say as the many that describe a series.
    """
    generator = torch.Generator().manual_seed(0)
    network = _start(rows, generator)
    network.standard[1, :leading] /= (1 + _SAY / max(leading, 1)) ** 0.5
    if not len(folds):
        return network
    features, regressors = network.standardised(Given(*rows[:2]))
    rows = rows._replace(features=features.contiguous(), regressors=regressors.contiguous())
    members = torch.arange(MEMBERS, device=folds.device)[:, None]
    training, held = (_Draws(own, generator) for own in (folds != members, folds == members))
    tests = held(min(_HELD, len(folds))).tensor_split(max(min(_HELD, len(folds)) // _BATCH, 1), 1)
    weights, updates = network.weights.requires_grad_(), math.ceil(_UPDATES * len(folds) ** 0.5)
    optimiser = torch.optim.AdamW([weights], _RATE, (0.9, 0.99), weight_decay=_DECAY)

    def score(one: Network, at: Tensor) -> Tensor:
        picked = (own.index_select(0, at.flatten()).unflatten(0, at.shape) for own in rows)
        return one.log_likelihood(Rows(*picked))

    # A running mean of the weights has less of the updates' noise (Polyak and Juditsky, 1992).
    mean, kept = replace(network, weights=weights.detach().clone()), weights.detach().clone()
    best = torch.cat([score(mean, at) for at in tests], 1)
    for update in range(1, updates + 1):
        share = update / updates
        optimiser.param_groups[0]["lr"] = _RATE * min(20 * share, 1.01 - share)
        with torch.enable_grad():
            (slope,) = torch.autograd.grad(
                -score(network, training(_BATCH)).sum() / _BATCH, weights
            )
        size = slope.norm(dim=1, keepdim=True).nan_to_num(torch.inf)
        weights.grad = slope.nan_to_num(0, 0, 0) / size.clamp(min=1)
        optimiser.step()
        mean.weights.lerp_(weights.detach(), min(_FORGETTING / update, 1))
        if update * _CHECKS // updates > (update - 1) * _CHECKS // updates:
            # The latest weights are kept, unless they score a standard error below the best.
            gains = (found := torch.cat([score(mean, at) for at in tests], 1)) - best
            error, gain = (gains.var(1, correction=0) / gains.shape[1]).sqrt(), gains.mean(1)
            kept = mean.weights.where((gain >= -error)[:, None], kept)
            best = found.where((gain > 0)[:, None], best)
            advance(len(folds) // _CHECKS)
    return replace(network, weights=kept)


class _Draws:
    """Random rows for each member, from among those that it is `allowed` (members, rows)."""

    def __init__(self, allowed: Tensor, generator: torch.Generator) -> None:
        allowed = allowed | ~allowed.any(1, keepdim=True)
        self._order = (~allowed).byte().argsort(dim=1, stable=True)
        self._counts, self._generator = allowed.sum(1, keepdim=True), generator

    def __call__(self, count: int) -> Tensor:
        drawn = torch.randint(2**62, (MEMBERS, count), generator=self._generator)
        return self._order.gather(1, drawn.to(self._order.device) % self._counts)


def _start(rows: Rows, generator: torch.Generator) -> Network:
    """One that ignores the features, and whose parts differ in location and in scale."""
    features, sizes = rows.features, rows.regressors.abs()
    if not len(features):
        features, sizes = (own.new_zeros(1, own.shape[1]) for own in (features, sizes))
    low, high = features.aminmax(dim=0)
    deviation = (features.std(0, correction=0) + (high - low) / 20).where(high > low, 1.0)
    margin = (high - low) / 4
    standard = torch.stack([features.mean(0), deviation, low - margin, high + margin])
    sizes = sizes[:: len(sizes) // 10_000 + 1].sort(0).values
    stayed = rows.flags[:, 2] & ~rows.flags[:, :2].any(1) & ~rows.flags[:, 4]
    possible = torch.stack([stayed.any(), rows.flags[:, 4].any()])
    network = Network(low, standard, sizes[3 * len(sizes) // 4].clamp(min=1), possible)
    layers = [
        torch.randn(MEMBERS, a, b, generator=generator, dtype=torch.float32) * (a > 1) / a**0.5
        for a, b in network._shapes()
    ]
    K, R, (output, bias) = _COMPONENTS, sizes.shape[1], layers[-2:]
    output.zero_()
    bias[..., : K * R : R] = torch.linspace(-0.6, 0.6, K)
    bias[..., K * R : K * R + K] = (
        torch.tensor([-0.5, -1.0, -1.0, -0.5]) + torch.rand(MEMBERS, 1, K, generator=generator) / 2
    )
    counts = torch.stack([stayed.sum(), rows.flags[:, 4].sum()]).cpu() + 0.5
    bias[..., -2:] = (counts / (len(stayed) + 1)).logit()
    return replace(network, weights=torch.cat([one.flatten(1) for one in layers], 1).to(low.device))
