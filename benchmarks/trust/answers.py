"""Whether a study's answer, its interval and its verdict can be believed, on awkward problems.

python -m benchmarks.trust.answers [--first 2000] [--count 400] [--peers TPE GP] [--keep FOLDER]

Seeds below 2000 are for development; the figures in the manual come from the default ones. With
--keep, the peers' answers are kept in that folder, and not worked out again.
"""

import argparse
import json
import time
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import qfgp
from benchmarks.common.jobs import kept, spread
from benchmarks.common.results import machine, record
from benchmarks.trust import answers_peers
from benchmarks.trust.answers_problems import DRIVES, ITERATIONS, TRAITS, Problem

_BATCH = 4
_GOOD, _FAR_WORSE = 0.1, 1.0  # regrets, as shares of the way from the best to the better quartile
_RESOLVED = (1e-3, 10.0)  # in a ratio, regrets count as no less and no more than these


def solve(problem: Problem, storage: Path | None = None) -> qfgp.Result:
    """One study with default settings, driven as the problem says."""
    how = {"seed": problem.seed, "storage": storage, **problem.goal}
    if problem.drive == "per_run":
        study = qfgp.Study(problem.space, max_draws=problem.budget, **how)
        return study.run(qfgp.per_run(problem.one_run))
    study = qfgp.Study(problem.space, replications=problem.draws, max_draws=problem.budget, **how)
    if problem.drive == "calls":
        return study.run(problem.simulator, ITERATIONS)
    with suppress(qfgp.StudyFinished):
        while True:
            for trial in study.ask_batch(_BATCH):
                draws = problem.simulator(trial.x, trial.n, trial.seed)
                study.fail(trial) if np.isnan(draws).any() else study.tell(trial, draws)
    return study.result()


def judge(problem: Problem, result: qfgp.Result) -> dict[str, Any]:
    """What is true of an answer."""
    objective, x = problem.goal["objective"], result.x[None]
    truth, (low, high) = float(problem.truth(objective, x)[0]), result.interval
    rounding = 1e-4 if isinstance(objective, qfgp.Probability) else 1e-7 * abs(truth)
    miss, regret = max(low - truth, truth - high) - rounding, float(problem.regret(x)[0])
    run = np.unique([trial.x for trial in result.history], axis=0)
    broken = bool(problem.score(x, exact=True)[1][0] > 0)
    limited = "constraints" in problem.goal
    return {
        "about": f"d={problem.d} N={problem.budget} {objective.label}{' limited' * limited}",
        "truth": truth,
        "interval": [low, high],
        "regret": regret,
        "covered": bool(miss <= 0),
        "trusted": result.trusted,
        "cautions": result.cautions,
        "wrong": bool(miss > high - low or broken),
        "far worse": bool(regret - problem.regret(run).min() > _FAR_WORSE),
    }


def run(job: tuple[int, list[str], Path | None, Path | None]) -> dict[str, Any]:
    seed, peers, keep, studies = job
    problem, start = Problem(seed), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = solve(problem, studies and studies / f"{seed}.db")
        found = {"seconds": time.perf_counter() - start} | judge(problem, result)
        for peer in peers:
            X = kept(keep, ["trust", peer, seed], partial(answers_peers.inputs, problem, peer))
            regrets = problem.regret(np.array(X))
            found[peer] = float(regrets[0])
            found[f"{peer} far worse"] = bool(regrets[0] - regrets.min() > _FAR_WORSE)
    return found | {"seed": seed, "groups": [problem.drive, *sorted(problem.traits)]}


def _ratio(runs: list[dict[str, Any]], peer: str) -> str:
    """The geometric mean of the regret over the peer's, with its 95% interval."""
    own, theirs = np.log(np.clip([[one["regret"], one[peer]] for one in runs], *_RESOLVED)).T
    mean, half = np.mean(own - theirs), 1.96 * np.std(own - theirs) / len(runs) ** 0.5
    return f"{np.exp(mean):.2f} ({np.exp(mean - half):.2f} to {np.exp(mean + half):.2f})"


def _row(name: str, runs: list[dict[str, Any]], peers: list[str]) -> list[object]:
    owners = ["", *(f"{peer} " for peer in peers)]
    good = [one["trusted"] for one in runs if one["regret"] <= _GOOD]
    return [
        name,
        len(runs),
        ", ".join(str(sum(one[f"{who}far worse"] for one in runs)) for who in owners),
        f"{np.mean([one['covered'] for one in runs]):.1%}",
        f"{np.mean([one['trusted'] for one in runs]):.1%}",
        sum(one["trusted"] and one["wrong"] for one in runs),
        f"{sum(good)} of {len(good)}",
        *(_ratio(runs, peer) for peer in peers),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=2800)
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument(
        "--peers", nargs="*", default=answers_peers.PEERS, choices=answers_peers.PEERS
    )
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--out", type=Path, help="write each run's figures here")
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--studies", type=Path, help="store the studies here, and resume them")
    args = parser.parse_args()
    if args.studies:
        args.studies.mkdir(exist_ok=True)
    jobs = [(args.first + i, args.peers, args.keep, args.studies) for i in range(args.count)]
    runs = spread(run, jobs, args.processes)
    if args.out:
        args.out.write_text(json.dumps(runs))
    header = ["Problems", "Number", f"Far worse: {', '.join(['qfgp', *args.peers])}", "Covered"]
    header += [
        "Trusted",
        "Trusted and wrong",
        "Good and trusted",
        *(f"Regret over {peer}'s" for peer in args.peers),
    ]
    groups = {"all": runs} | {k: [r for r in runs if k in r["groups"]] for k in (*DRIVES, *TRAITS)}
    print(f"{machine()}\n")
    record("trust", header, [_row(name, own, args.peers) for name, own in groups.items() if own])


if __name__ == "__main__":
    main()
