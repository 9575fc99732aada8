"""Risk under an environment, beside the same study with those inputs drawn inside the simulator.

python -m benchmarks.trust.risk [--seeds 8] [--first 1000] [--keep FOLDER]

Each problem has two goals: the cheapest plan whose chance of an overflow is at most 0.001, and the
plan with the least 99% CVaR of the loss. Even seeds have 200,000 runs, and odd ones 20,000.
"""

import argparse
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import qfgp
from benchmarks.common.jobs import kept, spread
from benchmarks.common.results import machine, record
from benchmarks.trust.risk_problems import GOALS, LIMIT, OVERFLOW, PROBLEMS, WORST, Problem

_BUDGETS = (200_000, 20_000)


def _plain_error(problem: Problem, goal: str, result: qfgp.Result, truth: float) -> float:
    """The mean error at the same plan of as many runs, with the inputs drawn inside."""
    n = result.runs or result.history[-1].n
    if goal == "chance":
        found = np.random.default_rng(0).binomial(n, truth, 1000) / n
    else:
        losses = (np.sort(problem.inside(result.x, n, seed)["loss"]) for seed in range(10))
        found = np.array([one[-max(n // 100, 1) :].mean() for one in losses])
    return float(np.abs(found / truth - 1).mean())


def solve(name: str, goal: str, seed: int, inside: bool) -> dict[str, Any]:
    optimize, problem, start = qfgp.optimize, PROBLEMS[name], time.perf_counter()  # imported first
    how = {"direction": "minimize", "max_draws": _BUDGETS[seed % 2], "seed": seed, **GOALS[goal]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if inside:
            space = qfgp.Box(problem.axes)
            result = optimize(problem.inside, space, replications="adaptive", **how)
        else:
            space = qfgp.Box(problem.axes, environment=problem.laws)
            result = optimize(problem.outside, space, **how)
        value, (low, high) = result.estimate(OVERFLOW if goal == "chance" else WORST)
    seconds, truth = time.perf_counter() - start, problem.truth(result.x)
    return {
        "plain": None if inside else _plain_error(problem, goal, result, truth[goal]),
        "error": abs(value / truth[goal] - 1),
        "covered": bool(low <= truth[goal] <= high),
        "trusted": result.trusted,
        "unsafe": goal == "chance" and truth["chance"] > 1.2 * LIMIT,
        "objective": truth["cost" if goal == "chance" else goal],
        "seconds": seconds,
        "figures": [value, low, high, truth[goal]],
    }


def work(job: tuple[str, str, int, Path | None]) -> list[dict[str, Any]]:
    *case, keep = job
    return [kept(keep, ["risk", *case, way], partial(solve, *case, way)) for way in (False, True)]


def _row(name: str, pairs: list[list[dict[str, Any]]]) -> list[object]:
    def both(key: str) -> np.ndarray:
        return np.array([[one[key] for one in pair] for pair in pairs], dtype=float).T

    (covered, _), (trusted, theirs), errors = both("covered"), both("trusted"), both("error")
    return [
        name,
        len(pairs),
        f"{covered.mean():.1%}",
        f"{trusted.mean():.0%} ({theirs.mean():.0%})",
        int(trusted @ both("unsafe")[0]),
        f"{errors[0].mean():.1%}",
        f"{errors[0].mean() / errors[1].mean():.2f}",
        f"{errors[0].mean() / both('plain')[0].mean():.2f}",
        f"{np.exp(np.log(np.divide(*both('objective'))).mean()):.3f}",
        f"{np.divide(*both('seconds').sum(1)):.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--first", type=int, default=1000, help="those below are for development")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--keep", type=Path)
    args = parser.parse_args()
    cases = list(product(range(args.first, args.first + args.seeds), PROBLEMS, GOALS))
    found = spread(
        work, [(name, goal, seed, args.keep) for seed, name, goal in cases], args.processes
    )
    groups = {
        key: [pair for case, pair in zip(cases, found, strict=True) if key in case]
        for key in (*GOALS, *PROBLEMS)
    }
    header = ["Studies", "Number", "Covered", "Trusted (inside)", "Trusted and unsafe", "Error"]
    header += ["Error ÷ inside", "Error ÷ plain runs", "Objective ÷ inside", "Time ÷ inside"]
    print(f"{machine()}\n")
    record("risk", header, [_row(key, own) for key, own in ({"all": found} | groups).items()])


if __name__ == "__main__":
    main()
