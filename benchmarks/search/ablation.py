"""What each part of the search is worth: the regret without it.

python -m benchmarks.search.ablation [--seeds 20] [--keep FOLDER]

Every variant has the same seeds, which `simopt_search.py` does not use.
"""

import argparse
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import stats

import qfgp
from benchmarks.common.jobs import kept, spread
from benchmarks.common.results import machine, record
from benchmarks.search import hard_kinds
from benchmarks.search.regret_problems import HARTMANN
from benchmarks.testbeds.simopt_problems import PROBLEMS as SIMOPT
from qfgp._acquisition.qfei import QFEI
from qfgp._search.settings import Settings

_CENTRE, _WEIGHTS = np.linspace(0.25, 0.75, 8), np.geomspace(0.3, 3, 8)


def _without(name: str, value: Any = lambda *_: None) -> Callable[[], Any]:
    return partial(patch, f"qfgp.{name}", value)


VARIANTS: dict[str, Callable[[], Any]] = {
    "default": nullcontext,
    "no common seeds": nullcontext,
    "no trust region": _without("_optimum.position.choose_region"),
    "no knowledge gradient": _without(
        "_optimum.gradient.knowledge_gradient", lambda _, rivals, X, *more: 0 * X[:, 0]
    ),
    "no candidates on lines": _without("_optimum.gradient._REACHES", (1,)),
    "no anchor": partial(patch.object, QFEI, "anchored", lambda self, X: self),
    "no quadratic trend": partial(patch.object, Settings, "is_wide", False),
    "no locating of a peak": _without("_optimum.search.locate_peak"),
    "no exploring": _without("_optimum.search._explore"),
    "no cliff as a regime": _without("_optimum.position.beyond_cliff", lambda *_: set()),
    "no closing calls": partial(patch.object, Settings, "confirms", False),
}
# These parts need many inputs. On the other problems the default stands for the variant.
_ONLY = dict.fromkeys(["no quadratic trend", "no locating of a peak"], ("mixed bowl", "noisy bowl"))


@dataclass(frozen=True)
class Problem:
    """A study for a seed and options, its simulator, and an answer's loss with any known least.

    The simulator makes one run, unless it is a `batch` one.
    """

    study: Callable[..., qfgp.Study]
    simulator: Callable[..., Any]
    loss: Callable[[np.ndarray], float]
    least: float | None = None
    batch: bool = False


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


def _overload(x: np.ndarray) -> float:
    """Past its capacity the cost is a penalty. The least is 1."""
    a, b = x
    return 4 * a - 5 * b + (1 / (a - b / 2) if a > b / 2 + 1e-6 else 1e6)


def _overload_run(a: float, b: float, seed: int) -> float:
    cost, rng = _overload(np.array([a, b])), np.random.default_rng([seed, int(1e9 * a)])
    return cost + 0.03 * max(10, cost) * rng.normal()


def _cusp(x: np.ndarray) -> float:
    return float(np.abs(x - [0.3, 0.6, 0.45]).sum() ** 0.5)


def _valleys(x: np.ndarray) -> float:
    """A wide one with its bottom at 0.3, and a narrow one that goes down to about 0."""
    return float(
        1 - 0.7 * np.exp(-((x[0] - 0.25) ** 2) / 0.08) - np.exp(-((x[0] - 0.85) ** 2) / 0.002)
    )


def _forrester(x: np.ndarray) -> float:
    """Its lower valley reaches -6.02, and the other -0.99."""
    return float((6 * x[0] - 2) ** 2 * np.sin(12 * x[0] - 4))


def _forrester_runs(x: np.ndarray, n: int, seed: int) -> np.ndarray:
    return _forrester(x) + 0.1 * np.random.default_rng(seed).normal(size=n)


def _with_own_noise(loss: Callable[[np.ndarray], float], deviation: float) -> Callable[..., float]:
    def run(seed: int, **x: float) -> float:
        point = np.array([*x.values()])
        noise = np.random.default_rng([seed, int(1e9 * point[0])]).normal(0, deviation)
        return loss(point) + noise

    return run


def _simopt(name: str) -> Problem:
    one = SIMOPT[name]
    return Problem(one.study, one.one_run, lambda x: one.loss(*one.judged(x)))


def _study(bounds: dict, objective: Any, draws: int, **more: Any) -> Callable[..., qfgp.Study]:
    return lambda seed, **given: qfgp.Study(
        qfgp.Box(bounds), objective, max_draws=draws, seed=seed, **more, **given
    )


_BOWL_RANGES = np.array([1, 30] * 4)
_NOISY = hard_kinds.Bowl(10, 600, 0.0, seed=0)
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
    "noisy bowl": Problem(
        _study({f"x{j}": (0, 1) for j in range(10)}, qfgp.Mean(), 600, direction="minimize"),
        lambda seed, **x: _NOISY.run(np.array([*x.values()]), seed),
        _NOISY.regret,
        0.0,
    ),
    "overload": Problem(
        _study({"a": (0, 2), "b": (0, 1)}, qfgp.Mean(), 1500, direction="minimize"),
        _overload_run,
        _overload,
        1.0,
    ),
    "cusp": Problem(
        _study(dict.fromkeys("abc", (0, 1)), qfgp.Mean(), 3000, direction="minimize"),
        _with_own_noise(_cusp, 0.02),
        _cusp,
        0.0,
    ),
    "two valleys": Problem(
        _study({"a": (0, 1)}, qfgp.Mean(), 150, direction="minimize"),
        _with_own_noise(_valleys, 0.01),
        _valleys,
    ),
    "28 runs": Problem(
        _study(
            {"a": (0, 1)},
            qfgp.Mean(),
            28,
            direction="minimize",
            replications=1,
            n_initial=3,
            start=[{"a": 0.0}, {"a": 0.5}, {"a": 1.0}],
        ),
        _forrester_runs,
        _forrester,
        -6.02074,
        batch=True,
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
    problem = PROBLEMS[name]
    options = qfgp.Options(common_seeds=False) if variant == "no common seeds" else qfgp.Options()
    simulator = problem.simulator if problem.batch else qfgp.per_run(problem.simulator)
    with VARIANTS[variant](), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = problem.study(seed, options=options).run(simulator)
    return problem.loss(result.x)


def work(job: tuple[str, str, int, Path | None]) -> float:
    return kept(job[3], job[:3], partial(_loss, *job[:3]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=300, help="the first seed")
    parser.add_argument("--variants", nargs="+", default=list(VARIANTS), choices=VARIANTS)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--keep", type=Path)
    args = parser.parse_args()
    variants = list(dict.fromkeys(["default", *args.variants]))
    cases = [
        (name, variant if name in _ONLY.get(variant, PROBLEMS) else "default", args.first + seed)
        for seed in range(args.seeds)
        for variant in variants
        for name in PROBLEMS
    ]
    jobs = list(dict.fromkeys(cases))
    found = spread(work, [(*job, args.keep) for job in jobs], args.processes)
    losses = np.reshape([found[jobs.index(one)] for one in cases], (args.seeds, len(variants), -1))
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
    record("ablation", ["Variant", *PROBLEMS, "Geometric mean", "90% interval"], rows)


if __name__ == "__main__":
    main()
