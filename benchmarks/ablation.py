"""What each part and constant of the search policy is worth: the regret without it, or changed.

python benchmarks/ablation.py [--seeds 5] [--keep FOLDER]

Every variant has the same seeds, which `testbed.py` does not use.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from regret_problems import HARTMANN
from scipy import stats
from shared import kept, machine, print_table, spread
from testbed_problems import PROBLEMS as SIMOPT

import qfgp
from qfgp._search import policy
from qfgp._search.sight import Sight

DEFAULT = policy.Policy()
_CENTRE, _WEIGHTS = np.linspace(0.25, 0.75, 8), np.geomspace(0.3, 3, 8)


def _budget(**fields: Any) -> policy.Policy:
    return replace(DEFAULT, budget=replace(DEFAULT.budget, **fields))


VARIANTS = {
    "default": DEFAULT,
    "no common seeds": DEFAULT,
    "no local models": replace(DEFAULT, local=False),
    "no closing in": replace(DEFAULT, wide=None),
    "no look-ahead": replace(DEFAULT, sight=None),
    "no lines": replace(DEFAULT, sight=Sight(reaches=())),
    "no anchor": replace(DEFAULT, sight=Sight(anchored=False)),
    "no QFEI once settled": replace(DEFAULT, sight=Sight(settled=1e-12)),
    "no final calls": _budget(finals=0),
    "equal calls": _budget(growth=1.001),
    "a quarter for the design": _budget(initial=0.25),
    "half the calls": _budget(calls=20, calls_per_input=3.5),
    "blocks 12 longer": replace(DEFAULT, block=15),
    "smaller local models": replace(DEFAULT, fewest=1),
    "narrower local boxes": replace(DEFAULT, width=0.5),
    "no margin for local models": replace(DEFAULT, margin=0.0),
    "five small parts left out": replace(
        _budget(growth=1.001), wide=None, margin=0.0, sight=Sight(reaches=(), settled=1e-12)
    ),
}


@dataclass(frozen=True)
class Problem:
    """A study for a seed and options, its simulator, and an answer's loss with any known least."""

    study: Callable[..., qfgp.Study]
    simulator: Callable[..., Any]
    loss: Callable[[np.ndarray], float]
    least: float | None = None


def _bowl(x: np.ndarray) -> float:
    """Steep far out, with a kink at the bottom."""
    gap = x - _CENTRE
    return float(3 * _WEIGHTS @ (gap**2 * (1 + 8 * gap**2)) + np.abs(gap[:3]).sum())


def _bowl_run(seed: int, **x: float) -> float:
    rng, unit = np.random.default_rng(seed), np.array(list(x.values())) / _BOWL_RANGES
    return _bowl(unit) + rng.normal() + 0.7 * rng.normal(size=8) @ unit


def _hills_run(seed: int, **x: float) -> float:
    return float(HARTMANN(np.array(list(x.values())), 1, seed)[0])


def _stock_run(a: float, b: float, seed: int) -> dict[str, float]:
    demand = np.random.default_rng(seed).normal(size=2)
    return {"cost": a + 2 * b, "short": float(demand[0] > a or demand[1] > b)}


def _stock_loss(x: np.ndarray) -> float:
    short = 1 - stats.norm.cdf(x).prod()
    return float(x[0] + 2 * x[1]) * (1 + 10 * max(short - 0.1, 0))


def _simopt(name: str) -> Problem:
    one = SIMOPT[name]
    return Problem(one.study, one.one_run, lambda x: one.loss(*one.judged(x)))


def _study(bounds: dict, objective: Any, draws: int, **more: Any) -> Callable[..., qfgp.Study]:
    return lambda seed, **given: qfgp.Study(
        qfgp.Box(bounds), objective, max_draws=draws, seed=seed, **more, **given
    )


_BOWL_RANGES = np.array([1, 30] * 4)
_SHORT = qfgp.Constraint(qfgp.Mean(of="short"), at_most=0.1)
PROBLEMS = {
    **{name: _simopt(name) for name in ("CNTNEWS-1", "SSCONT-1", "IRONORECONT-1")},
    "mixed bowl": Problem(
        _study(
            {f"x{j}": range(31) if j % 2 else (0, 1) for j in range(8)},
            qfgp.Mean(),
            3000,
            direction="minimize",
        ),
        _bowl_run,
        lambda x: _bowl(x / _BOWL_RANGES),
        _bowl(np.where(_BOWL_RANGES > 1, (30 * _CENTRE).round() / 30, _CENTRE)),
    ),
    "hills 10%": Problem(
        _study(dict.fromkeys("abc", (0, 1)), qfgp.Quantile(0.1), 3000),
        _hills_run,
        lambda x: -float(HARTMANN.quantile(x[None], 0.1)[0]),
    ),
    "limited stock": Problem(
        _study(
            dict.fromkeys("ab", (0, 4)),
            qfgp.Mean(of="cost"),
            5000,
            direction="minimize",
            constraints=[_SHORT],
        ),
        _stock_run,
        _stock_loss,
    ),
}


def _loss(name: str, variant: str, seed: int) -> float:
    problem, policy.POLICIES["auto"] = PROBLEMS[name], VARIANTS[variant]
    options = qfgp.Options(common_seeds=variant != "no common seeds")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = problem.study(seed, options=options).run(qfgp.per_run(problem.simulator))
    return problem.loss(result.x)


def work(job: tuple[str, str, int, Path | None]) -> float:
    return kept(job[3], job[:3], partial(_loss, *job[:3]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    parser.add_argument("--variants", nargs="+", default=list(VARIANTS), choices=VARIANTS)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--keep", type=Path)
    args = parser.parse_args()
    variants = list(dict.fromkeys(["default", *args.variants]))
    jobs = [
        (name, variant, args.first + seed, args.keep)
        for seed in range(args.seeds)
        for variant in variants
        for name in PROBLEMS
    ]
    losses = np.reshape(spread(work, jobs, args.processes), (args.seeds, len(variants), -1))
    seen = losses.min((0, 1))
    least = [own if one.least is None else one.least for one, own in zip(PROBLEMS.values(), seen)]  # noqa: B905
    regrets = losses - least
    ratios = regrets.mean(0) / regrets[:, 0].mean(0)
    again = regrets[np.random.default_rng(0).integers(args.seeds, size=(1000, args.seeds))].mean(1)
    logs = np.log(again.clip(1e-12) / again[:, :1].clip(1e-12)).mean(2)
    ends = np.exp(np.quantile(logs, [0.05, 0.95], axis=0)).T
    rows = [
        [name, *(f"{r:.2g}" for r in own), f"{stats.gmean(own):.2f}", f"{low:.2f} to {high:.2f}"]
        for name, own, (low, high) in zip(variants, ratios, ends, strict=True)
    ]
    rows[0] = ["default: regret", *(f"{r:.2g}" for r in regrets[:, 0].mean(0)), "", ""]
    print(f"{machine()}; {args.seeds} seeds; mean regret over the default's\n")
    print_table(["Variant", *PROBLEMS, "Geometric mean", "90% interval"], rows)


if __name__ == "__main__":
    main()
