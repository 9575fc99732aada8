"""The paper's maintenance protocol: 5,000 plans, 200 + 50 calls of 10^4 draws, the 40% quantile.

python -m benchmarks.paper.maintenance --keep FOLDER [--repeats 50]

Every plan is simulated once, with one seed for all or with independent ones, and the best plan of
that table is kept out of the initial design. The paper's method sees the table alone. The default
method may run a plan again, so with independent seeds its search calls the simulator.

An answer has a rank in the table, as in the paper, and a true one, from 500,000 draws on common
random lives for the 200 leading plans. The folder keeps the tables (800 MB) and finished jobs.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import qfgp
from benchmarks.common.jobs import all_points, kept, spread
from benchmarks.common.results import machine, record
from benchmarks.search.regret_problems import simulated_quantile
from qfgp.simulators import maintenance

DRAWS, P, INITIAL, ITERATIONS, LEADERS = 10_000, 0.4, 200, 50, 200
PLANS = np.random.default_rng(0).permutation(all_points(maintenance.inputs))[:5000]
ROWS = {tuple(x): row for row, x in enumerate(PLANS)}
SEEDS = {"shared": True, "independent": False}
BASES = {"paper": 5, "paper, k = 2": 2, "auto": None}


def table(keep: Path, shared: bool) -> np.ndarray:
    """(5000, DRAWS) one run of each plan."""
    file = keep / f"table {shared}.npy"
    if not file.exists():
        runs = [maintenance(x, DRAWS, 0 if shared else 1 + row) for row, x in enumerate(PLANS)]
        np.save(keep / f"part {shared}.npy", runs)
        (keep / f"part {shared}.npy").replace(file)
    return np.load(file, mmap_mode="r")


def values(keep: Path, shared: bool) -> np.ndarray:
    def work() -> list[float]:
        return np.quantile(table(keep, shared), P, axis=1, method="hazen").tolist()

    return np.array(kept(keep, ["values", shared], work))


def truth(keep: Path, row: int) -> float:
    return kept(keep, ["truth", row], partial(simulated_quantile, maintenance, (*PLANS[row],), P))


def design(keep: Path, shared: bool, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(np.argsort(-values(keep, shared))[1:])[:INITIAL]


def first_fit(keep: Path, k: int, seed: int) -> tuple[float, float]:
    """The paper's emulator's error over all plans of the shared table, and its estimate of it."""
    start = design(keep, True, seed)
    emulator = qfgp.QuantileEmulator("paper", k)
    emulator.fit(PLANS[start], table(keep, True)[start], shared_seed=True)
    lower, upper = emulator.interval(PLANS, P, confidence=0.6827)
    misses = emulator.quantile(PLANS, P) - values(keep, True)
    return np.sqrt(np.mean(misses**2)), np.sqrt(np.mean((upper - lower) ** 2)) / 2


def _search(keep: Path, method: str, shared: bool, seed: int) -> list[int]:
    """The rows of the answer, and of the plan run that is best in the table."""
    draws, start, paper = table(keep, shared), design(keep, shared, seed), method != "auto"
    study = qfgp.Study(
        qfgp.Candidates(PLANS),
        qfgp.Quantile(P),
        method="paper" if paper else "auto",
        n_initial=INITIAL,
        replications=DRAWS,
        seed=seed,
        options=qfgp.Options(n_basis=BASES[method], shared_seed=shared and not paper),
    )
    study.add(PLANS[start], draws[start])

    def from_table(x: np.ndarray, n: int, seed: int) -> np.ndarray:
        return draws[ROWS[tuple(x)]].copy()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = study.run(from_table if paper or shared else maintenance, ITERATIONS)
    run = [ROWS[tuple(trial.x)] for trial in study.trials]
    return [ROWS[tuple(result.x)], run[values(keep, shared)[run].argmax()]]


def search(job: tuple[Path, str, bool, int]) -> list[int]:
    return kept(job[0], job[1:], partial(_search, *job))


def _top(ranks: np.ndarray) -> str:
    return f"{(ranks <= 5).sum()} of {len(ranks)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=50)
    parser.add_argument("--methods", nargs="+", default=list(BASES), choices=BASES)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--keep", type=Path, required=True)
    args = parser.parse_args()
    keep = args.keep
    keep.mkdir(parents=True, exist_ok=True)
    tables = spread(partial(values, keep), list(SEEDS.values()), args.processes)
    leaders = np.argsort(-tables[0])[:LEADERS].tolist()
    true = np.array(spread(partial(truth, keep), leaders, args.processes))
    rows = []
    for (name, shared), own in zip(SEEDS.items(), tables, strict=True):
        answers = {"the table's best": [own.argmax()]}
        for method in args.methods:
            jobs = [(keep, method, shared, seed) for seed in range(args.repeats)]
            answers[method], best_run = np.transpose(spread(search, jobs, args.processes))
            if method == "paper":
                answers["paper, answering with its best run"] = best_run
        for method, found in answers.items():
            in_table = 1 + (own > own[found][:, None]).sum(1)
            in_truth = 1 + np.array([(true > truth(keep, int(row))).sum() for row in found])
            title = {"auto": "default", "paper": "paper, k = 5"}.get(method, method)
            ranks = [f"{np.median(in_truth):g}", in_truth.max()]
            rows.append([name, title, _top(in_table), _top(in_truth), *ranks])
    print(f"{machine()}\n")
    header = ["In the table's top five", "Truly in the top five", "Median true rank", "Worst"]
    record("paper maintenance", ["Seeds", "Method", *header], rows, keys=2)
    noise, gaps = np.std(tables[1][leaders] - true), true.max() - np.sort(true)[[-2, -6]]
    print(f"The second plan is {gaps[0]:.2f} behind the best, and the sixth {gaps[1]:.2f}.")
    print(f"One run's quantile has a standard deviation of {noise:.2f}.")
    for k in (5, 2):
        error, claimed = np.median([first_fit(keep, k, seed) for seed in range(5)], 0)
        print(f"With k = {k}, the first emulator errs by {error:.2f}, and claims {claimed:.2f}.")


if __name__ == "__main__":
    main()
