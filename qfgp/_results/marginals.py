"""A posterior in words and figures, one input at a time."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from qfgp._base.types import Value
from qfgp._inference.checks import CONFIDENCE
from qfgp._inference.observations import Matched
from qfgp._inference.posterior import Posterior
from qfgp._inference.verdict import Verdict
from qfgp._results.emulation import percent
from qfgp._results.history import History
from qfgp._spaces.inputs import Input, shown

_SHOWN = 5  # categories


class Marginal(NamedTuple):
    """A number has a `median` and an `interval`, and a category the `chances` of its values."""

    median: float | None
    interval: tuple[float, float] | None
    chances: list[tuple[Value, float]]

    def to_dict(self) -> dict[str, Any]:
        if self.interval is None:
            return {"chances": {str(label): chance for label, chance in self.chances}}
        return {"median": self.median, "interval": list(self.interval)}

    @property
    def parts(self) -> tuple[list[str], str]:
        """In words: the median or the likeliest categories, and any interval."""
        if self.median is None or self.interval is None:
            likely = [
                f"{shown(label)} {percent(chance)}" for label, chance in self.chances if chance
            ]
            return likely[:_SHOWN] + ["…"] * (len(likely) > _SHOWN), ""
        low, high = self.interval
        median, *ends = (_rounded(own, high - low) for own in (self.median, low, high))
        return [median], " to ".join(ends) * (low < high)

    @property
    def words(self) -> str:
        figures, interval = self.parts
        return ", ".join(figures) + f" (95% interval {interval})" * bool(interval)


def _rounded(value: float, width: float) -> str:
    """To three digits, or to as many more as an interval of this width needs."""
    digits = max(2 + int(math.log10(max(abs(value) / width, 1))), 3) if width else 15
    found = float(f"{value:.{min(digits, 15)}g}")
    return f"{found:,.15g}" if abs(found) >= 1e4 else f"{found + 0.0:.15g}"


def marginal(one: Input, values: Tensor, confidence: float) -> Marginal:
    """From an input's samples. Each figure is one of them, so a whole number stays whole."""
    x = values.cpu().numpy()
    if one.labels:
        chances = [
            (k, float(np.mean(x == code))) for k, code in zip(one.labels, one.codes, strict=True)
        ]
        return Marginal(None, None, sorted(chances, key=lambda pair: -pair[1]))
    levels = [0.5, (1 - confidence) / 2, (1 + confidence) / 2]
    found: list[Any] = [
        one.value(v) for v in np.quantile(x, levels, method="inverted_cdf").tolist()
    ]
    return Marginal(found[0], (found[1], found[2]), [])


def observed_words(one: Matched) -> str:
    """What was observed of an output."""
    count = int((~np.isnan(one.seen)).any(1).sum())
    steps = (
        f" at {len(one.steps):,} of {one.series.width:,} steps" if one.series is not None else ""
    )
    sizes = f"{one.error.max():.3g}" if not one.relative else f"{100 * one.error.max():.3g}%"
    error = f", with an error of {'up to ' * bool(np.ptp(one.error))}{sizes}" * bool(
        one.error.any()
    )
    return f"{one.title}{steps}" + f", {count:,} times" * (count > 1) + error


def calibration_lines(
    posterior: Posterior, verdict: Verdict, history: History | None, stopped: str | None
) -> list[tuple[str, str]]:
    """A title and a text for each. Data that cannot be explained come before any estimate."""
    names = posterior.space.names
    found = [("Observed", "; ".join(map(observed_words, posterior.observed)))]
    unexplained = "no, so do not decide by the figures below"
    found.append(("Data explained", unexplained if verdict.misfits else "yes"))
    for j, one in enumerate(posterior.space.inputs):
        words = marginal(one, posterior.points[:, j], 0.95).words
        found.append(
            (one.name, words + "; the data do not determine it" * (j in verdict.undetermined))
        )
    for i, j in verdict.tied:
        words = f"{names[i]} and {names[j]}; the data fix a combination far better than either"
        found.append(("Tied", words))
    if verdict.coverage:
        ends = dict.fromkeys(f"{own:.0%}" for own in verdict.coverage.shares.aminmax())
        words = f"{CONFIDENCE:.0%} intervals held the truth in {' to '.join(ends)}"
        found.append(
            ("Checked", f"{words} of {verdict.coverage.runs} runs that the fit had not seen")
        )
    states = Counter(trial.state for trial in history or ())
    made = (trial.n for trial in history or () if trial.state == "complete")
    runs = f"{sum(made) or len(posterior.runs.X):,}"
    others = (f"; {states[key]:,} calls {key}" for key in ("failed", "pending") if states[key])
    found.append(("Simulator runs", runs + "".join(others)))
    if history is not None:
        found.append(("Stopped", stopped or "not yet, so the posterior may still change"))
    found.append(("Trusted", "no" if verdict.cautions else "yes"))
    return found + [("Caution", one) for one in verdict.cautions]
