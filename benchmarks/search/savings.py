"""Simulator calls and draws saved, against the paper's method and budgets.

python -m benchmarks.search.savings [--seeds 20] [--toy-seeds 30]
"""

import argparse

import numpy as np

import qfgp
from benchmarks.common.jobs import mean_and_error, simulate, spread
from benchmarks.common.results import machine, record
from benchmarks.search.regret_problems import Problem
from qfgp import simulators

TOY = Problem(simulators.toy, 0.4, 10_000, 150, 20)
MAINTENANCE = Problem(simulators.maintenance, 0.4, 10_000, 200, 50)
FLEET = Problem(simulators.fleet, 0.4, 10_000, 100, 50)
_COMMON = qfgp.Options(common_seeds=True)


def _papers(title: str, problem: Problem) -> dict[str, tuple[Problem, int, dict]]:
    """The paper's method at its own k = 5, and at others."""
    how = {"n_initial": problem.initial, "method": "paper"}
    return {
        f"{title}, paper, k = {k}": (
            problem,
            problem.iterations,
            how | {"options": qfgp.Options(n_basis=k)},
        )
        for k in (3, 5, 8)
    }


# Title: the problem, the iterations, and the study's arguments.
EXPERIMENTS = {
    "toy, 150 + 20, auto": (TOY, 20, {"n_initial": 150}),
    "toy, 150 + 20, common seeds": (TOY, 20, {"n_initial": 150, "options": _COMMON}),
    **_papers("toy, 150 + 20", TOY),
    "toy, adaptive, 200,000 draws": (TOY, None, {"replications": "adaptive", "max_draws": 200_000}),
    "maintenance, 75 + 50, auto": (MAINTENANCE, 50, {"n_initial": 75}),
    **_papers("maintenance, 200 + 50", MAINTENANCE),
    "fleet, 100 + 50, auto": (FLEET, 50, {"n_initial": 100}),
    "fleet, 150 space-filling calls": (FLEET, 0, {"n_initial": 150}),
}


def run(job: tuple[str, int]) -> tuple[np.ndarray, tuple[float, float], bool]:
    problem, iterations, arguments = EXPERIMENTS[job[0]]
    arguments = {"replications": problem.draws, "seed": job[1], **arguments}
    study = qfgp.Study(qfgp.Grid(problem.inputs), qfgp.Quantile(problem.p), **arguments)
    if problem is TOY and iterations:  # a random start, without the optimum
        rng = np.random.default_rng(job[1])
        others = problem.points[(problem.points != problem.optimum()).any(1)]
        X = rng.permutation(others)[: problem.initial]
        study.add(X, simulate(problem.simulator, X, problem.draws, rng))
    result = study.run(problem.simulator, iterations, progress=False)
    return result.x, result.interval, result.trusted


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--toy-seeds", type=int, default=30)
    parser.add_argument("--fleet-seeds", type=int, default=4)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--only", default="", help="the experiments whose titles hold this")
    args = parser.parse_args()
    rows = []
    for problem, seeds in (
        (TOY, args.toy_seeds),
        (MAINTENANCE, args.seeds),
        (FLEET, args.fleet_seeds),
    ):
        titles = [k for k, setup in EXPERIMENTS.items() if setup[0] is problem and args.only in k]
        if not (seeds and titles):
            continue
        found = spread(run, [(t, seed) for t in titles for seed in range(seeds)], args.processes)
        optimum = problem.optimum([x for x, *_ in found])
        for i, title in enumerate(titles):
            own = found[i * seeds : (i + 1) * seeds]
            regret = problem.regrets([x for x, *_ in own], optimum)
            covered = sum(problem.covers(interval, x, optimum) for x, interval, _ in own)
            totals = (regret == 0).sum(), covered, sum(trusted for *_, trusted in own)
            counts = (f"{count} of {seeds}" for count in totals)
            rows.append([title, f"{problem.truth(optimum):.4g}", mean_and_error(regret), *counts])
    print(machine(), end="\n\n")
    record(
        "savings", ["Experiment", "Optimum", "Mean regret", "Exact optimum"], [r[:4] for r in rows]
    )
    for title, *_, covered, trusted in rows:
        print(f"{title}: the interval holds the truth in {covered}, and {trusted} are trusted.")


if __name__ == "__main__":
    main()
