"""Correlation functions: products of one-dimensional kernels, one length scale per input.

The product form is what lets a grid be scored through its factors. With r the distance along one
input times that input's rate:

    kernel     correlation             rate     d log(correlation) / d log(length scale)
    matern52   (1 + r + r²/3) exp(-r)  √5 / ℓ   r² (1 + r) / (3 + 3r + r²)
    matern32   (1 + r) exp(-r)         √3 / ℓ   r² / (1 + r)
    rbf        exp(-r²/2)              1 / ℓ    r²

Any two different categories of an input are at the distance 1, so their order means nothing.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

KERNELS = {"matern52": 5**0.5, "matern32": 3**0.5, "rbf": 1.0}
_FAR = 1e3  # in input ranges; nothing correlates beyond it, and nothing overflows before it
_LARGE = 2**14  # pairs of points
_BITS = 1 / math.log(2)  # exp(x) is taken as exp2(_BITS x), which is three times as fast on a CPU
_LEAST = -430.0  # bits; this floor keeps later products clear of subnormal numbers, which are slow


def _distances(A: Tensor, B: Tensor, categorical: Sequence[bool]) -> Tensor:
    """(d, m, n) distances along each input."""
    gaps = A.T.contiguous()[:, :, None] - B.T.contiguous()[:, None, :]
    if gaps.requires_grad:
        pairs = zip(gaps.abs(), categorical, strict=True)
        return torch.stack([gap.clamp(max=1 if own else _FAR) for gap, own in pairs])
    for gap, own in zip(gaps.abs_(), categorical, strict=True):
        gap.clamp_(max=1 if own else _FAR)
    return gaps


def correlation(
    kernel: str, lengthscale: Tensor, A: Tensor, B: Tensor, categorical: Sequence[bool]
) -> Tensor:
    """(k, m, n) correlations of A (m, d) with B (n, d), for length scales (k, d)."""
    rate = KERNELS[kernel] / lengthscale
    shape = (len(rate), len(A), len(B))
    if len(rate) == 1 and len(A) * len(B) >= _LARGE and not (A.requires_grad or B.requires_grad):
        return _one_correlation(kernel, rate[0], A, B, categorical)[None]
    distance = _distances(A, B, categorical).flatten(1)
    if kernel == "rbf":
        exponent = (-_BITS / 2 * rate.square()) @ distance.square()
        return exponent.clamp_(min=_LEAST).exp2_().view(shape)
    result = (-_BITS * rate @ distance).exp2_()
    spare = None if result.requires_grad else torch.empty_like(result)
    for a, gap in zip(rate.T[:, :, None], distance, strict=True):
        if kernel == "matern52":
            growth = torch.mul(a.square() / 3, gap, out=spare).add_(a)
            growth = torch.mul(growth, gap, out=spare)
        else:
            growth = torch.mul(a, gap, out=spare)
        result = torch.addcmul(result, result, growth, out=None if spare is None else result)
    return result.view(shape)


def _one_correlation(
    kernel: str, rate: Tensor, A: Tensor, B: Tensor, categorical: Sequence[bool]
) -> Tensor:
    """The same for one GP, which needs each distance only once, and so works on it in place."""
    total, product = A.new_zeros(len(A), len(B)), A.new_ones(1, 1)
    r, rest = torch.empty_like(total), A.new_full((), 0.75)
    first, second = ((one * rate).T.contiguous() for one in (A, B))
    for a, b, most, own in zip(first, second, rate, categorical, strict=True):
        torch.sub(a[:, None], b, out=r)
        if own:
            r.abs_().clamp_(max=most)
        if kernel == "rbf":
            total.addcmul_(r, r, value=0.5)
            continue
        total.add_(r.abs_())
        if kernel == "matern32":
            r.add_(1)
        else:  # three times the polynomial
            torch.addcmul(rest, r.add_(1.5), r, out=r)
        product = product.mul_(r) if product.numel() > 1 else r.clone()
    total.mul_(-_BITS)
    if kernel == "rbf":
        return total.clamp_(min=_LEAST).exp2_()
    thirds = math.log2(3) * len(rate) * (kernel == "matern52")
    return total.sub_(thirds).clamp_(min=2 * _LEAST).exp2_().mul_(product.clamp_(max=1e200))


def chord_errors(kernel: str, distance: Tensor) -> tuple[Tensor, Tensor]:
    """Two prior deviations at most, for a point between two others so many length scales apart.

    They are of its value less the chord between theirs, and less either one's. Each follows from
    the variance of a derivative, or for "matern32" from the kernel's cubic term.
    """
    r = KERNELS[kernel] * distance
    if kernel == "matern32":
        return (r**3 / 12).sqrt(), r
    return (r.square() * 3**0.5 / 8, r) if kernel == "rbf" else (r.square() / 8, r / 3**0.5)


def derivatives(
    kernel: str,
    lengthscale: Tensor,
    A: Tensor,
    B: Tensor,
    covariance: Tensor,
    categorical: Sequence[bool],
) -> Iterator[Tensor]:
    """For each input in turn, the (k, m, n) derivative of `covariance` in its log length scale.

    They are all one tensor, which each overwrites.
    """
    rates = (KERNELS[kernel] / lengthscale).T[:, :, None, None]
    share, r = torch.empty_like(covariance), torch.empty_like(covariance)
    for a, b, rate, own in zip(A.T, B.T, rates, categorical, strict=True):
        gap = (a[:, None] - b.contiguous()).abs_().clamp_(max=1 if own else _FAR)
        if kernel == "rbf":
            yield torch.mul(rate.square(), gap.square_(), out=share).mul_(covariance)
            continue
        torch.mul(rate, gap, out=r)
        torch.mul(r, r, out=share)
        r.add_(1)
        if kernel == "matern52":  # r² / (3 + r² / (1 + r))
            torch.div(share, r, out=r).add_(3)
        share.div_(r)
        yield share.mul_(covariance)
