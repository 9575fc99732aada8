"""The time and memory of one optimisation step, beside scikit-learn and stock BoTorch.

python -m benchmarks.speed.step [--device cuda] [--repeats 3] [--no-scaling]

Each figure comes from a new process, one at a time, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import qfgp
from benchmarks.common.results import machine, record
from benchmarks.speed.step_methods import (
    Setting,
    botorch_steps,
    qfgp_steps,
    sklearn_steps,
    unpruned_and_floor,
)


def _with_peak(work: Callable[[], Any]) -> tuple[Any, float]:
    qfgp.Study  # noqa: B018  (imported now, outside all timings)
    return work(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def alone(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Do the work in a new process; return its result and the peak host memory in GiB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, partial(work, *arguments)).result()


def timed(steps: Callable[..., list[float]], *arguments: Any) -> tuple[float, float, float]:
    """The mean of the warm steps, of which only some retune; the cold one; and the peak memory."""
    seconds, peak = alone(steps, *arguments)
    return float(np.mean(seconds[1:])), seconds[0], peak


def ours(setting: Setting, steps: int) -> tuple[float, float, float]:
    return timed(qfgp_steps, setting, 1 + steps)


def compare(base: Setting, repeats: int) -> None:
    found = {
        "qfgp": ours(base, 7 * repeats),
        'qfgp, method="paper", k = 5': ours(replace(base, method="paper", k=5), 3 * repeats),
        "qfgp, a grid of 10^7": ours(replace(base, space="fine grid"), repeats + 2),
        "qfgp, a list of 10^5 scattered points": ours(replace(base, space="list"), 3 * repeats),
        "scikit-learn, five GPs": timed(sklearn_steps, base, 1 + repeats),
        "Stock BoTorch, one GP": timed(botorch_steps, base, 1 + repeats, 1),
        "Stock BoTorch, five outputs": timed(botorch_steps, base, 2, 5),
    }
    step, first, _ = found["qfgp"]
    rows = [
        [
            title,
            f"{warm:.3f}",
            f"{warm / step:.1f}",
            f"{cold:.2f}",
            f"{cold / first:.1f}",
            f"{peak:.2f}",
        ]
        for title, (warm, cold, peak) in found.items()
    ]
    record(
        "step",
        ["One step", "Warm, seconds", "Over qfgp", "Cold, seconds", "Over qfgp", "Peak GiB"],
        rows,
    )
    (seconds, floor), _ = alone(unpruned_and_floor, base, repeats + 2)
    print(f"Unpruned: {seconds:.3f} s, {seconds / floor:.2f} times the floor of {floor:.3f} s\n")


def scaling(base: Setting, repeats: int) -> None:
    base = replace(base, d=5)
    changes = {
        "n": (50, 200, 500, 2000),
        "d": (1, 2, 10, 20),
        "k": (2, 10, 20),
        "draws": (10, 1000, 100_000),
    }
    rows = []
    for name, values in changes.items():
        for value in values:
            warm, first, peak = ours(replace(base, **{name: value}), 3 * repeats)
            rows.append([f"{name} = {value:,}", f"{warm:.3f}", f"{first:.2f}", f"{peak:.2f}"])
    record(
        "step by size",
        ["From n = 200, d = 5, 10^4 draws", "Warm, seconds", "Cold", "Peak GiB"],
        rows,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-scaling", action="store_true")
    args = parser.parse_args()
    print(f"{machine()}, device {args.device}\n")
    compare(Setting(device=args.device), args.repeats)
    if not args.no_scaling:
        scaling(Setting(device=args.device), args.repeats)


if __name__ == "__main__":
    main()
