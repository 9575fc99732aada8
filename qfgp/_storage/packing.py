"""A trial's draws as bytes, and what its record must say to get them back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qfgp._base.errors import StorageError
from qfgp._draws.calls import Draws
from qfgp._draws.paths import Paths
from qfgp._storage.trial import Layout

_INDEXES = {"whole": "<i8", "numbers": "<f8", "dates": "<M8[us]"}
_KINDS = {np.dtype(code).kind: name for name, code in _INDEXES.items()}


def described(draws: Draws) -> dict[str, Any]:
    """The keys of a trial's record that say what its draws are."""
    series = {
        name: {"index": _KINDS[own.index.dtype.kind], "after": "last" if own.holds else "missing"}
        for name, own in draws.items()
        if isinstance(own, Paths)
    }
    shapes = [[own.width] if isinstance(own, Paths) else [] for own in draws.values()]
    return {"outputs": list(draws), "shapes": shapes} | ({"series": series} if series else {})


def layouts_in(record: Mapping[str, Any]) -> dict[str, Layout]:
    """Those of the series in such a record."""
    shapes = dict(zip(record["outputs"], record["shapes"], strict=True))
    if any(len(own) != (name in record.get("series", {})) for name, own in shapes.items()):
        raise StorageError(
            f"A trial holds outputs of the shapes {record['shapes']}, which this release cannot "
            "read. Upgrade qfgp."
        )
    return {
        name: Layout(shapes[name][0], own["index"], own["after"] == "last")
        for name, own in record.get("series", {}).items()
    }


def packed(draws: Draws) -> bytes:
    """The outputs one after another, sorted by name, with one bit pattern for NaN."""
    parts = []
    for own in (draws[name] for name in sorted(draws)):
        values = own.values if isinstance(own, Paths) else own
        parts.append(np.where(np.isnan(values), np.nan, values).astype("<f8", copy=False))
        if isinstance(own, Paths):
            index = own.index.astype(_INDEXES[_KINDS[own.index.dtype.kind]])
            parts += [own.lengths.astype("<i8"), index]
    return b"".join(one.tobytes() for one in parts)


def unpacked(data: bytes, n: int, names: Sequence[str], layouts: Mapping[str, Layout]) -> Draws:
    """The inverse of `packed`, for n runs."""
    found: Draws = {}
    first = 0

    def take(count: int, code: str = "<f8") -> np.ndarray:
        nonlocal first
        array, first = np.frombuffer(data, code, count, 8 * first), first + count
        return array.astype(code[1:])

    for name in sorted(names):
        if (layout := layouts.get(name)) is None:
            found[name] = take(n)
            continue
        values, lengths = take(n * layout.steps).reshape(n, layout.steps), take(n, "<i8")
        found[name] = Paths(
            values, lengths, take(layout.steps, _INDEXES[layout.labels]), layout.holds
        )
    return {name: found[name] for name in names}
