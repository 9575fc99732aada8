"""`calibrate` beside sbi and pyABC on published tasks, and whether its intervals and alarms hold.

python -m benchmarks.calibration.posteriors sbibm-1.1.0-py2.py3-none-any.whl --keep FOLDER

qfgp was developed on observations 9 and 10, and on seeds below 1000. Finished jobs are kept in the
folder, and not done again.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier

import qfgp
from benchmarks.calibration.peers import PEERS, Run
from benchmarks.calibration.problems import MODELS, PUBLISHED, TASKS, WRONG, Task, draw, published
from benchmarks.common.jobs import kept, spread
from benchmarks.common.results import machine, record

RUNS, OURS = 1000, "qfgp"
_BESIDE = (1, 2)  # the observations that the peers have too
_TITLES = {"sir": "SIR", "lotka_volterra": "Lotka–Volterra"}
_ALARMS = 20


def c2st(true: np.ndarray, found: np.ndarray) -> float:
    """The accuracy with which the published benchmark's classifier tells two samples apart."""
    X = ((np.r_[true, found] - true.mean(0)) / true.std(0, ddof=1)).astype(np.float32)
    net = MLPClassifier((10 * X.shape[1],) * 2, max_iter=10_000, random_state=1)
    folds = KFold(5, shuffle=True, random_state=1)
    return float(cross_val_score(net, X, np.arange(len(X)) >= len(true), cv=folds).mean())


def ours(task: Task, run: Run, seen: np.ndarray, runs: int, count: int, seed: int) -> np.ndarray:
    def named(values: np.ndarray) -> dict[str, Any]:
        parts = np.split(values, task.series or len(values))
        return {f"y{i}": own if task.series else own[0] for i, own in enumerate(parts)}

    priors = {f"x{j}": one for j, one in enumerate(task.priors)}
    simulator = qfgp.per_run(lambda seed, **x: named(run(np.array([x[name] for name in priors]))))
    fit = qfgp.calibrate(simulator, priors, named(seen), max_draws=runs, seed=seed)
    return fit.to_frame(count).to_numpy()


def _sampled(wheel: Path, name: str, number: int, method: str) -> dict[str, Any]:
    """As many samples as the true posterior has, and the time without the simulator's."""
    (seen, true), rng, spent = published(wheel, name, number), np.random.default_rng(number), []

    def run(x: np.ndarray) -> np.ndarray:
        start, found = time.process_time(), TASKS[name].run(x, rng)
        spent.append(time.process_time() - start)
        return found

    start = time.process_time()
    found = (PEERS | {OURS: ours})[method](TASKS[name], run, seen, RUNS, len(true), number)
    return {"samples": found.tolist(), "seconds": time.process_time() - start - sum(spent)}


def task_job(job: tuple[Path, Path, str, int, str]) -> tuple[float, float]:
    keep, wheel, *key = job
    warnings.simplefilter("ignore")
    found = kept(keep, key, partial(_sampled, wheel, *job[2:]))
    true = published(wheel, job[2], job[3])[1]
    return kept(keep, [*key, "c2st"], lambda: c2st(true, np.array(found["samples"]))), found[
        "seconds"
    ]


def _judged(model: str, seed: int, fault: str | None) -> dict[str, Any]:
    """A calibration to data from the prior; with a `fault`, from a model that differs."""
    priors, simulator, repeats = MODELS[model]
    truth, rng = draw(priors, np.random.default_rng(seed)), np.random.default_rng([seed, 1])
    source = WRONG[model][fault] if fault else simulator
    runs = [source(**truth, seed=int(own)) for own in rng.integers(2**31, size=repeats)]
    seen = {name: np.array([one[name] for one in runs]) for name in runs[0]}
    fit = qfgp.calibrate(qfgp.per_run(simulator), priors, seen, max_draws=RUNS, seed=seed)
    ends = {name: fit.interval(name, 0.9) for name in priors}
    return {
        "held": {name: bool(low <= truth[name] <= high) for name, (low, high) in ends.items()},
        "explained": fit.explained,
        "trusted": fit.trusted,
        "cautions": fit.cautions,
    }


def model_job(job: tuple[Path, str, int, str | None]) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    return kept(job[0], job[1:], partial(_judged, *job[1:]))


def tasks(args: argparse.Namespace) -> None:
    numbers = {OURS: range(1, 9)} | dict.fromkeys(args.peers, _BESIDE)
    keys = [
        (name, n, method) for method, own in numbers.items() for name in args.tasks for n in own
    ]
    jobs = [(args.keep, args.wheel, *key) for key in keys]
    found = dict(zip(keys, spread(task_job, jobs, args.processes), strict=True))
    published, peers = [], []
    for name in args.tasks:
        scores = [found[name, n, OURS][0] for n in numbers[OURS]]
        beside = [np.mean([found[name, n, method] for n in _BESIDE], 0) for method in numbers]
        title = _TITLES.get(name, name.replace("_", " ").capitalize())
        published.append([title, f"{np.mean(scores):.3f}", f"{max(scores):.3f}", *PUBLISHED[name]])
        peers.append([title, *(f"{score:.3f}, {seconds:.0f} s" for score, seconds in beside)])
    best = [f"Best published, {runs:,} runs" for runs in (1000, 10_000)]
    record("calibration tasks", ["Task", "qfgp, mean", "qfgp, worst", *best], published)
    record("calibration peers", ["Task", *numbers], peers)


def intervals(args: argparse.Namespace) -> None:
    rows = []
    for model, (priors, *_) in MODELS.items():
        jobs = [(args.keep, model, args.first + i, None) for i in range(args.draws)]
        found = spread(model_job, jobs, args.processes)
        held = {name: np.mean([one["held"][name] for one in found]) for name in priors}
        each = ", ".join(f"{name} {share:.0%}" for name, share in held.items())
        counts = (sum(not one["explained"] for one in found), sum(one["trusted"] for one in found))
        rows.append(
            [
                model.capitalize(),
                f"{np.mean([*held.values()]):.1%}",
                each,
                *(f"{n} of {len(found)}" for n in counts),
            ]
        )
    record(
        "calibration intervals",
        ["Model", "90% intervals hold the truth", "For each input", "False alarms", "Trusted"],
        rows,
    )


def alarms(args: argparse.Namespace) -> None:
    faults = [(model, fault) for model, own in WRONG.items() for fault in own]
    keys = [faults[i % len(faults)] for i in range(_ALARMS)]
    jobs = [(args.keep, model, args.first + i, fault) for i, (model, fault) in enumerate(keys)]
    flagged: dict[tuple[str, str], list[bool]] = {}
    for key, one in zip(keys, spread(model_job, jobs, args.processes), strict=True):
        flagged.setdefault(key, []).append(not one["explained"])
    record(
        "calibration alarms",
        ["Model", "Fault", "Flagged"],
        ([*k, f"{sum(v)} of {len(v)}"] for k, v in flagged.items()),
        keys=2,
    )


def main() -> None:
    parts = {"tasks": tasks, "intervals": intervals, "alarms": alarms}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wheel", type=Path)
    parser.add_argument("--keep", type=Path, required=True)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    parser.add_argument("--tasks", nargs="+", default=list(TASKS), choices=TASKS)
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=PEERS)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--processes", type=int, default=2)
    args = parser.parse_args()
    print(machine(), end="\n\n")
    for part in args.parts:
        parts[part](args)


if __name__ == "__main__":
    main()
