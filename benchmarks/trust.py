"""Whether a study's answer, its interval and its verdict can be believed, on awkward problems.

python benchmarks/trust.py [--first 1000] [--count 200] [--out runs.json]

Seeds below 1000 are for development; the figures in the manual come from the default ones.
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from shared import machine, print_table, spread
from trust_problems import TRAITS, Problem, of_draws

import qfgp

_ITERATIONS = 15
_CLEARLY = 3.0  # standard errors


def run(job: tuple[int, Path | None, bool]) -> dict[str, Any]:
    """One study, and what is true of its answer."""
    seed, folder, common = job
    problem, rng = Problem(seed), np.random.default_rng(seed)
    goal = problem.goal
    objective, limits = goal["objective"], goal.get("constraints", [])
    study = qfgp.Study(
        problem.space,
        replications=problem.draws,
        seed=seed,
        options=qfgp.Options(common_seeds=common),
        storage=folder and folder / f"{seed}.db",
        **goal,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = study.run(problem.simulator, _ITERATIONS)
        ranges = result.emulator.predictive.quantile(points := problem.points(60), [0.05, 0.95])
    pooled: dict[tuple[float, ...], list[float]] = {}
    for trial in study.trials:
        pooled.setdefault(tuple(trial.x), []).extend(study.draws(trial))

    def feasible(x: Any) -> bool:
        return all(problem.truth(one.objective, x) <= one.at_most for one in limits)

    def resampled(x: Any) -> np.ndarray:
        return of_draws(objective, rng.choice(pooled[x], (400, len(pooled[x]))))

    sign, answer = 1 if goal["direction"] == "maximize" else -1, tuple(result.x)
    own = {x: sign * of_draws(objective, np.array(draws)) for x, draws in pooled.items()}

    def seems_feasible(x: Any) -> bool:
        return all(of_draws(one.objective, np.array(pooled[x])) <= one.at_most for one in limits)

    ranked = sorted(own, key=lambda x: -own[x])
    best = next((x for x in ranked if seems_feasible(x) and feasible(x)), answer)
    truth, (low, high) = problem.truth(objective, result.x), result.interval
    noise = _CLEARLY * np.hypot(resampled(answer).std(), resampled(best).std())
    rounding = 1e-9 * abs(truth)
    fresh = [problem.simulator(x, 400, seed) for x in points]
    slack = 1e-9 * np.abs(ranges)
    inside = [
        np.mean((a <= y) & (y <= b))
        for y, (a, b) in zip(fresh, ranges + slack * [-1, 1], strict=True)
    ]
    own_width = np.ptp(np.quantile(resampled(answer), [0.025, 0.975]))
    return {
        "seed": seed,
        "traits": sorted(problem.traits),
        "about": f"d={problem.d} N={problem.draws} {objective.label}{' c' * len(limits)}",
        "truth": truth,
        "interval": [low, high],
        "covered": bool(low - rounding <= truth <= high + rounding),
        "far": bool(max(low - truth, truth - high) > high - low + rounding),
        "width": (high - low) / own_width if own_width > rounding else None,
        "trusted": result.trusted,
        "sure": bool(limits) and result.chance_feasible > 0.95,
        "feasible": feasible(result.x),
        "worse by draws": bool(own[best] - own[answer] > noise + rounding),
        "worse in truth": bool(sign * (problem.truth(objective, best) - truth) > noise + rounding),
        "new runs": float(np.mean(inside)),
    }


def _row(name: str, runs: list[dict[str, Any]]) -> list[object]:
    def share(values: Any) -> str:
        return f"{np.mean(list(values)):.1%}"

    sure = [not one["feasible"] for one in runs if one["sure"]]
    return [
        name,
        len(runs),
        share(one["covered"] for one in runs),
        f"{np.median([one['width'] for one in runs if one['width'] is not None]):.2f}",
        share(one["trusted"] for one in runs),
        share(one["trusted"] and one["far"] for one in runs),
        f"{sum(sure)} of {len(sure)}",
        *(
            share(one[key] for one in runs)
            for key in ("worse by draws", "worse in truth", "new runs")
        ),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--common-seeds", action="store_true", help="in blocks of calls")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--out", type=Path, help="write each run's figures here")
    parser.add_argument("--keep", type=Path, help="keep the studies here, and resume those kept")
    args = parser.parse_args()
    if args.keep:
        args.keep.mkdir(exist_ok=True)
    jobs = [(args.first + i, args.keep, args.common_seeds) for i in range(args.count)]
    runs = spread(run, jobs, args.processes)
    if args.out:
        args.out.write_text(json.dumps(runs))
    header = ["Problems", "Number", "Covered", "Width", "Trusted", "Sure and wrong"]
    header += ["Sure, yet infeasible", "Worse by draws", "Worse in truth", "New runs"]
    groups = {"all": runs} | {t: [one for one in runs if t in one["traits"]] for t in TRAITS}
    print(f"{machine()}\n")
    print_table(header, [_row(name, own) for name, own in groups.items() if own])


if __name__ == "__main__":
    main()
