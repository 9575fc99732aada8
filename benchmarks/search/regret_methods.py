"""The optimisers compared. Each takes the same start, and yields its answer after every call."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import optuna

import qfgp
from benchmarks.search.noisy_peers import NoisySearch
from benchmarks.search.regret_problems import Problem

Answer = tuple[np.ndarray, Any]  # the input, and its 95% interval and verdict if there are any
PAPER_BASES = (2, 3, 5, 8)
Answers = Iterator[Callable[[], Answer]]  # lazy, as only a few budgets are looked at


@dataclass
class Start:
    """The initial runs, and the generator of the later calls' seeds."""

    problem: Problem
    X: np.ndarray
    draws: np.ndarray
    rng: np.random.Generator
    seed: int
    device: str = "cpu"

    def run(self, x: np.ndarray) -> np.ndarray:
        return self.problem.simulator(x, self.problem.draws, int(self.rng.integers(2**31)))

    def signed_quantile(self, draws: np.ndarray) -> Any:
        return self.problem.sign * np.quantile(draws, self.problem.p, axis=-1)


def study(start: Start, method: str = "auto", batch: int = 1, k: int | None = None) -> Answers:
    problem = start.problem
    state = qfgp.Study(
        problem.space,
        qfgp.Quantile(problem.p),
        direction="maximize" if problem.sign > 0 else "minimize",
        method=method,
        n_initial=0,
        replications=problem.draws,
        max_draws=problem.iterations * problem.draws if method == "auto" else None,
        options=qfgp.Options(n_basis=k),
        seed=start.seed,
        device=start.device,
    )
    state.add(start.X, start.draws)
    while True:
        for trial in state.ask_batch(batch):
            state.tell(trial, start.run(trial.x))
            yield lambda: ((result := state.result()).x, (*result.interval, result.trusted))


def noisy_botorch(start: Start) -> Answers:
    """One GP on the empirical quantile, with input warping and noisy expected improvement."""
    problem = start.problem
    choices = None if problem.box else problem.points
    search = NoisySearch(problem.bounds, problem.p, problem.sign, start.seed, choices)
    for x, draws in zip(start.X, start.draws, strict=True):
        search.tell(x, draws)
    while True:
        x = search.ask()
        search.tell(x, start.run(x))
        yield lambda: (search.answer(), None)


def tpe(start: Start) -> Answers:
    """Optuna's multivariate TPE on the empirical quantile; its answer is its best trial."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    problem, kinds = start.problem, optuna.distributions
    axes = {name: np.array(values, float) for name, values in problem.inputs.items()}
    laws = {
        name: kinds.FloatDistribution(v[0], v[-1])
        if problem.box
        else kinds.IntDistribution(0, len(v) - 1)
        for name, v in axes.items()
    }
    sampler = optuna.samplers.TPESampler(seed=start.seed, multivariate=True, n_startup_trials=0)
    search = optuna.create_study(direction="maximize", sampler=sampler)

    def point(params: dict[str, Any]) -> np.ndarray:
        return np.array([params[k] if problem.box else axes[k][params[k]] for k in axes])

    for x, draws in zip(start.X, start.draws, strict=True):
        places = (
            v if problem.box else int(np.abs(axes[k] - v).argmin())
            for k, v in zip(axes, x, strict=True)
        )
        params, value = dict(zip(axes, places, strict=True)), start.signed_quantile(draws)
        search.add_trial(optuna.trial.create_trial(params=params, distributions=laws, value=value))
    while True:
        trial = search.ask(laws)
        search.tell(trial, start.signed_quantile(start.run(point(trial.params))))
        yield lambda: (point(search.best_params), None)


def random_search(start: Start) -> Answers:
    """Uniform points; its answer is the best empirical quantile."""
    X, values = list(start.X), list(start.signed_quantile(start.draws))
    while True:
        X.append(start.problem.random_points(1, start.rng)[0])
        values.append(start.signed_quantile(start.run(X[-1])))
        yield lambda: (X[int(np.argmax(values))], None)


METHODS: dict[str, Callable[[Start], Answers]] = {
    "qfgp": study,
    "batches of 4": partial(study, batch=4),
    **{f"paper, k = {k}": partial(study, method="paper", k=k) for k in PAPER_BASES},
    "BoTorch": noisy_botorch,
    "TPE": tpe,
    "random": random_search,
}
