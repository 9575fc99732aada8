"""Fit k GPs to coefficients: exactly, on a summary of many inputs, or roughly."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qfgp._gp import newton
from qfgp._gp.coordinates import Coordinates
from qfgp._gp.exact import Fit, Frame, Sample, Solved, Start
from qfgp._gp.likelihood import Problem
from qfgp._gp.many import EXACT, solve_many
from qfgp._gp.stock import KernelChoice
from qfgp._tensors.ordered import middle_row

__all__ = [
    "EXACT",
    "Fit",
    "RoughFit",
    "Solved",
    "Start",
    "evidence",
    "fit_gps",
    "rough_fit",
    "solve_gps",
]


def fit_gps(*arguments: Any, **named: Any) -> Fit:
    """`solve_gps`, as a GPyTorch model."""
    return solve_gps(*arguments, **named).modelled()


def solve_gps(
    coordinates: Coordinates,
    X: Tensor,
    Y: Tensor,
    noise: Tensor | None,
    kernels: Sequence[KernelChoice],
    noise_doubt: float = 0.2,
    start: Start | None = None,
    shared: Tensor | None = None,
) -> Solved:
    """Fit one GP to each column of Y (n, k) over X (n, d).

    `kernels` is one GPyTorch kernel, or tuned ones by name, of which the likeliest is used.

    With `noise` (n, k), the variances of the observations up to a factor of about
    exp(±noise_doubt), the posterior includes the error of the trend and, for a tuned kernel, of
    the hyperparameters. Without it, this is the paper's interpolating kriging. `shared` (k, n, n)
    is the covariance of further noise, which is known. Without that, many noisy inputs are
    summarised on fewer.
    """
    data = Sample(X, Y, noise, shared)
    frame = Frame.of(coordinates, data, noise_doubt)
    if len(X) > EXACT and noise is not None and shared is None:
        return solve_many(frame, data, kernels, start)
    return frame.solve(data, kernels, start)


def evidence(
    coordinates: Coordinates,
    X: Tensor,
    Y: Tensor,
    noise: Tensor | None,
    kernel: str,
    start: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Log posteriors (k,) of rough fits to the columns of Y (n, k), in its units; and theta."""
    unit = Y.var(0).clamp(min=1e-300)
    y = ((Y - Y.mean(0)) / unit.sqrt()).T.contiguous()
    known = torch.full_like(y, 0.05) if noise is None else (noise / unit).T.contiguous()
    problem = Problem(coordinates.layout, coordinates.scale(X), y, known)
    prior = newton.make_prior(problem, 4.0 if noise is None else 1.0)
    found = newton.roughly(kernel, problem, prior, start)
    loss = newton.integrated(found) if coordinates.layout.curved else found.loss
    return -loss - len(X) * unit.log() / 2, found.theta


class RoughFit(NamedTuple):
    """Each field but `theta` has shape (n, k)."""

    fitted: Tensor
    misses: Tensor  # of each observation, predicted from the others
    variances: Tensor  # of those
    theta: Tensor


def rough_fit(
    coordinates: Coordinates,
    X: Tensor,
    Y: Tensor,
    noise: Tensor,
    shared: Tensor | None,
    start: Tensor | None = None,
) -> RoughFit:
    """A quick fit to the columns of Y (n, k), with noise as for `solve_gps`."""
    unit = Y.var(0).maximum(middle_row(noise)).clamp(min=1e-300)[:, None]
    y = ((Y - Y.mean(0)).T / unit.sqrt()).contiguous()
    common = None if shared is None else shared / unit[:, :, None]
    problem = Problem(coordinates.layout, coordinates.scale(X), y, noise.T / unit, common)
    found = newton.roughly("matern52", problem, newton.make_prior(problem, 1.0), start)
    errors = problem.diagonal(found.theta) * found.alpha
    if common is not None:
        errors = errors + (common @ found.alpha[:, :, None])[..., 0]
    errors, misses = ((one * unit.sqrt()).T for one in (errors, found.alpha / found.precision))
    return RoughFit(Y - errors, misses, (unit / found.precision).T, found.theta)
