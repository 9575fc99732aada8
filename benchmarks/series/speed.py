"""The time and memory of whole runs, beside a fit of one number, and as the data grow.

python -m benchmarks.series.speed --keep FOLDER

Each size has a new process, with a small fit first so that nothing is imported in the timing.
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import qfgp
from benchmarks.common.results import machine, record
from benchmarks.series.models import runs

SIZES = [(2000, 100), (2000, 1000), (20_000, 100)]  # runs and steps


def _queues(count: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X, Y = rng.random((count, 3)), np.zeros((count, steps + 1))
    for t in range(steps):
        arrivals = rng.poisson((2 + 2 * X[:, 0]) * (1 + X[:, 1] * np.sin(t / 4)))
        Y[:, t + 1] = (Y[:, t] + arrivals - rng.poisson(4 + X[:, 2])).clip(0)
    return X, Y[:, 1:]


def measure(X: np.ndarray, Y: np.ndarray) -> list[float]:
    """CPU seconds to fit the series and to give a fan, the peak MiB, and those to fit its peak."""
    qfgp.QuantileEmulator().fit(X[:30], {"a": qfgp.Series(Y[:30, :3]), "b": Y[:30].max(1)})
    start = time.process_time()
    emulator = qfgp.QuantileEmulator().fit(X, qfgp.Series(Y))
    fitted = time.process_time()
    emulator.quantile(X[:1], [0.05, 0.25, 0.5, 0.75, 0.95])
    asked, peak = time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    qfgp.QuantileEmulator().fit(X, Y.max(1))
    return [fitted - start, asked - fitted, peak, time.process_time() - asked]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, required=True)
    args = parser.parse_args()
    cases = {}
    for name in ("epidemic", "price"):
        X, Y, _ = runs(name, (2000, 1), args.keep)
        cases[f"{name}, 2,000 × 100"] = X, Y[:, 0]
    cases |= {f"queue, {count:,} × {steps:,}": _queues(count, steps) for count, steps in SIZES}
    rows = []
    for name, data in cases.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            fit, fan, peak, number = pool.submit(measure, *data).result()
        rows.append([name, f"{fit:.1f}", f"{fit / number:.1f}", f"{fan:.2f}", f"{peak:,.0f}"])
    print(f"{machine()}\n")
    record(
        "series speed",
        ["Runs × steps", "Fit, seconds", "Over its peak's", "A fan, seconds", "Peak MiB"],
        rows,
    )


if __name__ == "__main__":
    main()
