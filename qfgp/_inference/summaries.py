"""From the observed numbers of each run to the few whose density is fitted.

A few numbers are kept as they are. Many are replaced by regressions of the inputs on them, which
estimate posterior means (Fearnhead and Prangle, 2012). Any summary gives a valid posterior, and a
poor one only gives a wider posterior. Each run's summary comes from a fit that left it out, as the
observations' does.

Every array here has the R runs first, and then the c observations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from qfgp._inference.randoms import Randoms
from qfgp._inference.ridge import drawn_in, fit_ridge
from qfgp._quantiles.support import lattice_of

_SPARE = 2  # numbers beyond one for each input: so many are kept, or may be added
LONG = 16  # steps, from which a series is also described as a whole
_MOST_BINS = 100  # of consecutive steps, whose means stand for a longer series in the regression
_POOLED = 0.3  # the weight of all a series' steps in the scale of each
_JITTER = 0.3  # of a lattice's step
_CHANCE, _GAIN = 8, 0.15  # an R² below this many over R is none; and what a further summary adds
_LEVELS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
SHAPES = (
    *("height in its low steps",) * 3,
    "height",
    *("height in its high steps",) * 3,
    *("delay", "duration", "height", "height", "variation", "change between steps", "roughness"),
)


class Summaries(NamedTuple):
    """Standardised `features` (R + c, p), and the `numbers` (R + c, k) that stand for them.

    Each feature has a source: an output's position, and that of a step or, after those, of one of
    `SHAPES`. The numbers have the sources that are `kept`, if they are features themselves. On a
    lattice they have a `jitter` (R + c, k), which is to be added.
    """

    features: Tensor
    sources: list[tuple[int, int]]
    numbers: Tensor
    kept: list[tuple[int, int]]
    jitter: Tensor


def _varies(A: Tensor, R: int) -> Tensor:
    return A[:R].std(0) > 1e-12 * A[:R].abs().amax(0)


def _standard(A: Tensor, R: int, pooled: float = 0.0) -> Tensor:
    """A column that never varies among the runs has only the sign of any other value."""
    gaps, varies = A - A[:R].mean(0), _varies(A, R)
    variance = A[:R].var(0) * varies
    scale = (variance + pooled * variance.mean()).sqrt()
    other = gaps.sign() * (gaps.abs() > 1e-9 * A[:R].abs().amax(0))
    return (gaps / scale).where(scale > 0, 1e3 * other)


def squashed(features: Tensor) -> Tensor:
    """Standard scores, with the very large ones made smaller."""
    return 3 * (features / 3).asinh()


def _residuals(A: Tensor, Y: Tensor) -> Tensor:
    A = torch.cat([A, torch.ones_like(Y[:, :1])], 1)
    return Y - A @ (torch.linalg.pinv(A.T @ A, hermitian=True) @ (A.T @ Y))


def _products(A: Tensor) -> Tensor:
    """The squares of the columns and, if those are few, their products."""
    i, j = torch.triu_indices(A.shape[1], A.shape[1], device=A.device)
    return A[:, i] * A[:, j] if A.shape[1] <= 6 else A.square()


def _log_unit(U: Tensor, runs: Tensor) -> Tensor | None:
    """The s for which asinh(y / s) is likelier than y to be linear in U (Box and Cox, 1964)."""
    runs = runs[:, _varies(runs, len(runs))]
    if not runs.numel() or runs.min() < 0:
        return None
    unit = runs[runs > 0].min() * (2 if (runs == 0).any() else 0.5)
    plain, logs = (_residuals(U, own).std(0).log().sum() for own in (runs, (runs / unit).asinh()))
    return unit if logs + runs.hypot(unit).log().mean(0).sum() < plain else None


def _shapes(Y: Tensor, latent: Tensor) -> Tensor:
    """The `SHAPES` of series Y, which do not change much if a run is early or late."""
    times = torch.linspace(0, 1, Y.shape[1], dtype=Y.dtype, device=Y.device)
    mass = Y - Y.amin(1, keepdim=True) + 1e-300
    mass = mass / mass.sum(1, keepdim=True)
    centre = mass @ times
    duration = (mass * (times - centre[:, None]).square()).sum(1).sqrt()
    ranked = latent.sort(1).values[:, [int(p * (len(times) - 1)) for p in _LEVELS]]
    sizes = torch.stack([Y.std(1), *(latent.diff(n, 1).abs().mean(1) for n in (1, 2))], 1)
    sizes = (sizes + sizes.quantile(0.5, 0) / 100 + sizes.amax(0) * 1e-9 + 1e-300).log()
    return torch.cat(
        [ranked, torch.stack([centre, duration, Y.mean(1), latent.mean(1)], 1), sizes], 1
    )


def _binned(A: Tensor, R: int) -> Tensor:
    if A.shape[1] <= _MOST_BINS:
        return A
    means = torch.stack([own.mean(1) for own in A.tensor_split(_MOST_BINS, 1)], 1)
    return _standard(means, R, _POOLED)


def _step(runs: Tensor) -> float:
    """That of a lattice on which the runs repeat their values, or 0."""
    values = runs.unique()
    return lattice_of(values)[1] if 1 < len(values) <= runs.numel() / 4 else 0.0


def summarise(U: Tensor, outputs: Sequence[Tensor], sizes: Tensor) -> Summaries:
    """For runs at standardised inputs U (R, d), in groups, and each output's numbers (R + c, T)."""
    R, randoms = len(U), Randoms(1, U.device)
    few = sum(int(_varies(own, R).sum()) for own in outputs) <= U.shape[1] + _SPARE
    columns, binned, jitters, sources = [], [], [], []
    for i, own in enumerate(outputs):
        unit, noisy = _log_unit(U, own[:R]), own
        if few:
            noisy = own + _JITTER * _step(own[:R]) * randoms.normal(*own.shape) * _varies(own, R)
        latent, noisy = (y if unit is None else (y / unit).asinh() for y in (own, noisy))
        columns.append(_standard(latent, R, 0.0 if few else _POOLED))
        binned.append(_binned(columns[-1], R))
        jitters.append((noisy - latent) / latent[:R].std(0))
        if long := own.shape[1] >= LONG:
            columns.append(1.5 * _standard(_shapes(own, latent), R))
            binned.append(columns[-1])
        sources += [(i, t) for t in range(own.shape[1] + long * len(SHAPES))]
    features = torch.cat(columns, 1)
    if few:
        steps = torch.tensor([t < outputs[i].shape[1] for i, t in sources], device=U.device)
        used = steps & _varies(features, R)
        kept = [own for own, wanted in zip(sources, used.tolist(), strict=True) if wanted]
        jitter = torch.cat(jitters, 1)[:, used[steps]]
        return Summaries(features, sources, features[:, used], kept, jitter)
    numbers = _regressed(drawn_in(U)[:, U.var(0) > 1e-3], squashed(torch.cat(binned, 1)), sizes)
    return Summaries(features, sources, numbers, [], torch.zeros_like(numbers))


def _regressed(U: Tensor, features: Tensor, sizes: Tensor) -> Tensor:
    """The predicted inputs, in those directions in which there is anything to predict.

    Where inputs of either sign give the same data, only their squares can be predicted. So such a
    prediction is added if it tells more of its square than the summaries so far do.
    """
    R, d = U.shape
    if not d:
        return features[:, :0]
    squares = _residuals(U, _products(U))
    squares = _standard(squares * (squares.std(0) > 1e-6), R)
    ridge = fit_ridge(features[:R], torch.cat([U, squares], 1), sizes)
    predicted = torch.cat([ridge.held_out.mean, ridge(features[R:]).mean])
    misses = (U - predicted[:R, :d]) / U.std(0)
    left, directions = torch.linalg.eigh(misses.T @ misses / R)
    found = predicted[:, :d] @ directions[:, left < 1 - _CHANCE / R]
    for _ in range(_SPARE):
        known = torch.cat([found, _products(found)], 1)[:R]
        true, guessed = _residuals(known, squares), _residuals(known, predicted[:R, d:])
        gains = ((true * guessed).sum(0).clamp(min=0).square() / guessed.square().sum(0)) / R
        if (gains := gains.nan_to_num(0, 0)).max() < _GAIN:
            break
        found = torch.cat([found, predicted[:, d + int(gains.argmax()), None]], 1)
    return _standard(found, R) if found.shape[1] else found
