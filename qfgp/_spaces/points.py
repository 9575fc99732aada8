"""From points as users write them to rows of numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qfgp._base.errors import InputError, suggestion
from qfgp._spaces.inputs import Input, are_categories, categories, own_numbers, plain
from qfgp._tensors.arrays import CPU, as_matrix, as_points, column_names, default_names, is_one_row


def read_table(X: Any, device: torch.device = CPU) -> tuple[Tensor, tuple[Input, ...], bool]:
    """Points (n, d) of inputs not yet known, those inputs, and whether they came with names.

    Columns of text or of bools are categories, in sorted order, and so are pandas' unordered
    categorical ones, in their own order. Text that reads as numbers is numbers.
    """
    frame = _as_frame(X)
    if frame is None and _holds_text(X):
        frame = _unnamed_frame(X)
    names = column_names(frame)
    if frame is None or names is None:
        points = as_matrix(X, device)
        return points, _numbers(default_names(points.shape[1]), points), False
    found = [_category(name, frame.iloc[:, j]) for j, name in enumerate(names)]
    points = as_matrix(_coded(frame, [one for one in found if one is not None]), device)
    inputs = tuple(a or b for a, b in zip(found, _numbers(names, points), strict=True))
    return points, inputs, _as_frame(X) is not None


def read_points(
    X: Any, inputs: Sequence[Input], device: torch.device = CPU, by_name: bool = True
) -> Tensor:
    """(m, d) points of known inputs.

    Data frames and dicts are matched by name and hold categories by their labels. In an array a
    category is its code, and a list may hold either.
    """
    names, kinds = [one.name for one in inputs], [one for one in inputs if one.labels]
    frame = _as_frame(X, kinds)
    if frame is not None and not hasattr(X, "columns"):
        by_name = True
        for name in [name for name in frame.columns if name not in names]:
            raise InputError(
                f"The point has {name!r}, which is no input; expected {', '.join(names)}."
                + suggestion(name, names)
            )
    if frame is None and by_name and is_one_row(X, names):
        frame = X.to_frame().T
    if kinds and frame is None and _holds_text(X):
        frame, by_name = _unnamed_frame(X, len(names)), False
    if kinds and frame is not None:
        if not by_name and frame.shape[1] == len(names):
            frame = frame.set_axis(names, axis=1)
        frame = _coded(frame, kinds)
    points = as_points(X if frame is None else frame, names, device, by_name)
    for j, one in enumerate(inputs):
        _check_column(one, points[:, j])
    return points


def _check_column(one: Input, column: Tensor) -> None:
    if one.log and (column <= 0).any():
        raise InputError(
            f"{one.name} is {float(column.min()):g}; expected a positive number, since its scale "
            "is logarithmic."
        )
    if one.labels:
        known = torch.isin(column, column.new_tensor(one.codes))
        if isinstance(one.labels[0], bool):
            known |= (column >= 0) & (column <= 1)
        if not known.all():
            raise InputError(
                f"{one.name} is {float(column[~known][0]):g}, an unknown category. In an array, "
                f"{one.choices} are written {', '.join(f'{code:g}' for code in one.codes[:12])}. "
                "A dict or a data frame takes the categories themselves."
            )


def _as_frame(X: Any, kinds: Sequence[Input] = ()) -> Any:
    """X as a data frame if it has names: a frame, a dict, or a list of dicts."""
    records = isinstance(X, list | tuple) and bool(X) and all(isinstance(x, Mapping) for x in X)
    if hasattr(X, "iloc") and X.ndim == 2:
        return X
    if not (records or isinstance(X, Mapping) or hasattr(X, "columns")) or hasattr(X, "toarray"):
        return None
    import pandas as pd

    if hasattr(X, "columns"):  # another library's frame
        return pd.DataFrame({name: np.asarray(X[name]) for name in X.columns})
    labels = {one.name: one.labels for one in kinds}

    def is_label(name: str, value: Any) -> bool:
        return isinstance(value, list | tuple) and plain(value) in labels.get(name, ())

    if not records and all(is_label(*cell) or np.ndim(cell[1]) == 0 for cell in X.items()):
        X, records = [X], True
    if records:
        X = [
            {
                k: plain(v) if isinstance(v, tuple) or is_label(k, v) else np.asarray(v).item()
                for k, v in x.items()
            }
            for x in X
        ]
        for name in [name for x in X for name in x.keys() ^ X[0].keys()]:
            raise InputError(f"Only some of the points have {name!r}; expected it in all.")
    try:
        return pd.DataFrame(X if records else dict(X))
    except ValueError as error:
        raise InputError(f"X is a dict, but not one of equally long columns ({error}).") from error


def _holds_text(X: Any) -> bool:
    if isinstance(X, list | tuple):
        rows = (row if isinstance(row, list | tuple) else (row,) for row in X)
        return any(isinstance(value, str) for row in rows for value in row)
    kind = getattr(getattr(X, "dtype", None), "kind", "")
    return kind in ("O", "U") and any(isinstance(value, str) for value in np.asarray(X).flat)


def _unnamed_frame(X: Any, width: int = 1) -> Any:
    import pandas as pd

    cells = np.array(X, dtype=object)
    if cells.ndim == 1:
        cells = cells[:, None] if width == 1 else cells[None]
    if cells.ndim != 2:
        raise InputError(f"X has shape {cells.shape}; expected (n, d), one row per input.")
    return pd.DataFrame(cells, columns=list(default_names(cells.shape[1])))


def _numbers(names: Sequence[str], points: Tensor) -> tuple[Input, ...]:
    return tuple(map(Input, names, (points == points.round()).all(0).tolist()))


def _category(name: str, column: Any) -> Input | None:
    """The input that a frame's column stands for, if that is a category."""
    declared = getattr(column.dtype, "ordered", None)  # None but for a pandas categorical
    if declared is None and column.dtype.kind not in "ObU":
        return None
    values = [plain(value) for value in column.dropna().unique()]
    bools = bool(values) and all(isinstance(value, bool) for value in values)
    if bools:
        values = [False, True]
    elif declared is not None:
        values = [plain(value) for value in column.dtype.categories if value in set(values)]
    numeric = [own_numbers([value]) is not None for value in values]
    if not bools and all(numeric):
        numbers = own_numbers(values)
        if declared is not False or numbers is None:
            return None
        order = np.argsort(numbers)
        return Input(name, True, False, tuple(values[i] for i in order), tuple(sorted(numbers)))
    if declared is None and not bools:
        if not are_categories(values):
            return None  # and the conversion to numbers says what is wrong
        if sum(numeric) > max(len(values) / 2, 2):
            raise InputError(
                f"The column {name!r} holds numbers, and also {values[numeric.index(False)]!r}. "
                "Correct that entry or, if these are all categories, give it the dtype 'category'."
            )
        values = sorted(values, key=str)
    return Input(name, True, False, *categories(f"The column {name!r}", values))


def _coded(frame: Any, kinds: Sequence[Input]) -> Any:
    """The frame with the codes of these categories in place of their labels."""
    names = column_names(frame) or ()
    frame = frame.copy(deep=False)
    for one in kinds:
        if one.name in names:
            j = names.index(one.name)
            index, labels = frame.iloc[:, j].factorize()
            if (index < 0).any() and None not in one.labels:
                raise InputError(
                    f"{one.name} is missing in row {int((index < 0).argmax())}; expected one of "
                    f"{one.choices}. Fill it in, or remove that row."
                )
            codes = [one.code(label) for label in [*labels, *[None] * bool((index < 0).any())]]
            frame.isetitem(j, np.array(codes, float)[index])
    return frame
