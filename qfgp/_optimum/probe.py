"""Pairs of runs on opposite sides of the predicted optimum, with all inputs moved at once.

With many inputs and much noise, no single run is likely to change the answer, so the knowledge
gradient cannot tell runs apart. What locates the optimum is the slope there. A mirrored pair, far
out, measures it free of the curvature and in every input at once: simultaneous perturbation (Spall,
1992).
"""

import torch
from torch import Tensor

from qfgp._acquisition.maximise import maximise
from qfgp._acquisition.qfei import LinearAcquisition
from qfgp._optimum.surrogate import Surrogate
from qfgp._search.purpose import Call

_RADIUS = 1 / 3  # of each input's range
_FALL = 20.0  # deviations of a call's noise: where the objective falls by more, nearer runs tell
_DIRECTIONS = 32  # tried; of those in which both runs are allowed, the least known is taken


def mirrored_pair(surrogate: Surrogate, call: Call) -> Tensor | None:
    """(2, d) the two inputs; None if there is little noise, or no room for them."""
    qfei, space, barrier = surrogate.qfei, surrogate.space, surrogate.failures.barrier
    pairs = _round(surrogate, surrogate.leaders[:1], call.seed)
    fall = qfei.predicted(surrogate.leaders[:1]) - qfei.predicted(pairs.flatten(0, 1))
    if fall[:, 0].mean() > _FALL * _noise(surrogate, call.n):
        return None
    predicted = LinearAcquisition(surrogate.outputs, qfei.goal)
    centre = maximise(space, predicted, 1, barrier, surrogate.leaders, call.seed, rough=True).X
    pairs = _round(surrogate, torch.cat([centre, surrogate.leaders])[:1], call.seed)
    X = pairs.flatten(0, 1)
    usable = space.feasible(X) & (surrogate.penalty()(X) + barrier(X) > -torch.inf)
    pairs = pairs[usable.view(-1, 2).all(1) & (pairs.diff(dim=1) != 0).any(2)[:, 0]]
    if not len(pairs):
        return None
    joint = qfei.joint(pairs)[1][:, 0]
    return pairs[(joint[:, 0, 0] + joint[:, 1, 1] - 2 * joint[:, 0, 1]).argmax()]


def _round(surrogate: Surrogate, centre: Tensor, seed: int) -> Tensor:
    """(·, 2, d) mirrored pairs of the space's points, in random directions from `centre` (1, d)."""
    encoding, generator = surrogate.outputs.encoding, torch.Generator().manual_seed(seed)
    numbers = ~torch.tensor(encoding.layout.categorical, device=centre.device)
    signs = 2 * torch.randint(2, (_DIRECTIONS, centre.shape[1]), generator=generator).double() - 1
    moves = _RADIUS * torch.stack([signs, -signs], 1).to(centre.device)
    X = encoding.unscale(encoding.scale(centre) + moves.flatten(0, 1)).where(numbers, centre)
    return surrogate.space.nearest(X).view(moves.shape)


def _noise(surrogate: Surrogate, n: int) -> Tensor:
    """The usual deviation of the objective on n draws, without what common seeds cancel."""
    variances = [
        (law.model.solver.seen.noise.T * law.observed.counts[:, None]) @ own[:, 0].square()
        for law, own in surrogate.qfei.parts()
    ]
    return (torch.stack(variances).sum(0).median() / n).sqrt()
