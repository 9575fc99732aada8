"""The likelihood of the observations, as some of the runs tell it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qfgp._inference.density import MEMBERS, Density, fit_density
from qfgp._inference.discrepancy import Discrepancy
from qfgp._inference.observations import Matched, TooFewRuns
from qfgp._inference.randoms import Randoms
from qfgp._inference.ridge import Ridge, edge_of, fit_ridge
from qfgp._inference.summaries import Summaries, squashed, summarise
from qfgp._tensors.arrays import CPU, group_rows
from qfgp._tensors.ordered import some_rows
from qfgp._tensors.resources import chunk_rows

FEWEST_RUNS = 10
_REPRESENTATIVES = 48  # of very many observations
_ATOM = 0.15  # the share of the runs that makes a value one
_TELLING = 8  # observations, over whose posterior the members are compared
_ERRORS = 2**40  # the seed of the first output's measurement errors
_TRIMS = 3  # times that the bulk of the runs is found
_LEAST_CHANCE = 1e-4  # that a run works


class Runs(NamedTuple):
    """R runs, among which those at one input are consecutive.

    Attributes:
        X: (R, d) their inputs.
        outputs: (R, T) for each observed output, with a measurement error drawn for each value. A
            run that failed has NaN.
    """

    X: Tensor
    outputs: list[Tensor]

    def take(self, rows: Tensor) -> "Runs":
        return Runs(self.X[rows], [own[rows] for own in self.outputs])

    @property
    def worked(self) -> Tensor:
        """(R,) which have every number that was observed."""
        return ~torch.cat(self.outputs, 1).isnan().any(1)

    def sizes(self, grouped: bool) -> Tensor:
        """Those of the groups that are left out together: the runs at one input, or each alone."""
        sizes = group_rows(self.X)[1].bincount()
        return sizes if grouped and len(sizes) >= FEWEST_RUNS else sizes.new_ones(len(self.X))


class Whitening(NamedTuple):
    """It gives the bulk of some runs the mean 0 and the covariance I, wherever a few others lie."""

    centre: Tensor
    matrix: Tensor

    @staticmethod
    def of(V: Tensor) -> "Whitening":
        """A direction in which the runs do not vary is stretched, so all other points are far."""
        bulk, whole = V, (V - V.mean(0)).T @ (V - V.mean(0)) / len(V)
        for _ in range(_TRIMS):
            gaps = bulk - (centre := bulk.mean(0))
            values, vectors = torch.linalg.eigh((gaps.T @ gaps / len(bulk)).lerp(whole, 0.01))
            found = Whitening(centre, vectors / (values.clamp(min=0) + 1e-12).sqrt())
            bulk = V[found(V).norm(dim=1) <= edge_of(V)]
        return found

    def __call__(self, V: Tensor) -> Tensor:
        return ((V - self.centre) @ self.matrix).clamp(-1e3, 1e3)


@dataclass(frozen=True, eq=False)
class Block:
    """The observations in which the same numbers are present.

    Attributes:
        rows: Their places among all the observations.
        steps: For each output that they have, its position and which of its steps they have.
        values: For each of those outputs, (R + c, ·) its numbers in the runs and then in these.
        density: That of their summaries; None if the runs' numbers say nothing of the inputs.
        discrepancy: None if the summaries are the numbers themselves.
    """

    rows: list[int]
    steps: list[tuple[int, np.ndarray]]
    values: list[Tensor]
    summaries: Summaries
    density: Density | None
    discrepancy: Discrepancy | None

    @cached_property
    def standing(self) -> Tensor:
        """Their summaries. Of very many, those that stand for them best, by kernel herding."""
        seen = self.summaries.numbers[-len(self.rows) :]
        if len(seen) <= _REPRESENTATIVES:
            return seen
        seen = seen[some_rows(len(seen), 2000, seen.device)]
        unit = seen / seen.std(0).clamp(min=1e-9)
        gaps = torch.cdist(unit, unit)
        kernel, chosen = (-gaps.square() / 2).exp() - gaps, []
        wanted, held = kernel.mean(1) - kernel.diagonal() / 2, torch.zeros_like(gaps[0])
        for count in range(1, _REPRESENTATIVES + 1):
            chosen.append(int((wanted - held / count).argmax()))
            held += kernel[chosen[-1]]
        return seen[chosen]

    @cached_property
    def doubt(self) -> float:
        """The variance that the fit's error gives the inputs, over that which one observation has.

        If the log likelihood is quadratic, that is the variance over the inputs of a member's
        departure from it, over twice its mean fall from its peak. The regression's error is added.
        """
        if (density := self.density) is None:
            return 0.0
        U = density.X[some_rows(len(density.X), 500, density.X.device)]
        logs = density.by_member(U, self.standing[:, None]).mean(0)
        weights = (_TELLING * (mean := logs.mean(0))).softmax(0)
        gaps = logs - mean - ((logs - mean) @ weights)[:, None]
        fall = (mean.max() - mean @ weights).clamp(min=0.25 / _TELLING)
        own = density.regression(U).doubt.clamp(max=1).mean(1) @ weights
        return float((gaps.square().mean(0) @ weights / (2 * fall) + own).clamp(max=1))

    def log_likelihood(self, U: Tensor) -> Tensor:
        if self.density is None:
            return torch.zeros_like(U[:, 0])
        logs = self.density.by_member(U, self.standing[:, None]).logsumexp(1) - math.log(MEMBERS)
        return logs.mean(0) * len(self.rows)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """It takes points in the coordinates V that it was fitted in.

    Attributes:
        runs: Those that it was fitted to, without any that failed.
        working: The regression of whether a run works, and the share that do; None if all did.
    """

    runs: Runs
    whitening: Whitening
    blocks: list[Block]
    working: tuple[Ridge, float] | None

    @property
    def count(self) -> int:
        return sum(len(one.rows) for one in self.blocks)

    @cached_property
    def power(self) -> float:
        """What each observation counts for. All share the fit's error, as in a cluster sample."""
        if self.count == 1:
            return 1.0
        doubt = sum(one.doubt * len(one.rows) for one in self.blocks)
        return 1 / (1 + (self.count - 1) * doubt / self.count)

    def chance_of_working(self, V: Tensor) -> Tensor:
        if self.working is None:
            return torch.ones_like(V[:, 0])
        ridge, share = self.working
        return (share + ridge(self.whitening(V)).mean[:, 0]).clamp(_LEAST_CHANCE, 1)

    def __call__(self, V: Tensor) -> Tensor:
        """(m,) its logarithm, up to a constant. The data came from a run that worked."""
        found = []
        for own in V.split(chunk_rows(V.device, 256)):
            logs = sum(one.log_likelihood(self.whitening(own)) for one in self.blocks)
            far = sum(one.discrepancy(own) for one in self.blocks if one.discrepancy)
            found.append(self.power * logs + far + self.chance_of_working(own).log())
        return torch.cat(found)


def runs_beside(observed: Sequence[Matched], X: Tensor, values: Sequence[np.ndarray]) -> Runs:
    """From each run's input, and each observed output's numbers (R, T) in it."""
    outputs, order = [], group_rows(X)[1].argsort(stable=True)
    for i, (one, own) in enumerate(zip(observed, values, strict=True)):
        noise = Randoms(_ERRORS + i, CPU).normal(*own.shape).numpy()
        outputs.append(torch.from_numpy(own + one.deviations(own) * noise).to(X.device))
    runs = Runs(X, outputs).take(order)
    if (count := int(runs.worked.sum())) < FEWEST_RUNS:
        raise TooFewRuns(
            f"A calibration needs {FEWEST_RUNS} runs that have all the observed values, and there "
            f"are {count} among {len(X):,}. Make more, or see why runs fail or end early."
        )
    return runs


def _has_atom(Y: Tensor) -> Tensor:
    """(k,) which columns have one value very often. It stays put, however their mean moves."""
    ranked, count = Y.sort(0).values, max(int(_ATOM * len(Y)), 1)
    return (ranked[count:] == ranked[:-count]).any(0)


def fit_likelihood(
    observed: Sequence[Matched], runs: Runs, V: Tensor, grouped: bool, updates: int
) -> Likelihood:
    """From runs with the coordinates V. If they are `grouped`, an input is left out whole."""
    worked, working = runs.worked, None
    good, whitening = runs.take(worked), Whitening.of(V[worked])
    if not worked.all():
        share = float(worked.double().mean())
        working = (
            fit_ridge(whitening(V), worked.double()[:, None] - share, runs.sizes(grouped)),
            share,
        )
    patterns: dict[bytes, list[int]] = {}
    for i, row in enumerate(~np.isnan(np.concatenate([one.seen for one in observed], 1))):
        if row.any():
            patterns.setdefault(row.tobytes(), []).append(i)
    U, sizes, blocks = whitening(V[worked]), good.sizes(grouped), []
    for rows in patterns.values():
        present = enumerate(np.flatnonzero(~np.isnan(one.seen[rows[0]])) for one in observed)
        steps = [(i, own) for i, own in present if len(own)]
        seen = (U.new_tensor(observed[i].seen[rows][:, own]) for i, own in steps)
        made = (good.outputs[i][:, own.tolist()] for i, own in steps)
        values = list(map(torch.cat, zip(made, seen, strict=True)))
        found = summarise(U, values, sizes)
        Y = (found.numbers + found.jitter)[: len(U)]
        density = (
            fit_density(U, Y, ~_has_atom(found.numbers[: len(U)]), sizes, updates)
            if Y.shape[1]
            else None
        )
        lossy = density is not None and not found.kept
        far = Discrepancy.of(V[worked], squashed(found.features), sizes) if lossy else None
        blocks.append(Block(rows, steps, values, found, density, far))
    return Likelihood(good, whitening, blocks, working)
