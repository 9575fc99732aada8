"""What each special mechanism of the quantile curves is worth, by fits and studies without it.

python -m benchmarks.accuracy.mechanisms [--count 24] [--keep FOLDER] [--only NAME ...]

Emulators may still choose a mixture of regimes, so a mechanism scores only for what that cannot do.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from scipy.stats import gmean

import qfgp
from benchmarks.accuracy.large_problems import PROBLEMS
from benchmarks.accuracy.one_mode_cases import CASES, LEVELS, make_split
from benchmarks.common.jobs import kept, spread
from benchmarks.common.results import machine, record
from benchmarks.trust.answers_problems import Problem
from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.law import Law
from qfgp._quantiles.warp import Warp

Fit = tuple[np.ndarray, Any, np.ndarray, np.ndarray]  # inputs, draws, test inputs, true quantiles
_FIRST_SEED = 3000
_FEW_DRAWS = [case for case in CASES if case[2] <= 10 and case[0] not in ("sir", "maintenance")]


def _problem(traits: tuple[str, ...], i: int, wanted: Callable[[Problem], bool] = bool) -> Problem:
    """The i-th generated problem that has one of these traits."""
    every = (Problem(seed) for seed in count(_FIRST_SEED))
    every = (one for one in every if "crashes" not in one.traits)
    return next(islice((one for one in every if one.traits & {*traits} and wanted(one)), i, None))


def _awkward(traits: tuple[str, ...], i: int) -> Fit:
    problem = _problem(traits, i)
    test, X = np.split(problem.points(100 + 20 + 10 * problem.d), [100])
    draws = [problem.simulator(x, problem.draws, seed) for seed, x in enumerate(X)]
    return X, draws, test, problem.quantile(test, LEVELS)


def _few_draws(i: int) -> Fit:
    split = make_split(_FEW_DRAWS[i % len(_FEW_DRAWS)], 100 + i, "")
    return split.X, split.draws, split.test, split.truth


def _many_inputs(i: int) -> Fit:
    return *PROBLEMS["skewed"].runs(*[(30_000, 1), (3000, 10)][i % 2], i), *PROBLEMS[
        "skewed"
    ].test()


@dataclass(frozen=True)
class Mechanism:
    """How to switch it off, the fits that it is meant for, and the traits of such studies."""

    off: Callable[[], Any]
    fit: Callable[[int], Fit] | None
    traits: tuple[str, ...] = ()
    share: float = 1.0  # of the count, for slow fits


_GAPS, _RARE = ("penalties", "gaps", "rare shocks"), ("rare shocks", "gaps")
MECHANISMS = {
    "closing gaps": Mechanism(
        partial(patch, "qfgp._laws.curves.scales.find_gaps", lambda *_: Warp()),
        partial(_awkward, _GAPS),
        _GAPS,
    ),
    "kriging an objective": Mechanism(
        partial(patch, "qfgp._laws.kriging.fit._needed", lambda *_: False), None, _RARE
    ),
    "regression tree": Mechanism(
        partial(
            patch,
            "qfgp._laws.curves.scattered.regions",
            lambda _, at, draws: [torch.arange(len(draws))],
        ),
        _many_inputs,
        share=1 / 6,
    ),
    "pilot correction": Mechanism(
        partial(patch, "qfgp._laws.curves.correction._untold", lambda pilot, *_: 0 * pilot),
        _few_draws,
    ),
    "local variance": Mechanism(
        partial(patch.object, CurveLaw, "inflation", Law.inflation),
        partial(_awkward, ("jumps", "penalties")),
        ("jumps", "penalties"),
    ),
}


def _fit(mechanism: Mechanism, i: int) -> list[float]:
    """The Wasserstein error, the bands' coverage, and the seconds."""
    assert mechanism.fit is not None
    X, draws, test, truth = mechanism.fit(i)
    start = time.perf_counter()
    emulator = qfgp.QuantileEmulator().fit(X, draws)
    seconds, (low, high) = time.perf_counter() - start, emulator.interval(test, LEVELS)
    slack = 1e-9 * np.abs(truth)
    covered = np.mean((low - slack <= truth) & (truth <= high + slack))
    return [np.abs(emulator.quantile(test, LEVELS) - truth).mean(), covered, seconds]


def _study(mechanism: Mechanism, i: int) -> list[float]:
    """The answer's true objective, signed so that more is better, and whether it is covered."""

    def wanted(one: Problem) -> bool:
        served = mechanism.fit or not isinstance(one.goal["objective"], qfgp.Quantile)
        return bool(served) and "constraints" not in one.goal

    problem = _problem(mechanism.traits, i, wanted)
    sizes = {"n_iterations": 15, "replications": problem.draws, "seed": problem.seed}
    options = qfgp.Options(common_seeds=False)
    result = qfgp.optimize(
        problem.simulator, problem.space, **problem.goal, **sizes, options=options
    )
    truth, (low, high) = (
        problem.truth(problem.goal["objective"], result.x[None])[0],
        result.interval,
    )
    slack = 1e-6 * abs(truth) + 1e-5
    sign = 1 if problem.goal["direction"] == "maximize" else -1
    return [sign * truth, float(low - slack <= truth <= high + slack)]


def work(job: tuple[str, str, int, Path | None]) -> list[list[float]]:
    """One fit's or one study's figures, with the mechanism and without it."""
    name, kind, i, folder = job
    mechanism, measure = MECHANISMS[name], {"fit": _fit, "study": _study}[kind]

    def both() -> list[list[float]]:
        found = []
        for setting in (nullcontext, mechanism.off):
            with setting(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found.append(list(map(float, measure(mechanism, i))))
        return found

    return kept(folder, job[:3], both)


def _of_fits(found: np.ndarray) -> list[str]:
    if not len(found):
        return ["–"] * 3
    ratios = gmean(found[:, 1, ::2].clip(1e-12) / found[:, 0, ::2].clip(1e-12))
    return [*(f"{one:.2f}" for one in ratios), "{:.0%} → {:.0%}".format(*found[..., 1].mean(0))]


def _of_studies(found: np.ndarray) -> list[str]:
    if not len(found):
        return ["–"] * 2
    change = found[:, 1, 0] - found[:, 0, 0]
    answers = f"{(change < 0).sum()} worse, {(change > 0).sum()} better"
    return [answers, "{:.0f} → {:.0f}".format(*found[..., 1].sum(0)) + f" of {len(found)}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=24, help="of fits, and of studies")
    parser.add_argument("--only", nargs="+", default=list(MECHANISMS), choices=MECHANISMS)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--keep", type=Path)
    args = parser.parse_args()
    jobs = [
        (name, kind, i, args.keep)
        for name in args.only
        for kind, used in (("fit", MECHANISMS[name].fit), ("study", MECHANISMS[name].traits))
        for i in range(round(args.count * MECHANISMS[name].share) if used else 0)
    ]
    found = spread(work, jobs, args.processes)

    def own(*key: str) -> np.ndarray:
        return np.array([one for job, one in zip(jobs, found, strict=True) if job[:2] == key])

    print(f"{machine()}; without each mechanism, over with it\n")
    record(
        "mechanisms",
        ["Without", "Error", "Seconds", "Bands cover", "Answers", "Answers' intervals cover"],
        ([one, *_of_fits(own(one, "fit")), *_of_studies(own(one, "study"))] for one in args.only),
    )


if __name__ == "__main__":
    main()
