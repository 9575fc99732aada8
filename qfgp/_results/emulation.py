"""`Emulation`: the emulator that a study made, with what that study knows of it."""

from collections import Counter
from collections.abc import Callable
from typing import Any, Self

from torch import Tensor

from qfgp._base.errors import InputError, warn
from qfgp._base.types import Points
from qfgp._emulator.emulator import QuantileEmulator, adopting, outputs_of
from qfgp._goals.objectives import Constraint
from qfgp._laws.outputs import Outputs
from qfgp._results.history import History
from qfgp._results.printing import as_html, as_text
from qfgp._results.survey import Shares, Survey

_NO_STUDY = "Only the whole emulator that a study returned has this, until it is fitted again."


class Emulation(QuantileEmulator):
    """A fitted `QuantileEmulator`, as `emulate` returns it. Print it for a summary.

    `save` writes the emulator alone. The study's storage keeps the space and the boundary.

    Attributes:
        error: For each output, the Wasserstein distance that is expected between its predicted and
            its true distribution, in the mean over the space. That is the mean absolute error of
            the quantiles, and it is given as a share of the output's standard deviation. An output
            without a name is called "output".
        boundary: The constraints that the runs were placed for.
        shares: The shares of the space that are `safe`, `unsafe` and `undecided`; None without a
            boundary. Safe and unsafe mean that `chance` is at least 95%, and at most 5%.
        history: Every trial. `history.to_frame()` gives a table of them.
        stopped: Why the study ended; None if it has not.

    Examples:
        >>> import qfgp
        >>> from qfgp.simulators import brownian
        >>> em = qfgp.emulate(brownian, qfgp.Box(brownian.inputs), max_draws=100)
        >>> isinstance(em, qfgp.QuantileEmulator), list(em.error), em.shares
        (True, ['output'], None)
    """

    _own: Survey | None = None
    _fails: Callable[[Tensor], Tensor] | None = None  # which the emulator of one output keeps too

    @property
    def _survey(self) -> Survey:
        if self._own is None:
            raise AttributeError(_NO_STUDY)
        return self._own

    def _adopt(self, outputs: Outputs, named: bool = True) -> Self:
        self._own = self._fails = None  # which were about other laws
        return super()._adopt(outputs, named)

    def __getitem__(self, name: str) -> Self:
        one = super().__getitem__(name)
        one._fails = self._fails
        return one

    def _points(self, X: Points) -> Tensor:
        points = super()._points(X)
        if self._fails is not None and (count := int(self._fails(points).sum())):
            warn(
                f"{count:,} of {len(points):,} points lie where the simulator's calls failed. "
                "There the emulator only extrapolates from the calls that worked."
            )
        return points

    @property
    def error(self) -> dict[str, float]:
        """Each output's expected error, as a share of its standard deviation."""
        return {name or "output": own for name, own in self._survey.errors.items()}

    @property
    def boundary(self) -> tuple[Constraint, ...]:
        """The constraints that the runs were placed for."""
        return self._survey.settings.constraints

    @property
    def shares(self) -> Shares | None:
        """The shares of the space that are safe, unsafe and undecided."""
        return self._survey.shares

    @property
    def history(self) -> History:
        """Every trial of the study."""
        return History(self._survey.settings, self._survey.trials)

    @property
    def stopped(self) -> str | None:
        """Why the study ended."""
        return self._survey.stopped

    def to_dict(self) -> dict[str, object]:
        """The summary's figures, ready for JSON.

        Returns:
            The error and the validation of each output, the boundary with its shares, and counts.

        Examples:
            >>> import qfgp
            >>> from qfgp.simulators import brownian
            >>> qfgp.emulate(brownian, qfgp.Box(brownian.inputs), max_draws=40).to_dict()["draws"]
            40
        """
        survey = self._survey
        return {
            "error": self.error,
            "validation": {k or "output": own.to_dict() for k, own in _verdicts(self).items()},
            "boundary": [one.label for one in self.boundary],
            "shares": survey.shares and survey.shares._asdict(),
            "failing": survey.failing,
            **_counts(survey),
            "stopped": survey.stopped,
        }

    def __repr__(self) -> str:
        if self._own is None:
            return super().__repr__()
        return as_text(emulation_lines(self))

    def _repr_html_(self) -> str | None:
        return None if self._own is None else as_html(emulation_lines(self))


def emulation_of(blank: QuantileEmulator, survey: Survey) -> Emulation:
    """The survey's laws, in an emulator with the settings of this one."""
    found = Emulation()
    found.set_params(**blank.get_params())
    adopting(found, survey.outputs)
    found._own, found._fails = survey, survey.fails
    return found


def survey_in(subject: object) -> Survey | None:
    """That of an emulator, if a study made it."""
    return subject._own if isinstance(subject, Emulation) else None


def survey_of(emulation: Emulation) -> Survey:
    if (found := survey_in(emulation)) is None:
        raise InputError(_NO_STUDY)
    return found


def _verdicts(emulation: Emulation) -> dict[str, Any]:
    outputs = outputs_of(emulation)
    alone = (
        adopting(QuantileEmulator(), Outputs({"": outputs[k]})) for k in emulation._survey.judged
    )
    return {k: own.validate() for k, own in zip(emulation._survey.judged, alone, strict=True)}


def _counts(survey: Survey) -> dict[str, int]:
    done = [trial for trial in survey.trials if trial.state == "complete"]
    states, d = Counter(trial.state for trial in survey.trials), len(survey.settings.space.names)
    return {
        "calls": len(done),
        "draws": sum(trial.n for trial in done),
        "inputs": len({tuple(trial.x[:d].tolist()) for trial in done}),
        "lost": sum(trial.lost for trial in done),
        "failed": states["failed"],
        "pending": states["pending"],
    }


def percent(share: float) -> str:
    """A share, with a decimal near 0 and 1, which it shows only if it is exactly that."""
    if share in (0, 1) or 0.1 <= share <= 0.99:
        return f"{share:.0%}"
    return "under 0.1%" if share < 0.001 else f"{min(share, 0.999):.1%}"


def emulation_lines(emulation: Emulation) -> list[tuple[str, str]]:
    """A title and a text for each line of the summary."""
    survey = emulation._survey
    space, counts = survey.settings.space, _counts(survey)
    found = [("Inputs", ", ".join(space.names))]
    if emulation.output_names:
        found.append(("Outputs", ", ".join(emulation.output_names)))
    if space.environment.names:
        found.append(("Mixed in", ", ".join(space.environment.names)))
    found += [("Boundary", one.label) for one in emulation.boundary]
    if shares := survey.shares:
        words = ", ".join(f"{percent(own)} {name}" for name, own in shares._asdict().items())
        found.append(("Share of the space", words))
    if survey.failing:
        aside = "counts as undecided" if shares else "has no part in the error"
        found.append(("Calls fail in", f"{percent(survey.failing)} of the space, which {aside}"))
    for name, error in survey.errors.items():
        words = f"{percent(error)} of its standard deviation"
        found.append((f"Error of {name}" if name else "Error", words))
    calls = "{calls:,} with {draws:,} draws at {inputs:,} inputs".format(**counts)
    others = {"lost": "of the draws lost", "failed": "failed", "pending": "pending"}
    calls += "".join(f"; {counts[key]:,} {words}" for key, words in others.items() if counts[key])
    found.append(("Simulator calls", calls))
    if survey.stopped:
        found.append(("Stopped", survey.stopped))
    if survey.settings.accuracy is not None:
        how = "reached" if survey.reached() else "not reached"
        found.append(("Accuracy asked for", f"{survey.settings.accuracy:g}, {how}"))
    doubts = {k: own.verdict for k, own in _verdicts(emulation).items() if not own.trusted}
    found.append(("Trusted", "no" if doubts else "yes"))
    found += [(f"Caution for {k}" if k else "Caution", own) for k, own in doubts.items()]
    if survey.rough:
        why = "The space's where= is not known here, so the design's inputs stand for the space."
        found.append(("Caution", why))
    return found
