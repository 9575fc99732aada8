"""The run that best locates the peak of a quadratic response surface.

With many inputs and much noise, no single run is likely to make another of a few rivals the best,
so their knowledge gradient cannot tell runs apart. But every run moves the predicted slope at the
peak a little, and the peak with it. If the objective falls as uᵀ A u from there, a change g of the
slope gains gᵀ A⁻¹ g / 4. That is the knowledge gradient when the answer may be any point, and the
criterion of a Bayesian optimal design for the peak (Chaloner and Verdinelli, 1995).
"""

from copy import copy

import torch
from torch import Tensor

from qfgp._acquisition.maximise import maximise
from qfgp._acquisition.qfei import LinearAcquisition
from qfgp._laws import pending
from qfgp._optimum.surrogate import Surrogate
from qfgp._search.fitting import points_of
from qfgp._search.purpose import Call
from qfgp._search.seeds import seed_group_of

_STEP = 0.05  # of each input's range, for finite differences; any is exact on a quadratic
_RADII = (1 / 2, 1 / 3)  # of each input's range: a surface's slope is best measured from afar
_DIRECTIONS = 64


def locate_peak(surrogate: Surrogate, call: Call) -> Tensor | None:
    """(d,) the input to run on the block's seed; None if there is no room for one."""
    qfei, leaders, barrier = copy(surrogate.qfei), surrogate.leaders, surrogate.failures.barrier
    predicted = LinearAcquisition(surrogate.outputs, qfei.goal)
    found = maximise(surrogate.space, predicted, 1, barrier, leaders, call.seed, rough=True).X
    centre = torch.cat([found, leaders])[:1]
    if not len(X := _candidates(surrogate, centre, call)):
        return None
    surrogate.expect_pending(qfei, call)
    stencil, weights = gain_weights(surrogate, centre)
    group = seed_group_of(call.block, surrogate.evidence.trials, X.device)
    news = torch.cat([pending.news(law, stencil, X, call.n, group) for law, _ in qfei.parts()])
    gains = (weights @ news * qfei.loadings[:, :1, None]).square().sum((0, 1))
    return X[(gains.clamp(min=1e-300).log() + surrogate.failures.penalty(X)).argmax()]


def gain_weights(surrogate: Surrogate, centre: Tensor) -> tuple[Tensor, Tensor]:
    """Points (2 r, d) round the peak `centre` (1, d), for r numeric inputs; and weights (r, 2 r).

    If the predicted objective moves by m at those points, the peak's gains |weights @ m|².
    """
    qfei, axes = surrogate.qfei, _STEP * _axes(surrogate)
    steps, eye = torch.cat([axes, -axes]), torch.eye(len(axes)).to(axes)
    stencil, difference = _moved(surrogate, centre, steps), torch.cat([eye, -eye], 1) / (2 * _STEP)
    mean, covariance = qfei.joint(stencil[None])
    slope = difference @ mean[0, :, 0]
    doubt = ((difference @ covariance[0, 0]) * difference).sum(1).clamp(min=1e-200).sqrt()
    corners = qfei.predicted(_moved(surrogate, centre, (steps[:, None] + steps).flatten(0, 1)))
    curvature = -difference @ corners[:, 0].view(len(steps), -1) @ difference.T / 2
    # Where the surface is flat or hollow, the box stops the peak, as so much curvature would.
    values, vectors = torch.linalg.eigh(curvature)
    values, vectors = torch.linalg.eigh((vectors * values.clamp(min=0)) @ vectors.T + doubt.diag())
    root = vectors.T / values.clamp(min=doubt.min())[:, None].sqrt()
    free = (-(slope / doubt).square() / 4).exp()  # a sure slope holds an input at its bound
    return stencil, (root * free) @ difference / 2


def _candidates(surrogate: Surrogate, centre: Tensor, call: Call) -> Tensor:
    """(m, d) points with all numbers moved from `centre`, and those opposite the last runs."""
    space, axes, scale = surrogate.space, _axes(surrogate), surrogate.outputs.encoding.scale
    generator, d = torch.Generator().manual_seed(call.seed), centre.shape[1]
    signs = 2 * torch.randint(2, (_DIRECTIONS, len(axes)), generator=generator).to(axes) - 1
    last = points_of(surrogate.evidence.trials[-surrogate.settings.block :], d, centre.device)
    moves = [*(radius * signs @ axes for radius in _RADII), scale(centre) - scale(last)]
    X = space.nearest(_moved(surrogate, centre, torch.cat(moves)))
    taken = (X[:, None] == points_of(call.block, d, X.device)).all(2).any(1)
    allowed = surrogate.penalty()(X) + surrogate.failures.barrier(X) > -torch.inf
    return X[space.feasible(X) & allowed & ~taken]


def _axes(surrogate: Surrogate) -> Tensor:
    """(r, d) a unit step in each numeric input."""
    numbers = ~torch.tensor(surrogate.outputs.encoding.layout.categorical)
    return torch.eye(len(numbers))[numbers].to(surrogate.leaders)


def _moved(surrogate: Surrogate, centre: Tensor, moves: Tensor) -> Tensor:
    """(m, d) `centre` (1, d) with its numbers moved so far (m, d) on the emulator's scale."""
    encoding = surrogate.outputs.encoding
    return encoding.unscale(encoding.scale(centre) + moves).where(_axes(surrogate).any(0), centre)
