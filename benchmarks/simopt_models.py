"""SimOpt problems with linear limits or with constraints on a second output, run as they are.

python benchmarks/simopt_models.py [--seeds 3]

Each study has SimOpt's own start and budget. Its answer is judged on fresh runs.
"""

import argparse
import os
import warnings
from functools import partial
from typing import Any

import numpy as np
from shared import machine, print_table, spread

import qfgp

os.environ.setdefault("MRG32K3A_BACKEND", "rust")
PROBLEMS = {  # each input's range, any linear limit, and the fresh runs that judge an answer
    "NETWORK-1": ((0, 1), " == 1", 100),
    "FACSIZE-1": ((0, 400), None, 20_000),
    "CONTAM-2": ((0, 1), None, 20_000),
}


def one_run(problem: Any, seed: int, **x: float) -> dict[str, float]:
    """The objective, and each stochastic constraint, whose mean must not be above zero."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution

    solution = Solution(tuple(x.values()), problem)
    streams = range(problem.model.n_rngs)
    solution.attach_rngs([MRG32k3a(s_ss_sss_index=[seed, i, 0]) for i in streams], copy=False)
    problem.simulate(solution, 1)
    margins = solution.stoch_constraints[0] if problem.n_stochastic_constraints else ()
    return {"cost": solution.objectives[0, 0]} | {f"g{i}": g for i, g in enumerate(margins)}


def run(job: tuple[str, int]) -> tuple[float, float, float, bool]:
    """The start's cost and the answer's, its worst constraint, and the study's own verdict."""
    from simopt.directory import problem_directory

    name, seed = job
    problem, (bounds, relation, fresh) = problem_directory[name](), PROBLEMS[name]
    names, simulator = (
        [f"x{j}" for j in range(problem.dim)],
        qfgp.per_run(partial(one_run, problem)),
    )
    start = dict(zip(names, problem.factors["initial_solution"], strict=True))
    limits = [" + ".join(names) + relation] if relation else []
    margins = [f"g{i}" for i in range(problem.n_stochastic_constraints)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = qfgp.optimize(
            simulator,
            qfgp.Box(dict.fromkeys(names, bounds), subject_to=limits),
            qfgp.Mean(of="cost"),
            direction="minimize",
            constraints=[qfgp.Constraint(qfgp.Mean(of=g), at_most=0) for g in margins],
            start=[start],
            max_draws=problem.factors["budget"],
            seed=seed,
        )
    before, after = simulator(start, 100, 2**31), simulator(result.params, fresh, 2**31)
    worst = max((after[g].mean() for g in margins), default=np.nan)
    return before["cost"].mean(), after["cost"].mean(), worst, result.trusted


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    parser.add_argument("--processes", type=int, default=2)
    args = parser.parse_args()
    jobs = [(name, seed) for name in args.problems for seed in range(args.seeds)]
    found = np.reshape(spread(run, jobs, args.processes), (len(args.problems), args.seeds, -1))
    rows = [
        [
            name,
            f"{own[0, 0]:.4g}",
            ", ".join(f"{cost:.4g}" for cost in own[:, 1]),
            ", ".join("–" if np.isnan(excess) else f"{excess:+.3f}" for excess in own[:, 2]),
            f"{own[:, 3].sum():.0f} of {args.seeds}",
        ]
        for name, own in zip(args.problems, found, strict=True)
    ]
    print(f"{machine()}\n")
    print_table(["Problem", "Start", "Answers", "Worst constraint (≤ 0 holds)", "Trusted"], rows)


if __name__ == "__main__":
    main()
