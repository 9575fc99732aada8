"""Peers for outputs with regimes. Each maps runs (n, N) at X to quantiles at the test inputs."""

import contextlib
import io

import numpy as np
import torch
from torch.distributions import Categorical, MixtureSameFamily, Normal
from torch.nn.functional import silu, softplus

from benchmarks.accuracy import one_mode_peers
from benchmarks.accuracy.one_mode_cases import LEVELS, Split

_SAMPLES = 20_000


def _rows(X: np.ndarray, draws: np.ndarray) -> tuple[torch.Tensor, np.ndarray]:
    """One row per run, with whole numbers spread over their cells."""
    y = draws.ravel()
    if (y == y.round()).all():
        y = y + np.random.default_rng(0).uniform(-0.5, 0.5, len(y))
    return torch.tensor(4 * X - 2).float().repeat_interleave(draws.shape[1], 0), y


def network(X: np.ndarray, draws: np.ndarray, test: np.ndarray) -> np.ndarray:
    """An ensemble of five mixture density networks (Bishop, 1994), with four normal parts each."""
    modes, members, steps = 4, 5, 1500
    torch.manual_seed(0)
    x, y = _rows(X, draws)
    target = torch.tensor((y - y.mean()) / y.std()).float()
    sizes = [(x.shape[1], 32), (32, 32), (32, 3 * modes)]
    weights = [(torch.randn(members, a, b) / a**0.5).requires_grad_() for a, b in sizes]
    biases = [torch.zeros(members, 1, b, requires_grad=True) for _, b in sizes]

    def law(points: torch.Tensor) -> MixtureSameFamily:
        hidden = silu(silu(points @ weights[0] + biases[0]) @ weights[1] + biases[1])
        share, centre, width = (hidden @ weights[2] + biases[2]).split(modes, -1)
        return MixtureSameFamily(Categorical(logits=share), Normal(centre, softplus(width) + 1e-3))

    optimiser = torch.optim.AdamW(weights + biases, 1e-2, weight_decay=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        rows = torch.randint(len(target), (members, 256))
        optimiser.zero_grad()
        (-law(x[rows]).log_prob(target[rows]).mean()).backward()
        optimiser.step()
        schedule.step()
    samples = law(torch.tensor(4 * test - 2).float()).sample((_SAMPLES // members,))
    return np.quantile(samples.flatten(0, 1).numpy(), LEVELS, axis=0).T * y.std() + y.mean()


def engression(X: np.ndarray, draws: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Shen and Meinshausen's generative network, with its package's own settings."""
    from engression import engression as fit

    torch.manual_seed(0)
    x, y = _rows(X, draws)
    with contextlib.redirect_stdout(io.StringIO()):
        model = fit(x, torch.tensor(y).float()[:, None], verbose=False)
    samples = model.sample(torch.tensor(4 * test - 2).float(), _SAMPLES // 4)
    return np.quantile(np.asarray(samples).reshape(len(test), -1), LEVELS, axis=1).T


def forest(X: np.ndarray, draws: np.ndarray, test: np.ndarray) -> np.ndarray:
    return one_mode_peers.forest(Split(X, draws, test, test, 1.0))


def hetgpy(X: np.ndarray, draws: np.ndarray, test: np.ndarray) -> np.ndarray:
    return one_mode_peers.hetgpy(Split(X, draws, test, test, 1.0))


def predict(peer: str, X: np.ndarray, draws: np.ndarray, test: np.ndarray) -> np.ndarray:
    """A peer's quantiles, kept within the range of the runs, and whole if those are."""
    found = PEERS[peer](X, draws, test).clip(draws.min(), draws.max())
    return found.round() if (draws == draws.round()).all() else found


PEERS = {"network": network, "forest": forest, "hetGPy": hetgpy, "engression": engression}
