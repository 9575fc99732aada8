"""qfgp on SimOpt's problems, beside SimOpt's solvers for means and general ones for quantiles.

python -m benchmarks.testbeds.simopt_search --keep FOLDER [--seeds 10] [--picture FILE]

Every method has the problem's own start and budget, and its answers are judged on fresh runs.
Finished jobs are kept in the folder, and not done again.
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import qfgp
from benchmarks.common.jobs import kept, spread
from benchmarks.common.results import machine, record
from benchmarks.testbeds.simopt_peers import OPTIMISERS, STAGES, solve, solvers
from benchmarks.testbeds.simopt_problems import FRESH, PROBLEMS, Problem

OURS, LONG = "qfgp", "qfgp, ten times the budget"
TWICE = ", twice the budget"
_COMMON = [name for name in OPTIMISERS if "common seeds" in name]
_TRUTH = 10  # times the runs that compare answers, for the truth that an interval must cover


def search(problem: Problem, seed: int, stages: Any = STAGES, **more: Any) -> dict[str, Any]:
    """One study's answers at the stages, its last interval, and its mean planning time."""
    study, answers, pauses = problem.study(seed, **more), [], []
    state = {"runs": 0, "x": None, "idle": time.perf_counter()}

    def watched(seed: int, **x: float) -> dict[str, float]:
        if x != state["x"]:
            pauses.append(time.perf_counter() - state["idle"])
            while state["runs"] >= stages[len(answers)] * problem.budget > 0:
                answers.append(study.result().x.tolist())
        outputs = problem.one_run(seed, **x)
        state.update(runs=state["runs"] + 1, x=x, idle=time.perf_counter())
        return outputs

    result = study.run(qfgp.per_run(watched), progress=False)
    initial = sum(trial.kind == "initial" for trial in result.history)
    return {
        "answers": answers + [result.x.tolist()] * (len(stages) - len(answers)),
        "interval": result.interval,
        "trusted": result.trusted,
        "planning": float(np.mean(pauses[initial:])),
    }


def _run(problem: Problem, method: str, seed: int) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if method == OURS:
            return search(problem, seed)
        if method == LONG:
            return search(problem, 1000 + seed, [0], max_draws=10 * problem.budget)
        if method in OPTIMISERS:
            return {"answers": OPTIMISERS[method](problem, seed)}
        times = 2 if method.endswith(TWICE) else 1
        return {"answers": solve(problem, method.removesuffix(TWICE), seed, times)}


def judged(problem: Problem, x: list[float], keep: Path | None, *how: int) -> list[float]:
    return kept(
        keep and keep / "judged", [problem.label, x, *how], partial(problem.judged, x, *how)
    )


def work(job: tuple[str, str, int, bool, Path | None]) -> dict[str, Any]:
    """One method's run, with its last answer judged, or all of them for the `whole` path."""
    label, method, seed, whole, keep = job
    problem = PROBLEMS[label]
    folder = keep and keep / ("ours" if method == OURS else "peers")
    run = kept(folder, [label, method, seed], partial(_run, problem, method, seed))
    path = [judged(problem, x, keep) for x in run["answers"][0 if whole else -1 :]]
    if method == OURS:
        exact = problem.model.n_stochastic_constraints  # whose costs are not random
        count = 2 if exact else _TRUTH * problem.fresh
        truth = judged(problem, run["answers"][-1], keep, count, FRESH + 1)[0]
        low, high = run["interval"]
        run["covered"] = low - 1e-9 * abs(low) <= truth <= high + 1e-9 * abs(high)
    return run | {"path": [problem.loss(*one) for one in path], "excess": path[-1][1]}


@dataclass(frozen=True)
class Bench:
    seeds: int
    processes: int
    keep: Path | None
    whole: bool

    def runs(self, problem: Problem, method: str, whole: bool = False, seeds: int = 0) -> list[Any]:
        every = range(seeds or self.seeds)
        jobs = [(problem.label, method, seed, whole and self.whole, self.keep) for seed in every]
        return spread(work, jobs, self.processes)

    def best(self, problem: Problem, methods: list[str]) -> str:
        return min(methods, key=lambda method: losses(self.runs(problem, method)).mean())


def losses(runs: list[Any]) -> np.ndarray:
    return np.array([run["path"][-1] for run in runs])


def _error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / len(values) ** 0.5)


def shown(values: np.ndarray) -> str:
    """A mean to the second digit of its standard error."""
    digits = max(0, 1 - int(np.floor(np.log10(max(_error(values), 1e-6)))))
    return f"{values.mean():,.{digits}f} ± {_error(values):,.{digits}f}"


def verdict(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Clear means by over two standard errors of the difference."""
    gap, error = theirs.mean() - ours.mean(), np.hypot(_error(ours), _error(theirs))
    return "better" if gap > 2 * error else "worse" if gap < -2 * error else "level"


def _own_columns(runs: list[Any]) -> list[str]:
    counts = [f"{sum(run[key] for run in runs)} of {len(runs)}" for key in ("covered", "trusted")]
    return [*counts, f"{np.mean([run['planning'] for run in runs]):.2f}"]


def mean_row(bench: Bench, problem: Problem, paths: dict[str, Any]) -> list[str]:
    name = bench.best(problem, solvers(problem))
    ours, theirs = bench.runs(problem, OURS, True), bench.runs(problem, name, True)
    twice = losses(bench.runs(problem, name + TWICE))
    paths[problem.label] = {OURS: ours, name: theirs}
    if problem.model.n_stochastic_constraints:
        for method, runs in paths[problem.label].items():
            worst = ", ".join(f"{run['excess']:+.3f}" for run in runs)
            print(f"{problem.label}, {method}, the worst constraint: {worst}")
    own, other = losses(ours), losses(theirs)
    cells = [shown(-problem.sign * own), name, shown(-problem.sign * other), verdict(own, other)]
    cells += [shown(-problem.sign * twice), verdict(own, twice)]
    return [problem.label, *cells, *_own_columns(ours)]


def quantile_row(bench: Bench, problem: Problem, paths: dict[str, Any], peers: list[str]) -> list:
    """Regret is measured from the best answer of any run, a very long one among them."""
    every = {method: losses(bench.runs(problem, method)) for method in [OURS, *peers]}
    least = min(*map(np.min, every.values()), losses(bench.runs(problem, LONG, seeds=1)).min())
    name = bench.best(problem, peers)
    paths[problem.label] = {method: bench.runs(problem, method, True) for method in (OURS, name)}
    ratio = (every[OURS] - least).mean() / (every[name] - least).mean()
    cells = [f"{-problem.sign * least:,.6g}", *(shown(own - least) for own in every.values())]
    cells += [f"{ratio:.2f}", verdict(every[OURS], every[name])]
    return [problem.label, *cells, *_own_columns(paths[problem.label][OURS])]


def draw(paths: dict[str, Any], file: Path) -> None:
    """Each method's mean loss above the best answer seen, against the runs spent."""
    import matplotlib.pyplot as plt

    rows = -(-len(paths) // 4)
    figure, axes = plt.subplots(rows, 4, figsize=(11, 2.3 * rows), layout="constrained")
    for ax, (label, methods) in zip(axes.flat, paths.items(), strict=False):
        tables = {name: np.array([run["path"] for run in runs]) for name, runs in methods.items()}
        least = min(table.min() for table in tables.values())
        spent = np.array(STAGES) * PROBLEMS[label].budget
        for (name, table), colour in zip(tables.items(), ("#0b6aa2", "#c8641e"), strict=True):
            ax.semilogy(spent, table.mean(0) - least, "o-", color=colour, label=name, markersize=3)
        ax.set_title(label, fontsize=10)
        ax.legend(frameon=False, fontsize=8)
        ax.tick_params(labelsize=8, which="both")
    for ax in axes.flat[len(paths) :]:
        ax.remove()
    figure.supxlabel("Runs")
    figure.supylabel("Mean distance from the best answer seen")
    figure.savefig(file, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    parser.add_argument("--peers", nargs="+", default=_COMMON, choices=OPTIMISERS)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--keep", type=Path, required=True)
    parser.add_argument("--picture", type=Path, help="draw progress against budget here")
    args = parser.parse_args()
    bench, paths = Bench(args.seeds, args.processes, args.keep, bool(args.picture)), {}
    problems = [PROBLEMS[label] for label in args.problems]
    means = [mean_row(bench, one, paths) for one in problems if one.level is None]
    quantiles = [quantile_row(bench, one, paths, args.peers) for one in problems if one.level]
    print(f"{machine()}; {args.seeds} repeats; mean ± standard error\n")
    own = ["Covered", "Trusted", "Seconds a step"]
    header = ["Problem", OURS, "Best solver", "Its answer", "qfgp is", "Twice the runs", "qfgp is"]
    record("simopt means", [*header, *own], means)
    record(
        "simopt quantiles",
        ["Problem", "Best answer", OURS, *args.peers, "÷ better peer", "qfgp is", *own],
        quantiles,
    )
    if ratios := [float(row[-5]) for row in quantiles]:
        print(
            f"Regret over the best peer's, in geometric mean: {np.exp(np.log(ratios).mean()):.2f}"
        )
    if args.picture:
        draw(paths, args.picture)


if __name__ == "__main__":
    main()
