"""Gaussian-process classification by expectation propagation.

The label is 1 with the probability Φ(f), and f is a GP with a linear trend (Rasmussen and Williams,
2006, section 3.6). Several priors are fitted in one batch, and the one that best predicts left-out
labels is kept. A large amplitude gives a sharp edge between the classes, and a small one a chance
that is nearly the same everywhere.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import log_ndtr

from qfgp._gp.coordinates import Coordinates
from qfgp._gp.kernels import correlation
from qfgp._tensors.resources import chunk_rows

# The smooth part's deviation and length scale, and the slopes' deviation.
_PRIORS = (
    (0.1, 1.0, 0.1),
    (1.0, 0.7, 2.0),
    (10.0, 1.0, 100.0),
    (30.0, 0.7, 30.0),
    (30.0, 0.2, 3.0),
)
_SWEEPS, _DAMPING = 15, 0.6


def _covariance(coordinates: Coordinates, priors: Tensor, A: Tensor, B: Tensor) -> Tensor:
    """(k, a, b) under k priors (k, 3), between scaled points."""
    layout, (size, length, slope) = coordinates.layout, priors.T[:, :, None, None]
    scales = (length[:, 0] * math.sqrt(A.shape[1])).expand(-1, A.shape[1])
    smooth = correlation("matern52", scales, A, B, layout.categorical)
    trend = layout.regressors(A) @ layout.regressors(B).T
    return size.square() * smooth + slope.square() * trend + 1


@dataclass(frozen=True, eq=False)
class Classifier:
    """The posterior of f: its mean is k(x) · weights, and its variance falls by |root k(x)|²."""

    coordinates: Coordinates
    prior: Tensor  # (1, 3)
    U: Tensor
    weights: Tensor
    root: Tensor

    def scores(self, X: Tensor) -> Tensor:
        """(m,) the normal score of the probability that a point's label is 1."""
        found, (size, _, slope) = [], self.prior[0]
        for part in X.split(chunk_rows(X.device, self.U.numel())):
            U = self.coordinates.scale(part)
            across = _covariance(self.coordinates, self.prior, U, self.U)[0]
            prior = self.coordinates.layout.regressors(U).square().sum(1) * slope**2 + size**2 + 1
            variance = (prior - (across @ self.root.T).square().sum(1)).clamp(min=0)
            found.append(across @ self.weights / (1 + variance).sqrt())
        return torch.cat(found)


def fit_classifier(coordinates: Coordinates, X: Tensor, labels: Tensor) -> Classifier:
    """Fit to points (n, d) and their labels (n,), which are bools."""
    U, priors, sign = coordinates.scale(X), X.new_tensor(_PRIORS), 2 * labels.double() - 1
    K = _covariance(coordinates, priors, U, U)
    eye = torch.diag(torch.ones_like(sign))
    precision, shift = torch.full_like(K[:, 0], 1e-12), torch.zeros_like(K[:, 0])
    for sweep in range(_SWEEPS + 1):
        scale = precision.sqrt()
        factor = torch.linalg.cholesky_ex(eye + scale[:, :, None] * K * scale[:, None]).L
        root = torch.linalg.solve_triangular(factor, scale.diag_embed(), upper=False)
        weights = shift - (root.mT @ (root @ (K @ shift[..., None])))[..., 0]
        mean = (K @ weights[..., None])[..., 0]
        variance = (K.diagonal(dim1=1, dim2=2) - (root @ K).square().sum(1)).clamp(min=1e-12)
        # Each label's cavity: the posterior of f there, given the other labels alone.
        doubt = (1 / variance - precision).clamp(min=1e-12).reciprocal()
        centre = doubt * (mean / variance - shift)
        score = sign * centre / (1 + doubt).sqrt()
        if sweep == _SWEEPS:
            break
        hazard = (-score.square() / 2 - math.log(2 * math.pi) / 2 - log_ndtr(score)).exp()
        moved = centre + sign * doubt * hazard / (1 + doubt).sqrt()
        left = doubt * (1 - doubt / (1 + doubt) * hazard * (score + hazard))
        precision = precision.lerp((1 / left - 1 / doubt).clamp(min=1e-12), _DAMPING)
        shift = shift.lerp(moved / left - centre / doubt, _DAMPING)
    best = int(log_ndtr(score).sum(1).nan_to_num(-torch.inf).argmax())
    return Classifier(coordinates, priors[best, None], U, weights[best], root[best])
