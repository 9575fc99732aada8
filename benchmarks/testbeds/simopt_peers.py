"""SimOpt's own solvers, and two general optimisers for its quantiles.

Each returns its answer at each of `STAGES`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.stats import qmc

from benchmarks.testbeds.simopt_problems import Problem

STAGES = (0.2, 0.4, 0.6, 0.8, 1.0)  # shares of the budget
SOLVERS = ("ASTRODF", "NELDMD", "RNDSRCH", "STRONG", "SPSA", "ADAM", "ALOE", "FCSA")
BOXED = " in the box"
Answers = list[list[float]]


def solvers(problem: Problem) -> list[str]:
    """Those that take the problem's kind of constraint. FCSA needs a stochastic one.

    Each runs on the problem as SimOpt has it, and also within the box that qfgp is given.
    """
    if problem.total:  # whose box is the problem's own
        return ["RNDSRCH"]
    names = ["RNDSRCH", "FCSA"] if problem.model.n_stochastic_constraints else SOLVERS[:-1]
    return [name + form for name in names for form in ("", BOXED)]


def solve(problem: Problem, name: str, seed: int, times: int = 1) -> Answers:
    """A solver with its default settings, common random numbers and any gradients among them."""
    from simopt.directory import solver_directory
    from simopt.experiment.run_solver import _run_mrep

    solver = solver_directory[name.removesuffix(BOXED)]()
    path = _run_mrep(solver, problem.original(times, name.endswith(BOXED)), seed)[0]
    reached = (path[path.budget <= stage * times * problem.budget] for stage in STAGES)
    return [
        list(map(float, own.solution.iloc[-1])) if len(own) else problem.start for own in reached
    ]


def _calls(problem: Problem, seed: int, common: bool) -> tuple[np.ndarray, int, Callable]:
    """The initial design, the number of calls, and a function that makes the next one."""
    d = problem.model.dim
    calls, rng = max(40, 6 * d + 2), np.random.default_rng(seed)
    low, high = problem.bounds
    design = low + (high - low) * qmc.Sobol(d, seed=seed).random(max(9, 2 * d))
    first = int(rng.integers(2**31))

    def run(x: np.ndarray) -> np.ndarray:
        stream = first if common else int(rng.integers(2**31))
        return problem.runs(x, problem.budget // calls, stream)[0]

    return np.vstack([problem.start, design]), calls, run


def botorch(problem: Problem, seed: int, common: bool) -> Answers:
    from benchmarks.search.noisy_peers import NoisySearch

    design, calls, run = _calls(problem, seed, common)
    bounds = np.tile(problem.bounds, (design.shape[1], 1)).T
    search, answers = NoisySearch(bounds, problem.level, problem.sign, seed), []
    for call in range(calls):
        x = design[call] if call < len(design) else search.ask()
        search.tell(x, run(x))
        if call + 1 >= STAGES[len(answers)] * calls:
            answers.append(search.answer().tolist())
    return answers


def optuna_gp(problem: Problem, seed: int, common: bool) -> Answers:
    """`GPSampler` on the empirical quantile; its answer is its best trial."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    design, calls, run = _calls(problem, seed, common)
    law = optuna.distributions.FloatDistribution(*problem.bounds)
    laws, answers = {f"x{j}": law for j in range(design.shape[1])}, []
    sampler = optuna.samplers.GPSampler(seed=seed, n_startup_trials=len(design))
    search = optuna.create_study(direction="maximize", sampler=sampler)
    for x in design:
        search.enqueue_trial(dict(zip(laws, x.tolist(), strict=True)))
    for call in range(calls):
        trial = search.ask(laws)
        draws = run(np.array([trial.params[name] for name in laws]))
        search.tell(trial, problem.sign * np.quantile(draws, problem.level))
        if call + 1 >= STAGES[len(answers)] * calls:
            answers.append([search.best_params[name] for name in laws])
    return answers


OPTIMISERS = {
    "BoTorch": partial(botorch, common=False),
    "BoTorch, common seeds": partial(botorch, common=True),
    "Optuna": partial(optuna_gp, common=False),
    "Optuna, common seeds": partial(optuna_gp, common=True),
}
