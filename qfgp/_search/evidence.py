"""A study's finished trials as an emulator. Each input's draws are read and sorted once."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from qfgp._emulator.data import Data, check_size
from qfgp._emulator.emulator import QuantileEmulator
from qfgp._emulator.methods import METHODS
from qfgp._gp.fit import Start
from qfgp._objectives import LinearObjective
from qfgp._quantiles.empirical import Samples, summarise
from qfgp._quantiles.levels import LevelGrid, default_levels
from qfgp._search.settings import Settings
from qfgp._storage.trial import Trial

Groups = list[tuple[int, ...]]  # for each distinct input, the ids of its complete trials


def group(trials: Sequence[Trial]) -> Groups:
    """Pool the complete trials by input."""
    groups: dict[bytes, tuple[int, ...]] = {}
    for trial in trials:
        if trial.state == "complete":
            key = (trial.x + 0.0).tobytes()
            groups[key] = (*groups.get(key, ()), trial.id)
    return list(groups.values())


def points_of(trials: Sequence[Trial], width: int, device: torch.device) -> Tensor:
    """(m, width) the first inputs of each trial."""
    rows = np.array([trial.x[:width] for trial in trials], dtype=np.float64)
    return torch.from_numpy(rows.reshape(-1, width)).to(device)


class Evidence:
    """Fits emulators to trials, keeping the summaries of their draws between fits."""

    def __init__(
        self, settings: Settings, load_draws: Callable[[int], np.ndarray], device: torch.device
    ) -> None:
        self._settings, self._load, self._device = settings, load_draws, device
        self._grid = LevelGrid(default_levels(device))
        self._summaries: dict[tuple[int, ...], Samples] = {}
        linear = [row[0] for row in settings.goal.rows if isinstance(row[0], LinearObjective)]
        weights = [objective._weights(self._grid) for objective in dict.fromkeys(linear)]
        self._focus = torch.stack(weights) if weights else None
        nodes = settings.space._environment.nodes
        corners = torch.stack([nodes.amin(0), nodes.amax(0)])
        self.extent = torch.cat([settings.space._extent, corners], 1).to(device)

    def _summary(self, ids: tuple[int, ...]) -> Samples:
        if ids not in self._summaries:
            draws = torch.from_numpy(np.concatenate([self._load(i) for i in ids], dtype=np.float64))
            self._summaries[ids] = summarise(draws.to(self._device)[None], self._grid)
            self._summaries.pop(ids[:-1], None)
        return self._summaries[ids]

    def emulator(
        self, trials: Sequence[Trial], groups: Groups, max_basis: int, start: Start | None
    ) -> QuantileEmulator:
        """Fit an emulator whose basis reproduces the study's linear objectives exactly."""
        settings, options = self._settings, self._settings.options
        check_size(len(groups))
        emulator = QuantileEmulator(
            settings.method,
            options.n_basis and min(options.n_basis, len(groups)),
            device=self._device,
            kernel=options.kernel,
            bounds=options.bounds,
        )
        X = points_of([trials[ids[0]] for ids in groups], len(settings.names), self._device)
        samples = Samples.join([self._summary(ids) for ids in groups])
        recipe = replace(
            emulator._recipe(),
            focus=self._focus,
            max_basis=max_basis,
            start=start,
            extent=self.extent,
        )
        data = Data(X, samples, self._grid, options.shared_seed)
        return emulator._adopt(METHODS[settings.method].fit(data, recipe), settings.names)
