"""A normal posterior for statistics that are not linear in a law's coefficients.

Each statistic is linearised at each point, by central differences over √3 posterior deviations of
each coefficient (Nørgaard, Poulsen and Ravn, 2000). Unlike a derivative, such a difference stays
bounded where a quantile passes from one regime to another, and sees past the edge of an atom.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from qfgp._goals.objectives import Term
from qfgp._laws.forecast import Forecast
from qfgp._laws.outputs import Outputs

_STEP = 3**0.5


def _evaluate(forecast: Forecast, terms: Sequence[Term], coefficients: Tensor) -> Tensor:
    """(..., o) the terms for coefficients (..., k), with their first derivatives."""
    law, found = forecast.law, []
    for part in forecast.chunks(coefficients.flatten(0, -2), len(terms)):
        own, gradient = forecast.terms(law.mixture(fixed := part.detach()), terms)
        if part.requires_grad:
            own = own + (law.loadings(fixed, gradient) @ (part - fixed)[..., None])[..., 0]
        found.append(own)
    return torch.cat(found).unflatten(0, coefficients.shape[:-1])


def values(outputs: Outputs, terms: Sequence[Term], X: Tensor) -> Tensor:
    """(m, o) the terms at points (m, d)."""
    found = X.new_zeros(len(X), len(terms))
    for name, own in outputs.by_output(terms).items():
        means = outputs[name].model.mean(X)
        found[:, own] = _evaluate(outputs.forecast(name), [terms[i] for i in own], means)
    return found


def joint(outputs: Outputs, terms: Sequence[Term], X: Tensor) -> tuple[Tensor, Tensor]:
    """Means (m, q, o) of the terms at points (m, q, d), and covariances (m, o, q, q)."""
    m, q, _ = X.shape
    mean, covariance = X.new_zeros(m, q, len(terms)), X.new_zeros(m, len(terms), q, q)
    for name, own in outputs.by_output(terms).items():
        posterior = outputs[name].model.posterior(X)
        centre, among = posterior.mean.double()[:, :, None], posterior.by_output.double()
        steps = _STEP * among.diagonal(dim1=2, dim2=3).mT.clamp(min=1e-290).sqrt()
        points = torch.cat([centre, centre + steps.diag_embed(), centre - steps.diag_embed()], 2)
        found = _evaluate(outputs.forecast(name), [terms[i] for i in own], points)
        up, down = found[:, :, 1:].chunk(2, 2)
        slopes = (up - down) / (2 * steps[..., None])
        mean[..., own] = found[:, :, 0]
        covariance[:, own] = torch.einsum("mako,mkab,mbko->moab", slopes, among, slopes)
    return mean, covariance
