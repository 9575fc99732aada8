"""Whole runs of other people's models, beside the runs at the nearest inputs and a forest's.

python -m benchmarks.series.runs --keep FOLDER [--models epidemic clinic]

Each peer gives weights to the training runs. Its setting is chosen afterwards, for each measure of
each case, as the one with the least error on the test runs.
"""

import argparse
import time
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean, wasserstein_distance
from sklearn.ensemble import RandomForestRegressor

import qfgp
from benchmarks.common.jobs import kept, spread
from benchmarks.common.results import machine, record
from benchmarks.series.models import DESIGNS, MODELS, TRUTH, runs

MEASURES = {
    "Each step": lambda Y: Y,
    "Peak": lambda Y: Y.max(-1, keepdims=True),
    "Time of peak": lambda Y: Y.argmax(-1)[..., None],
    "Total": lambda Y: Y.sum(-1, keepdims=True),
    "Roughness": lambda Y: np.abs(np.diff(Y)).sum(-1, keepdims=True),
}
_NEAREST, _LEAVES = (20, 40, 80, 160, 320, 640), (5, 10, 20, 40, 80)
_SAMPLED, _LEVELS = 2000, [0.05, 0.5, 0.95]


def errors(samples: Any, weights: Any, truth: np.ndarray) -> list[float]:
    """For each measure, the mean Wasserstein distance over the test inputs and any steps."""
    found = []
    for measure in MEASURES.values():
        cases = zip(samples, weights, truth, strict=True)
        each = [
            wasserstein_distance(a, b, w[w > 0])
            for own, w, true in cases
            for a, b in zip(measure(own[w > 0]).T, measure(true).T, strict=True)
        ]
        found.append(float(np.mean(each)))
    return found


def peers(X: np.ndarray, Y: np.ndarray, test: np.ndarray, truth: np.ndarray) -> dict[str, Any]:
    """Each one's least error in each measure. The forest splits on whole runs."""
    X, Y = np.repeat(X, Y.shape[1], 0), Y.reshape(-1, Y.shape[2])
    distance = np.linalg.norm(test[:, None] - X, axis=2)
    weights: dict[str, list[np.ndarray]] = {"nearest": [], "forest": []}
    for count in _NEAREST:
        weights["nearest"].append(1.0 * (distance <= np.sort(distance)[:, count - 1, None]))
    for leaf in _LEAVES:
        forest = RandomForestRegressor(100, min_samples_leaf=leaf, max_features=2, random_state=0)
        same = forest.fit(X, Y).apply(test)[:, None] == forest.apply(X)
        weights["forest"].append((same / same.sum(1, keepdims=True)).sum(2))
    return {
        name: np.min([errors([Y] * len(test), one, truth) for one in own], 0).tolist()
        for name, own in weights.items()
    }


def inside(truth: np.ndarray, samples: np.ndarray) -> float:
    """The share of new runs in the 90% fan. A run on an atom at its edge counts in part."""
    ordered, shares = np.sort(samples, 1), []
    for own, true in zip(ordered.transpose(0, 2, 1), truth.transpose(0, 2, 1), strict=True):
        for column, y in zip(own, true, strict=True):
            low, high = (column.searchsorted(y, side) / len(column) for side in ("left", "right"))
            part = (high.clip(0.05, 0.95) - low.clip(0.05, 0.95)) / (high - low).clip(1e-12)
            shares.append(np.where(high > low, part, (low > 0.05) & (low < 0.95)))
    return float(np.mean(shares))


def ours(X: np.ndarray, Y: np.ndarray, test: np.ndarray, truth: np.ndarray) -> dict[str, Any]:
    start = time.perf_counter()
    emulator = qfgp.QuantileEmulator().fit(X, qfgp.Series(Y))
    seconds, samples = time.perf_counter() - start, emulator.sample(test, _SAMPLED)
    low, high = emulator.interval(test, _LEVELS)
    true = np.quantile(truth, _LEVELS, 1, method="inverted_cdf").transpose(1, 2, 0)
    return {
        "errors": errors(samples, np.ones(samples.shape[:2]), truth),
        "inside": inside(truth, samples),
        "bands": float(((low <= true) & (true <= high)).mean()),
        "trusted": emulator.validate().trusted,
        "seconds": seconds,
    }


def work(job: tuple[str, tuple[int, int], Path]) -> dict[str, Any]:
    name, design, keep = job
    data = *runs(name, design, keep)[:2], *runs(name, TRUTH, keep)[:2]
    return ours(*data) | kept(keep, ["series peers", name, design, TRUTH], partial(peers, *data))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=MODELS)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--keep", type=Path, required=True)
    args = parser.parse_args()
    spread(partial(runs, shape=TRUTH, folder=args.keep), args.models, args.processes)
    cases = list(product(args.models, DESIGNS))
    found = spread(work, [(*case, args.keep) for case in cases], args.processes)
    ratios = np.array([one["errors"] / np.minimum(one["nearest"], one["forest"]) for one in found])
    rows = [
        [
            f"{name} ({MODELS[name].kind})",
            f"{n:,} × {count}",
            *(f"{ratio:.2f}" for ratio in own),
            *(f"{one[key]:.1%}" for key in ("inside", "bands")),
            "yes" if one["trusted"] else "no",
            f"{one['seconds']:.0f}",
        ]
        for (name, (n, count)), own, one in zip(cases, ratios, found, strict=True)
    ]
    print(f"{machine()}; errors over the better peer's\n")
    record(
        "series",
        ["Model", "Runs", *MEASURES, "New runs", "Bands", "Trusted", "Seconds"],
        rows,
        keys=2,
    )
    print(f"Geometric mean {gmean(ratios, None):.2f}, and at worst {ratios.max():.2f}")


if __name__ == "__main__":
    main()
