"""Optuna's samplers on the problems of the trust benchmark, each with a final confirmation."""

from typing import Any

import numpy as np

from benchmarks.trust.answers_problems import POLICIES, Problem, of_draws

_TRIALS = {"TPE": 100, "GP": 60}  # where the user does not fix the calls' size
_CONFIRMING, _FINALISTS = 0.2, 5  # a share of the runs, and the best trials that divide it
PEERS = tuple(_TRIALS)


def _suggest(trial: Any, problem: Problem) -> np.ndarray:
    """A grid's axis is a whole number, so the peers are even told of one that is logarithmic."""
    x = []
    for name, axis in problem.axes.items():
        if axis is POLICIES:
            x.append(POLICIES.index(trial.suggest_categorical(name, POLICIES)))
        elif len(axis) > 2:
            x.append(axis[trial.suggest_int(name, 0, len(axis) - 1)])
        else:
            x.append(trial.suggest_float(name, *axis))
    return np.array(x, dtype=float)


def inputs(problem: Problem, peer: str) -> list[list[float]]:
    """The peer's answer from the same number of runs, and then all the inputs that it ran.

    All its trials have the same seeds. One that crashes is told as the worst so far, so that the
    sampler keeps away.
    """
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    goal, rng = problem.goal, np.random.default_rng([problem.seed, 99])
    sign, limits = 1 if goal["direction"] == "maximize" else -1, goal.get("constraints", [])

    def judged(x: np.ndarray, n: int, seed: int) -> tuple[float, float]:
        draws = problem.simulator(x, n, seed)
        if np.isnan(draws).any():
            return -np.inf, 1.0
        excess = [of_draws(one.objective, draws) - one.at_most for one in limits]
        return sign * float(of_draws(goal["objective"], draws)), float(max(excess, default=0))

    how: dict[str, Any] = {"seed": problem.seed} | ({"multivariate": True} if peer == "TPE" else {})
    if limits:
        how["constraints_func"] = lambda trial: [trial.user_attrs["excess"]]
    sampler = getattr(optuna.samplers, f"{peer}Sampler")(**how)
    search = optuna.create_study(direction="maximize", sampler=sampler)
    trials = _TRIALS[peer] if problem.drive == "per_run" else problem.calls
    n, (first, second) = (
        int((1 - _CONFIRMING) * problem.budget / trials),
        rng.integers(2**31, size=2),
    )
    found: dict[tuple[float, ...], tuple[float, float]] = {}
    for _ in range(trials):
        trial = search.ask()
        x = _suggest(trial, problem)
        value, excess = found[tuple(x)] = judged(x, n, first)
        trial.set_user_attr("excess", excess)
        seen = [own for own, _ in found.values() if np.isfinite(own)]
        if seen:
            search.tell(trial, max(value, min(seen)))
        else:
            search.tell(trial, state=optuna.trial.TrialState.FAIL)

    def ranked(scores: dict[tuple[float, ...], tuple[float, float]]) -> list[tuple[float, ...]]:
        return sorted(scores, key=lambda x: (max(scores[x][1], 0), -scores[x][0]))

    n = int(_CONFIRMING * problem.budget / _FINALISTS)
    best = ranked({x: judged(np.array(x), n, second) for x in ranked(found)[:_FINALISTS]})[0]
    return [list(x) for x in (best, *found)]
