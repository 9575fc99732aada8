"""The time of `result()` with many inputs, beside that of a step of the search.

python -m benchmarks.speed.answer [--inputs 50] [--steps 20]

The result is printed and turned into a dict, so that all its lazy parts are counted.
"""

import argparse
import time

import numpy as np

import qfgp
from benchmarks.common.results import machine, record


def bowl(x: np.ndarray, n: int, seed: int) -> np.ndarray:
    noise = np.random.default_rng(seed).gamma(4, size=n) / 4
    return -np.linspace(0.2, 2, len(x)) @ (x - 0.4) ** 2 - (0.3 + 0.3 * x[0]) * noise


def seconds(objective: qfgp.Mean | qfgp.Quantile, d: int, steps: int) -> list[float]:
    """The mean of the steps after the first, and the result's time."""
    space = qfgp.Box({f"x{j}": (0, 1) for j in range(d)})
    study, times = qfgp.Study(space, objective, replications=100), []
    for _ in range(5 * d + 1 + steps):
        start, trial = time.perf_counter(), study.ask()
        times.append(time.perf_counter() - start)
        study.tell(trial, bowl(trial.x, trial.n, trial.seed or 0))
    start, result = time.perf_counter(), study.result()
    str(result), result.to_dict()
    return [float(np.mean(times[-steps:])), time.perf_counter() - start]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inputs", type=int, default=50)
    parser.add_argument("--steps", type=int, default=20)
    args = parser.parse_args()
    rows = []
    for objective in (qfgp.Mean(), qfgp.Quantile(0.1)):
        step, whole = seconds(objective, args.inputs, args.steps)
        rows.append([objective.label, f"{step:.2f}", f"{whole:.1f}", f"{whole / step:.1f}"])
    print(f"{machine()}; {args.inputs} inputs\n")
    record("answer time", ["Objective", "A step, seconds", "The result, seconds", "In steps"], rows)


if __name__ == "__main__":
    main()
