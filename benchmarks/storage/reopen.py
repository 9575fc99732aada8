"""The time and memory that reopening a large study takes.

    python -m benchmarks.storage.reopen --trials 200 2000

Each study is reopened in a new process, after its imports. Memory is that process's peak.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import qfgp
from benchmarks.common.results import record


def build(path, trials, draws):
    rng = np.random.default_rng(0)
    space = qfgp.Grid({f"x{i}": range(10) for i in range(1, 6)})
    study = qfgp.Study(space, qfgp.Quantile(0.4), replications=draws, storage=path)
    X = np.column_stack(np.unravel_index(rng.choice(10**5, trials, replace=False), [10] * 5))
    for rows in np.array_split(X, max(1, trials // 100)):
        study.add(rows, [rng.normal(np.sin(x / 3).sum(), 1 + x[0] / 9, draws) for x in rows])


def peak():
    """Megabytes. Linux counts in kilobytes, and macOS in bytes."""
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def measure(path, ask):
    open_study = qfgp.Study.open
    imported, start = peak(), time.perf_counter()
    study = open_study(path)
    cells = [f"{len(study.trials):,}", f"{path.stat().st_size / 1e6:.0f} MB"]
    cells += [f"{time.perf_counter() - start:.2f} s", f"{peak() - imported:.0f} MB"]
    start = time.perf_counter()
    if ask:
        study.ask()
    else:
        for trial in study.trials:
            study.draws(trial)
    cells += [f"{time.perf_counter() - start:.1f} s", f"{peak() - imported:.0f} MB"]
    print(f"The imports take {imported:.0f} MB.", flush=True)
    return cells


def alone(job, *values):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *values).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, nargs="+", default=[200, 2000])
    parser.add_argument("--draws", type=int, default=10_000)
    parser.add_argument("--ask", action="store_true", help="time the first fit and proposal")
    arguments = parser.parse_args()
    then = "First `ask`" if arguments.ask else "Read and check all draws"
    rows = []
    for trials in arguments.trials:
        with tempfile.TemporaryDirectory() as name:
            alone(build, path := Path(name, "run.db"), trials, arguments.draws)
            rows.append(alone(measure, path, arguments.ask))
    record("reopening", ["Trials", "File", "Open", "Memory", then, "Memory"], rows)


if __name__ == "__main__":
    main()
