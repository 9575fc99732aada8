"""BoTorch's noisy expected improvement with input warping, as its tutorials set it up."""

from typing import Any

import numpy as np
import torch
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import Warp
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior

_BOOTSTRAP = 100
_SCREENED = 2000  # of a grid's points, by the plain upper bound, before the costly score


class NoisySearch:
    """Maximises `sign` times a quantile within `bounds` (2, d), or among `choices` (m, d)."""

    def __init__(self, bounds: Any, p: float, sign: int, seed: int, choices: Any = None) -> None:
        torch.manual_seed(seed)
        self._bounds, self._p, self._sign = torch.tensor(bounds, dtype=torch.float64), p, sign
        self._choices = None if choices is None else torch.tensor(choices)
        self._rng, self._rows, self._model = np.random.default_rng(seed), [], None

    def tell(self, x: np.ndarray, draws: np.ndarray) -> None:
        """Observe the empirical quantile, with its bootstrap variance."""
        again = np.quantile(self._rng.choice(draws, (_BOOTSTRAP, len(draws))), self._p, axis=1)
        self._rows.append([*x, self._sign * np.quantile(draws, self._p), again.var(ddof=1)])

    def _fitted(self) -> tuple[SingleTaskGP, torch.Tensor]:
        """The model, started from the last one's hyperparameters; and the inputs run."""
        table, last = torch.tensor(self._rows), self._model
        X, d = table[:, :-2], table.shape[1] - 2
        if last is not None and len(last.train_targets) == len(X):
            return last, X
        warp = Warp(
            d,
            list(range(d)),
            concentration1_prior=LogNormalPrior(0.0, 0.75**0.5),
            concentration0_prior=LogNormalPrior(0.0, 0.75**0.5),
            bounds=self._bounds,
        )
        noise = table[:, -1:].clamp(min=1e-6 * float(table[:, -2].var()) + 1e-12)
        model = self._model = SingleTaskGP(X, table[:, -2:-1], noise, input_transform=warp)
        if last is not None:
            for new, old in zip(model.parameters(), last.parameters(), strict=True):
                new.data.copy_(old.data)
        try:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        except ModelFittingError:  # it keeps the last hyperparameters
            model.eval()
        return model, X

    def ask(self) -> np.ndarray:
        model, X = self._fitted()
        score = qLogNoisyExpectedImprovement(model, X, SobolQMCNormalSampler(torch.Size([128])))
        if (choices := self._choices) is None:
            options = {"maxiter": 50, "batch_limit": 4, "sample_around_best": True}
            return optimize_acqf(score, self._bounds, 1, 4, 256, options)[0][0].numpy()
        if len(choices) > _SCREENED:
            with torch.no_grad():
                parts = [model.posterior(part) for part in choices.split(500)]
                upper = torch.cat([one.mean + 2 * one.variance.sqrt() for one in parts])
            choices = choices[upper[:, 0].topk(_SCREENED).indices]
        return optimize_acqf_discrete(score, 1, choices)[0][0].numpy()

    def answer(self) -> np.ndarray:
        """The input run with the best posterior mean."""
        model, X = self._fitted()
        with torch.no_grad():
            return X[model.posterior(X).mean.argmax()].numpy()
