"""Hyperparameters and a solver for more inputs than an exact fit can afford.

A few inputs give the first hyperparameters. Then ever more are summarised on inducing inputs, and
the exact search goes on with each summary as its data, so that it sees what only many runs show.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from qfgp._gp import newton
from qfgp._gp.exact import Frame, Sample, Solved, Start
from qfgp._gp.likelihood import NUGGET, SCALE, SIGNAL
from qfgp._gp.solver import Solver
from qfgp._gp.sparse import by_size, needs, summarise_runs
from qfgp._gp.stock import GIVEN, KernelChoice
from qfgp._tensors.ordered import shuffled

EXACT = 600  # inputs, up to which a fit is exact
_FIRST = 200  # inputs of the first search
_STAGE, _LEAST_STAGE = 8, 4096  # each summary is of so many times the last one's inputs
_SEARCHED = 320  # inducing inputs of a summary that is searched on
_MOST, _MOST_NUMBERS = 2048, 3e7  # inducing inputs; numbers in the k GPs' matrices together
_LONGEST = 3.0  # a length scale at first, so that a summary hides no input's effect
_CHECKED = 3000  # runs whose held-out misses set the noise
_FINER = 4.0  # times closer than its own kernel needs, so that a summary can speak for others
Tuned = tuple[KernelChoice, Tensor]


def solve_many(
    frame: Frame, data: Sample, kernels: Sequence[KernelChoice], start: Start | None
) -> Solved:
    """As `solve_gps`."""
    (n, k), order = data.Y.shape, shuffled(len(data.X), data.X.device)
    data, sizes = data.take(order), [max(n // _STAGE, min(n, _LEAST_STAGE))]
    kernel, quick = kernels[0], start is not None and start.quick
    if start is None or start.also_cold or len(start.theta) < k:
        cold, theta = True, _first_theta(frame, data, kernel)
        sizes = [sizes[0] // _STAGE] * (sizes[0] > _STAGE * _LEAST_STAGE) + sizes
    else:
        kernel, theta = kernel if start.kernel == GIVEN else start.kernel, start.theta[:k]
        cold, kernels, sizes = False, [kernel], [] if start.held else sizes
    most = EXACT if quick else min(_MOST, int((_MOST_NUMBERS / k) ** 0.5))
    for size in sizes:
        some = data.take(torch.arange(size, device=order.device))
        summary = summarise_runs(frame.solver(kernel, theta, some), _SEARCHED, _FINER)
        logs = _noise_logs(frame, summary, some, theta[:, SCALE:])[0]
        found = _searched(frame, summary, kernels, kernel, theta)
        found = [(own, torch.cat([theta[:, :SCALE], logs], 1)) for own, theta in found]
        kernel, theta = found[0]
        if len(summary.X) == _SEARCHED and size == sizes[-1] and not quick:
            wanted = (needs(frame.solver(*one, some), _SEARCHED, _FINER) for one in found)
            if _SEARCHED in wanted:
                kernel, theta = _best_held_out(frame, some, found, most // 2)
    solver = summarise_runs(frame.solver(kernel, theta, data), most)
    factor = torch.ones_like(frame.unit)
    if isinstance(kernel, str):
        held = frame.solve(
            _as_data(solver), [kernel], Start(kernel, _plain(frame, theta), held=True)
        )
        factor = held.noise_scale / held.theta[:, SCALE].exp()
    assert solver.runs is not None
    solver = replace(solver, runs=solver.runs.take(order.argsort())).inflated(factor)
    nugget, scale = theta[:, NUGGET].exp() * frame.unit, theta[:, SCALE].exp() * factor
    return Solved(solver, theta, nugget, scale, cold)


def _first_theta(frame: Frame, data: Sample, kernel: KernelChoice) -> Tensor:
    few = data.take(_first_rows(frame, data.X))
    if not isinstance(kernel, str):
        return frame.solve(few, [kernel], None).theta
    theta = newton.likelier_mode(kernel, frame.problem(few), frame.prior, rough=True)
    theta[:, :SIGNAL].clamp_(max=math.log(_LONGEST))
    return theta


def _as_data(summary: Solver) -> Sample:
    own = summary.given(torch.arange(min(len(summary.X), _SEARCHED), device=summary.X.device))
    return Sample(own.X, own.y.T, own.noise.T, own.shared)


def _plain(frame: Frame, theta: Tensor) -> Tensor:
    """For a summary, whose noise already holds the scale and the nugget."""
    return torch.cat([theta[:, :SCALE], frame.prior.centre[SCALE:].expand(len(theta), -1)], 1)


def _searched(
    frame: Frame,
    summary: Solver,
    kernels: Sequence[KernelChoice],
    last: KernelChoice,
    theta: Tensor,
) -> list[Tuned]:
    """Each kernel with its theta, from those of the `last`; the likeliest first."""
    theta = _plain(frame, theta)
    if not isinstance(last, str):
        return [(last, frame.solve(_as_data(summary), kernels, Start(GIVEN, theta)).theta)]
    groups = [(rows, frame.select(rows).problem(_as_data(own))) for rows, own in by_size(summary)]
    found = []
    for name in dict.fromkeys([last, *map(str, kernels)]):
        theta, loss = theta.clone(), 0.0
        for rows, problem in groups:
            best = newton.roughly(name, problem, frame.prior, theta[rows])
            theta[rows], loss = best.theta, loss + float(best.loss.sum())
        found.append((loss, (name, theta)))
    return [tuned for _, tuned in sorted(found, key=lambda one: one[0])]


def _best_held_out(frame: Frame, data: Sample, found: list[Tuned], most: int) -> Tuned:
    """The same by a larger summary's misses, where a small one takes fine detail for noise."""
    scored = []
    for kernel, theta in found:
        summary = summarise_runs(frame.solver(kernel, theta, data), most, _FINER)
        logs, loss = _noise_logs(frame, summary, data, theta[:, SCALE:])
        scored.append((loss, (kernel, torch.cat([theta[:, :SCALE], logs], 1))))
    return min(scored, key=lambda one: one[0])[1]


def _first_rows(frame: Frame, X: Tensor) -> Tensor:
    """Most of them anywhere, and the rest in two neighbourhoods, which show fine detail."""
    U = frame.coordinates.scale(X)
    nearest = (U - U[-1]).square().sum(1).argsort(stable=True)
    count = _FIRST // 6
    near = (nearest[: count * step : step] for step in (max(len(X) // (8 * count), 1), 1))
    return torch.cat([torch.arange(_FIRST - 2 * count, device=X.device), *near]).unique()


def _noise_logs(frame: Frame, summary: Solver, data: Sample, logs: Tensor) -> tuple[Tensor, float]:
    """The likeliest logarithms (k, 2) of the noise's scale and the nugget, and their loss."""
    assert data.noise is not None
    rows = torch.arange(min(len(data.X), _CHECKED), device=logs.device)
    stated, unit, prior = data.noise[rows].T, frame.unit, frame.prior
    squares, own = torch.empty_like(stated), torch.empty_like(stated)
    for gps, part in by_size(summary):
        assert part.runs is not None
        runs = part.runs.take(rows)
        squares[gps], own[gps] = runs.misses.square(), runs.held_out[1].T + 1e-300
    parts = torch.stack([stated, unit[:, None].expand_as(stated)], 2)
    centre, precision = prior.centre[SCALE:], prior.precision[SCALE:]
    for _ in range(12):  # Fisher scoring
        terms = parts * logs.exp()[:, None]
        total = own + terms.sum(2)
        shares = terms / total[..., None]
        slope = ((squares / total - 1)[:, None] @ shares)[:, 0] / 2 - (logs - centre) * precision
        step = torch.linalg.solve_ex(shares.mT @ shares / 2 + precision.diag(), slope).result
        logs = (logs + step.nan_to_num().clamp(-1, 1)).clamp(
            prior.lower[SCALE:], prior.upper[SCALE:]
        )
    return logs, float((total.log() + squares / total).sum())
