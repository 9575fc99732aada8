"""A calibration on the page: each input's prior and posterior, and the data among new runs."""

import base64
from typing import Any

import numpy as np

from qfgp import plots
from qfgp._inference.recoding import recoded
from qfgp._report.figures import svg
from qfgp._results.calibration import Calibration, posterior_of
from qfgp._results.marginals import marginal
from qfgp._spaces.inputs import shown
from qfgp.plots._posterior import histograms
from qfgp.plots._view import View, array

_DOTS, _OUTPUTS = 600, 8


def samples(fit: Calibration, view: View) -> np.ndarray:
    """(m, d) of the posterior, with the emulator's codes for categories."""
    found = posterior_of(fit)
    X = array(recoded(found.points, found.space.inputs, view.inputs))
    return X[~np.isnan(X).any(1)]


def central(X: np.ndarray) -> np.ndarray:
    """(d,) the sample nearest to the medians, which may be an unlikely point themselves."""
    spread = np.where(X.std(0) > 0, X.std(0), 1)
    return X[np.square((X - np.median(X, 0)) / spread).sum(1).argmin()]


def posterior(fit: Calibration, view: View) -> dict[str, Any]:
    """All that the page draws of it."""
    found, X = posterior_of(fit), samples(fit, view)
    inputs = []
    for j, one in enumerate(found.space.inputs):
        edges, before, after = histograms(found, j)
        inputs.append(
            {
                "edges": edges.tolist(),
                "shares": [before.tolist(), after.tolist()],
                "labels": list(map(shown, one.labels)) or None,
                "log": bool(one.log and edges[0] > 0 and edges[-1] > 10 * edges[0]),
                "words": marginal(one, found.points[:, j], 0.95).words,
                "undetermined": one.name in fit.undetermined,
            }
        )
    pictures = {
        one.title: svg(f"data{i}", plots.forecast, fit, one.title).encode(errors="replace")
        for i, one in enumerate(found.observed[:_OUTPUTS])
    }
    return {
        "explained": fit.explained,
        "inputs": inputs,
        "samples": X[:: -(-len(X) // _DOTS)].tolist(),
        "data": [{"name": k, "svg": base64.b64encode(own).decode()} for k, own in pictures.items()],
    }


def observed(fit: Calibration | None, view: View) -> list[Any] | None:
    """What was seen of an output: a list for each observation, with None for a gap."""
    for one in posterior_of(fit).observed if fit else ():
        if one.name == view.key:
            seen = np.full((len(one.seen), 1 if one.series is None else one.series.width), np.nan)
            seen[:, one.steps] = one.seen
            return np.where(np.isnan(seen), None, seen)[:_DOTS].tolist()  # type: ignore[call-overload]
    return None
