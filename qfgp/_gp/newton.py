"""The search for a tuned kernel's hyperparameters: damped Newton steps for all k GPs in one batch.

Each GP has its own step and damping, and leaves the batch once it has converged. A refit that
starts from the last fit takes one to three evaluations.
"""

import math
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from qfgp._base.errors import FitError, warn
from qfgp._gp.likelihood import NUGGET, SIGNAL, SLOPE, Likelihood, Problem, likelihood
from qfgp._tensors.ordered import shuffled

_MAX_STEPS = 200
_MAX_MOVE = 1.5  # per step, in any logarithm
_BATCH_NUMBERS = 2**24  # in one (k, n, n) tensor; larger problems go a few GPs at a time
_PILOT_INPUTS = 200  # a cold search on many more inputs first runs on this many
_NO_SIGNAL = -18.0  # the logarithm of the kernel's variance in a GP that is its trend alone
_ROUGH_GAIN = 0.15
_COLD_GAIN, _WARM_GAIN = 2e-3, 5e-2  # a search ends when a step promises less log likelihood


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent normal priors on theta within hard bounds; each field has shape (p,)."""

    centre: Tensor
    precision: Tensor
    lower: Tensor
    upper: Tensor


def make_prior(problem: Problem, noise_doubt: float) -> Prior:
    """Weak priors for noisy GPs; none for interpolating ones, which use maximum likelihood.

    `noise_doubt` is the prior standard deviation of the logarithm of the noise's scale.
    """
    d, varying = problem.U.shape[1], max(problem.varying, 1)
    rows = [  # centre, standard deviation, lower and upper bound
        *[(math.log(varying) / 2, 1.2, math.log(5e-3), math.log(1e3))] * d,
        (1.0, 3.0, _NO_SIGNAL, 12.0),  # signal
        (-3.0, 3.0, -18.0, 8.0),  # slope
        (0.0, noise_doubt, -18.0, 8.0),  # scale of the noise
        (-14.0, 3.0, -23.0, 2.0),  # nugget
    ]
    centre, spread, lower, upper = problem.U.new_tensor(rows).T
    precision = spread**-2 * (problem.noise is not None)
    return Prior(centre, precision, lower, upper)


def has_signal(theta: Tensor) -> Tensor:
    """(k,) which GPs are more than their trend."""
    return theta[:, SIGNAL] > _NO_SIGNAL + 1


def _penalised(kernel: str, problem: Problem, prior: Prior, theta: Tensor) -> Likelihood:
    size = max(1, _BATCH_NUMBERS // len(problem.U) ** 2)
    batches = torch.arange(len(theta), device=theta.device).split(size)
    parts = [likelihood(kernel, problem.select(rows), theta[rows]) for rows in batches]
    plain = Likelihood(*(torch.cat([getattr(p, f.name) for p in parts]) for f in fields(parts[0])))
    offset = theta - prior.centre
    if problem.layout.curved:  # the prior has an atom at no signal
        offset[:, SIGNAL] *= has_signal(theta)
    loss, gradient = offset.square() @ prior.precision / 2, offset * prior.precision
    information = plain.information + prior.precision.diag()
    return replace(
        plain, loss=plain.loss + loss, gradient=plain.gradient + gradient, information=information
    )


def integrated(at: Likelihood) -> Tensor:
    """(k,) the loss with theta integrated out, by Laplace's method and up to a constant."""
    return (at.loss + at.information.logdet() / 2).nan_to_num(math.inf, math.inf)


def _keep_better(
    best: Likelihood, rows: Tensor, trial: Likelihood, better: Tensor | None = None
) -> Tensor:
    """Write into `best` those trials that improve on its `rows`, and say which they are."""
    better = trial.loss < best.loss[rows] if better is None else better
    for field in fields(best):
        getattr(best, field.name)[rows[better]] = getattr(trial, field.name)[better]
    return better


def _newton_step(at: Likelihood, prior: Prior, damping: Tensor) -> Tensor:
    pinned = ((at.theta <= prior.lower) & (at.gradient > 0)) | (
        (at.theta >= prior.upper) & (at.gradient < 0)
    )
    free = (~pinned).double()
    matrix = at.information * free[:, :, None] * free[:, None, :]
    matrix = matrix + torch.diag_embed(damping[:, None].expand_as(free))
    step = -torch.linalg.solve_ex(matrix, at.gradient * free).result
    return step * (_MAX_MOVE / step.abs().amax(1, keepdim=True)).clamp(max=1)


def _descend(kernel: str, problem: Problem, prior: Prior, theta: Tensor, gain: float) -> Likelihood:
    best = _penalised(kernel, problem, prior, theta.clamp(prior.lower, prior.upper))
    damping = torch.full_like(best.loss, 0.1)
    for _ in range(_MAX_STEPS):
        step = _newton_step(best, prior, damping)
        promise = -(best.gradient * step).sum(1)
        rows = ((promise > 2 * gain) & best.loss.isfinite()).nonzero()[:, 0]
        if not len(rows):
            return best
        moved = (best.theta + step)[rows].clamp(prior.lower, prior.upper)
        trial = _penalised(kernel, problem.select(rows), prior, moved)
        delivered = (best.loss[rows] - trial.loss) / promise[rows]
        better = _keep_better(best, rows, trial)
        now = damping[rows]
        relaxed = torch.where(delivered > 0.25, (now / 3).clamp(min=1e-3), now * 3)
        damping[rows] = torch.where(better, relaxed, (now * 6).clamp(min=1))
    warn(
        f"The search for hyperparameters had not converged after {_MAX_STEPS} steps; the best "
        "ones found are used. Check the emulator with validate()."
    )
    return best


def likelier_mode(kernel: str, problem: Problem, prior: Prior, rough: bool = False) -> Tensor:
    """Theta from the better of two starts: the likelihood often has a smooth and a rough mode."""
    k, gain = len(problem.y), _ROUGH_GAIN if rough else _WARM_GAIN
    starts = prior.centre.repeat(2, k, 1)
    starts[1, :, :SIGNAL] -= math.log(5)
    outputs = torch.arange(k, device=problem.U.device)
    both = _descend(kernel, problem.select(outputs.repeat(2)), prior, starts.flatten(0, 1), gain)
    return both.theta[outputs + k * (both.loss[k:] < both.loss[:k] - gain)]


def _cold(kernel: str, problem: Problem, prior: Prior) -> Likelihood:
    if (n := len(problem.U)) > 1.5 * _PILOT_INPUTS:
        rows = shuffled(n, problem.U.device)[:_PILOT_INPUTS]
        pilot = _cold(kernel, problem.given(rows), prior)
        return _descend(kernel, problem, prior, pilot.theta, _WARM_GAIN)
    return _descend(kernel, problem, prior, likelier_mode(kernel, problem, prior), _COLD_GAIN)


def _or_bare(
    kernel: str, problem: Problem, prior: Prior, best: Likelihood, gain: float
) -> Likelihood:
    """`best`, but with a curved trend alone for each GP in which the data favour that.

    This is the test for lack of fit of a response surface, made by a Bayes factor. Without it, the
    many length scales of a needless kernel would fit the noise.
    """
    if problem.layout.curved:
        theta = prior.centre.repeat(len(problem.y), 1)
        theta[:, SIGNAL], theta[:, SLOPE] = _NO_SIGNAL, 0.0
        bare = _descend(kernel, problem, prior, theta, gain)
        rows = torch.arange(len(theta), device=theta.device)
        _keep_better(best, rows, bare, integrated(bare) < integrated(best))
    return best


def roughly(kernel: str, problem: Problem, prior: Prior, start: Tensor | None) -> Likelihood:
    """A quick search from one start, to within about one unit of log likelihood."""
    cold = start is None
    if start is None:
        start = prior.centre.repeat(len(problem.y), 1)
        start[:, :SIGNAL] -= math.log(2)
        start[:, NUGGET] = -6.0  # from where the search can still find a rough response
    found = _descend(kernel, problem, prior, start, _ROUGH_GAIN)
    return _or_bare(kernel, problem, prior, found, _ROUGH_GAIN) if cold else found


def search(
    kernel: str, problem: Problem, prior: Prior, start: Tensor | None, cold: bool, held: bool
) -> Likelihood:
    """Find the best theta from `start`, from the standard starts (`cold`), or from both.

    A start that is `held`, and has a row for each GP, is only evaluated.
    """
    k = len(problem.y)
    best = None
    if start is not None:
        gain = math.inf if held and len(start) == k else _WARM_GAIN
        start = torch.cat([start, prior.centre.expand(k, -1)])[:k]
        best = _descend(kernel, problem, prior, start, gain)
    if best is None:
        best = _cold(kernel, problem, prior)
    elif cold or not best.loss.isfinite().all():
        _keep_better(best, torch.arange(k, device=problem.U.device), _cold(kernel, problem, prior))
    if cold:
        best = _or_bare(kernel, problem, prior, best, _COLD_GAIN)
    if not best.loss.isfinite().all():
        failed = (~best.loss.isfinite()).nonzero()[:, 0].add(1).tolist()
        raise FitError(
            f"The likelihood of coefficients {failed} is not finite at any starting point. "
            "Check the draws for extreme values, or emulate a transform such as their logarithm."
        )
    return best
