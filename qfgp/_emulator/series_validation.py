"""`validate` for a series: the member of the ensemble that never saw a run predicts it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qfgp._draws.functions import OF_SERIES
from qfgp._draws.paths import Paths
from qfgp._laws.sampling import sample_runs
from qfgp._laws.sequence.network import MEMBERS
from qfgp._laws.series import SeriesForecast
from qfgp._tensors.arrays import group_rows
from qfgp._tensors.ordered import shuffled
from qfgp._tensors.resources import within_means
from qfgp._tensors.runtime import outside_inference

_HELD, _EACH = 60, 40  # runs that are checked in each fold, and runs that are sampled for each
_NEIGHBOURS = 20  # runs that the simpler prediction is made of
_FEWEST_INPUTS = 8
_SLACK = 0.07  # how far a share may be off, beyond chance
_BEATEN = 1.05  # times the nearest runs' score


def _roughness(paths: Paths) -> Any:
    changes = OF_SERIES["diff"](paths)
    assert isinstance(changes, Paths)
    return OF_SERIES["sum"](changes.whole(np.abs(changes.values)))


_FEATURES = {
    "peak": OF_SERIES["max"],
    "time of peak": OF_SERIES["argmax"],
    "total": OF_SERIES["sum"],
    "roughness": _roughness,
}


@dataclass(frozen=True, eq=False)
class SeriesValidation:
    """How well left-out runs of a series are predicted; `print` it for the verdict.

    Attributes:
        draw_coverage: Share of their values inside the predicted central 90%, over all steps.
        whole_runs: The same for each run's peak, time of peak, total and roughness. The last is
            the sum of the sizes of its changes.
        score: Their continuous ranked probability score over all steps, over that of the runs at
            the nearest inputs. Less is better, and 1 is no better than those.
        trusted: Whether these are good enough to act on.
        verdict: The same in plain words.
        by_step: (T,) the coverage at each step.
    """

    draw_coverage: float
    whole_runs: dict[str, float]
    score: float
    trusted: bool
    verdict: str
    by_step: np.ndarray = field(repr=False)
    _checked: int = field(repr=False)
    _assumed: str = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The figures and the verdict, ready for JSON."""
        names = ("draw_coverage", "whole_runs", "score", "trusted", "verdict")
        return {name: getattr(self, name) for name in names}

    def __str__(self) -> str:
        whole = ", ".join(f"{share:.0%} for the {name}" for name, share in self.whole_runs.items())
        return (
            f"{self.verdict}\nOf {self._checked} left-out runs, {self.draw_coverage:.0%} of the "
            f"values fall in the predicted central 90%. For whole runs that share is {whole}. The "
            f"score (CRPS) is {self.score:.2f} times that of the nearest runs."
            + (f"\n{self._assumed}" if self._assumed else "")
        )

    __repr__ = __str__


def assumed_after(paths: Paths) -> str:
    """What is assumed of the runs that end early, in a sentence; nothing if none does."""
    if not (early := int(((paths.lengths < paths.width) & ~paths.lost).sum())):
        return ""
    then = "to keep their last value" if paths.holds else "to have no value"
    return (
        f"{early:,} of {(~paths.lost).sum():,} runs end early, and are taken {then} from there on."
    )


@within_means
@outside_inference
def validate_series(forecast: SeriesForecast) -> SeriesValidation:
    whole, observed = forecast.whole, forecast.observed
    rows, sampled = _predicted(forecast)
    actual = observed[rows]
    predicted = observed.whole(*sampled)
    steps = predicted.filled().reshape(len(rows), _EACH, -1)
    inside, low = _placed(actual.filled(), steps)
    placed = {
        name: _placed(f(actual)[:, None], f(predicted).reshape(len(rows), _EACH, 1))
        for name, f in _FEATURES.items()
    }
    shares = {name: _means(*own) for name, own in placed.items()}
    theirs = _crps(actual.filled(), observed.filled()[_nearest(forecast, rows)], fair=False)
    score = _crps(actual.filled(), steps) / theirs if theirs else 1.0
    inputs = len(group_rows(whole.X[rows])[0])
    trusted, verdict = _verdict({"values": _means(inside, low)} | shares, score, inputs, len(rows))
    with np.errstate(invalid="ignore"):
        by_step = np.nansum(inside, 0) / np.isfinite(inside).sum(0)
    covered = {name: own[0] for name, own in shares.items()}
    figures = (_means(inside, low)[0], covered, score, trusted, verdict, by_step)
    return SeriesValidation(*figures, len(rows), assumed_after(observed))


def _predicted(forecast: SeriesForecast) -> tuple[np.ndarray, list[np.ndarray]]:
    """Some runs, and the values and lengths of `_EACH` runs that are sampled in place of each."""
    whole, device = forecast.whole, forecast.whole.device
    order = shuffled(len(whole.X), device)
    order = order[torch.tensor(forecast.observed.lengths, device=device)[order] > 0]
    folds = [order[whole.folds[order] == e] for e in range(MEMBERS)]
    count = min(_HELD, max(map(len, folds)))
    # The members sample one row each in turn. A short fold's runs are repeated, but count once.
    turns = torch.arange(count, device=device)
    table = torch.stack([own[turns % len(own)] if len(own) else order[turns] for own in folds], 1)
    X = whole.X[table[:, None].expand(-1, _EACH, -1).flatten()]
    parts = sample_runs(whole, whole.chain_for(forecast.name), forecast.numbers, X, 1, 0)
    runs = map(torch.cat, zip(*(whole.derived(forecast.name, one) for one in parts), strict=True))
    real = torch.stack([turns < len(own) for own in folds], 1)
    found = [one.unflatten(0, (count, _EACH, MEMBERS)).transpose(1, 2)[real] for one in runs]
    return table[real].cpu().numpy(), [one.flatten(0, 1).cpu().numpy() for one in found]


def _nearest(forecast: SeriesForecast, rows: np.ndarray) -> np.ndarray:
    """For each of these runs, the nearest ones in other folds."""
    whole = forecast.whole
    others: Tensor = shuffled(len(whole.X), whole.device)[:20_000]
    lost = torch.tensor(forecast.observed.lengths, device=whole.device)[others] <= 0
    barred = (whole.folds[rows][:, None] == whole.folds[others]) | lost
    distance = whole.encoding.distance(whole.X[rows], whole.X[others]).masked_fill(
        barred, torch.inf
    )
    count = max(min(_NEIGHBOURS, int((~barred).sum(1).min())), 1)
    return others[distance.argsort(dim=1, stable=True)[:, :count]].cpu().numpy()


def _placed(y: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chance that each value (m, T) lies in the central 90% of runs (m, n, T), and in their
    lower half. Its rank is spread evenly over any ties (Czado, Gneiting and Held, 2009).
    """
    count = np.isfinite(runs).sum(1)
    low, high = (
        (runs < y[:, None]).sum(1) / (count + 1),
        ((runs <= y[:, None]).sum(1) + 1) / (count + 1),
    )

    def under(level: float) -> np.ndarray:
        share = ((level - low) / (high - low)).clip(0, 1)
        return np.where(np.isfinite(y) & (count > 0), share, np.nan)

    return under(0.95) - under(0.05), under(0.5)


def _means(inside: np.ndarray, low: np.ndarray) -> tuple[float, float]:
    known = np.isfinite(inside)
    return (float(inside[known].mean()), float(low[known].mean())) if known.any() else (0.9, 0.5)


def _crps(y: np.ndarray, runs: np.ndarray, fair: bool = True) -> float:
    """The mean score of runs (m, n, T) for values (m, T).

    The `fair` one is that of the law which the runs are sampled from (Ferro, 2014).
    """
    ordered, count = np.sort(runs, 1), np.isfinite(runs).sum(1)
    weights = 2 * np.arange(runs.shape[1])[:, None] + 1 - count[:, None]
    miss, spread = np.nansum(np.abs(runs - y[:, None]), 1), np.nansum(weights * ordered, 1)
    known, count = np.isfinite(y) & (count > 1), count.clip(min=2)
    return float(((miss - spread / (count - fair)) / count)[known].mean()) if known.any() else 0.0


def _verdict(
    shares: dict[str, tuple[float, float]], score: float, inputs: int, runs: int
) -> tuple[bool, str]:
    if inputs < _FEWEST_INPUTS:
        return False, f"Do not trust this emulator yet: {inputs} inputs are too few to tell."
    if score > _BEATEN:
        return False, (
            "Do not trust this emulator yet: the runs at the nearest inputs predict left-out runs "
            "better than it does. Simulate more runs."
        )
    for name, (inside, low) in shares.items():
        fault = None
        if inside < 0.9 - _SLACK - 0.75 / runs**0.5:
            fault = "vary too little"
        elif abs(low - 0.5) > 2 * _SLACK + 1.25 / runs**0.5:
            fault = "are too high" if low > 0.5 else "are too low"
        if fault:
            return False, (
                f"Trust this emulator with caution: its sampled runs {fault} in their {name}. "
                "Simulate more runs, and take a decision from a derived output, which has a law "
                "and a verdict of its own."
            )
    return True, "This emulator can be trusted: left-out runs look like those that it samples."
