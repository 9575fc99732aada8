"""`Calibration`: the posterior of a simulator's inputs, and what can be done with it."""

import io
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from qfgp._base.errors import InputError, suggestion, warn
from qfgp._base.files import replacing
from qfgp._base.types import StrPath
from qfgp._draws.calls import UNNAMED, Draws
from qfgp._draws.formula import parse
from qfgp._draws.paths import Paths
from qfgp._emulator.emulator import QuantileEmulator, outputs_of
from qfgp._inference.forecast import new_runs
from qfgp._inference.likelihood import runs_beside
from qfgp._inference.observations import Matched, as_observations, matched
from qfgp._inference.posterior import ANSWERING, Posterior, infer, of_prior
from qfgp._inference.recoding import check_inputs, recoded
from qfgp._inference.verdict import Verdict, judge
from qfgp._results.history import History, input_columns
from qfgp._results.marginals import Marginal, calibration_lines, marginal
from qfgp._results.printing import as_html, as_text
from qfgp._spaces.environment import Uncertain
from qfgp._spaces.inputs import Input
from qfgp._spaces.priors import as_priors
from qfgp._tables.write import write_csv
from qfgp._tensors.arrays import as_count, as_probability
from qfgp._tensors.resources import within_means
from qfgp._tensors.runtime import outside_inference

if TYPE_CHECKING:
    import pandas as pd
    from arviz import InferenceData

_ROWS, _MOST_ROWS, _CHAINS = 2000, 10**6, 4


class Calibration(Uncertain):
    """The posterior of a simulator's inputs, as `calibrate` returns it. Print it for a summary.

    As the `environment` of a space, it makes `optimize` and `emulate` allow for that posterior.

    Attributes:
        names: The inputs.
        emulator: A `QuantileEmulator` of all the runs. It is most exact where the posterior is.
        explained: Whether the simulator can give the observations. If not, the posterior means
            little, and the first of the `cautions` says what it misses.
        undetermined: The inputs whose posterior is nearly their prior.
        coverage: For each input, how often a 90% interval held its true value, on runs that the
            fit had not seen. It is empty if the observed outputs tell nothing of the inputs.
        trusted: Whether there are no `cautions`.
        cautions: A sentence for each reason to doubt the posterior.
        history: Every trial of the study; None if the runs were an emulator's.
        stopped: Why the study ended; None if it has not.

    Examples:
        >>> import numpy as np, qfgp
        >>> x = np.linspace(0, 10, 100)
        >>> em = qfgp.QuantileEmulator().fit({"x": x}, np.random.default_rng(0).normal(2 * x))
        >>> fit = em.calibrate({"x": (0, 10)}, 8.0)
        >>> np.round(fit.interval("x")), fit.explained
        (array([3., 5.]), True)
    """

    def __init__(
        self,
        posterior: Posterior,
        emulator: QuantileEmulator,
        history: History | None = None,
        stopped: str | None = None,
    ) -> None:
        self._posterior, self._inputs = posterior, posterior.space.inputs
        self.names, self.emulator = posterior.space.names, emulator
        self.history, self.stopped = history, stopped

    @cached_property
    def _verdict(self) -> Verdict:
        found = judge(self._posterior)
        if (dataset := outputs_of(self.emulator).dataset) is not None and dataset.one_seed:
            found.cautions.append(
                "All the runs had the same seed, so they show too little of the simulator's noise, "
                "and the posterior may be too narrow. Give each input a seed of its own."
            )
        return found

    @property
    def explained(self) -> bool:
        """Whether the simulator can give the observations."""
        return not self._verdict.misfits

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The inputs whose posterior is nearly their prior."""
        return tuple(self.names[j] for j in self._verdict.undetermined)

    @property
    def coverage(self) -> dict[str, float]:
        """How often each input's 90% interval held the truth, on runs that the fit had not seen."""
        found = self._verdict.coverage
        return dict(zip(self.names, found.shares.tolist(), strict=True)) if found else {}

    @property
    def cautions(self) -> tuple[str, ...]:
        """A sentence for each reason to doubt the posterior."""
        return tuple(self._verdict.cautions)

    @property
    def trusted(self) -> bool:
        """Whether there are no `cautions`."""
        return not self.cautions

    def _points(self, n: int, seed: int) -> Tensor:
        if as_count("n", n) > _MOST_ROWS:
            raise InputError(f"n is {n:,}; expected at most {_MOST_ROWS:,} samples at a time.")
        return self._posterior.sample(int(n), as_count("seed", seed, 0))

    def sample(self, n: int, seed: int = 0) -> dict[str, np.ndarray]:
        """n samples of the posterior, which follow from the `seed`.

        Returns:
            Each input's n values. The i-th values of all belong together.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit({"x": range(30)}, [x + x % 3 for x in range(30)])
            >>> em.calibrate({"x": range(30)}, 12).sample(500)["x"].shape
            (500,)
        """
        columns = input_columns(self._inputs, self._points(n, seed).cpu().numpy())
        return {name: np.asarray(own) for name, own in columns.items()}

    def _marginal(self, name: str, confidence: float = 0.95) -> Marginal:
        if name not in self.names:
            raise InputError(
                f"There is no input {name!r}; the inputs are {list(self.names)}."
                + suggestion(str(name), self.names)
            )
        j = self.names.index(name)
        return marginal(self._inputs[j], self._posterior.points[:, j], confidence)

    def interval(self, name: str, confidence: float = 0.95) -> tuple[float, float]:
        """An input's credible interval, with equal tails.

        Returns:
            Its lower and its upper end.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit({"x": range(30)}, [x + x % 3 for x in range(30)])
            >>> low, high = em.calibrate({"x": range(30)}, 12).interval("x", 0.9)
            >>> low < 11 < high
            True
        """
        found = self._marginal(name, as_probability("confidence", confidence))
        if found.interval is None:
            raise InputError(
                f"{name!r} is a category, so it has no interval. For the chance of each of its "
                f"values, use to_frame()[{name!r}].value_counts(normalize=True)."
            )
        return found.interval

    def predict(
        self, n: int, seed: int = 0, *, continued: bool = True
    ) -> np.ndarray | dict[str, np.ndarray]:
        """n new runs of the emulator, each at its own sample of the posterior.

        A series that was observed once, and not up to its last step, goes on from its observed
        course, unless `continued` is False. The runs have no measurement error.

        Returns:
            Shape (n,), or (n, T) for a series. If the outputs have names, a dict of those.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit({"x": range(30)}, [x + x % 3 for x in range(30)])
            >>> em.calibrate({"x": range(30)}, 12).predict(100).shape
            (100,)
        """
        runs = forecast_of(self, n, seed, continued).items()
        found = {name: own.filled() if isinstance(own, Paths) else own for name, own in runs}
        return found.get(UNNAMED, found)

    def to_frame(self, n: int = _ROWS, seed: int = 0) -> "pd.DataFrame":
        """The same samples as `sample` gives.

        Returns:
            A pandas data frame, with a column for each input.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit({"x": range(30)}, [x + x % 3 for x in range(30)])
            >>> em.calibrate({"x": range(30)}, 12).to_frame(100).shape
            (100, 1)
        """
        import pandas as pd

        return pd.DataFrame(input_columns(self._inputs, self._points(n, seed).cpu().numpy()))

    def to_csv(self, path: StrPath, n: int = _ROWS, seed: int = 0) -> None:
        """Write those samples to a file, with a column for each input.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit({"x": range(30)}, [x + x % 3 for x in range(30)])
            >>> em.calibrate({"x": range(30)}, 12).to_csv("posterior.csv", 100)
        """
        rows = (["None" if v is None else v for v in row] for row in rows_of(self, n, seed))
        write_csv(buffer := io.StringIO(), self.names, rows)
        with replacing(
            path, "samples"
        ) as file:  # Excel takes a file for UTF-8 only if it is marked
            file.write(
                (text := buffer.getvalue()).encode("ascii" if text.isascii() else "utf-8-sig")
            )

    def to_arviz(self, n: int = _ROWS, seed: int = 0) -> "InferenceData":
        """Those samples for ArviZ, which must be installed, with as many of the prior.

        They are independent, and are divided into four chains only because ArviZ expects some. A
        category is given by its position among the `labels` in its attributes.

        Returns:
            ArviZ's own container, with the groups `posterior` and `prior`.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit({"x": range(30)}, [x + x % 3 for x in range(30)])
            >>> em.calibrate({"x": range(30)}, 12).to_arviz(100).posterior["x"].shape
            (4, 25)
        """
        try:
            import arviz
        except ImportError as error:
            raise InputError("to_arviz needs ArviZ. Install it: pip install arviz.") from error
        groups: dict[str, Any] = {}
        count = -(-as_count("n", n) // _CHAINS) * _CHAINS
        for key, X in {
            "posterior": self._points(count, seed),
            "prior": of_prior(self._posterior.space, count, seed),
        }.items():
            columns = zip(
                self._inputs, X.cpu().numpy().T.reshape(len(self.names), _CHAINS, -1), strict=True
            )
            groups[key] = {
                one.name: np.searchsorted(one.codes, x)
                if one.labels
                else x.astype(int if one.whole else float)
                for one, x in columns
            }
        early = arviz.__version__.startswith("0.")
        found = arviz.from_dict(**groups) if early else arviz.from_dict(groups)
        for key in groups:
            for one in (one for one in self._inputs if one.labels):
                found[key][one.name].attrs["labels"] = list(map(str, one.labels))
        return found

    def _samples(self) -> tuple[Tensor, tuple[Input, ...]]:
        warn_unexplained(self)
        return self._points(_ROWS, 0).cpu(), self._inputs

    def to_dict(self) -> dict[str, object]:
        """The summary's figures, ready for JSON.

        Returns:
            Each input's median and 95% interval, or its categories' chances; and the verdict.

        Examples:
            >>> import qfgp
            >>> em = qfgp.QuantileEmulator().fit({"x": range(30)}, [x + x % 3 for x in range(30)])
            >>> list(em.calibrate({"x": range(30)}, 12).to_dict()["inputs"]["x"])
            ['median', 'interval']
        """
        return {
            "inputs": {name: self._marginal(name).to_dict() for name in self.names},
            "explained": self.explained,
            "undetermined": list(self.undetermined),
            "coverage": self.coverage,
            "runs": len(self._posterior.runs.X),
            "stopped": self.stopped,
            "trusted": self.trusted,
            "cautions": list(self.cautions),
        }

    def __repr__(self) -> str:
        return as_text(lines_of(self))

    def _repr_html_(self) -> str:
        return as_html(lines_of(self))


def posterior_of(fit: object) -> Posterior:
    """That of what should be a calibration."""
    if not isinstance(fit, Calibration):
        raise InputError(f"fit is a {type(fit).__name__}; expected what qfgp.calibrate returns.")
    return fit._posterior


def verdict_of(fit: Calibration) -> Verdict:
    return fit._verdict


@within_means
@outside_inference
def forecast_of(fit: Calibration, n: int, seed: int, continued: bool) -> Draws:
    """The runs that `predict` gives."""
    outputs = outputs_of(fit.emulator)
    assert outputs.whole is not None
    X = recoded(fit._points(n, seed), fit._inputs, outputs.whole.encoding.inputs)
    return new_runs(outputs, X, fit._posterior.observed if continued else (), seed)


def replicated(fit: Calibration, one: Matched, continued: bool) -> np.ndarray:
    """(n, T) an observed output in new runs, at all its steps. A number has one."""
    runs = forecast_of(fit, _ROWS, 0, continued)
    found = parse(one.name, tuple(runs))(runs)
    return np.array(found.filled() if isinstance(found, Paths) else found[:, None])


def lines_of(fit: Calibration) -> list[tuple[str, str]]:
    """A title and a text for each line of the summary."""
    return calibration_lines(fit._posterior, fit._verdict, fit.history, fit.stopped)


def rows_of(fit: Calibration, n: int, seed: int) -> list[list[Any]]:
    """Samples, as the rows of a table."""
    rows = fit._points(n, seed).tolist()
    return [[one.value(x) for one, x in zip(fit._inputs, row, strict=True)] for row in rows]


def warn_unexplained(fit: Calibration) -> None:
    if not fit.explained:
        warn(
            f"{fit.cautions[0]} So the posterior means little. Check the data and the model, widen "
            "the priors, or state a measurement_error."
        )


def calibrated(
    emulator: QuantileEmulator, priors: Any, observed: Any, error: Any, seed: int
) -> Calibration:
    """From the runs that an emulator keeps."""
    space, observations = as_priors(priors), as_observations(observed, error)
    if (whole := outputs_of(emulator).whole) is None:
        raise InputError(
            "A calibration needs the runs, which this emulator does not have: it was fitted to "
            "quantiles, or saved in an older format. Fit it to the runs again."
        )
    if space.environment.names:
        raise InputError("priors has an environment. Give each of its inputs a prior instead.")
    check_inputs(space.inputs, whole.encoding.inputs)
    X, draws = recoded(whole.X, whole.encoding.inputs, space.inputs), dict(whole.dataset.outputs)
    seen, known = matched(observations, draws), ~torch.isnan(X).any(1)
    runs = runs_beside(seen, X[known], [one.of(draws)[known.cpu().numpy()] for one in seen])
    fit = Calibration(infer(space, seen, runs, ANSWERING, as_count("seed", seed, 0)), emulator)
    warn_unexplained(fit)
    return fit
