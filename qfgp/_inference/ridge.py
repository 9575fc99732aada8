"""Kernel ridge regression of several targets, tuned by its errors at left-out inputs.

It is a Gaussian process with one kernel for all targets, on Nyström's features (Williams and
Seeger, 2001). A calibration fits some dozens of them, so each must take milliseconds.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from qfgp._tensors.ordered import segment_sums, some_rows

_LANDMARKS = 128
_WIDTHS = (0.5, 1.0, 2.0, 4.0)  # of the kernel, over the usual length of an input vector
_PENALTIES = tuple(10 ** (power / 2) for power in range(-12, 7))
_FAR = 2.5
_CURVE_PRICE = 4  # in parameters: what a curved fit must gain over a linear one


def edge_of(X: Tensor) -> float:
    """The length beyond which a standardised vector is far from the rest."""
    return X.shape[1] ** 0.5 + _FAR


def drawn_in(X: Tensor) -> Tensor:
    """Standardised rows, with the far ones shortened so that they do not decide a whole fit."""
    length = X.norm(dim=1, keepdim=True).clamp(min=edge_of(X))
    return X * (edge_of(X) + (length - edge_of(X)).log1p()) / length


def _bumps(X: Tensor, landmarks: Tensor, width: float) -> Tensor:
    return torch.cdist(X, landmarks).square_().mul_(-0.5 / width**2).exp_()


@dataclass(frozen=True, eq=False)
class Features:
    """A constant, the inputs and a Gaussian bump at each landmark, times a `rotation`."""

    landmarks: Tensor
    width: float
    rotation: Tensor

    def __call__(self, X: Tensor) -> Tensor:
        columns = [torch.ones_like(X[:, :1]), X, _bumps(X, self.landmarks, self.width)]
        return torch.cat(columns, 1) @ self.rotation


class Prediction(NamedTuple):
    """Means (m, q), and their variances over that of the noise."""

    mean: Tensor
    doubt: Tensor


@dataclass(frozen=True, eq=False)
class Ridge:
    """Each part has features, and for each target their weights and those weights' variances.

    A target has weights in only one part. `held_out` predicts each group of rows from the others.
    """

    parts: tuple[tuple[Features, Tensor, Tensor], ...]
    held_out: Prediction

    def __call__(self, X: Tensor) -> Prediction:
        mean = doubt = X.new_zeros(1)
        for features, weights, variances in self.parts:
            own = features(X)
            mean, doubt = mean + own @ weights, doubt + own.square() @ variances
        return Prediction(mean, doubt)


class _Tuned(NamedTuple):
    features: Features
    weights: Tensor
    variances: Tensor
    held_out: Prediction
    loss: Tensor


def _group_means(values: Tensor, sizes: Tensor) -> Tensor:
    """Rows (n, ·), each as the mean of its group."""
    edges = torch.nn.functional.pad(sizes.cumsum(0), (1, 0))
    return (segment_sums(values.T, edges) / sizes).T.repeat_interleave(sizes, 0)


def _tuned(X: Tensor, Y: Tensor, sizes: Tensor, landmarks: Tensor, width: float) -> _Tuned:
    """With the best penalty for each target.

    A group's mean residual is corrected by that mean's leverage, and each row's departure from it
    by its own. That is exact for single rows, and for groups of equal rows.
    """
    scales = torch.cat([X.new_ones(1), X.new_full(X.shape[1:], X.shape[1] ** -0.5)])
    values, vectors = torch.linalg.eigh(_bumps(landmarks, landmarks, width))
    whitening = vectors[:, values > 1e-9] / values[values > 1e-9].sqrt()
    features = Features(landmarks, width, torch.block_diag(scales.diag(), whitening))
    F = features(X)
    values, vectors = torch.linalg.eigh(F.T @ F)
    F, variances = F @ vectors, 1 / (values.clamp(min=0)[:, None] + X.new_tensor(_PENALTIES))
    weights = variances.T[:, :, None] * (F.T @ Y)  # (penalties, f, q)

    def spare(rows: Tensor, count: Tensor | int) -> Tensor:
        return (1 - count * (rows.square() @ variances).T[:, :, None]).clamp(min=1e-9)

    if len(sizes) == len(X):
        count, left = sizes[:, None], spare(F, 1)
        misses = (Y - F @ weights) / left
    else:
        count = sizes.repeat_interleave(sizes)[:, None]
        middle, level = _group_means(F, sizes), _group_means(Y, sizes)
        left, within = spare(middle, count), Y - level - (F - middle) @ weights
        misses = (level - middle @ weights) / left + within / spare(F - middle, 1)
    # The left-out rows' predictive density, in which a miss counts less where it was in doubt.
    doubts = (1 / left - 1) / count
    loss = (misses.square() / (1 + doubts)).mean(1) * doubts.log1p().mean(1).exp()
    loss, best = loss.min(0)
    targets = torch.arange(Y.shape[1], device=Y.device)
    doubt = doubts[best, :, 0].T
    return _Tuned(
        replace(features, rotation=features.rotation @ vectors),
        weights[best, :, targets].T,
        variances[:, best],
        Prediction(Y - misses[best, :, targets].T, doubt),
        loss.clamp(min=1e-300),
    )


def fit_ridge(X: Tensor, Y: Tensor, sizes: Tensor) -> Ridge:
    """From standardised inputs (n, p) and targets (n, q), in consecutive groups of these sizes."""
    size, landmarks = X.shape[1] ** 0.5, X[some_rows(len(X), _LANDMARKS, X.device)]
    linear = _tuned(X, Y, sizes, X[:0], size)
    tried = (_tuned(X, Y, sizes, landmarks, size * width) for width in _WIDTHS)
    curved = min(tried, key=lambda one: float(one.loss.minimum(linear.loss).log().sum()))
    bends = curved.loss < linear.loss * (1 - _CURVE_PRICE / len(X))
    parts = ((linear, ~bends), (curved, bends))
    held_out = zip(curved.held_out, linear.held_out, strict=True)
    return Ridge(
        tuple((t.features, t.weights * own, t.variances * own) for t, own in parts if own.any()),
        Prediction(*(a.where(bends, b) for a, b in held_out)),
    )
