"""Fits to tables of many runs, beside the exact solver, GPBoost, LightGBM, NGBoost and a forest.

python -m benchmarks.accuracy.large [--keep FOLDER] [--cases small large huge deep busy]

Each fit has a new process to itself, after a tiny one that loads the libraries. Its time includes
predicting the test inputs.
"""

import argparse
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import qfgp
from benchmarks.accuracy import large_problems
from benchmarks.accuracy.large_problems import LEVELS, PROBLEMS
from benchmarks.common.results import machine, record
from benchmarks.speed.step import alone

# Inputs, draws at each, and the methods; "exact" sees at most 2,000 of the inputs.
CASES = {
    "small": (2000, 1, ["qfgp", "exact", "gpboost", "lightgbm"]),
    "large": (100_000, 1, ["qfgp", "lightgbm", "ngboost", "forest"]),
    "huge": (1_000_000, 1, ["qfgp"]),
    "deep": (10_000, 100, ["qfgp", "exact"]),
    "busy": (500, 100, ["qfgp", "qfgp, busy"]),
    "large and busy": (100_000, 1, ["qfgp, busy"]),
}


def _exactly() -> None:
    for module in [one for name, one in sys.modules.items() if name.startswith("qfgp.")]:
        if hasattr(module, "EXACT"):
            module.EXACT = 10**9


def _fitted(method: str, X: np.ndarray, Y: np.ndarray, points: np.ndarray) -> tuple[Any, Any]:
    """The quantiles at the points, and any emulator."""
    if hasattr(large_problems, method):
        return getattr(large_problems, method)(X, Y[:, 0], points), None
    emulator = qfgp.QuantileEmulator().fit(X, Y)
    return emulator.quantile(points, LEVELS), emulator


def measure(method: str, X: np.ndarray, Y: np.ndarray, test: Any) -> tuple[float, float, Any]:
    """Seconds, the error, and the share of true quantiles within any 95% bands."""
    points, truth = test
    if method == "exact":
        _exactly()
        X, Y = X[:2000], Y[:2000]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _fitted(method, X[:40], Y[:40], X[:2])
    start = time.perf_counter()
    found, emulator = _fitted(method, X, Y, points)
    seconds, covered = time.perf_counter() - start, None
    if emulator is not None:
        low, high = emulator.interval(points, LEVELS)
        covered = ((low <= truth) & (truth <= high)).mean()
    return seconds, float(np.square(found - truth).mean() / truth.var()), covered


def kept_arrays(folder: Path | None, name: str, work: Any, *arguments: Any) -> list[np.ndarray]:
    if folder is None:
        return work(*arguments)
    if not (file := folder / f"{name}.npz").exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.savez(file, *work(*arguments))
    return list(np.load(file).values())


def row(method: str, runs: list[np.ndarray], test: list[np.ndarray]) -> list[str]:
    busy = (
        subprocess.Popen([sys.executable, "-c", "while True: pass"]) if "busy" in method else None
    )
    try:
        (seconds, error, covered), peak = alone(measure, method, *runs, test)
    finally:
        if busy:
            busy.kill()
    return [
        method,
        f"{seconds:.1f}",
        f"{error:.2e}",
        f"{covered:.1%}" if covered else "–",
        f"{peak:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    parser.add_argument("--methods", nargs="+", help="only these")
    parser.add_argument("--keep", type=Path, help="keep the simulated runs here")
    args = parser.parse_args()
    rows = []
    for name in args.problems:
        problem = PROBLEMS[name]
        test = kept_arrays(args.keep, name, problem.test)
        for n, draws, methods in map(CASES.get, args.cases):
            if name == "maintenance" and n > 10**5:  # a million calls would take an hour
                continue
            runs = kept_arrays(args.keep, f"{name} {n} {draws}", problem.runs, n, draws, 1)
            for method in (one for one in methods if one in (args.methods or methods)):
                rows.append([name, f"{n:,} × {draws}", *row(method, runs, test)])
                print(*rows[-1], file=sys.stderr, flush=True)
    print(f"{machine()}\n")
    record(
        "large tables",
        ["Problem", "Runs", "Method", "Seconds", "Error", "95% bands cover", "Peak GiB"],
        rows,
        keys=3,
    )


if __name__ == "__main__":
    main()
