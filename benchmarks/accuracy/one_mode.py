"""Emulation error and band coverage, beside four peers.

python -m benchmarks.accuracy.one_mode SIR2d.mat [--splits 5] [--sir-splits 10] [--processes 2]
"""

import argparse
import warnings

import numpy as np

import qfgp
from benchmarks.accuracy.one_mode_cases import CASES, LEVELS, make_split
from benchmarks.accuracy.one_mode_peers import PEERS
from benchmarks.common.jobs import spread
from benchmarks.common.results import machine, record

Case = tuple[str, int, int]
_TOY_LEVELS = np.arange(1, 100) / 100


def measure(job: tuple[Case, int, str, bool]) -> dict[str, float]:
    """Every method's error on one split, and our coverage."""
    split = make_split(*job[:3])
    emulator = qfgp.QuantileEmulator().fit(split.X, split.draws)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the peers' convergence notes, and levels beyond the draws
        found = {"qfgp": split.error(emulator.quantile(split.test, LEVELS))}
        lower, upper = emulator.interval(split.test, LEVELS)
        for name, peer in PEERS.items():
            predicted = peer(split) if job[3] else None
            found[name] = np.nan if predicted is None else split.error(predicted)
    found["coverage"] = np.mean((lower <= split.truth) & (split.truth <= upper))
    # Where the truth is itself a sample, its own noise belongs in the band.
    half = np.hypot((upper - lower) / 2, 1.96 * split.truth_noise)
    found["net coverage"] = np.mean(np.abs(split.truth - (upper + lower) / 2) <= half * (1 + 1e-9))
    low, high = emulator.predictive.quantile(split.test, [0.05, 0.95]).T[:, :, None]
    found["new runs"] = np.mean((low <= split.truth) & (split.truth <= high))
    if job[0][0] == "toy":
        exact = qfgp.simulators.toy.quantile(split.test, _TOY_LEVELS)
        miss = emulator.quantile(split.test, _TOY_LEVELS) - exact
        found["relative"] = np.mean(np.linalg.norm(miss, axis=1) / np.linalg.norm(exact, axis=1))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sir", help="the path of UQLab's SIR2d.mat")
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--sir-splits", type=int, default=10)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--peers", action=argparse.BooleanOptionalAction, default=True)
    args = parser.parse_args()
    splits = {case: args.sir_splits if case[0] == "sir" else args.splits for case in CASES}
    splits["sir", 500, 1] = 1  # there is one such data set, so nothing to repeat
    jobs = [(case, seed, args.sir, args.peers) for case in CASES for seed in range(splits[case])]
    results = spread(measure, jobs, args.processes)

    def column(case: Case, name: str) -> list[float]:
        return [found[name] for job, found in zip(jobs, results, strict=True) if job[0] == case]

    rows = []
    for case in CASES:
        errors = {name: np.median(column(case, name)) for name in ("qfgp", *PEERS)}
        best = np.fmin.reduce([errors[name] for name in PEERS])
        rows.append([
            f"{case[0]} {case[1]} × {case[2]:,}",
            *("–" if np.isnan(error) else f"{error:.2e}" for error in errors.values()),
            f"{errors['qfgp'] / best:.2f}",
            f"{errors['qfgp'] / errors['hetGPy']:.3f}",
            *(f"{np.mean(column(case, name)):.1%}" for name in ("coverage", "new runs")),
        ])  # fmt: skip
    print(f"{machine()}; median of {args.splits} splits, {args.sir_splits} for SIR\n")
    record(
        "one mode",
        ["Case", "qfgp", *PEERS, "÷ best peer", "÷ hetGPy", "95% bands cover", "New runs"],
        rows,
    )
    print(f"Mean coverage: {np.mean([np.mean(column(c, 'coverage')) for c in CASES]):.1%}")
    print(f"New runs: {np.mean([np.mean(column(c, 'new runs')) for c in CASES]):.1%}")
    net = np.mean(column(("sir", 50, 10_000), "net coverage"))
    print(f"SIR 50 × 10,000, with the test draws' own noise added to the bands: {net:.1%}")
    print(f"Toy 150 × 10,000, relative L2 error: {np.median(column(CASES[0], 'relative')):.3%}")


if __name__ == "__main__":
    main()
