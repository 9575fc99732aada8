"""The peers of `calibrate`, each with the same priors, simulator and number of runs."""

import contextlib
import io
import logging
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.calibration.problems import Task

Run = Callable[[np.ndarray], np.ndarray]
ROUNDS = 10  # as in the published benchmark
_POPULATION = 100


def _torch_prior(task: Task) -> Any:
    from sbi.utils import BoxUniform, process_prior

    if task.priors[0].dist.name == "uniform":
        return BoxUniform(*torch.tensor([one.support() for one in task.priors]).T.float())
    scales = torch.tensor([[np.log(one.median()), one.args[0]] for one in task.priors]).T.float()
    return process_prior(
        torch.distributions.Independent(torch.distributions.LogNormal(*scales), 1)
    )[0]


def neural(
    kind: str, task: Task, run: Run, seen: np.ndarray, runs: int, count: int, seed: int
) -> np.ndarray:
    """sbi in rounds, with the published benchmark's flows: splines for NPE, and a MAF for NLE."""
    from sbi import inference

    torch.manual_seed(seed)
    proposal = prior = _torch_prior(task)
    make, flow = (inference.NPE, "nsf") if kind == "NPE" else (inference.NLE, "maf")
    sampling = {"method": "slice_np_vectorized", "num_chains": 100, "warmup_steps": 50, "thin": 1}
    with (
        tempfile.TemporaryDirectory() as logs,
        contextlib.chdir(logs),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        method = make(prior, density_estimator=flow, show_progress_bars=False)
        for _ in range(ROUNDS):
            quiet = {} if proposal is prior else {"show_progress_bars": False}
            X = proposal.sample((runs // ROUNDS,), **quiet)
            Y = torch.tensor(np.array([run(x) for x in X.double().numpy()])).float()
            if kind == "NPE":
                method.append_simulations(X, Y, proposal=proposal).train()
                proposal = method.build_posterior()
            else:
                method.append_simulations(X, Y).train()
                how = inference.posteriors.MCMCPosteriorParameters(**sampling)
                proposal = method.build_posterior(posterior_parameters=how)
            proposal.set_default_x(torch.tensor(seen).float())
        return proposal.sample((count,), show_progress_bars=False).numpy()


def sequential_abc(
    task: Task, run: Run, seen: np.ndarray, runs: int, count: int, seed: int
) -> np.ndarray:
    """pyABC with an adaptive distance. Its last population within the budget is smoothed."""
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)
    np.random.seed(seed)  # noqa: NPY002
    names = [f"x{j}" for j in range(len(task.priors))]
    laws = (pyabc.RV(one.dist.name, *one.args, **one.kwds) for one in task.priors)
    method = pyabc.ABCSMC(
        lambda x: {"y": run(np.array([x[name] for name in names]))},
        pyabc.Distribution(**dict(zip(names, laws, strict=True))),
        pyabc.AdaptivePNormDistance(p=2, scale_function=pyabc.distance.mad),
        population_size=_POPULATION,
        sampler=pyabc.sampler.SingleCoreSampler(),
    )
    with tempfile.TemporaryDirectory() as folder:
        method.new(f"sqlite:///{folder}/abc.db", {"y": seen})
        history = method.run(max_total_nr_simulations=runs)
        spent = history.get_all_populations().set_index("t")["samples"].cumsum()
        points, weights = history.get_distribution(t=max(spent[spent <= runs].index.max(), 0))
    smooth = pyabc.MultivariateNormalTransition()
    smooth.fit(points[names], weights)
    found = smooth.rvs(20 * count)[names].to_numpy()
    inside = np.all([one.pdf(x) > 0 for one, x in zip(task.priors, found.T, strict=True)], 0)
    return np.resize(found[inside], (count, len(names)))


PEERS = {"NPE": partial(neural, "NPE"), "NLE": partial(neural, "NLE"), "pyABC": sequential_abc}
