"""Emulation of other people's models whose runs fall into regimes, beside four peers.

python -m benchmarks.accuracy.regimes --keep FOLDER [--outputs held-out] [--processes 2]

The folder keeps the models' runs and the peers' predictions, which take over an hour to make.
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean

import qfgp
from benchmarks.accuracy.one_mode_cases import LEVELS
from benchmarks.accuracy.regimes_models import DESIGNS, DEVELOPED_ON, HELD_OUT, MODELS, TRUTH, runs
from benchmarks.accuracy.regimes_peers import PEERS, predict
from benchmarks.common.jobs import kept, spread
from benchmarks.common.results import machine, record

RIVALS = ("network", "forest", "hetGPy")  # engression is reported beside them
OUTPUTS = {"held-out": HELD_OUT, "developed-on": DEVELOPED_ON}


@dataclass(frozen=True)
class Case:
    model: str
    output: str
    design: tuple[int, int]
    folder: Path

    def runs(self, design: tuple[int, int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        X, Y = runs(self.model, design or self.design, self.folder)
        return X, Y[..., MODELS[self.model].outputs.index(self.output)]

    @property
    def truth(self) -> np.ndarray:
        """The quantiles of the test inputs' runs."""
        return np.quantile(self.runs(TRUTH)[1], LEVELS, axis=1, method="inverted_cdf").T

    def error(self, quantiles: Any) -> float:
        """The mean Wasserstein distance at the test inputs, over the output's deviation."""
        return float(np.abs(quantiles - self.truth).mean() / self.runs(TRUTH)[1].std())

    def peer(self, name: str) -> dict[str, Any]:
        def work() -> dict[str, Any]:
            data, start = (*self.runs(), self.runs(TRUTH)[0]), time.perf_counter()
            return {"quantiles": predict(name, *data).tolist(), "time": time.perf_counter() - start}

        folder = None if name == "network" else self.folder  # it is timed beside qfgp
        found = kept(folder, [name, self.model, self.output, self.design], work)
        return {"error": self.error(found["quantiles"]), "time": found["time"]}


def cases(outputs: str, folder: Path) -> list[Case]:
    return [Case(*one, design, folder) for one in OUTPUTS[outputs] for design in DESIGNS]


def new_runs_inside(law: Any, test: np.ndarray, draws: np.ndarray) -> float:
    """The share of runs in the central 90%; one on an atom at either end counts in part."""
    shares = []
    for x, own in zip(test, draws, strict=True):
        low, high = law.quantile(x, [0.05, 0.95])[0]
        share = np.mean((own > low) & (own < high))
        for end in {low, high}:
            under, upto = law.evaluate(x, qfgp.Probability(below=end))[0], law.cdf(x, end)[0]
            if upto > under:
                share += np.mean(own == end) * (min(upto, 0.95) - max(under, 0.05)) / (upto - under)
        shares.append(share)
    return float(np.mean(shares))


def measure(case: Case) -> dict[str, Any]:
    """qfgp's figures on one case."""
    warnings.simplefilter("ignore")
    (X, Y), (test, draws), truth = case.runs(), case.runs(TRUTH), case.truth
    start = time.perf_counter()
    emulator = qfgp.QuantileEmulator().fit(X, Y)
    quantiles, seconds = emulator.quantile(test, LEVELS), time.perf_counter() - start
    lower, upper = emulator.interval(test, LEVELS)
    slack = 1e-9 * draws.std()
    return {
        "error": case.error(quantiles),
        "time": seconds,
        "bands": np.mean((lower - slack <= truth) & (truth <= upper + slack)),
        "new runs": new_runs_inside(emulator.predictive, test, draws),
        "trusted": emulator.validate().trusted,
        "law": repr(emulator).split(", ")[1],
    }


@cache
def _warm_up() -> None:
    """Load what a first fit of either kind needs."""
    X = np.random.default_rng(0).random((20, 3))
    predict("network", X, X, X)
    qfgp.QuantileEmulator().fit(X, X.clip(0.3))


def _both(case: Case) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    _warm_up()
    return measure(case), {name: case.peer(name) for name in PEERS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, required=True)
    parser.add_argument("--outputs", choices=OUTPUTS, default="held-out")
    parser.add_argument("--processes", type=int, default=2)
    args = parser.parse_args()
    every = cases(args.outputs, args.keep)
    ours, peers = zip(*spread(_both, every, args.processes), strict=True)
    best = np.array([min(found[name]["error"] for name in RIVALS) for found in peers])
    column = {name: np.array([one[name] for one in ours]) for name in ours[0]}
    ratios = column["error"] / best
    rows = (
        [
            f"{case.model}: {case.output}",
            "{:,} × {}".format(*case.design),
            one["law"],
            *(f"{found['error']:.3f}" for found in (one, *theirs.values())),
            f"{ratio:.2f}",
            *(f"{one[name]:.0%}" for name in ("bands", "new runs")),
            "yes" if one["trusted"] else "no",
        ]
        for case, one, theirs, ratio in zip(every, ours, peers, ratios, strict=True)
    )
    print(f"{machine()}; {args.outputs} outputs\n")
    names = ["Output", "Runs", "Law", "qfgp", *PEERS, "÷ best peer", "Bands", "New runs", "Trusted"]
    record("regimes by output", names, rows, keys=2)

    rows = []
    for design in [*DESIGNS, None]:
        own = np.array([design in (None, case.design) for case in every])
        errors = np.array([[found[name]["error"] for name in PEERS] for found in peers])
        rows.append([
            "{:,} × {}".format(*design) if design else "All",
            f"{gmean(ratios[own]):.2f} ({ratios[own].max():.2f})",
            *(f"{one:.2f}" for one in gmean(column["error"][own, None] / errors[own])),
            *(f"{column[name][own].mean():.1%}" for name in ("bands", "new runs")),
            f"{column['trusted'][own].sum()} of {own.sum()}",
        ])  # fmt: skip
    names = ["Runs", "÷ best peer (worst)", *(f"÷ {name}" for name in PEERS)]
    record("regimes", [*names, "Bands", "New runs", "Trusted"], rows)
    wrongly = column["trusted"] & (ratios > 1.5)
    print(f"Trusted with over 1.5 times the best peer's error: {wrongly.sum()}")
    times = column["time"] / [found["network"]["time"] for found in peers]
    times = times[[np.prod(case.design) == 2000 for case in every]]
    print(f"Time for 2,000 runs ÷ network's: {np.median(times):.2f}, {times.max():.2f} at most")


if __name__ == "__main__":
    main()
