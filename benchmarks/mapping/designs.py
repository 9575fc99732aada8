"""`emulate` at 2,000 runs, beside fixed designs and hetGPy: the distribution, and two boundaries.

python -m benchmarks.mapping.designs --keep FOLDER [--seeds 4] [--first 100] [--problems ...]

The folder keeps the truth at the test inputs, which takes 20 minutes to simulate, and each job.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean

import qfgp
from benchmarks.common.jobs import kept, spread
from benchmarks.common.results import machine, record
from benchmarks.mapping.peers import hetgpy_contour, space_filling
from benchmarks.mapping.problems import HELD_OUT, LEVEL, LEVELS, PROBLEMS, Truth, truth_of

RUNS = 2000
FIXED, THRICE = ["2000 x 1", "400 x 5", "100 x 20"], ["1200 x 5", "300 x 20"]
OURS = ["distribution", "quantile", "mean"]
METHODS = [*OURS, *FIXED, *THRICE, "hetGPy cSUR", "hetGPy MCU"]


def _boundaries(truth: Truth) -> dict[str, qfgp.Constraint]:
    statistics = {"quantile": qfgp.Quantile(LEVEL), "mean": qfgp.Mean()}
    pairs = zip(statistics.items(), truth.limits.tolist(), strict=True)
    return {name: qfgp.Constraint(one, at_most=limit) for (name, one), limit in pairs}


def _judged(em: qfgp.QuantileEmulator, truth: Truth, chances: bool) -> dict[str, Any]:
    """The error, and for each boundary the share misjudged and the points that are called safe."""
    true = truth.quantiles
    found = {"error": np.abs(em.quantile(truth.X[: len(true)], LEVELS) - true).mean() / true.std()}
    for (name, one), safe in zip(_boundaries(truth).items(), truth.safe, strict=True):
        found[name] = np.mean((em.evaluate(truth.X, one.objective) <= one.at_most) != safe)
        if chances:
            chance = em.chance(truth.X, one)
            sure = (chance > 0.95, (chance > 0.95) & (chance < 0.999))
            found[f"{name} calls"] = [[int(own.sum()), int((own & ~safe).sum())] for own in sure]
    return found


def _run(name: str, method: str, seed: int, folder: Path) -> dict[str, Any]:
    problem, truth, spent = PROBLEMS[name], truth_of(name, folder), [0.0]
    if method.startswith("hetGPy"):
        limit, rule = truth.limits[1], method.split()[1]
        mean = hetgpy_contour(problem, problem.d, limit, RUNS, seed, truth.X, rule)
        return {"mean": np.mean((mean <= limit) != truth.safe[1])}
    if method not in OURS:
        inputs, draws = map(int, method.split(" x "))
        return _judged(space_filling(problem, problem.d, inputs, draws, seed), truth, False)

    def timed(x: np.ndarray, n: int, seed: int) -> np.ndarray:
        start, draws = time.process_time(), problem(x, n, seed)
        spent[0] += time.process_time() - start
        return draws

    space, start = qfgp.Box({f"x{j}": (0.0, 1.0) for j in range(problem.d)}), time.process_time()
    boundary = _boundaries(truth).get(method, ())
    em = qfgp.emulate(timed, space, boundary=boundary, max_draws=RUNS, seed=seed, progress=False)
    own = {"claimed": em.error["output"], "seconds": time.process_time() - start - spent[0]}
    return _judged(em, truth, True) | own


def work(job: tuple[str, str, int, Path]) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return kept(job[3], job[:3], partial(_run, *job))


def _row(found: dict[str, list[dict[str, Any]]]) -> list[float]:
    """Each figure, followed by its ratio to the best peer's."""

    def mean(method: str, key: str) -> float:
        return float(np.mean([one[key] for one in found[method]]))

    def best(methods: list[str], key: str) -> float:
        return min(mean(one, key) for one in methods if one in found)

    error, quantile, average = map(mean, OURS, ("error", "quantile", "mean"))
    return [
        *(error, error / best(FIXED, "error"), mean("distribution", "claimed") / error),
        *(quantile, quantile / best(FIXED, "quantile"), quantile / best(THRICE, "quantile")),
        *(average, average / best([one for one in METHODS if "hetGPy" in one], "mean")),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--keep", type=Path, required=True)
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.seeds)
    spread(partial(truth_of, folder=args.keep), args.problems, args.processes)
    jobs = [(p, m, seed, args.keep) for p in args.problems for m in METHODS for seed in seeds]
    results = iter(spread(work, jobs, args.processes))
    found = {p: {m: [next(results) for _ in seeds] for m in METHODS} for p in args.problems}
    table = np.array([_row(own) for own in found.values()])
    forms = ["{:.3f}", "{:.2f}", "{:.2f}", "{:.1%}", "{:.2f}", "{:.2f}", "{:.1%}", "{:.2f}"]
    rows = [
        [name + r" \*" * (name in HELD_OUT), PROBLEMS[name].d, *map(str.format, forms, own)]
        for name, own in zip(found, table, strict=True)
    ]
    means = [
        f"{gmean(own):.2f}" * (form == "{:.2f}") for own, form in zip(table.T, forms, strict=True)
    ]
    header = ["Problem", "Inputs", "Error", "÷ fixed", "Claimed ÷ true", "Quantile's boundary"]
    header += ["÷ fixed", "÷ fixed at 6,000", "Mean's boundary", "÷ hetGPy"]
    print(f"{machine()}; {args.seeds} seeds\n")
    record("designs", header, [*rows, ["geometric mean", "", *means]])
    for name in OURS[1:]:
        each = np.array(
            [[one[f"{name} calls"] for one in own[name]] for own in found.values()]
        ).sum(1)
        (called, wrong), (near, near_wrong) = each.sum(0)
        worst = (each[:, 0, 1] / each[:, 0, 0].clip(1)).max()
        print(
            f"The {name}'s boundary: {wrong / called:.2%} of the points with a chance above 0.95 "
            f"are unsafe ({worst:.2%} at worst), and {near_wrong / near:.2%} of those below 0.999."
        )
    seconds = [one["seconds"] for own in found.values() for m in OURS for one in own[m]]
    print(
        f"Planning and the last fit: {np.mean(seconds):.0f} s of CPU; at most {max(seconds):.0f}."
    )


if __name__ == "__main__":
    main()
