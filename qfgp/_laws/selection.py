"""The choice between the two forms of law, by the score of left-out inputs."""

from collections.abc import Callable

import torch

from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.curves.scales import FitSettings
from qfgp._laws.held_out import HeldOut
from qfgp._laws.law import Law
from qfgp._laws.regimes.fit import atoms_of, fit_regimes
from qfgp._laws.scores import simplest
from qfgp._laws.table import Table
from qfgp._runtime import outside_inference

_KERNEL = "matern32"  # the regimes', unless the user names one: shares often change abruptly
_FEWEST_INPUTS = 6  # whose scores have a standard error
_CHANCE, _SIZE = 0.1, 0.012  # of a misfit of the curves that makes regimes worth fitting


@outside_inference
def choose_law(curves: CurveLaw, table: Callable[[], Table], settings: FitSettings) -> Law:
    """The curves, or a mixture of regimes fitted to the draws in the `table`.

    An output with atoms or with separate groups of values is a mixture by its nature, and keeps
    that form unless the curves score better by a standard error. Any other keeps its curves unless
    their held-out draws show a wrong shape, and the mixture then scores better by as much.
    """
    seen = curves.observed
    if (
        curves.interpolates
        or seen.reported
        or settings.n_basis
        or len(seen.counts) < _FEWEST_INPUTS
    ):
        return curves
    spanned = [seen.straddles(*gap) for gap in curves.warp.gaps]
    # A gap that repeated runs never straddle is a jump of the response, and no matter of chance.
    jumps = not any(spanned) and bool(spanned) and seen.counts.median() > 1
    if curves.noiseless or jumps or seen.steps.min() == seen.steps.max():
        return curves
    held_out, mixed = HeldOut(curves), bool(spanned or atoms_of(seen, curves))
    if not mixed and not any(m.chance < _CHANCE and m.size > _SIZE for m in held_out.misfits()):
        return curves
    kernel = settings.kernels[0] if len(settings.kernels) == 1 else _KERNEL
    candidates = [held_out, HeldOut(fit_regimes(curves, table(), kernel))][:: -1 if mixed else 1]
    scores = torch.stack([one.crps() for one in candidates])
    return candidates[simplest(scores, held_out.counts)].law
