"""Results to standard output or to a file; all else to standard error."""

import json
import math
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from qfgp._errors import InputError, StorageError
from qfgp._spaces.inputs import Input
from qfgp._storage.database import is_study_storage
from qfgp._tables.write import write_csv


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
    """Print CSV, or a JSON list with one object per row. `inputs` are those in the rows."""
    with ExitStack() as stack:
        file = sys.stdout
        if path is not None:
            # Excel takes a file for UTF-8 only if it is marked so.
            labels = (str(label) for one in inputs for label in one.labels)
            marked = not as_json and not "".join([*names, *labels]).isascii()
            encoding = "utf-8-sig" if marked else "utf-8"
            file = stack.enter_context(path.open("w", encoding=encoding, errors="replace"))
        if not as_json:
            # None is an empty cell, unless it is one of an input's categories.
            spelt = {names.index(one.name) for one in inputs if None in one.labels}
            if spelt:
                rows = ([str(v) if j in spelt else v for j, v in enumerate(row)] for row in rows)
            write_csv(file, names, rows)
            return
        file.write("[")
        for i, row in enumerate(rows):
            record = _plain(dict(zip(names, row, strict=True)))
            file.write(f"{',' if i else ''}\n  {json.dumps(record)}")
        file.write("\n]\n")


def beside(inputs: Sequence[str], names: Iterable[str]) -> list[str]:
    """Names for further columns, lengthened where an input or an earlier one has the same."""
    taken, distinct = {name.casefold() for name in inputs}, []
    for name in names:
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        distinct.append(name)
    return distinct


def check_target(option: str, path: Path | None, *sources: Path) -> None:
    """Before any long work, make sure that a file can be written, and that none is lost by it."""
    if path is None:
        return
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise InputError(f"{option} is {path}, which this command reads. Choose another name.")
    if is_study_storage(path):
        raise InputError(f"{option} is {path}, which holds a study. Choose another name.")
    if path.is_dir():
        raise InputError(f"{option} is {path}, a folder. Add a file name.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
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
