"""The time and memory of one optimisation step, beside scikit-learn and stock BoTorch.

python benchmarks/speed.py [--device cuda] [--repeats 3] [--no-scaling]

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
from shared import machine, print_table
from speed_steps import Setting, botorch_step, qfgp_steps, sklearn_step, unpruned_and_floor

import qfgp


def _with_peak(work: Callable[[], Any]) -> tuple[Any, float]:
    qfgp.Study  # noqa: B018  (imported now, outside all timings)
    return work(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def alone(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Do the work in a new process; return its result and the peak host memory in GiB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, partial(work, *arguments)).result()


def _repeated(step: Callable[[], float], repeats: int) -> float:
    return float(np.median([step() for _ in range(repeats)]))


def ours(setting: Setting, steps: int) -> tuple[float, float, float]:
    """The median step, the first step, and the peak memory."""
    seconds, peak = alone(qfgp_steps, setting, 1 + steps)
    return float(np.median(seconds[1:])), seconds[0], peak


def compare(base: Setting, repeats: int) -> None:
    own = {
        "qfgp": ours(base, 7 * repeats),
        'qfgp, method="paper", k = 5': ours(replace(base, method="paper", k=5), 3 * repeats),
        "qfgp, a grid of 10^7": ours(replace(base, space="fine grid"), repeats + 2),
        "qfgp, a list of 10^5 scattered points": ours(replace(base, space="list"), repeats + 2),
    }
    step = own["qfgp"][0]
    rows = [
        [title, f"{median:.3f}", f"{median / step:.1f}", f"{first:.2f}", f"{peak:.2f}"]
        for title, (median, first, peak) in own.items()
    ]
    peers = {
        "scikit-learn, five GPs": partial(sklearn_step, base),
        "Stock BoTorch, one GP": partial(botorch_step, base, 1),
        "Stock BoTorch, five outputs": partial(botorch_step, base, 5),
    }
    for title, peer in peers.items():
        median, peak = alone(_repeated, peer, repeats)
        rows.append([title, f"{median:.3f}", f"{median / step:.1f}", "–", f"{peak:.2f}"])
    print_table(["One step", "Seconds", "Over qfgp", "First step", "Peak GiB"], rows)
    (seconds, floor), _ = alone(unpruned_and_floor, base, repeats + 2)
    print(f"Unpruned: {seconds:.3f} s, {seconds / floor:.2f} times the floor of {floor:.3f} s\n")


def scaling(base: Setting, repeats: int) -> None:
    base = replace(base, d=5)
    changes = {
        "n": (50, 200, 500, 2000),
        "d": (2, 10, 20),
        "k": (2, 10, 20),
        "draws": (10, 1000, 100_000),
    }
    rows = []
    for name, values in changes.items():
        for value in values:
            median, first, peak = ours(replace(base, **{name: value}), repeats)
            rows.append([f"{name} = {value:,}", f"{median:.3f}", f"{first:.2f}", f"{peak:.2f}"])
    print_table(["From n = 200, d = 5, 10^4 draws", "Seconds", "First step", "Peak GiB"], rows)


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
