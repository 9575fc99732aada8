"""Choosing the best of 10, 40 or 500 named alternatives, beside an even split and OCBA.

python -m benchmarks.search.selection [--repeats 200] [--first 1000] [--keep FOLDER]

The peers are cheap, so the runs with which each picks the best 95% of the time are found first.
qfgp then gets OCBA's runs, and a third of the even split's unless OCBA needs fewer. No two
alternatives share any luck, so common seeds would not help.
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from scipy import special, stats

import qfgp
from benchmarks.common.jobs import kept, spread
from benchmarks.common.results import machine, record

_SHAPE = 4.0  # of the gamma law of the noise
_LEVEL, _WANTED = 0.95, 0.95  # of the quantile; and the chance of picking the best
_PEER_REPEATS = 2000
_FIRST_STAGES = (3, 5, 10, 20, 40, 80)


@dataclass(frozen=True)
class Problem:
    """Less is better. The objectives lie as normal scores do, times a half."""

    k: int
    objective: str

    def laws(self, rng: np.random.Generator, repeats: int) -> tuple[np.ndarray, np.ndarray]:
        """(repeats, k) shifts and scales of gamma draws. The first alternative is the best."""
        scale = rng.uniform(0.7, 1.4, (repeats, self.k)) / _SHAPE**0.5
        own = _SHAPE if self.objective == "mean" else stats.gamma(_SHAPE).ppf(_LEVEL)
        return special.ndtri((np.arange(self.k) + 0.5) / self.k) / 2 - own * scale, scale


def even_split(problem: Problem) -> int:
    """The runs that it needs. A mean and an order statistic of gamma draws have known laws."""
    rng = np.random.default_rng(0)
    shift, scale = problem.laws(rng, _PEER_REPEATS)
    for n in np.unique(np.geomspace(20, 1e5, 200).astype(int)):
        if problem.objective == "mean":
            found = rng.gamma(_SHAPE * n, 1 / n, shift.shape)
        else:
            rank = np.ceil(_LEVEL * n)
            levels = np.linspace(0.3, 1 - 1e-7, 20_000)
            drawn = rng.beta(rank, n + 1 - rank, shift.shape)
            found = np.interp(drawn, levels, stats.gamma(_SHAPE).ppf(levels))
        if ((shift + scale * found).argmin(1) == 0).mean() >= _WANTED:
            return int(n * problem.k)
    raise RuntimeError("The even split never picks the best often enough.")


def ocba(problem: Problem, first: int, most: int) -> float:
    """The runs that the optimal computing budget allocation needs (Chen et al., 2000)."""
    rng, repeats = np.random.default_rng(0), _PEER_REPEATS // (1 + problem.k // 500)
    shift, scale = problem.laws(rng, repeats)
    counts, sums, squares = np.zeros((3, *shift.shape))
    more, rows, total = np.full(shift.shape, first), np.arange(repeats), first * problem.k
    while total < most:
        owner = np.repeat(np.arange(more.size), more.ravel())
        y = shift.ravel()[owner] + scale.ravel()[owner] * rng.gamma(_SHAPE, size=len(owner))
        for held, added in ((counts, None), (sums, y), (squares, y * y)):
            held += np.bincount(owner, added, more.size).reshape(more.shape)
        mean = sums / counts
        variance, best = (squares - sums * mean) / (counts - 1), mean.argmin(1)
        if (best == 0).mean() >= _WANTED:
            return total
        with np.errstate(divide="ignore"):
            share = variance / (mean - mean.min(1, keepdims=True)) ** 2
        share[rows, best] = 0
        share[rows, best] = np.sqrt(variance[rows, best] * (share**2 / variance).sum(1))
        step = max(total // 50, 5)
        total += step
        short = (total * share / share.sum(1, keepdims=True) - counts).clip(0)
        edges = (short.cumsum(1) * (step / short.sum(1, keepdims=True))).round()
        more = np.diff(edges, prepend=0).astype(int)
    return np.inf


def budgets(problem: Problem) -> dict[str, float]:
    found: dict[str, float] = {"even": even_split(problem)}
    for first in _FIRST_STAGES if problem.objective == "mean" else ():
        if (needed := ocba(problem, first, int(found.get("OCBA", found["even"])))) < np.inf:
            found |= {"OCBA": needed, "first": first}
    return found


def ours(problem: Problem, budget: int, seed: int) -> bool:
    """Whether a study with default settings picks the best."""
    rng = np.random.default_rng(seed)
    (shift,), (scale,) = problem.laws(rng, 1)
    ranks = rng.permutation(problem.k)

    def simulator(x: np.ndarray, n: int, own: int) -> np.ndarray:
        i = ranks[int(x[0])]
        return shift[i] + scale[i] * np.random.default_rng([own, i]).gamma(_SHAPE, size=n)

    space = qfgp.Grid({"carrier": [f"carrier {i}" for i in range(problem.k)]})
    objective = qfgp.Mean() if problem.objective == "mean" else qfgp.Quantile(_LEVEL)
    how = {"direction": "minimize", "max_draws": budget, "seed": seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return bool(ranks[int(qfgp.optimize(simulator, space, objective, **how).x[0])] == 0)


def work(job: tuple[Problem, int, int, Path | None]) -> bool:
    problem, budget, seed, keep = job
    return kept(keep, ["selection", repr(problem), budget, seed], partial(ours, *job[:3]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 40, 500])
    parser.add_argument("--first", type=int, default=1000, help="those below are for development")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--keep", type=Path)
    args, rows = parser.parse_args(), []
    for problem in (Problem(*one) for one in product(args.sizes, ("mean", "95% quantile"))):
        peers = kept(args.keep, ["selection", repr(problem)], partial(budgets, problem))
        third, theirs = int(peers["even"] / 3), int(peers.get("OCBA", 0))
        known = [problem.k, problem.objective, f"{peers['even']:,}"]
        known.append(f"{theirs:,} ({peers['first']})" if theirs else "–")
        for budget in [third, theirs] if third < theirs else [theirs or third]:
            jobs = [(problem, budget, args.first + i, args.keep) for i in range(args.repeats)]
            right = stats.binomtest(sum(spread(work, jobs, args.processes)), args.repeats)
            low, high = right.proportion_ci()
            rows.append([*known, f"{budget:,}", f"{right.statistic:.1%} ({low:.0%} to {high:.0%})"])
    header = ["Alternatives", "Objective", "Even split", "OCBA (first stage)", "qfgp's runs"]
    print(f"{machine()}; {args.repeats} repeats\n")
    record("selection", [*header, "It picks the best"], rows, keys=5)


if __name__ == "__main__":
    main()
