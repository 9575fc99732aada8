"""The one file of measured tables, from which the manual's tables and charts are made."""

import json
import os
import platform
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

FILE = Path(__file__).parents[1] / "results.json"


def machine() -> str:
    """The hardware and the library versions behind a figure."""
    return (
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
        f"torch {version('torch')}"
    )


def read() -> dict[str, Any]:
    """Each table by its name, with its `columns` and its `rows` of text."""
    return json.loads(FILE.read_text(encoding="utf-8"))


def markdown(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (columns, ["---"] * len(columns), *rows))


def record(name: str, columns: Sequence[str], rows: Iterable[Sequence[Any]], keys: int = 1) -> None:
    """Print a table, and store it if the environment has RECORD=1.

    Its rows replace the stored ones that begin with the same `keys` cells, so a part of a benchmark
    can be run by itself. A table with other columns replaces the whole of the stored one.
    """
    cells = [list(map(str, row)) for row in rows]
    print(markdown(columns, cells), flush=True)
    if os.environ.get("RECORD") != "1" or not cells:
        return
    tables = read()
    old = tables[name]["rows"] if tables.get(name, {}).get("columns") == list(columns) else []
    merged = {tuple(row[:keys]): row for row in (*old, *cells)}
    write(tables | {name: {"columns": list(columns), "rows": list(merged.values())}})


def write(tables: dict[str, Any]) -> None:
    """With a line for each row, so that a change shows which figures moved."""

    def one(name: str, own: dict[str, Any]) -> str:
        columns, *rows = (json.dumps(r, ensure_ascii=False) for r in (own["columns"], *own["rows"]))
        return f'"{name}": {{"columns": {columns}, "rows": [\n  ' + ",\n  ".join(rows) + "\n]}"

    text = ",\n".join(one(*pair) for pair in tables.items())
    FILE.write_text(f"{{\n{text}\n}}\n", encoding="utf-8")
