"""What the page of a calibration says: plain values for `calibration.html`."""

from itertools import combinations
from typing import Any

import numpy as np

from qfgp import plots
from qfgp._inference.checks import overlaps
from qfgp._report import words
from qfgp._report.content import failures
from qfgp._report.figures import svg
from qfgp._results.calibration import Calibration, posterior_of, verdict_of
from qfgp._results.history import settings_in
from qfgp._results.marginals import marginal, observed_words
from qfgp._results.spending import Spending

_MOST_INPUTS, _MOST_PAIRS, _MOST_OUTPUTS = 12, 6, 8  # that get a picture


def contents(fit: Calibration) -> dict[str, Any]:
    """The template's variables."""
    posterior, verdict, trials = posterior_of(fit), verdict_of(fit), fit.history or ()
    X, names = posterior.points.cpu().numpy(), fit.names
    learnt = [j for j in np.argsort(overlaps(posterior), kind="stable") if np.ptp(X[:, j])]
    strength = np.abs(np.atleast_2d(np.corrcoef(X[:, learnt].T))) if learnt else np.zeros((0, 0))
    pairs = sorted(combinations(range(len(learnt)), 2), key=lambda pair: -strength[pair])
    named = [[names[j] for j in sorted(learnt[i] for i in pair)] for pair in pairs[:_MOST_PAIRS]]
    spending = Spending.of(settings_in(fit.history), trials, fit.stopped) if fit.history else None
    states = [trial.state for trial in trials]
    return {
        "explained": fit.explained,
        "cautions": fit.cautions,
        "observed": [observed_words(one) for one in posterior.observed],
        "inputs": [
            {
                "name": one.name,
                "before": marginal(one, posterior.prior[:, j], 0.95).parts,
                "after": marginal(one, posterior.points[:, j], 0.95).parts,
                "open": j in verdict.undetermined,
                "coverage": f"{fit.coverage[one.name]:.0%}" if fit.coverage else None,
            }
            for j, one in enumerate(posterior.space.inputs)
        ],
        "tied": [(names[i], names[j]) for i, j in verdict.tied],
        "marginals": [
            (names[j], svg(f"input{j}", plots.posterior, fit, names[j]))
            for j in sorted(learnt[:_MOST_INPUTS])
        ],
        "pairs": [
            (own, svg(f"pair{i}", plots.posterior, fit, *own)) for i, own in enumerate(named)
        ],
        "fits": [
            (one.title, svg(f"data{i}", plots.forecast, fit, one.title))
            for i, one in enumerate(posterior.observed[:_MOST_OUTPUTS])
        ],
        "tested": verdict.coverage and words.count(verdict.coverage.runs, "run"),
        "runs": words.count(int(posterior.runs.worked.sum()), "run"),
        "spending": spending,
        "unfinished": spending is not None and not spending.finished,
        "failed": states.count("failed") and words.count(states.count("failed"), "call"),
        **failures([trial for trial in trials if trial.state == "failed"]),
    }
