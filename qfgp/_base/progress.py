"""Progress on standard error: a study's bar, and the line of a long fit."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_LONG = 3.0  # seconds before a fit shows its line, unless it was asked for
_LINE: ContextVar[Any] = ContextVar("line", default=None)


def bar(wanted: bool | None, **options: Any) -> Any:
    """A tqdm bar; by default it shows in a terminal or a notebook."""
    from tqdm import tqdm

    if wanted is None:
        notebook = type(sys.stderr).__module__.startswith("ipykernel")
        wanted = notebook or (sys.stderr is not None and sys.stderr.isatty())

    class Bar(tqdm):
        monitor_interval = 0  # no thread left behind

    return Bar(**{"desc": "qfgp", "disable": not wanted, "miniters": 1} | options)


@contextmanager
def fitting(wanted: bool | None) -> Iterator[None]:
    """Show the stages of the fit in this block, and the rows that it has gone through."""
    if wanted is None and _LINE.get() is not None:  # as a part of the fit that is being shown
        yield
        return
    form = "{desc}{n_fmt} rows in {elapsed}"
    with bar(
        wanted,
        bar_format=form,
        unit_scale=True,
        delay=0 if wanted else _LONG,
        leave=False,
        desc="qfgp: fitting: ",
    ) as line:
        token = _LINE.set(line)
        try:
            yield
        finally:
            _LINE.reset(token)


def stage(words: str) -> None:
    """Say what a fit is at."""
    if (line := _LINE.get()) is not None:
        line.set_description(f"qfgp: {words}", refresh=False)
        line.update(0)  # which is silent until any delay is over
        if not (line.disable or line.delay):
            line.refresh()


def advance(rows: int) -> None:
    """Count rows that a fit has gone through."""
    if (line := _LINE.get()) is not None:
        line.update(rows)
