"""Constraints, Pareto sets and robust optimisation, beside plain sampling at the same budget.

python -m benchmarks.search.goals [--seeds 20]

The peer spends all its calls on a space-filling design and answers from the same emulator, so the
difference is what the search adds. Truth is by enumeration of the risky problem's grid.
"""

import argparse
from functools import partial

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning

import qfgp
from benchmarks.common.jobs import all_points, mean_and_error, spread
from benchmarks.common.results import machine, record
from qfgp.simulators import risky

INITIAL, ITERATIONS, DRAWS = 24, 32, 1000
POINTS = all_points(risky.inputs)
ENVIRONMENT = {0.2: 0.5, 0.45: 0.2, 0.7: 0.3}  # the law of x2, where it cannot be chosen


def constrained_loss(floor: float, result: qfgp.Result) -> float:
    """Regret in the median, plus any shortfall of the 5% quantile below its floor."""
    low, median = risky.quantile(POINTS, [0.05, 0.5]).T
    own_low, own_median = risky.quantile([result.x], [0.05, 0.5])[0]
    return max(median[low >= floor].max() - own_median, 0) + max(floor - own_low, 0)


def pareto_loss(result: qfgp.Result) -> float:
    """The share of the true front's hypervolume that the set misses."""
    truth = torch.from_numpy(risky.quantile(POINTS, [0.05, 0.5]))
    found = torch.from_numpy(risky.quantile([choice.x for choice in result.pareto], [0.05, 0.5]))
    ends = truth[truth.argmax(0)]
    reference = ends.amin(0) - 0.1 * (ends.amax(0) - ends.amin(0))
    volumes = [DominatedPartitioning(reference, Y).compute_hypervolume() for Y in (found, truth)]
    return float(1 - volumes[0] / volumes[1])


def robust_loss(result: qfgp.Result) -> float:
    """Regret in the 5% quantile of the mixed distribution."""
    levels = (np.arange(20_000) + 0.5) / 20_000
    weights = np.repeat(list(ENVIRONMENT.values()), len(levels))

    def mixed(x1: float) -> float:
        values = risky.quantile([[x1, x2] for x2 in ENVIRONMENT], levels).ravel()
        return float(np.quantile(values, 0.05, weights=weights, method="inverted_cdf"))

    return max(map(mixed, risky.inputs["x1"])) - mixed(result.x[0])


GRID, TAIL, MEDIAN = qfgp.Grid(risky.inputs), qfgp.Quantile(0.05), qfgp.Quantile(0.5)
ROBUST = qfgp.Grid({"x1": risky.inputs["x1"]}, environment={"x2": ENVIRONMENT})
GOALS = {
    # At 0.1 the best hill is feasible at its top alone, and by a tenth of one call's noise;
    # at 0.08, by half of it.
    **{
        f"Best median with the 5% quantile ≥ {floor}: regret plus shortfall": (
            (GRID, MEDIAN, [qfgp.Constraint(TAIL, at_least=floor)], 1),
            partial(constrained_loss, floor),
        )
        for floor in (0, 0.08, 0.1)
    },
    "Pareto set of both: hypervolume missed": ((GRID, [TAIL, MEDIAN], [], 1), pareto_loss),
    "5% quantile with x2 random, half the calls: regret": ((ROBUST, TAIL, [], 2), robust_loss),
}


def run(job: tuple[str, bool, int]) -> float:
    (space, objective, constraints, divisor), loss = GOALS[job[0]]
    iterations = ITERATIONS // divisor * job[1]
    result = qfgp.optimize(
        risky,
        space,
        objective,
        constraints=constraints,
        n_initial=(INITIAL + ITERATIONS) // divisor - iterations,
        n_iterations=iterations,
        replications=DRAWS,
        seed=job[2],
        progress=False,
    )
    return loss(result)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--processes", type=int, default=2)
    args = parser.parse_args()
    seeds = range(args.seeds)
    jobs = [(goal, search, seed) for goal in GOALS for search in (True, False) for seed in seeds]
    losses = np.reshape(spread(run, jobs, args.processes), (len(GOALS), 2, -1))
    print(f"{machine()}; {args.seeds} seeds; {INITIAL} + {ITERATIONS} calls of {DRAWS} draws\n")
    rows = [[goal, *map(mean_and_error, both)] for goal, both in zip(GOALS, losses, strict=True)]
    record("goals", ["Goal", "qfgp", "Sampling"], rows)


if __name__ == "__main__":
    main()
