"""Results to standard output or to a file; all else to standard error."""

import io
import json
import math
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from qfgp._base.errors import InputError, StorageError
from qfgp._base.files import replacing
from qfgp._spaces.inputs import Input
from qfgp._storage.database import is_study_storage
from qfgp._tables.write import write_csv, write_parquet, write_workbook

if TYPE_CHECKING:
    import pandas as pd

_WRITERS = {".xlsx": write_workbook, ".parquet": write_parquet}


def note(message: str) -> None:
    """Say what is going on."""
    print(message, file=sys.stderr, flush=True)


def print_result(as_json: bool, record: dict[str, Any], text: str) -> None:
    """Print a result for a script or for a person."""
    print(json.dumps(_plain(record), indent=2) if as_json else text)


def print_table(
    as_json: bool,
    names: Sequence[str],
    rows: Iterable[Sequence[Any]],
    path: Path | None = None,
    inputs: Sequence[Input] = (),
) -> None:
    """Print CSV, or a JSON list with one object per row. `inputs` are those in the rows.

    A file is written whole or not at all, as xlsx or Parquet if its name ends so.
    """
    # None is an empty cell, unless it is one of an input's categories.
    if not as_json and (spelt := {names.index(one.name) for one in inputs if None in one.labels}):
        rows = ([str(v) if j in spelt else v for j, v in enumerate(row)] for row in rows)
    # Excel takes a file for UTF-8 only if it is marked so.
    labels = (str(label) for one in inputs for label in one.labels)
    marked = not as_json and not "".join([*names, *labels]).isascii()
    _write(as_json, names, rows, path, marked)


def print_frame(as_json: bool, frame: "pd.DataFrame", path: Path | None = None) -> None:
    """Print or write a data frame, without its index, as `print_table` does with rows."""
    names, cells = [str(name) for name in frame], frame.astype(object).where(frame.notna(), None)
    rows = cells.to_numpy().tolist()
    texts = [*names, *(cell for row in rows for cell in row if isinstance(cell, str))]
    _write(as_json, names, rows, path, not as_json and not "".join(texts).isascii())


def _write(
    as_json: bool,
    names: Sequence[str],
    rows: Iterable[Sequence[Any]],
    path: Path | None,
    marked: bool,
) -> None:
    write_text = _write_json if as_json else write_csv
    if path is None:
        return write_text(sys.stdout, names, rows)
    writer = _WRITERS.get(path.suffix.lower())
    if writer and as_json:
        raise InputError(f"--out is {path}, but --json writes text. Leave one of them out.")
    # A pipe or a device, such as /dev/null, cannot be replaced, and holds nothing to lose.
    with path.open("wb") if _is_stream(path) else replacing(path, "table") as file:
        if writer:
            return writer(file, names, rows)
        text = io.TextIOWrapper(file, "utf-8-sig" if marked else "utf-8", errors="replace")
        write_text(text, names, rows)
        text.detach()


def _write_json(file: TextIO, names: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    file.write("[")
    for i, row in enumerate(rows):
        record = _plain(dict(zip(names, row, strict=True)))
        file.write(f"{',' if i else ''}\n  {json.dumps(record)}")
    file.write("\n]\n")


def _is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file()


def beside(inputs: Sequence[str], names: Iterable[str]) -> list[str]:
    """Names for further columns, lengthened where an input or an earlier one has the same."""
    taken, distinct = {name.casefold() for name in inputs}, []
    for name in names:
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        distinct.append(name)
    return distinct


def check_model(path: Path, *sources: Path) -> None:
    """Refuse a name for a model file that is another file's, or looks like a table's."""
    check_target("--model", path, *sources)
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".parquet", ".toml"):
        raise InputError(f"--model is {path}; expected a name such as model.qfgp.")


def check_target(option: str, path: Path | None, *sources: Path) -> None:
    """Before any long work, make sure that a file can be written, and that none is lost by it."""
    if path is None:
        return
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise InputError(f"{option} is {path}, which this command reads. Choose another name.")
    if not _is_stream(path) and is_study_storage(path):
        raise InputError(f"{option} is {path}, which holds a study. Choose another name.")
    if path.is_dir():
        raise InputError(f"{option} is {path}, a folder. Add a file name.")
    places = [path] * path.exists() + [path.resolve().parent] * (not _is_stream(path))
    if not all(os.access(place, os.W_OK) for place in places):
        raise StorageError(
            f"{option} is {path}, which cannot be written. Check that its folder exists and is "
            "writable."
        )


@contextmanager
def chatter_to_stderr() -> Iterator[None]:
    """Keep what users' code and its child processes print out of the result."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
