"""The choice between the two forms of law, by the score of left-out inputs."""

from qfgp._laws.curves.law import CurveLaw
from qfgp._laws.curves.scales import FitSettings
from qfgp._laws.held_out import HeldOut
from qfgp._laws.law import Law
from qfgp._laws.regimes.fit import fit_regimes
from qfgp._laws.regimes.structure import Structure
from qfgp._laws.scores import standardised_excess
from qfgp._laws.table import Table
from qfgp._runtime import outside_inference

# The regimes' kernel for that of the curves, unless the user names one. Shares change abruptly.
_ROUGHER = {"rbf": "matern52", "matern52": "matern32"}
_FEWEST_INPUTS = 6  # whose scores have a standard error
_CHANCE, _SIZE = 0.1, 0.012  # of a misfit of the curves that makes regimes worth fitting
_FLATTERED = 4.0  # standard errors


@outside_inference
def choose_law(curves: CurveLaw, table: Table, settings: FitSettings) -> Law:
    """The curves, or a mixture of regimes fitted to the draws in the `table`.

    A mixture is fitted if the draws have atoms or gaps, or if the curves give left-out draws a
    wrong shape. The better score then wins. But the curves' pooled shape has seen the
    left-out draws, which flatters them where events are rare. So for an output with atoms, gaps or
    outliers it is they that must be clearly better, and twice as clearly if their shape is wrong.
    """
    if curves.interpolates or settings.n_basis or len(curves.X) < _FEWEST_INPUTS:
        return curves
    form, held_out = Structure(curves, table), HeldOut(curves)
    if curves.noiseless or table.y.min() == table.y.max() or form.jumps:
        return curves
    wrong = any(one.chance < _CHANCE and one.size > _SIZE for one in held_out.misfits())
    if not (wrong or form.gaps or form.atoms):
        return curves
    kernel = (
        settings.kernels[0] if len(settings.kernels) == 1 else _ROUGHER[curves.model.kernel_name]
    )
    mixture = HeldOut(law := fit_regimes(curves, table, form, kernel))
    if not law.parts.regimes:  # atoms alone can hold any law on those values
        return law
    means = table.means(table.y)[form.rows][held_out.rows]
    ours, theirs = (one.score(means, table.y.std()) for one in (held_out, mixture))
    needed = -_FLATTERED * (1 + wrong) if form.cuts or form.atoms else 0
    return mixture.law if standardised_excess(ours, theirs, held_out.counts) > needed else curves
