"""The paper's experiments on its toy, with method="paper", and its figures beside ours.

python -m benchmarks.paper.toy [--toy-repeats 30]

As in the paper, every candidate is simulated once with 10^4 draws. Those runs are both the truth
and what the optimiser sees. Each experiment is done with one seed shared by all inputs, and with
independent seeds. The toy's ranks depend much on its table of runs, so each repeat has its own.
"""

import argparse
from functools import lru_cache

import numpy as np

import qfgp
from benchmarks.common.jobs import all_points, simulate, spread
from benchmarks.common.results import machine, record
from qfgp.simulators import toy

LEVELS = np.arange(1, 100) / 100
DRAWS, P = 10_000, 0.4
SEEDS = {"shared seed": True, "independent seeds": False}


@lru_cache(maxsize=1)
def world(shared: bool, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The candidates, their draws, and their empirical 40% quantiles."""
    X = all_points(toy.inputs)
    if shared:
        draws = np.array([toy(x, DRAWS, seed) for x in X])
    else:
        draws = simulate(toy, X, DRAWS, np.random.default_rng(seed and [seed, 1]))
    return X, draws, np.quantile(draws, P, axis=1, method="hazen")


def relative_error(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.mean(np.linalg.norm(found - truth, axis=1) / np.linalg.norm(truth, axis=1)))


def emulation(job: tuple[bool, int]) -> list[float]:
    """err1, err2, err3, err3 against exact quantiles, and the median's `err`, on the toy."""
    X, draws, _ = world(job[0])
    Q = np.quantile(draws, LEVELS, axis=1, method="hazen").T
    rows = np.random.default_rng(job[1]).permutation(len(X))[:150]
    emulator = qfgp.QuantileEmulator("paper", n_basis=4, levels=LEVELS)
    predicted = emulator.fit(X[rows], draws[rows], shared_seed=job[0]).quantile(X, LEVELS)
    basis = emulator.basis.numpy()
    projected = Q @ np.linalg.pinv(basis) @ basis
    return [
        relative_error(projected[rows], Q[rows]),
        relative_error(projected, Q),
        relative_error(predicted, Q),
        relative_error(predicted, toy.quantile(X, LEVELS)),
        float(np.abs(predicted - Q)[:, 49].mean() / np.ptp(Q[:, 49])),
    ]


def search(job: tuple[bool, int]) -> list[int]:
    """The ranks of the best initial point, of direct optimisation, and of QFEI's answer."""
    (X, draws, values), seed = world(*job), job[1]
    k, initial, iterations = 4, 150, 20
    row = {tuple(x): i for i, x in enumerate(X)}
    start = np.random.default_rng(seed).permutation(np.argsort(-values)[1:])[:initial]
    space, objective, options = qfgp.Candidates(X), qfgp.Quantile(P), qfgp.Options(n_basis=k)
    study = qfgp.Study(
        space, objective, method="paper", n_initial=initial, replications=DRAWS, options=options
    )
    study.add(X[start], draws[start])
    direct = qfgp.optimize_emulator(study.result().emulator, space, objective).x
    answer = study.run(lambda x, n, seed: draws[row[tuple(x)]], iterations, progress=False).x
    found = (values[start].max(), values[row[tuple(direct)]], values[row[tuple(answer)]])
    return [1 + int((values > value).sum()) for value in found]


def report_ranks(repeats: int, processes: int) -> None:
    columns = []
    for shared in SEEDS.values():
        jobs = [(shared, seed) for seed in range(repeats)]
        start, direct, answer = np.transpose(spread(search, jobs, processes))
        columns.append([
            *(f"{np.median(part):g}" for part in (start, direct, answer)),
            *(f"{(answer <= top).sum()} of {repeats}" for top in (1, 2, 5)),
        ])  # fmt: skip
    titles = ["Median rank, initial design", "Median rank, direct", "Median rank, QFEI"]
    titles += ["QFEI finds the best", "QFEI in the top two", "QFEI in the top five"]
    printed = ["–", "poor", "1", "22 of 30", "30 of 30", "30 of 30"]
    record(
        "paper ranks",
        [f"Toy, 150 + 20 calls, {repeats} repeats", "Paper", *SEEDS],
        zip(titles, printed, *columns, strict=True),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toy-repeats", type=int, default=30)
    parser.add_argument("--processes", type=int, default=2)
    args = parser.parse_args()
    print(machine(), end="\n\n")
    jobs = [(shared, seed) for shared in SEEDS.values() for seed in range(10)]
    errors = np.array(spread(emulation, jobs, args.processes)).reshape(len(SEEDS), 10, -1)
    titles = ["err1", "err2", "err3", "err3 against exact quantiles", "err of the median"]
    columns = [[f"{error:.2%}" for error in np.median(part, 0)] for part in errors]
    printed = ["0.09%", "0.13%", "1.42%", "–", "5.4%"]
    header = ["Toy, k = 4, median of 10 designs", "Paper", *SEEDS]
    record("paper errors", header, zip(titles, printed, *columns, strict=True))
    report_ranks(args.toy_repeats, args.processes)


if __name__ == "__main__":
    main()
