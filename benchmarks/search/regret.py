"""Regret against budget, beside the paper's method, BoTorch, TPE and random search.

python -m benchmarks.search.regret [--seeds 20]
python -m benchmarks.search.regret --shard 0/8 --out part0.json   # one part of the runs
python -m benchmarks.search.regret --merge part*.json             # the tables, from all parts
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common.jobs import mean_and_error, simulate, spread
from benchmarks.common.results import machine, record
from benchmarks.search.regret_methods import METHODS, Start
from benchmarks.search.regret_problems import PROBLEMS

Job = tuple[str, str, int, str]  # problem, method, seed, device


def run(job: Job) -> dict[str, Any]:
    """One method's answers at half of its budget and at all of it."""
    name, method, seed, device = job
    problem, rng = PROBLEMS[name], np.random.default_rng(seed)
    X = problem.random_points(problem.initial, rng)
    start = Start(problem, X, simulate(problem.simulator, X, problem.draws, rng), rng, seed, device)
    answers = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for calls, answer in zip(
            range(1, problem.iterations + 1), METHODS[method](start), strict=False
        ):
            if calls in (problem.iterations // 2, problem.iterations):
                answers.append(answer())
    points = [x.tolist() for x, _ in answers]
    return {
        "problem": name,
        "method": method,
        "seed": seed,
        "x": points,
        "interval": answers[-1][1],
    }


def print_ratio(pair: tuple[str, str], regrets: np.ndarray) -> None:
    """The geometric mean of two methods' ratio, over the problems where neither has no regret."""
    both = regrets[(regrets > 0).all(1)]
    mean = np.exp(np.log(both[:, 0] / both[:, 1]).mean()) if len(both) else np.nan
    each = ", ".join(f"{a / b:.2f}" if b else f"{a:.2g} / 0" for a, b in regrets)
    print(f"{pair[0]} over {pair[1]}: geometric mean {mean:.2f} on {len(both)} problems ({each})")


def report(runs: list[dict[str, Any]]) -> None:
    """Print regrets with standard errors, the ratios and the intervals' coverage."""
    methods = [method for method in METHODS if any(r["method"] == method for r in runs)]
    papers = [method for method in methods if method.startswith("paper")]
    shown = [*(method for method in methods if method not in papers), *["paper"] * bool(papers)]
    rows, finals, covered, trusted = [], [], {}, []
    for name in dict.fromkeys(r["problem"] for r in runs):
        problem, own = PROBLEMS[name], [r for r in runs if r["problem"] == name]
        optimum = problem.optimum([np.array(r["x"][-1]) for r in own])
        for stage, calls in enumerate((problem.iterations // 2, problem.iterations)):
            regret = {
                method: problem.regrets(
                    [r["x"][stage] for r in own if r["method"] == method], optimum
                )
                for method in methods
            }
            if papers:  # at its best k for this problem and budget, chosen afterwards
                regret["paper"] = min((regret[method] for method in papers), key=np.mean)
            label = [name, f"{problem.draws:,}", f"{problem.initial} + {calls}"]
            rows.append([*label, *(mean_and_error(regret[method]) for method in shown)])
        finals.append({method: values.mean() for method, values in regret.items()})
        ours = [r for r in own if r["method"] == "qfgp"]
        covered[name] = [problem.covers(r["interval"], r["x"][-1], optimum) for r in ours]
        trusted += [r["interval"][2] for r in ours]
    print(f"{machine()}; {len({r['seed'] for r in runs})} seeds; mean regret ± standard error\n")
    record("regret", ["Problem", "Draws", "Calls", *shown], rows, keys=3)
    for pair in (("qfgp", "BoTorch"), ("batches of 4", "qfgp")):
        if set(pair) <= set(methods):
            print_ratio(pair, np.array([[final[method] for method in pair] for final in finals]))
    each = ", ".join(f"{np.mean(hits):.0%}" for hits in covered.values())
    print(f"The answer's interval covers {np.concatenate([*covered.values()]).mean():.1%} ({each})")
    print(f"The answer is trusted in {np.mean(trusted):.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=METHODS)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--shard", default="0/1", help="I/N: do every Nth run, from run I")
    parser.add_argument("--out", type=Path, help="write the runs here, and print no tables")
    parser.add_argument("--merge", type=Path, nargs="+", help="print the tables of these files")
    args = parser.parse_args()
    if args.merge:
        runs = [one for path in args.merge for one in json.loads(path.read_text())]
        report(list({(r["problem"], r["method"], r["seed"]): r for r in runs}.values()))
        return
    index, shards = map(int, args.shard.split("/"))
    if not 0 <= index < shards:
        parser.error("--shard takes I/N with I from 0 to N - 1")
    jobs = [
        (problem, method, seed, args.device)
        for problem in args.problems
        for method in args.methods
        for seed in range(args.seeds)
    ]
    runs = spread(run, jobs[index::shards], args.processes)
    if args.out:
        args.out.write_text(json.dumps(runs))
    else:
        report(runs)


if __name__ == "__main__":
    main()
