"""The independent parts of an environment: a continuous input, or a table of rows.

Each part has normal scores z, which are about standard normal under its law. A *tilt* with the
centre μ and the scale s multiplies that law by exp(z·μ / s² + (1 - 1 / s²) |z|² / 2), and so moves
the scores to about N(μ, s²). Importance sampling draws from such tilts.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.special import ndtri

from qfgp._tensors.arrays import as_tensor

SCORES = torch.linspace(-6, 6, 241, dtype=torch.float64)  # they leave out 1e-9 on each side
_USUAL = 3.6  # in normal scores: the initial design keeps within this
_WIDER = 2**0.5  # its spread over the law's, so that rare values get more than their share


def log_tilt(scores: Tensor, centre: Tensor, scale: float) -> Tensor:
    """(m,) the logarithm of a tilt at scores (m, c), before it is normalised."""
    return scores @ centre / scale**2 + (1 - scale**-2) * scores.square().sum(1) / 2


def _normal(unit: Tensor) -> Tensor:
    return ndtri(unit.clamp(2.0**-53, 1 - 2.0**-53))


@dataclass(frozen=True, eq=False)
class Factor(ABC):
    """c inputs that are independent of all others. `unit` (m, c) is uniform in the unit cube."""

    names: tuple[str, ...]

    @abstractmethod
    def draw(self, unit: Tensor, centre: Tensor, scale: float) -> tuple[Tensor, Tensor]:
        """(m, c) values from a tilt of the law, and their scores."""

    @abstractmethod
    def log_normaliser(self, centre: Tensor, scale: float) -> Tensor:
        """The logarithm of a tilt's mean under the law."""

    @abstractmethod
    def spread(self, unit: Tensor) -> Tensor:
        """(m, c) values for an initial design."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]: ...

    @property
    @abstractmethod
    def ends(self) -> Tensor:
        """(2, c) the lowest and highest usual values."""

    @property
    @abstractmethod
    def whole(self) -> list[bool]:
        """Which inputs take whole values only."""

    def given(self, values: Tensor, kept: list[int], others: Tensor) -> Tensor:
        """(m, c) new values with the `kept` columns of `values`; `others` are independent draws."""
        return values if kept else others


@dataclass(frozen=True, eq=False)
class Continuous(Factor):
    """One input with these `quantiles` at `SCORES`. A very wide law of counts is `rounded`."""

    quantiles: Tensor
    rounded: bool = False

    def _at(self, scores: Tensor) -> Tensor:
        place = ((scores - SCORES[0]) / (SCORES[1] - SCORES[0])).clamp(0, len(SCORES) - 1)
        below = place.long().clamp(max=len(SCORES) - 2)
        values = torch.lerp(self.quantiles[below], self.quantiles[below + 1], place - below)
        return values.round() if self.rounded else values

    def draw(self, unit: Tensor, centre: Tensor, scale: float) -> tuple[Tensor, Tensor]:
        scores = centre + scale * _normal(unit)
        return self._at(scores), scores

    def log_normaliser(self, centre: Tensor, scale: float) -> Tensor:
        return centre.square().sum() / (2 * scale**2) + centre.new_tensor(scale).log()

    def spread(self, unit: Tensor) -> Tensor:
        return self._at((_WIDER * _normal(unit)).clamp(-_USUAL, _USUAL))

    @property
    def ends(self) -> Tensor:
        return self._at(SCORES.new_tensor([[-_USUAL], [_USUAL]]))

    @property
    def whole(self) -> list[bool]:
        return [self.rounded]

    def to_dict(self) -> dict[str, Any]:
        quantiles = self.quantiles.tolist()
        return {"names": list(self.names), "quantiles": quantiles, "rounded": self.rounded}


@dataclass(frozen=True, eq=False)
class Table(Factor):
    """Distinct `rows` (r, c) in increasing order, with their probabilities `mass` (r,)."""

    rows: Tensor
    mass: Tensor

    @staticmethod
    def of(names: tuple[str, ...], rows: Tensor, mass: Tensor) -> "Table":
        """From any rows and weights. Equal rows are one."""
        distinct, index = rows[mass > 0].unique(dim=0, return_inverse=True)
        total = torch.zeros_like(distinct[:, 0]).index_add_(0, index, mass[mass > 0] / mass.sum())
        return Table(names, distinct, total)

    @cached_property
    def _ranks(self) -> Tensor:
        """(r, c) each column's normal scores, at the middle of each value's probability."""
        columns = []
        for column in self.rows.T:
            values, index = column.unique(return_inverse=True)
            mass = torch.zeros_like(values).index_add_(0, index, self.mass)
            columns.append(_normal(mass.cumsum(0) - mass / 2)[index])
        return torch.stack(columns, 1)

    @cached_property
    def scores(self) -> Tensor:
        """(r, c) the same, made uncorrelated."""
        centred = self._ranks - self.mass @ self._ranks
        covariance = centred.T @ (centred * self.mass[:, None])
        deviation = covariance.diagonal().sqrt().clamp(min=1e-100)
        values, vectors = torch.linalg.eigh(covariance / deviation.outer(deviation))
        return centred @ (vectors * values.rsqrt().where(values > 1e-6, 0.0)) @ vectors.T

    def _pick(self, unit: Tensor, log_mass: Tensor) -> Tensor:
        rows = torch.searchsorted(log_mass.softmax(0).cumsum(0), unit[:, 0].contiguous())
        return rows.clamp(max=len(self.rows) - 1)

    def draw(self, unit: Tensor, centre: Tensor, scale: float) -> tuple[Tensor, Tensor]:
        rows = self._pick(unit, self.mass.log() + log_tilt(self.scores, centre, scale))
        return self.rows[rows], self.scores[rows]

    def log_normaliser(self, centre: Tensor, scale: float) -> Tensor:
        return (self.mass.log() + log_tilt(self.scores, centre, scale)).logsumexp(0)

    def spread(self, unit: Tensor) -> Tensor:
        if len(self.names) == 1:
            return self.rows[self._pick(unit, self.mass.log() / 2)]
        return self.rows[torch.cdist(_WIDER * _normal(unit), self.scores).argmin(1)]

    @property
    def ends(self) -> Tensor:
        usual = self.rows[self.mass >= 1e-6 * self.mass.max()]
        return torch.stack(tuple(usual.aminmax(dim=0)))

    @property
    def whole(self) -> list[bool]:
        return (self.rows == self.rows.round()).all(0).tolist()

    def given(self, values: Tensor, kept: list[int], others: Tensor) -> Tensor:
        """The other columns come from a row that is near in the kept ones, but is another row.

        Broto, Bachoc and Depecker (2020) estimate sensitivity indices from neighbours in this way.
        """
        if len(kept) in (0, len(self.names)):
            return super().given(values, kept, others)
        own, stranger = (
            KDTree(self.rows.numpy()).query(one.numpy())[1] for one in (values, others)
        )
        # Among rows that are equally near, the independent draw decides.
        ranks = self._ranks
        coordinates = torch.cat([ranks[:, kept], 1e-6 * ranks], 1).numpy()
        target = torch.cat([ranks[own][:, kept], 1e-6 * ranks[stranger]], 1).numpy()
        count = min(round(len(ranks) ** (1 / 3)) + 1, len(ranks))
        near = KDTree(coordinates).query(target, k=list(range(1, count + 1)))[1]
        first, second = near[:, 0], near[:, min(1, count - 1)]
        alone = (first == own) & (ranks[second][:, kept] != ranks[own][:, kept]).any(1).numpy()
        place = alone * (1 + stranger % max(count - 1, 1))
        found = self.rows[near[range(len(near)), place]].clone()
        found[:, kept] = values[:, kept]
        return found

    def to_dict(self) -> dict[str, Any]:
        return {"names": list(self.names), "rows": self.rows.tolist(), "mass": self.mass.tolist()}


def factor_from_dict(stored: dict[str, Any]) -> Factor:
    """The inverse of `to_dict`."""
    names = tuple(stored["names"])
    if "quantiles" in stored:
        return Continuous(names, as_tensor("quantiles", stored["quantiles"]), stored["rounded"])
    return Table(names, *(as_tensor(key, stored[key]) for key in ("rows", "mass")))
