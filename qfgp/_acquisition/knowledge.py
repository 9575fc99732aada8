"""The knowledge gradient: how much a run of N draws is expected to improve the answer itself.

QFEI values knowing a point exactly. A noisy run at x only moves each GP's posterior mean at each
point z by a normal amount, and lowers its variance there. The answer is then the z of most utility,
which counts the objective and the chance of meeting the constraints. The run is worth the mean
rise of that utility, over quasi-random samples of its outcome (Frazier, Powell and Dayanik, 2009;
for constraints, Ungredda and Branke, 2024).
"""

import torch
from torch import Tensor

from qfgp._acquisition.qfei import LinearAcquisition
from qfgp._laws import pending
from qfgp._laws.pairing import SeedGroup
from qfgp._tensors.ordered import antithetic_normals
from qfgp._tensors.resources import chunk_rows

_SAMPLES = 128


def knowledge_gradient(
    acquisition: LinearAcquisition,
    rivals: Tensor,
    X: Tensor,
    count: int,
    floor: Tensor,
    seed_group: SeedGroup | None = None,
) -> Tensor:
    """(m,) the worth of `count` draws at each of X, if the answer is one of `rivals` (z, d).

    The draws have the seed of `seed_group`, or a new one. `floor` is as for `Goal.utility`.
    """
    mean, variance = acquisition.moments(rivals)
    news = torch.cat(
        [pending.news(one, rivals, X, count, seed_group) for one, _ in acquisition.parts()]
    )
    normals, worth = antithetic_normals(_SAMPLES, len(news)).to(X.device), []
    for part in news.split(4 * chunk_rows(X.device, _SAMPLES * mean.numel()), 2):
        moves = part.mT[..., None] * acquisition.loadings[:, None, None]  # (k, m, z, o)
        left = (variance - moves.square().sum(0)).clamp(min=0)
        utility = acquisition.goal.utility(mean + torch.tensordot(normals, moves, 1), left, floor)
        worth.append(utility.amax(2).mean(0) - utility.mean(0).amax(1))
    return torch.cat(worth).clamp(min=0)
