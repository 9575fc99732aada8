"""Kill a study's driver many times, and compare the study with one that was left alone.

    python -m benchmarks.storage.kills --kills 200 [--named]

`--named` takes a simulator of single runs, with outputs, a category, limits and lost runs.
Half the kills come at a random moment, and half as soon after one as a write is under way.
The exit status is 1 if anything was lost, doubled or changed.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import torch

import qfgp

SPACE = qfgp.Grid({name: np.linspace(0.1, 1.0, 10) for name in ("x1", "x2", "x3")})
FAULTS = ("stored trials lost", "stored trials simulated again", "studies that differ")


def key(values, seed):
    """What tells one run or call from all others. Several inputs may share a seed."""
    return " ".join(map(str, [*values, int(seed)]))


def note(path, values, seed):
    with open(path.with_suffix(".log"), "a") as log:
        print(key(values, seed), file=log)


def drive_named(path: Path, seed: int, iterations: int) -> qfgp.Result:
    def run(day: int, night: int, rule: str, seed: int) -> dict[str, float]:
        wait = np.random.default_rng(seed).normal(9 - day - night / 2 - (rule == "fast"))
        note(path, (day, night, rule), seed)
        return {"cost": 3 * day + 2 * night, "wait": np.nan if seed % 30 == 0 else wait}

    axes = {"day": range(1, 8), "night": range(1, 8), "rule": ["slow", "fast"]}
    return qfgp.optimize(
        qfgp.per_run(run),
        qfgp.Box(axes, subject_to=["day + night <= 9"]),
        qfgp.Mean(of="cost"),
        direction="minimize",
        constraints=[qfgp.Constraint(qfgp.Quantile(0.9, of="wait"), at_most=4)],
        start=[{"day": 6, "night": 3, "rule": "slow"}],
        options=qfgp.Options(max_lost=0.1),
        n_initial=8,
        n_iterations=iterations,
        replications=30,
        seed=seed,
        storage=path,
        progress=False,
    )


def drive(path, seed, iterations):
    """Start or resume a study whose simulator logs each finished call, and fails at times."""

    def simulator(x, n, seed):
        time.sleep(0.01)
        draws = np.random.default_rng(seed).normal(np.sin(4 * x).sum(), 0.2 + x[0], n)
        note(path, x.tolist(), seed)
        return None if seed % 11 == 0 else draws

    arguments = {"n_initial": 12, "replications": 2000, "seed": seed, "storage": path}
    return qfgp.optimize(
        simulator, SPACE, qfgp.Quantile(0.4), n_iterations=iterations, progress=False, **arguments
    )


def finished(path):
    """Each trial that has an outcome, with that outcome, by what its simulator was given."""
    if not path.exists():
        return {}
    try:
        study = qfgp.Study.open(path, read_only=True)
    except qfgp.StorageError:
        if path.stat().st_size:
            raise
        return {}  # killed before the study was first written
    found = {}
    for t in study.trials:
        if t.state == "pending":
            continue
        named = "rule" in t.params
        seeds = qfgp.per_run(lambda seed, **_: seed)(t.params, t.n, t.seed) if named else [t.seed]
        outcome = t.reason or (study.draws(t)["wait"] if named else study.draws(t)).tobytes()
        found |= dict.fromkeys(
            (key(t.params.values(), one) for one in seeds), (t, t.kind, t.values, outcome)
        )
    return found


def torment(drive, path, seed, iterations, kills, patience, counts):
    """Start the driver again and again until it finishes, killing it at most `kills` times."""
    rng, stored, log = np.random.default_rng(seed), {}, path.with_suffix(".log")
    journal = Path(f"{path}-journal")
    while True:
        log.write_text("")
        driver = multiprocessing.get_context("fork").Process(
            target=drive, args=(path, seed, iterations)
        )
        driver.start()
        if kills:
            driver.join(rng.uniform(0, patience))
            if rng.random() < 0.5:
                while driver.is_alive() and not journal.exists():
                    os.sched_yield()
                time.sleep(rng.uniform(0, 0.001))
            driver.kill()
        driver.join()
        if driver.exitcode not in (0, -9):
            sys.exit(f"The driver failed with status {driver.exitcode}.")
        counts["kills inside a write"] += journal.exists() and driver.exitcode != 0
        now, calls = finished(path), log.read_text().splitlines()
        counts["stored trials lost"] += sum(now.get(one) != stored[one] for one in stored)
        counts["stored trials simulated again"] += sum(one in stored for one in calls)
        counts["calls killed between return and commit"] += sum(one not in now for one in calls)
        stored = now
        if driver.exitcode == 0:
            return
        counts["kills"] += 1
        kills -= 1


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--iterations", type=int, default=20, help="per study")
    parser.add_argument("--named", action="store_true")
    arguments = parser.parse_args()
    driver = drive_named if arguments.named else drive
    torch.set_num_threads(1)  # a process that has used several cannot be forked safely
    counts = Counter(dict.fromkeys(("kills", "studies"), 0))
    with tempfile.TemporaryDirectory() as name:
        driver(Path(name, "warm.db"), 0, 1)  # so that no child spends its short life importing
        while counts["kills"] < arguments.kills:
            seed = counts["studies"]
            alone, killed = Path(name, f"alone{seed}.db"), Path(name, f"killed{seed}.db")
            start = time.monotonic()
            expected = driver(alone, seed, arguments.iterations).to_dict()
            patience = (time.monotonic() - start) / 3
            left = arguments.kills - counts["kills"]
            torment(driver, killed, seed, arguments.iterations, left, patience, counts)
            answer = qfgp.Study.open(killed).result().to_dict()
            same = answer == expected and finished(killed) == finished(alone)
            counts["studies that differ"] += not same
            counts["studies"] += 1
    for label, count in counts.items():
        print(f"{label}: {count}")
    return int(any(counts[label] for label in FAULTS))


if __name__ == "__main__":
    sys.exit(main())
