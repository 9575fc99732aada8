"""The search for the hyperparameters of a user's kernel, by autograd and L-BFGS-B.

theta holds the kernel's raw parameters, then the four logarithms of `likelihood`. The priors on
those four are the tuned kernels' own; the kernel brings its priors and constraints with it.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from qfgp._base.errors import FitError
from qfgp._gp.likelihood import LEVEL, NUGGET, SIGNAL, SLOPE, Problem
from qfgp._gp.newton import Prior
from qfgp._gp.stock import Kernel, matrix, parameters_of, with_parameters
from qfgp._tensors.ordered import shuffled

_MAX_STEPS = 100
_SCAN_INPUTS = 120  # the scan of lengths looks at no more
_SCAN_NUGGET = math.log(0.1)  # so loose a fit lets a length that is nearly right show itself
_SCAN_SLACK = 2.0  # of log likelihood; a long length scale lies on a plateau that traps a search
_LENGTH_DOUBT = 2.0  # prior deviation of a length's logarithm, about where its search starts
_LENGTHS = ("raw_period_length", "raw_lengthscale")
_UNUSABLE = 1e12


@dataclass(frozen=True, eq=False)
class Found:
    """The best theta (k, p), and the plug-in trend (k, t) that goes with it."""

    theta: Tensor
    trend: Tensor


class _Loss:
    """One GP's negative log posterior, at its kernel's present parameters."""

    def __init__(self, kernel: Kernel, X: Tensor, problem: Problem, prior: Prior) -> None:
        self.kernel, self.X, self.problem, self.prior = kernel, X, problem, prior
        self.H = problem.layout.regressors(problem.U)
        self.trend = torch.zeros_like(self.H[0])

    def __call__(self, logs: Tensor) -> Tensor:
        problem, H, y = self.problem, self.H, self.problem.y.T
        K = logs[SIGNAL].exp() * matrix(self.kernel, self.X, self.X)
        if problem.noise is not None:
            K = K + logs[SLOPE].exp() * H[:, 1:] @ H[:, 1:].T + LEVEL
        if problem.shared is not None:
            K = K + problem.shared[0]
        factor, failed = torch.linalg.cholesky_ex(K + problem.diagonal(logs[None])[0].diag())
        if failed:
            return logs.new_full((), torch.inf)
        if problem.noise is None:  # at the best trend, its own gradient is zero
            with torch.no_grad():
                white = torch.linalg.solve_triangular(factor, torch.cat([y, H], 1), upper=False)
                self.trend = torch.linalg.pinv(white[:, 1:]) @ white[:, 0]
        white = torch.linalg.solve_triangular(factor, y - H @ self.trend[:, None], upper=False)
        loss = white.square().sum() / 2 + factor.diagonal().log().sum()
        for _, module, prior, value_of, _ in self.kernel.named_priors():
            loss = loss - prior.log_prob(value_of(module)).sum()
        offset = logs - self.prior.centre[SIGNAL:]
        return (loss + offset.square() @ self.prior.precision[SIGNAL:] / 2).nan_to_num(torch.inf)


def _log_lengths(kernel: Kernel) -> Tensor:
    """The logarithms of the kernel's periods and length scales."""
    found = [
        (raw if constraint is None else constraint.transform(raw)).flatten().log()
        for name, raw, constraint in kernel.named_parameters_and_constraints()
        if name.endswith(_LENGTHS)
    ]
    return torch.cat(found) if found else torch.zeros(0)


def _descend(loss: _Loss, logs: Tensor) -> tuple[float, Tensor]:
    """The least loss from this start, and its theta. Parameters without a gradient are held."""
    logs = logs.clone().requires_grad_()
    free = [p for p in loss.kernel.parameters() if p.requires_grad] + [logs]
    best = math.inf, torch.cat([parameters_of(loss.kernel).to(logs.device), logs.detach()])

    anchor = _log_lengths(loss.kernel).detach()

    def value_and_gradient(vector: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        torch.nn.utils.vector_to_parameters(logs.new_tensor(vector), free)
        value = (
            loss(logs) + ((_log_lengths(loss.kernel) - anchor) / _LENGTH_DOUBT).square().sum() / 2
        )
        if not value.isfinite():
            return _UNUSABLE, np.zeros_like(vector)
        if (height := float(value.detach())) < best[0]:
            best = height, torch.cat([parameters_of(loss.kernel).to(logs.device), logs.detach()])
        slopes = torch.autograd.grad(value, free, materialize_grads=True)
        return height, torch.cat([s.flatten() for s in slopes]).nan_to_num().cpu().numpy()

    first = torch.nn.utils.parameters_to_vector(free).detach().cpu().numpy()
    ends = torch.stack([loss.prior.lower, loss.prior.upper], 1)[SIGNAL:].tolist()
    bounds = [(None, None)] * (len(first) - len(ends)) + ends
    with torch.enable_grad():
        options = {"maxiter": _MAX_STEPS, "ftol": 1e-6}
        minimize(value_and_gradient, first, jac=True, bounds=bounds, options=options)
    return best


@torch.no_grad()
def _scan_lengths(loss: _Loss, logs: Tensor) -> None:
    """Move each period and length scale of the kernel to the likeliest that the inputs resolve.

    A kernel's defaults know nothing of the user's units, and the likelihood of a period has many
    peaks, about one reciprocal range apart in frequency.
    """
    ranges = loss.X.amax(0) - loss.X.amin(0)
    ranges = ranges[ranges > 0]
    shortest, longest = float(ranges.min()), float(ranges.max())
    count = len(loss.X)
    cycles = torch.arange(2, 2 * count, dtype=torch.float64) / 4
    scales = torch.logspace(math.log10(shortest / count), math.log10(3 * longest), 16).double()
    periods = (ranges.unique().cpu()[:, None] / cycles).flatten()
    for ending, lengths, slack in zip(_LENGTHS, (periods, scales), (0, _SCAN_SLACK), strict=True):
        for name, raw, constraint in loss.kernel.named_parameters_and_constraints():
            if not name.endswith(ending) or not raw.requires_grad:
                continue
            for place in range(raw.numel()):
                tried = [raw.detach().clone()]
                for length in lengths.tolist():
                    wanted = torch.full_like(raw, length)
                    value = wanted if constraint is None else constraint.inverse_transform(wanted)
                    if value.view(-1)[place].isfinite():
                        tried.append(tried[0].clone())
                        tried[-1].view(-1)[place] = value.view(-1)[place]
                heights = []
                for value in tried:
                    raw.copy_(value)
                    heights.append(float(loss(logs)))
                good = [v for v, h in zip(tried, heights, strict=True) if h <= min(heights) + slack]
                raw.copy_(min(good, key=lambda value: float(value.view(-1)[place])))


def search(
    kernel: Kernel, X: Tensor, problem: Problem, prior: Prior, start: Tensor | None, cold: bool
) -> Found:
    """Find each GP's theta from `start`, from the kernel as given and scanned, or from both."""
    device, thetas, trends = X.device, [], []
    rows = shuffled(len(X), device)[:_SCAN_INPUTS]
    for j in range(len(problem.y)):
        own = problem.select(torch.tensor([j], device=device))
        starts = []
        if start is not None and j < len(start):
            starts.append((with_parameters(kernel, start[j, :SIGNAL], device), start[j, SIGNAL:]))
        if cold or not starts:
            given, scanned = (with_parameters(kernel, None, device) for _ in range(2))
            logs = prior.centre[SIGNAL:].clone()
            with torch.no_grad():  # a signal that gives the data's variance, whatever the kernel's
                size = matrix(given, X[rows], X[rows]).diagonal().mean().clamp(min=1e-300)
            logs[SIGNAL], logs[NUGGET] = -size.log(), _SCAN_NUGGET
            loose = own.given(rows).loosened()
            _scan_lengths(_Loss(scanned, X[rows], loose, prior), logs)
            starts += [(given, logs), (scanned, logs)]
        ends = [_descend(_Loss(copy, X, own, prior), logs) for copy, logs in starts]
        height, theta = min(ends, key=lambda end: end[0])
        if not math.isfinite(height):
            raise FitError(
                f"The likelihood of coefficient {j + 1} is not finite with this kernel. Check that "
                "it is positive definite on these inputs, and that its parameters suit their units."
            )
        final = _Loss(with_parameters(kernel, theta[:SIGNAL], device), X, own, prior)
        with torch.no_grad():
            final(theta[SIGNAL:])
        thetas.append(theta)
        trends.append(final.trend)
    return Found(torch.stack(thetas), torch.stack(trends))
