"""The cheapest staffing of a Ciw call centre that meets its service level, beside Ax.

python -m benchmarks.testbeds.call_centre [--seeds 20] [--methods qfgp Ax] [--keep FOLDER]

Both methods get 2,000 runs, and are judged against enumeration. With --keep, finished jobs are
kept there and not done again.
"""

import argparse
import logging
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common.jobs import kept, spread
from benchmarks.common.results import machine, record
from benchmarks.testbeds.call_centre_model import LIMIT, centre, cheapest_plan

PLANS = [p for p in product(range(1, 16), range(1, 16), ("FIFO", "LIFO")) if p[0] + p[1] <= 18]
_AX_TRIALS = 30
_CLEAR = 0.13  # of spells over the limit, where 0.1 is allowed
_MOST_RUNS = 4000


def cost(plan: Any) -> float:
    return centre(*plan, 0)["cost"]


def late_share(plan: Any) -> float:
    """The share of spells over the limit, from runs that go on until it is clear of 0.1."""
    late, runs = 0, 0
    while runs < _MOST_RUNS:
        late += sum(bool(centre(*plan, 2**31 + runs + i)["wait"] > LIMIT) for i in range(20))
        runs += 20
        if abs(late / runs - 0.1) > 4.5 * (0.09 / runs) ** 0.5:
            break
    return late / runs


def ax(seed: int) -> Any:
    """Ax's default strategy, on each call's 90% quantile with its bootstrap error.

    All its trials have the same seeds, as common random numbers.
    """
    from ax.api.client import Client
    from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

    logging.disable(logging.WARNING)
    client, rng = Client(random_seed=seed), np.random.default_rng(seed)
    teams = [RangeParameterConfig(name, (1, 15), "int") for name in ("front", "back")]
    rule = ChoiceParameterConfig("rule", ["FIFO", "LIFO"], "str", is_ordered=False)
    client.configure_experiment([*teams, rule], parameter_constraints=["front + back <= 18"])
    client.configure_optimization("-cost", [f"wait <= {LIMIT}"])
    seeds = rng.integers(2**31, size=2000 // _AX_TRIALS).tolist()
    for _ in range(_AX_TRIALS):
        ((index, plan),) = client.get_next_trials(1).items()
        runs = [centre(**plan, seed=one) for one in seeds]
        waits = np.array([run["wait"] for run in runs])
        error = np.quantile(rng.choice(waits, (200, len(waits))), 0.9, axis=1).std()
        found = {"cost": (runs[0]["cost"], 0.0), "wait": (np.quantile(waits, 0.9), error)}
        client.complete_trial(index, {k: tuple(map(float, v)) for k, v in found.items()})
    return client.get_best_parameterization()[0]


def _found(kind: str, argument: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if kind == "truth":
            return late_share(argument)
        plan = ax(argument) if kind == "Ax" else cheapest_plan(argument).params
    return [plan[name] for name in ("front", "back", "rule")]


def work(job: tuple[str, Any, Path | None]) -> Any:
    return kept(job[2], job[:2], partial(_found, *job[:2]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--methods", nargs="+", default=["qfgp", "Ax"], choices=["qfgp", "Ax"])
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--keep", type=Path)
    args = parser.parse_args()
    ranked, late = [], {}
    for plan in sorted(PLANS, key=cost):  # dearer plans than the second that serves cannot matter
        late[plan] = work(("truth", plan, args.keep))
        ranked += [plan] * (late[plan] <= 0.1)
        if len(ranked) == 2:
            break
    rows = []
    for method in args.methods:
        jobs = [(method, seed, args.keep) for seed in range(args.seeds)]
        plans = [tuple(plan) for plan in spread(work, jobs, args.processes)]
        shares = np.array([work(("truth", plan, args.keep)) for plan in plans])
        costs = np.array([cost(plan) for plan in plans])
        good = [int(((shares <= 0.1) & (costs <= cost(plan))).sum()) for plan in ranked]
        counts = [*good, (shares > 0.1).sum(), (shares > _CLEAR).sum()]
        rows.append([method, *(f"{n} of {args.seeds}" for n in counts), f"{costs.mean():.0f}"])
    print(f"{machine()}; best {[(plan, cost(plan), late[plan]) for plan in ranked]}\n")
    header = ["Best plan", "Best or second-best", "Breaks the constraint", "Clearly", "Mean cost"]
    record("call centre", ["Method", *header], rows)


if __name__ == "__main__":
    main()
