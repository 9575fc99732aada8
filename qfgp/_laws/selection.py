"""The choice between the two forms of law, by the score of left-out inputs."""

from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.curves.scales import FitSettings
from qfgp._laws.held_out import HeldOut
from qfgp._laws.law import Law
from qfgp._laws.regimes.fit import fit_regimes
from qfgp._laws.regimes.structure import Structure
from qfgp._laws.scores import input_weights
from qfgp._laws.table import Table
from qfgp._tensors.runtime import outside_inference

# The regimes' kernel for that of the curves, unless the user names one. Shares change abruptly.
_ROUGHER = {"rbf": "matern52", "matern52": "matern32"}
_FEWEST_INPUTS = 6  # whose scores have a standard error
_CHANCE, _SIZE = 0.05, 0.012  # of a misfit of the curves that makes regimes worth fitting
_ALLOWANCE = 1.25  # times the curves' score, up to which an evident mixture stays one


@outside_inference
def choose_law(curves: CurveLaw, table: Table, settings: FitSettings) -> Law:
    """The curves, or a mixture of regimes fitted to the draws in the `table`.

    A mixture is fitted if the draws have atoms, gaps or two modes, or if the curves give left-out
    draws a wrong shape. The better score then wins. But the curves' pooled shape has seen the
    left-out draws, which flatters them most where events are rare. So an output that shows the
    parts of a mixture keeps that form even if it scores a quarter worse.
    """
    if (
        curves.interpolates
        or settings.n_basis
        or settings.curves_only
        or len(curves.X) < _FEWEST_INPUTS
    ):
        return curves
    form, held_out = Structure(curves, table), HeldOut(curves)
    if curves.noiseless or table.y.min() == table.y.max():
        return curves
    misfits = (one.chance < _CHANCE and one.size > _SIZE for one in held_out.misfits())
    if not (form.shows_parts or any(misfits)):
        return curves
    kernel = (
        settings.kernels[0] if len(settings.kernels) == 1 else _ROUGHER[curves.model.kernel_name]
    )
    mixture = HeldOut(law := fit_regimes(form, kernel))
    if not law.parts.regimes:  # atoms alone can hold any law on those values
        return law
    means = table.means(table.y)[form.rows][held_out.rows]
    weights, spread = input_weights(held_out.counts), table.y.std()
    of_curves, of_mixture = (weights @ one.score(means, spread) for one in (held_out, mixture))
    allowance = _ALLOWANCE if form.shows_parts or form.fences else 1
    return law if of_mixture < allowance * of_curves else curves
