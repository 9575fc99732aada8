"""What the runs are to reduce, as weights on the GPs' variances at points across the space.

One loss is the expected Wasserstein distance from the true distributions. The other is the expected
volume on the wrong side of a boundary, which stepwise uncertainty reduction lowers (Bect et al.,
2012). Each is taken to first order in the variances, so one rule plans for both.
"""

import torch
from torch import Tensor

from qfgp._goals.objectives import Constraint, margins_of
from qfgp._laws.distance import expected_distance
from qfgp._laws.feasibility import chance_of, reliability
from qfgp._laws.outputs import Outputs

Weights = dict[str, Tensor]  # (k, m) for each output
_ELSEWHERE = 0.03  # of a boundary's loss: that of the whole distribution, lest a region be missed


def weighted_variances(outputs: Outputs, weights: Weights, X: Tensor) -> Tensor:
    """(K, m) for the coefficients of all these outputs in turn."""
    return torch.cat([own * outputs[name].model.moments(X)[1].T for name, own in weights.items()])


def _of_boundary(outputs: Outputs, boundary: tuple[Constraint, ...], X: Tensor) -> Weights:
    """A margin matters where it is in doubt, as far as the other constraints hold there."""
    found = [
        [reliability(outputs.forecast(one.objective.of), term, X) for term in margins_of(one)]
        for one in boundary
    ]
    logs = (
        torch.stack([chance_of([one.score for one in own]) for own in found]).log().clamp(min=-700)
    )
    doubts = [
        torch.stack([logs.sum(0) - log - one.score.square() / 2 for one in own])
        for own, log in zip(found, logs, strict=True)
    ]
    most, weights = torch.cat(doubts).max(), Weights()
    for constraint, own, doubt in zip(boundary, found, doubts, strict=True):
        name = outputs.name_of(constraint.objective.of)
        each = torch.stack([one.weights for one in own]) * (doubt - most).exp()[:, None]
        weights[name] = weights.get(name, 0) + each.sum(0)
    return weights


def loss_weights(
    outputs: Outputs, names: list[str], boundary: tuple[Constraint, ...], X: Tensor
) -> Weights:
    """For the outputs with these names, which are all that a boundary is about."""
    whole = {name: expected_distance(outputs.forecast(name), X).weights for name in names}
    if not boundary:
        return whole
    parts = [(_ELSEWHERE, whole), (1 - _ELSEWHERE, _of_boundary(outputs, boundary, X))]
    sizes = [weighted_variances(outputs, own, X).sum().clamp(min=1e-290) for _, own in parts]
    return {
        name: torch.stack(
            [own[name] / size * share for (share, own), size in zip(parts, sizes, strict=True)]
        ).sum(0)
        for name in names
    }
