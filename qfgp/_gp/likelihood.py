"""The marginal likelihood of k independent GPs, with its gradient and curvature by hand.

Glossary:
    U      (n, d) the inputs' coordinates, about [-1/2, 1/2] for a number
    H      (n, t - 1) the trend's regressors, but for the constant
    y      (k, n) standardised coefficients
    theta  (k, d + 4) logarithms of the d length scales, then of the four variances below
    K      signal · R + slope · H Hᵀ + LEVEL + diag(scale · noise + nugget + jitter · signal)
           + shared, the fixed covariance of any noise that inputs have in common
    alpha  K⁻¹ (y - trend)

For a parameter a, with K_a = ∂K/∂a, the negative log likelihood has the gradient
(tr(K⁻¹ K_a) - alphaᵀ K_a alpha) / 2. Its curvature is taken as the average information
(K_a alpha)ᵀ K⁻¹ (K_b alpha) / 2, the mean of the observed and the expected one, which is never
negative and needs no product of matrices.

The linear trend is either estimated by generalised least squares and then taken as known, as in
the paper, or given a normal prior (the `slope` and LEVEL terms), which puts its error into every
variance and needs no more inputs than trend terms.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qfgp._gp.coordinates import SHARED, Layout
from qfgp._gp.kernels import correlation, derivatives

SIGNAL, SLOPE, SCALE, NUGGET = -4, -3, -2, -1
LEVEL = 10.0  # prior variance of the trend's constant


@dataclass(frozen=True, eq=False)
class Problem:
    """What a fit is given. Without `noise` (k, n), the GPs interpolate around a plug-in trend."""

    layout: Layout
    U: Tensor
    y: Tensor
    noise: Tensor | None
    shared: Tensor | None = None  # (k, n, n)

    @property
    def jitter(self) -> float:
        """The share of the signal added to the diagonal, which keeps K positive definite."""
        return 1e-8 if self.noise is None else 1e-11

    @property
    def varying(self) -> int:
        """The number of inputs that are not constant."""
        return int((self.U[0] != self.U).any(0).sum())

    @property
    def trend_rank(self) -> int:
        """The number of the trend's weights that the inputs can tell apart."""
        return int(torch.linalg.matrix_rank(self.layout.regressors(self.U)))

    def select(self, rows: Tensor) -> "Problem":
        noise, shared = (None if one is None else one[rows] for one in (self.noise, self.shared))
        return replace(self, y=self.y[rows], noise=noise, shared=shared)

    def given(self, rows: Tensor) -> "Problem":
        noise = None if self.noise is None else self.noise[:, rows]
        shared = None if self.shared is None else self.shared[:, rows][:, :, rows]
        return replace(self, U=self.U[rows], y=self.y[:, rows], noise=noise, shared=shared)

    def loosened(self) -> "Problem":
        """The same with a nugget to fit, even if these GPs are to interpolate."""
        return replace(self, noise=torch.zeros_like(self.y)) if self.noise is None else self

    def diagonal(self, theta: Tensor) -> Tensor:
        """(k, n) all that is added to the diagonal of K."""
        variance = theta.exp()[:, :, None]
        jitter = self.jitter * variance[:, SIGNAL].expand_as(self.y)
        if self.noise is None:
            return jitter
        return jitter + variance[:, SCALE] * self.noise + variance[:, NUGGET]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The negative log likelihood at `theta`, infinite where K has no Cholesky factor."""

    theta: Tensor  # (k, p)
    loss: Tensor  # (k,)
    gradient: Tensor  # (k, p)
    information: Tensor  # (k, p, p)
    trend: Tensor  # (k, t) plug-in weights of the regressors
    sensitivity: Tensor  # (k, n, p) -∂alpha/∂theta
    alpha: Tensor  # (k, n)
    precision: Tensor  # (k, n) the diagonal of K⁻¹


def invert_factor(factor: Tensor) -> Tensor:
    """Invert lower triangular matrices (k, n, n)."""
    eye = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, eye, upper=False)


def likelihood(kernel: str, problem: Problem, theta: Tensor) -> Likelihood:
    """Evaluate all k likelihoods in one batch."""
    U, y, noise = problem.U, problem.y, problem.noise
    variance = theta.exp()
    lengthscale = variance[:, :SIGNAL]
    categorical, H = problem.layout.categorical, problem.layout.regressors(U)
    smooth = correlation(kernel, lengthscale, U, U, categorical)
    smooth.mul_(variance[:, SIGNAL, None, None])
    gram = H[:, 1:] @ H[:, 1:].T
    if problem.layout.squared:
        gram.addr_(curvature := problem.layout.curvature(U), curvature)
    if noise is None:
        K = smooth.clone()
    else:
        K = torch.addcmul(smooth, variance[:, SLOPE, None, None], gram).add_(LEVEL)
    K.diagonal(dim1=1, dim2=2).add_(problem.diagonal(theta))
    if problem.shared is not None:
        K.add_(problem.shared)
    factor, failed = torch.linalg.cholesky_ex(K)
    root = invert_factor(factor)
    inverse = root.mT @ root

    trend = y.new_zeros(len(y), H.shape[1])
    residual = y
    if noise is None:
        whitened = root @ H
        normal = whitened.mT @ whitened
        ridge = 1e-13 * normal.diagonal(dim1=1, dim2=2).amax(1, keepdim=True)  # for collinear ones
        normal.diagonal(dim1=1, dim2=2).add_(ridge)
        solver = torch.linalg.solve_ex(normal, whitened.mT @ root).result
        trend = (solver @ y[:, :, None])[..., 0]
        residual = y - trend @ H.T
    white = root @ residual[:, :, None]
    alpha = root.mT @ white
    if count := len(problem.layout.squared):  # the posterior mean of the weight that they share
        trend[:, -count:] = SHARED * variance[:, SLOPE, None] * (alpha.mT @ curvature)
    loss = white.square().sum((1, 2)) / 2 + factor.diagonal(dim1=1, dim2=2).log().sum(1)

    # For each parameter: K_a alpha in `pushes`, and tr(K⁻¹ K_a) in `traces`.
    flat = inverse.flatten(1)[:, None, :]
    pushes, traces = [], []
    for change in derivatives(kernel, lengthscale, U, U, smooth, categorical):
        pushes.append((alpha.mT @ change)[:, 0])
        traces.append(change.mul_(inverse).sum((1, 2)))
    a, own = alpha[..., 0], inverse.diagonal(dim1=1, dim2=2)
    jitter = problem.jitter * variance[:, SIGNAL, None]
    pushes.append((alpha.mT @ smooth)[:, 0] + jitter * a)
    traces.append(smooth.mul_(inverse).sum((1, 2)) + (jitter * own).sum(1))
    if noise is None:
        pushes += [torch.zeros_like(a)] * 3
        traces += [torch.zeros_like(loss)] * 3
    else:
        pushes.append(variance[:, SLOPE, None] * (a @ gram))
        traces.append(variance[:, SLOPE] * (flat[:, 0] @ gram.flatten()))
        for diagonal in (variance[:, SCALE, None] * noise, variance[:, NUGGET, None]):
            pushes.append(diagonal * a)
            traces.append((diagonal * own).sum(1))
    push = torch.stack(pushes, -1)
    gradient = (torch.stack(traces, -1) - (alpha * push).sum(1)) / 2
    white_push = root @ push
    if noise is None:
        white_push = white_push - whitened @ (solver @ push)
    usable = (failed == 0) & loss.isfinite() & gradient.isfinite().all(1)
    return Likelihood(
        theta=theta,
        loss=torch.where(usable, loss, torch.inf),
        gradient=gradient,
        information=white_push.mT @ white_push / 2,
        trend=trend,
        sensitivity=root.mT @ white_push,
        alpha=a,
        precision=own,
    )
