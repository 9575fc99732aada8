"""Scripts as users wrote them for format 1: one for each kind of space, goal and emulator.

Run under the release that writes a format, `python scripts.py FOLDER` stores their files, and in
`contents.json` what that release said of them. Neither the scripts nor the files may change.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import qfgp

MEDIAN = qfgp.Quantile(0.5)
POINTS = [[0.2, 0.7], [0.9, 0.4]]
TENTHS = [0.0, 0.2, 0.4, 0.6, 0.8, 1.0]


def simulator(x, n, seed):
    scores = stats.norm.ppf((np.arange(n) * 37 + seed) % 101 / 102 + 1 / 204)
    return 1 - 3 * (x[0] - 0.6) ** 2 + x[1:].sum() / 4 + (0.1 + x[0] / 3) * scores


def grid(**more):
    return qfgp.Grid({"a": TENTHS, "b": range(3)}, **more)


def switch():
    return pd.DataFrame({"a": TENTHS * 2, "on": [True] * 6 + [False] * 6})


STUDIES = {
    "defaults": lambda: (grid(), MEDIAN, {"n_initial": None, "replications": 50}),
    "where": lambda: (grid(where=lambda X: X[:, 0] + X[:, 1] < 2.5), qfgp.Mean(), {}),
    "box": lambda: (
        qfgp.Box({"a": (0, 1), "b": range(4), "c": [0, 0.5, 2]}),
        qfgp.CVaR(0.9, "upper"),
        {"direction": "minimize", "seed": 5},
    ),
    "candidates": lambda: (
        qfgp.Candidates(np.arange(40).reshape(20, 2) % 13 / 12, names=["a", "b"]),
        qfgp.Probability(below=0.5),
        {"direction": "minimize", "options": qfgp.Options(design="random", patience=9)},
    ),
    "constraints": lambda: (
        grid(),
        MEDIAN,
        {
            "constraints": [
                qfgp.Constraint(qfgp.Probability(), at_most=0.3),
                qfgp.Constraint(qfgp.Mean(), 0.1, 1.3),
            ]
        },
    ),
    "pareto": lambda: (
        grid(),
        [qfgp.Mean(), qfgp.Quantile(0.9)],
        {"direction": ["maximize", "minimize"]},
    ),
    "environment": lambda: (
        qfgp.Box({"a": (0, 1)}, environment={"e": {0: 0.7, 2: 0.3}, "f": stats.norm(0, 0.5)}),
        qfgp.Quantile(0.2),
        {"n_initial": 8},
    ),
    "adaptive": lambda: (
        grid(),
        MEDIAN,
        {"replications": "adaptive", "max_draws": 1500, "options": qfgp.Options(call_cost=5)},
    ),
    "paper": lambda: (
        grid(),
        qfgp.Quantile(0.4),
        {
            "method": "paper",
            "options": qfgp.Options(n_basis=2, kernel="rbf", bounds=(-9, None), shared_seed=True),
        },
    ),
    "bool-grid": lambda: (
        qfgp.Grid(
            {"a": TENTHS, "on": [True, False], "b": ["1", "3"]}, environment={"e": [False, True]}
        ),
        MEDIAN,
        {},
    ),
    "bool-box": lambda: (qfgp.Box({"a": (0, 1), "on": [False, True]}), MEDIAN, {}),
    "bool-candidates": lambda: (qfgp.Candidates(switch()), MEDIAN, {}),
}


def study(name, path):
    space, objective, more = STUDIES[name]()
    settings = {"n_initial": 6, "replications": 50} | more
    return qfgp.Study(space, objective, storage=path, **settings)


def emulators():
    rng = np.random.default_rng(0)
    X, levels = rng.random((8, 2)), [0.05, 0.2, 0.5, 0.8, 0.95]
    draws = np.array([simulator(x, 60, i) for i, x in enumerate(X)])

    def new(**settings):
        return qfgp.QuantileEmulator(levels=levels, **settings)

    frame = pd.DataFrame(X.repeat(3, 0), columns=["a", "b"])
    return {
        "default": qfgp.QuantileEmulator().fit(X, draws),
        "frame": new().fit(frame, pd.Series(draws[:, :3].ravel(), name="npv")),
        "bool": new().fit(pd.DataFrame({"a": X[:, 0], "on": X[:, 1] > 0.5}), draws),
        "lattice": new(bounds=(0, None), kernel="matern32").fit(
            X, rng.poisson(2 + X[:, :1], (8, 60))
        ),
        "atom": new(n_basis=2).fit(X, draws.clip(min=0.7)),
        "shared": new().fit(X, [simulator(x, 60, 0) for x in X], shared_seed=True),
        "quantiles": new().fit_quantiles(X, np.quantile(draws, levels, axis=1).T, levels),
        "paper": new(method="paper", nonnegative=True, tolerance=0.05).fit(X, draws + 3),
    }


def study_contents(opened):
    return [
        [t.id, t.x.tolist(), t.n, t.seed, t.kind, t.state, t.values and list(t.values), t.reason]
        + ([float(np.sum(opened.draws(t) * np.arange(t.n)))] if t.state == "complete" else [])
        for t in opened.trials
    ]


def emulator_answers(emulator):
    parts = [
        emulator.quantile(POINTS, [0.2, 0.5]),
        *emulator.interval(POINTS, 0.8),
        emulator.cdf(POINTS, 1.0),
        emulator.mean(POINTS),
    ]
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


def main(folder):
    contents = {}
    for name in STUDIES:
        made = study(name, folder / f"{name}.db")
        if name != "adaptive":
            made.run(simulator, 0)
        for _ in range(8 if name == "adaptive" else 2):
            trial = made.ask()
            made.tell(trial, simulator(trial.x, trial.n, trial.seed))
        made.fail(made.ask(), "out of memory")
        made.ask()
        contents[f"{name}.db"] = study_contents(made)
    for name, emulator in emulators().items():
        emulator.save(folder / f"{name}.qfgp")
        about = [list(emulator.input_names), emulator.output_name, emulator.get_params()]
        contents[f"{name}.qfgp"] = {"about": about, "answers": emulator_answers(emulator)}
    (folder / "contents.json").write_text(json.dumps(contents) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
