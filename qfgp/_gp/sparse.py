"""Many observations as few: values at m of their inputs, with a correlated noise.

Each GP is interpolated from those inducing inputs Z, and what that leaves of its prior variance
counts as further noise (Snelson and Ghahramani, 2006). With K(Z, Z) = L Lᵀ, w(x) = L⁻¹ K(Z, x) and
each observation's whole noise λ, all that the data then say is

    P = Σ w wᵀ / λ    and    b = Σ w y / λ.

That is also what the values L P⁻¹ b at Z would say, if their noise had the covariance L P⁻¹ Lᵀ. So
the result is an exact GP of m points, which every solver and stock GPyTorch serve as it is. It
takes time n m², and no memory that grows with n.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from qfgp._base.progress import advance
from qfgp._gp.likelihood import invert_factor
from qfgp._gp.solver import Solver
from qfgp._tensors.resources import chunk_rows

_CANDIDATES = 4096  # of the inputs, among which Z is chosen
_JITTER, _RIDGE = 1e-11, 1e-6  # of the prior variance; of the prior's precision
_IGNORED = 1e12  # times the prior variance: the noise at an inducing input that a GP does without
_BLOCK = 128  # rows of a triangular matrix in one product
_SIZES = 3  # groups of GPs, each with half the last one's inducing inputs
# Z grows until the prior variance that it cannot hold is a small share of the posterior's, which is
# about m / n of the noise. Past a size that is dear, a small share of the noise will do.
_OF_POSTERIOR, _DEAR, _OF_NOISE = 0.3, 512, 0.05


def summarise_runs(prior: Solver, most: int, finer: float = 1.0) -> Solver:
    """The GPs of `prior`, whose data may be of any size, on at most so many inducing inputs.

    Its rows are in no particular order. It holds so many times `finer` detail than it needs to.
    """
    ones = _each(prior)
    rows, sizes = _choose(ones, min(most, len(prior.X)), finer)
    Z, m = prior.X[rows], len(rows)
    y, noise, shared = prior.trend @ prior.regressors(Z).T, [], Z.new_zeros(len(ones), m, m)
    for j, (one, size) in enumerate(zip(ones, sizes, strict=True)):
        scale = one.prior_variance(Z)[0].mean()
        values, shared[j, :size, :size] = _equivalent(one, Z[:size], _JITTER * scale)
        y[j, :size] += values
        noise.append(
            torch.where(torch.arange(m, device=Z.device) < size, _JITTER * scale, _IGNORED * scale)
        )
    summary = replace(prior, X=Z, y=y, noise=torch.stack(noise), shared=shared)
    return summary.standing_for(prior.X, prior.y, prior.noise)


def needs(prior: Solver, most: int, finer: float) -> int:
    """The number of inducing inputs that `summarise_runs` would take."""
    return len(_choose(_each(prior), min(most, len(prior.X)), finer)[0])


def by_size(summary: Solver) -> Iterator[tuple[Tensor, Solver]]:
    """Rows of GPs that need about as many inducing inputs, and their summary on just those."""
    sizes = (summary.noise <= summary.noise[:, :1]).sum(1)
    ranks = (sizes.max() / sizes).log2().floor().clamp(max=_SIZES - 1)
    for rows in ((ranks == rank).nonzero()[:, 0] for rank in ranks.unique()):
        part = summary.select(rows)
        runs, first = part.runs, torch.arange(int(sizes[rows].max()), device=rows.device)
        assert runs is not None
        yield rows, replace(part, runs=None).given(first).standing_for(runs.X, runs.y, runs.noise)


def _each(prior: Solver) -> list[Solver]:
    return [prior.select(row) for row in torch.arange(len(prior.y), device=prior.X.device)[:, None]]


def _covariance(one: Solver, Z: Tensor, X: Tensor) -> Tensor:
    """(m, n) for one GP. The longer side comes last, where the loops over it are vectorised."""
    rows = chunk_rows(X.device, X.numel())
    return torch.cat([one.prior_covariance(part, X)[0] for part in Z.split(rows)])


def _factor(matrix: Tensor, added: Tensor) -> Tensor:
    """The Cholesky factor, with more on the diagonal as far as rounding needs that."""
    for _ in range(12):
        factor, failed = cholesky_ex(matrix + torch.diag_embed(added.expand(len(matrix))))
        if not failed:
            break
        added = 10 * added
    return factor


def _choose(ones: list[Solver], most: int, finer: float) -> tuple[Tensor, list[int]]:
    """Rows of the inducing inputs, and how many of the first each GP needs.

    They are drawn in blocks, in proportion to the variance that those before them leave, over its
    noise: randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber, 2022).
    """
    X, count = ones[0].X[:_CANDIDATES], len(ones[0].X)
    luck = torch.rand(len(X), dtype=X.dtype, generator=torch.Generator().manual_seed(0))
    luck, free = luck.to(X.device).log().neg(), torch.ones_like(X[:, 0], dtype=torch.bool)
    left = [one.prior_variance(X)[0].clone() for one in ones]
    jitters = [_JITTER * own.mean() for own in left]
    factors = {j: X.new_empty(most, len(X)) for j in range(len(ones))}
    chosen, sizes, m = [], [0] * len(ones), 0
    ratios = {j: left[j] / (one.noise[0, : len(X)] + jitters[j]) for j, one in enumerate(ones)}
    while factors and m < most:
        need = torch.stack([ratios[j] for j in factors]).sum(0).clamp(min=1e-300)
        size = min(max(16, m // 6), most - m)
        chosen.append(block := (need / luck).where(free, -1.0).topk(size).indices)
        free[block] = False
        for j, factor in list(factors.items()):
            cross = _covariance(ones[j], X[block], X) - factor[:m, block].T @ factor[:m]
            new = solve_triangular(_factor(cross[:, block], jitters[j]), cross, upper=False)
            factor[m : m + size], sizes[j] = new, m + size
            left[j] = (left[j] - new.square().sum(0)).clamp(min=0) * free
            ratios[j] = left[j] / (ones[j].noise[0, : len(X)] + 10 * jitters[j])
            enough = max(
                _OF_POSTERIOR * sizes[j] / (count * finer), _OF_NOISE * (sizes[j] >= _DEAR)
            )
            if ratios[j].sum() * (1 - sizes[j] / count) <= enough * free.sum():
                del factors[j]
        m += size
    return torch.cat(chosen), sizes


def _equivalent(one: Solver, Z: Tensor, jitter: Tensor) -> tuple[Tensor, Tensor]:
    """One GP's values at Z, less its prior mean, and the covariance of their noise."""
    L, m = _factor(_covariance(one, Z, Z), jitter), len(Z)
    P, b, inverse = Z.new_zeros(m, m), Z.new_zeros(m), invert_factor(L)
    count = -(-m // (m if Z.is_cuda else _BLOCK))
    blocks = [(m * i // count, m * (i + 1) // count) for i in range(count)]
    rows = max(chunk_rows(Z.device, max(m, 256)), 1024)
    for X, y, noise in zip(
        *(part.split(rows) for part in (one.X, one.y[0], one.noise[0])), strict=True
    ):
        w = _covariance(one, Z, X)
        for low, high in reversed(blocks):  # in place, and skipping the zeros of the triangle
            w[low:high] = inverse[low:high, :high] @ w[:high]
        unheld = one.prior_variance(X)[0] - w.square().sum(0)
        weight = (noise + unheld.clamp(min=0) + jitter).rsqrt()
        w *= weight
        for low, high in blocks:  # the lower triangle is all that is read
            P[low:high, :high].addmm_(w[low:high], w[:high].T)
        b.addmv_(w, (y - one.regressors(X) @ one.trend[0]) * weight)
        advance(len(X))
    root = _factor(P, _RIDGE + 1e-14 * P.diagonal())
    lifted = solve_triangular(root, L.T, upper=False).T
    return lifted @ solve_triangular(root, b[:, None], upper=False)[:, 0], lifted @ lifted.T
