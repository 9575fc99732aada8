"""The chance that two outputs are both high, beside taking them as independent.

python -m benchmarks.series.joint --keep FOLDER

Each output's threshold is its 70% quantile over the training runs. The error is the mean absolute
one at the test inputs, whose own runs leave an error that the last column gives.
"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import numpy as np
from scipy.stats import gmean

import qfgp
from benchmarks.common.jobs import spread
from benchmarks.common.results import machine, record
from benchmarks.series.models import DESIGNS, MODELS, TRUTH, runs

_LEVEL = 0.7


def work(job: tuple[str, tuple[int, int], Path]) -> list[float]:
    """The errors of independence, of the derived output and of joint samples, and the truth's."""
    name, design, keep = job
    (X, _, pairs), (test, _, true) = runs(name, design, keep), runs(name, TRUTH, keep)
    a, b = np.quantile(pairs.reshape(-1, 2), _LEVEL, axis=0).tolist()
    truth = (true > [a, b]).all(2).mean(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        em = qfgp.QuantileEmulator().fit(X, {"a": pairs[..., 0], "b": pairs[..., 1]})
        new = em.sample(test, 4000)
        found = [
            (1 - em["a"].cdf(test, a)) * (1 - em["b"].cdf(test, b)),
            em[f"a > {a!r} and b > {b!r}"].mean(test),
            ((new["a"] > a) & (new["b"] > b)).mean(1),
        ]
    noise = np.sqrt(2 / np.pi * truth * (1 - truth) / TRUTH[1]).mean()
    return [*(float(np.abs(one - truth).mean()) for one in found), float(noise)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=MODELS)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--keep", type=Path, required=True)
    args = parser.parse_args()
    cases = list(product(args.models, DESIGNS))
    found = np.array(spread(work, [(*case, args.keep) for case in cases], args.processes))
    ratios = found[:, 1:] / found[:, :1]
    rows = [
        [name, f"{n:,} × {count}", f"{own[0]:.3f}", *(f"{one:.2f}" for one in ratio)]
        for (name, (n, count)), own, ratio in zip(cases, found, ratios, strict=True)
    ]
    rows.append(["geometric mean", "", "", *(f"{one:.2f}" for one in gmean(ratios))])
    print(f"{machine()}\n")
    header = ["Model", "Runs", "Error if independent", "Derived output", "Joint samples"]
    record("joint risks", [*header, "The truth's own noise"], rows, keys=2)


if __name__ == "__main__":
    main()
